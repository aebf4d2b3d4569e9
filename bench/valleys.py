"""python -m bench.valleys [CASES [SEED]]: QNMA on smooth convex plants with narrow valleys that the model lacks.

Each plant is built around its optimum, which is therefore known. The model is a round bowl in the wrong place.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jrto

Case = dict[str, Any]
STEPS, RANGE = 80, 5.0
TOLERANCE = 1e-5  # Of the range.
SIZES = (2, 3, 4, 6)


def _smoothed_absolute_values(case: Case, move: Any) -> Any:
    across = case["normals"] @ move + case["shifts"]
    return move @ move + case["heights"] @ jnp.sqrt(across**2 + case["width"] ** 2)


def _log_sum_exp(case: Case, move: Any) -> Any:
    planes = case["heights"] * (case["normals"] @ move + case["shifts"])
    return move @ move + case["width"] * jax.nn.logsumexp(jnp.append(planes, -planes) / case["width"])


def _quadratic(case: Case, move: Any) -> Any:
    """Its condition number is up to about a million."""
    return move @ move + case["heights"] @ (case["normals"] @ move / case["width"]) ** 2


FAMILIES = {"absolute values": _smoothed_absolute_values, "log-sum-exp": _log_sum_exp, "quadratics": _quadratic}


def draw(rng: np.random.Generator, count: int, n_inputs: int) -> Case:
    """Cases with up to one wall fewer than inputs, so that the valley has a floor to follow."""
    walls, inputs = (count, n_inputs - 1), (count, n_inputs)
    normals = rng.normal(size=(*walls, n_inputs))
    has_wall = np.arange(n_inputs - 1) <= rng.integers(n_inputs - 1, size=(count, 1))
    width = 10 ** rng.uniform(-2, 0, count)
    best = rng.uniform(0.2, 0.8, inputs) * RANGE
    return {
        "best": best,
        "normals": normals / np.linalg.norm(normals, axis=-1, keepdims=True),
        "heights": 10 ** rng.uniform(0, 2, walls) * has_wall,
        "width": width,
        "shifts": rng.normal(0, 0.01, walls) * width[:, None],
        "model_best": best + rng.normal(0, 1, inputs),
        # Of two round limits, the first passes through the optimum and the second has room there.
        "limit_centres": rng.normal(0, 1.5, (count, 2, n_inputs)),
        "limit_errors": rng.normal(0, 0.3, (count, 2, n_inputs)),
        "multiplier": 10 ** rng.uniform(-1, 1, count),
        "u0": rng.uniform(0, RANGE, inputs),
    }


def solve(valley: Callable[[Case, Any], Any], is_limited: bool, case: Case) -> jrto.Result:
    centres = case["limit_centres"]

    def limits(move: Any) -> Any:
        return (move @ move - 2 * centres @ move) / 4 - jnp.array([0.0, 1.0])

    def lagrangian(move: Any) -> Any:
        return valley(case, move) + is_limited * case["multiplier"] * limits(move)[0]

    tilt = jax.grad(lagrangian)(jnp.zeros_like(case["best"]))

    def plant(x: Any) -> Any:
        move = x - case["best"]
        return jnp.append(valley(case, move) - tilt @ move, limits(move))

    def model(x: Any) -> Any:
        wrong_limits = (centres + case["limit_errors"]) @ (case["best"] - x) / 2
        return jnp.append(jnp.sum((x - case["model_best"]) ** 2), wrong_limits)

    bounds = np.full(case["best"].shape, RANGE)
    constraints = (lambda x, y: y[1:]) if is_limited else None
    problem = jrto.Problem(model, lambda x, y: y[0], constraints=constraints, lower=0 * bounds, upper=bounds)
    return jrto.run(problem, plant, u0=case["u0"], steps=STEPS)


def tally(valley: Callable[[Case, Any], Any], is_limited: bool, cases: Case) -> tuple[float, int, float]:
    """The share that is solved, how many are called converged though they are not, and the median iterations."""
    result = jax.device_get(jrto.sweep(functools.partial(solve, valley, is_limited), cases, progress=False))
    is_right = np.abs(result.u[:, -1] - cases["best"]).max(axis=1) <= TOLERANCE * RANGE
    converged = result.status == jrto.Status.CONVERGED
    return np.mean(converged & is_right), np.sum(converged & ~is_right), np.median(result.iterations)


def main(count: int = 1000, seed: int = 0) -> None:
    print(f"Of {count:,} plants each, the share solved in {STEPS} steps (false verdicts), and the median iterations")
    print(f"{'inputs':26}" + "".join(f"{size:>17}" for size in SIZES))
    for name, valley in FAMILIES.items():
        for is_limited in (False, True):
            row = [tally(valley, is_limited, draw(np.random.default_rng(seed), count, size)) for size in SIZES]
            cells = ("{:.1%} ({}) {:3.0f}".format(*cell) for cell in row)
            print(f"{name + ', limited' * is_limited:26}" + "".join(f"{cell:>17}" for cell in cells), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
