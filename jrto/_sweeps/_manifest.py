"""The manifest of a stored sweep: its size, its columns, and which sweep it is.

A sweep may resume in a folder only if it would compute the same numbers. So the manifest holds two
digests: one of the cases, and one of the traced program with the arrays that it closes over.
"""

import hashlib
from typing import TypedDict

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun
from jaxtyping import PyTree

from ._case_function import CaseFunction
from ._case_list import CaseList
from ._cases import arrays_of, on_host
from ._layout import Column, Layout, describe

VERSION = 1  # Of the format.


class Identity(TypedDict):
    """The digests that tell one sweep from another."""

    cases: str
    computation: str


class Layouts(TypedDict):
    case: Layout
    result: Layout


class Manifest(TypedDict):
    """The content of the manifest's JSON file, in its order."""

    version: int
    count: int
    chunk: int
    identity: Identity
    columns: dict[str, Column]  # Those of a case, and then those of its result.
    layout: Layouts


def manifest_of(function: CaseFunction, cases: CaseList, chunk: int) -> Manifest:
    columns: dict[str, Column] = {}
    case_layout = describe(_first_case_as_stored(cases), "case", columns)
    result_layout = describe(function.output_shapes, "result", columns)
    identity = Identity(
        cases=_cases_digest(cases, case_layout),
        computation=digest(str(result_layout), *program_parts(function, cases.select(0))),
    )
    return Manifest(
        version=VERSION,
        count=cases.count,
        chunk=chunk,
        identity=identity,
        columns=columns,
        layout=Layouts(case=case_layout, result=result_layout),
    )


def _first_case_as_stored(cases: CaseList) -> PyTree:
    """Random keys are stored as their raw numbers, and leaves that are no arrays not at all."""

    def as_stored(leaf: PyTree) -> np.ndarray | None:
        return on_host(leaf)[0] if eqx.is_array(leaf) else None

    return jax.tree.map(as_stored, cases.select(slice(1)))


def _cases_digest(cases: CaseList, layout: Layout) -> str:
    axis_order = "" if cases.grid is None else str(cases.grid)
    values = map(on_host, arrays_of(cases.values))
    return digest(str(layout), axis_order, *values)


def program_parts(function: CaseFunction, case: PyTree) -> list[str | np.ndarray]:
    """The text of the program for one such case, and its constants."""
    traced = jax.jit(jaxpr_as_fun(function.program)).trace(*arrays_of(case))
    # Always for the CPU, so that the digest does not depend on the hardware.
    program_text = traced.lower(lowering_platforms=("cpu",)).as_text()
    constants = map(on_host, function.program.consts)
    return [program_text, *constants]


def digest(*parts: str | np.ndarray) -> str:
    """The SHA-256 of texts and arrays. Each is preceded by its size, so none runs into the next."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            total.update(f"{len(part)}:{part}".encode())
        else:
            total.update(f"{part.dtype}{part.shape}".encode())
            total.update(part.tobytes())
    return total.hexdigest()
