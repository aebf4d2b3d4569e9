"""Variants of the Williams–Otto reactor's model, each steering the plant with KMFCaA and structure I."""

from collections.abc import Callable
from typing import Any

import numpy as np

TITLE = "Williams–Otto reactor, KMFCaA with structure I, to 1e-6 of each range"
STEPS, STOP, TOLERANCE = 40, 1e-6, 2.5e-4
START = np.array([3.460756, 8.211417, 81.145658])
BASELINE = "CasADi, compiled"
CONTENDERS = {
    "jrto": ("reactor:prepare", 10_000),
    BASELINE: ("reactor_casadi:prepare", 4_000, True),
    "CasADi, interpreted": ("reactor_casadi:prepare", 1_000, False),
}


def variants(count: int) -> np.ndarray:
    """Rows of two pre-exponential factors and two activation temperatures."""
    spread = np.random.default_rng(0).uniform([0.8, 0.8, 0.995, 0.995], [1.25, 1.25, 1.005, 1.005], (count, 4))
    return spread * [2.189e8, 4.309e13, 8077.6, 12438.5]


def prepare(count: int) -> Callable[[], Any]:
    import jrto
    from jrto.problems import ReactorModel, ReactorPlant, reactor_problem

    def one_run(row: Any) -> Any:
        problem = reactor_problem(ReactorModel(row[:2], row[2:]))
        result = jrto.run(problem, ReactorPlant(), jrto.KMFCaA("I"), u0=START, steps=STEPS, tol=STOP)
        return result.u[-1], result.status == jrto.Status.CONVERGED

    rows = variants(count)
    return lambda: jrto.sweep(one_run, rows, progress=False)
