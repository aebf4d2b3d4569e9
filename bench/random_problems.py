"""python -m bench.random_problems [FIRST_SEED [COUNT]]: QNMA against KMFCaA on the random family."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import nnls

import jrto
from jrto.problems import random_benchmark, random_case

STEPS, TOLERANCE = 60, 1e-4
METHODS = {"QNMA": jrto.QNMA("I"), "KMFCaA": jrto.KMFCaA("I")}


def numpy_functions(plant: Any) -> Callable[[np.ndarray], np.ndarray]:
    centres, hessians, offsets, amplitudes, frequencies, phases = map(np.asarray, jax.tree.leaves(plant))

    def values(u: np.ndarray) -> np.ndarray:
        moves = u[..., None, :] - centres
        waves = amplitudes * np.sin(np.einsum("kwi,...i->...kw", frequencies, u) + phases)
        return np.einsum("...ki,kij,...kj->...k", moves, hessians, moves) / 2 + offsets + waves.sum(axis=-1)

    return values


def is_kkt_point(values: Callable[[np.ndarray], np.ndarray], u: np.ndarray) -> bool:
    """Judged apart from jrto, by complex-step gradients and non-negative least squares."""
    identity = np.eye(u.size)
    slopes, limits = values(u + 1e-30j * identity).imag.T / 1e-30, np.concatenate([values(u)[1:], -u, u - 1])
    normals = np.concatenate([slopes[1:], -identity, identity, np.zeros((1, u.size))])[
        np.append(limits > -TOLERANCE, True)
    ]
    return bool(limits.max() < TOLERANCE and nnls(normals.T, -slopes[0])[1] < TOLERANCE)


def score(case: dict[str, Any], u: np.ndarray) -> tuple[float, float]:
    """The iterations until a run stays within the tolerance of a KKT point, and its worst violation by range."""
    values = numpy_functions(case["plant"])
    ranges = np.ptp(values(np.random.default_rng(0).random((2000, u.shape[1]))), axis=0)
    far = np.flatnonzero(np.abs(u - u[-1]).max(axis=1) > TOLERANCE)
    iterations = far.max(initial=-1) + 1 if is_kkt_point(values, u[-1]) else np.inf
    return iterations, max((values(u) / ranges)[:, 1:].max(), 0)


def inputs(method: jrto.Method, case: dict[str, Any]) -> np.ndarray:
    benchmark = random_benchmark(case)
    return np.asarray(jrto.run(benchmark.problem, benchmark.plant, method, u0=benchmark.u0, steps=STEPS).u)


def main(first_seed: int = 100_000, count: int = 1000) -> None:
    cases = sorted(map(random_case, range(first_seed, first_seed + count)), key=lambda case: case["u0"].size)
    print(f"{count} problems from seed {first_seed}, at most {STEPS} iterations, to {TOLERANCE} of the range")
    print(f"{'':8}{'at a KKT point':>16}{'median iterations':>19}{'worst violation, 90th percentile':>34}")
    for name, method in METHODS.items():
        iterations, violations = np.array(list(map(score, cases, map(functools.partial(inputs, method), cases)))).T
        reached, violation = np.isfinite(iterations).mean(), np.quantile(violations, 0.9)
        print(f"{name:8}{reached:16.1%}{np.median(iterations):19.1f}{violation:34.4f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
