"""A seeded family of random problems on the unit box, each with one convex and one non-convex constraint."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto import Benchmark, Problem


class RandomFunctions(eqx.Module):
    """A cost and two constraints, each ½(u − centre)ᵀ·hessian·(u − centre) + offset + a sum of waves."""

    centres: Array
    hessians: Array
    offsets: Array
    amplitudes: Array
    frequencies: Array
    phases: Array

    def __call__(self, u: Array) -> Array:
        moves = u[None, :] - self.centres
        bowls = jnp.einsum("ki,kij,kj->k", moves, self.hessians, moves) / 2
        return (
            bowls
            + self.offsets
            + jnp.sum(self.amplitudes * jnp.sin(self.frequencies @ u + self.phases), axis=1)
        )


def _symmetric(rng: np.random.Generator, eigenvalues: np.ndarray) -> np.ndarray:
    rotation = np.linalg.qr(rng.normal(size=(eigenvalues.size,) * 2))[0]
    return (rotation * eigenvalues) @ rotation.T


def random_case(seed: int, n_inputs: int | None = None) -> dict[str, Any]:
    """The `"plant"`, the `"model"` and a feasible `"u0"` of one problem. Cases of one size can be stacked and swept.

    The model has the curvature wrong by up to a factor of three in each direction, and in a third of the
    problems wrong in sign too. `n_inputs` is by default 1 to 10, as the seed decides.
    """
    rng = np.random.default_rng(seed)
    n = 1 + seed % 10 if n_inputs is None else n_inputs
    if n < 1:
        raise ValueError(f"n_inputs must be at least 1, got {n}")
    start, best = rng.uniform(0.05, 0.95, n), rng.uniform(-0.1, 1.1, n)
    # The convex limit is a bowl around the start, and the other a hill near the cost's own minimum.
    centres = np.stack([best, start + rng.normal(0, 0.15, n), best + rng.normal(0, 0.15, n)])
    spectra = rng.uniform(0.5, 4, n), rng.uniform(0.5, 2, n), -rng.uniform(0.5, 2, n)
    hessians = np.stack([_symmetric(rng, spectrum) for spectrum in spectra])
    frequencies, phases = (
        rng.normal(0, 2.5 / np.sqrt(n), (3, 3, n)),
        rng.uniform(0, 2 * np.pi, (3, 3)),
    )
    amplitudes = rng.uniform(0, 1, (3, 3)) * np.array([[0.08], [0.015], [0.015]])

    def unshifted(u: np.ndarray) -> np.ndarray:
        bowls = np.einsum("ki,kij,kj->k", u - centres, hessians, u - centres) / 2
        return bowls + np.sum(amplitudes * np.sin(frequencies @ u + phases), axis=1)

    # Each limit is met part of the way from the start to the cost's minimum, if that way leads toward it.
    at_start, at_best = unshifted(start), unshifted(best.clip(0, 1))
    offsets = -(at_start + rng.uniform(0.3, 1.2, 3) * np.maximum(at_best - at_start, 0.05)) * [
        0,
        1,
        1,
    ]
    plant = RandomFunctions(
        *map(jnp.asarray, (centres, hessians, offsets, amplitudes, frequencies, phases))
    )

    wrong = []
    for hessian, flip in zip(hessians, rng.random(3) < [1 / 3, 0.15, 0.15], strict=True):
        root = _symmetric(rng, np.sqrt(3.0 ** rng.uniform(-1, 1, n)))
        values, vectors = np.linalg.eigh(root @ hessian @ root)
        values[rng.integers(n)] *= -1 if flip else 1
        wrong.append((vectors * values) @ vectors.T)
    guesses = (
        centres + rng.normal(0, 0.2, centres.shape),
        np.stack(wrong),
        offsets + rng.normal(0, 0.05, 3),
    )
    model = RandomFunctions(
        *map(jnp.asarray, (*guesses, amplitudes[:, :0], frequencies[:, :0], phases[:, :0]))
    )
    return {"plant": plant, "model": model, "u0": jnp.asarray(start)}


def _cost(x: Array, y: Array) -> Array:
    return y[0]


def _limits(x: Array, y: Array) -> Array:
    return y[1:]


def random_benchmark(case: int | dict[str, Any]) -> Benchmark:
    """The problem of a seed, or of a case from `random_case`, which may be traced."""
    case = case if isinstance(case, dict) else random_case(case)
    n = jnp.size(case["u0"])
    problem = Problem(case["model"], _cost, constraints=_limits, lower=[0] * n, upper=[1] * n)
    return Benchmark(problem, case["plant"], case["u0"], f"A random problem with {n} inputs")
