"""python -m bench.float32: study 1 in single precision, against the same in double."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jrto
from jrto import problems


@functools.cache
def _runner(build: Callable[[Any], Any], structure: str) -> Callable[[Any], Any]:
    def run(case: dict[str, Any]) -> Any:
        result = jrto.run(*build(case["model"]), jrto.KMFCaA(structure), u0=case["u"], steps=20)
        return result.u[-1, 0], result.status == jrto.Status.CONVERGED

    return run


def agreement(study: jrto.StructureStudy, structures: str) -> tuple[bool, int, float]:
    """Whether the rankings agree; how many runs converge in float64; and the share of those that float32 matches."""
    cases, tables, runs = jrto.grid(model=study.models[:], u=study.starts[:, None]), [], []
    for float64 in (True, False):
        with jax.enable_x64(float64):
            table = dataclasses.replace(study, starts=None).run().to_dataframe()
            tables.append(table[["mean Hessian error", "best %"]].to_numpy().T)
            runs.append(np.hstack([jrto.sweep(_runner(study.build, structure), cases) for structure in structures]))
    # Structures that tie exactly in theory differ by rounding.
    ranks = [np.sum(row[:, :, None] > 1.001 * row[:, None, :], axis=2) for row in tables]
    (exact, converged), (rough, also_converged) = runs
    matched = (also_converged == 1) & (np.abs(rough - exact) <= 1e-3)
    return np.array_equal(*ranks), int(converged.sum()), float(matched[converged == 1].mean())


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    rows = []
    for study in problems.study(1):
        rows.append(agreement(study, "DIAB"))
        print(f"{study.label}: same ranking {rows[-1][0]}; {rows[-1][2]:.3%} of {rows[-1][1]:,} runs", flush=True)
    _, counts, shares = np.array(rows).T
    print(f"In all: {np.average(shares, weights=counts):.3%} of {counts.sum():,.0f} runs")
