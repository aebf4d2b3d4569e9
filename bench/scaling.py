"""Ten times the cases, on a lazy grid. Each result takes 9 bytes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jrto

from .network_jrto import one_run

TITLE = "The network workload at two sizes"
TOLERANCE, BASELINE = 1e-12, "10 times 400,000 cases"
# The small sweep is repeated, since the best of several short timings would catch the machine's quiet moments.
CONTENDERS = {"4,000,000 cases": ("scaling:prepare", 4_000_000, 1), BASELINE: ("scaling:prepare", 4_000_000, 10)}


def case_run(case: dict[str, Any]) -> Any:
    return one_run(jnp.stack([2.0, -2.0, case["first"], 2.0, -2.0, case["second"], case["start"]]))


def cases(count: int) -> jrto.Grid:
    values = np.random.default_rng(0).uniform(1, 3, count // 4000)
    return jrto.grid(first=values, second=np.linspace(1, 3, 100), start=np.linspace(-1, 1, 40))


def prepare(count: int, sweeps: int) -> Callable[[], Any]:
    grid = cases(count // sweeps)

    def work() -> Any:
        for _ in range(sweeps - 1):
            jrto.sweep(case_run, grid, progress=False)
        return jrto.sweep(case_run, grid, progress=False)

    return work
