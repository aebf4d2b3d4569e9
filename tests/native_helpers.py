"""The low-level route to a native kernel, on which a test chooses the style, the lanes and the optimiser."""

from typing import NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jrto.kernels._native._expand import expand
from jrto.kernels._native._kernel import build_kernel
from jrto.kernels._native._program import UnsupportedError
from jrto.kernels._native._prune import prune
from jrto.kernels._native._rules import RULES
from jrto.kernels._native._survey import Style, Survey

__all__ = ["RULES", "UnsupportedError"]  # The tests reach the back end only through this module.

_NEVER = 10**9
# Tiny thresholds send small inputs down the paths that are meant for large arrays and long functions.
STYLES = {
    "scalars": Style(small_array=4096, short_loop=0, shared_function=_NEVER),
    "unrolled": Style(small_array=4096, short_loop=3000, shared_function=_NEVER),
    "loops": Style(small_array=1, short_loop=0, shared_function=_NEVER),
    "calls": Style(small_array=2, short_loop=0, shared_function=1),
    "mixed": Style(small_array=4, short_loop=400, shared_function=20),
}


class Route(NamedTuple):
    style: str
    lanes: int = 1
    optimise: bool = False


class Native:
    """`function`, compiled for arguments like `example`."""

    def __init__(self, function, example, route):
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*example)
        self._structure = jax.tree.structure(shapes)
        program = prune(expand(Survey(jaxpr, STYLES[route.style])))
        self._kernel = build_kernel(program, route.lanes, optimise=route.optimise)

    @classmethod
    def for_rows(cls, function, stacks, route):
        return cls(function, [stack[0] for stack in stacks], route)

    def __call__(self, *arguments):
        return self._structure.unflatten(self._kernel(*arguments))

    def map(self, stacks, threads=1):
        return self._structure.unflatten(self._kernel.map(stacks, threads))


def stack_rows(rows):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def on_xla(function, stacks):
    """The results for each row by itself, so that the reference does not depend on `vmap`."""
    compiled = jax.jit(function)
    return stack_rows([compiled(*row) for row in zip(*stacks, strict=True)])


def primitives_in(function, example):
    def names(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            for setting in jax.tree.leaves(equation.params):
                if isinstance(inner := getattr(setting, "jaxpr", setting), Jaxpr):
                    yield from names(inner)

    return set(names(jax.make_jaxpr(function)(*example).jaxpr))


def _agree(got, want, ulps, floor, signed_zeros):
    if want.dtype.kind != "f":
        return got == want
    with np.errstate(all="ignore"):
        is_equal = (got == want) & ((np.signbit(got) == np.signbit(want)) | (not signed_zeros))
        spacing = np.finfo(want.dtype).eps * np.maximum(np.abs(want), floor)
        is_close = (got != want) & np.isfinite(want) & (np.abs(got - want) <= ulps * spacing)
    return is_equal | is_close | (np.isnan(got) & np.isnan(want))


def assert_same(got, want, *, ulps=0, floor=0, signed_zeros=True, note=""):
    """Two trees agree in shapes, types and values. Any NaN equals any other, since IEEE 754 leaves its bits open.

    An ulp here is the machine epsilon times the wanted value, or times `floor` if that is larger.
    """
    faults = []
    for (path, a), b in zip(jax.tree.leaves_with_path(got), jax.tree.leaves(want), strict=True):
        a, b, name = np.asarray(a), np.asarray(b), jax.tree_util.keystr(path)
        if (a.shape, a.dtype) != (b.shape, b.dtype):
            faults.append(f"{name}: got {a.dtype}{a.shape}, expected {b.dtype}{b.shape}")
        elif (wrong := ~_agree(a, b, ulps, floor, signed_zeros)).any():
            places = np.argwhere(wrong)[:4].tolist()
            faults.append(f"{name}: {wrong.sum()} differ; at {places} got {a[wrong][:4]}, expected {b[wrong][:4]}")
    assert not faults, "\n".join([str(note), *faults])
