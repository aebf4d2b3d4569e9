"""A seeded family of random problems on the unit box.

Each has a cost, a convex constraint and a non-convex one. All three are of the form

    ½(u − centre)ᵀ·hessian·(u − centre) + offset + Σ amplitude·sin(frequency·u + phase)

The model has no waves, and has the rest wrong. The ranges of the draws below, and their order,
define the family: a change in either gives each seed another problem.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jrto import Benchmark, Problem

_N_FUNCTIONS = 3
_N_WAVES = 3  # In each function.
_MOST_INPUTS = 10  # Unless more are asked for.
_WORST_CURVATURE_RATIO = 3.0  # Between the model and the plant.
# For the cost and for each constraint.
_LARGEST_AMPLITUDES = np.array([0.08, 0.015, 0.015])
_WRONG_SIGN_CHANCES = np.array([1 / 3, 0.15, 0.15])  # Of the model's curvature in one direction.
_IS_CONSTRAINT = np.array([0, 1, 1])


class RandomFunctions(eqx.Module):
    """A cost and two constraints, each a quadratic function plus a sum of waves."""

    centres: Float[Array, "functions inputs"]
    hessians: Float[Array, "functions inputs inputs"]
    offsets: Float[Array, " functions"]
    amplitudes: Float[Array, "functions waves"]
    frequencies: Float[Array, "functions waves inputs"]
    phases: Float[Array, "functions waves"]

    def __call__(self, u: Array) -> Array:
        moves = u[None, :] - self.centres
        quadratics = jnp.einsum("ki,kij,kj->k", moves, self.hessians, moves) / 2 + self.offsets
        waves = self.amplitudes * jnp.sin(self.frequencies @ u + self.phases)
        return quadratics + jnp.sum(waves, axis=1)


def random_case(seed: int, n_inputs: int | None = None) -> dict[str, PyTree]:
    """The `"plant"`, the `"model"` and a feasible `"u0"` of one problem.

    The model has the curvature wrong by up to a factor of three in each direction, and in a third
    of the problems wrong in sign too. `n_inputs` is by default 1 to 10, as the seed decides. Cases
    of one size can be stacked and swept.
    """
    rng = np.random.default_rng(seed)
    if n_inputs is None:
        n_inputs = 1 + seed % _MOST_INPUTS
    if n_inputs < 1:
        raise ValueError(f"n_inputs must be at least 1, got {n_inputs}")
    start = rng.uniform(0.05, 0.95, n_inputs)
    plant = _draw_plant(rng, start)
    model = _draw_model(rng, plant)
    return {"plant": _as_functions(plant), "model": _as_functions(model), "u0": jnp.asarray(start)}


# The fields of `RandomFunctions` as they are drawn: in float64, whatever JAX's precision.
_Coefficients = dict[str, np.ndarray]


def _as_functions(coefficients: _Coefficients) -> RandomFunctions:
    return RandomFunctions(**{name: jnp.asarray(value) for name, value in coefficients.items()})


def _draw_plant(rng: np.random.Generator, start: np.ndarray) -> _Coefficients:
    n_inputs = start.size
    cost_centre = rng.uniform(-0.1, 1.1, n_inputs)
    # The convex limit is a bowl around the start, and the other a hill near the cost's own minimum.
    bowl_centre = start + rng.normal(0, 0.15, n_inputs)
    hill_centre = cost_centre + rng.normal(0, 0.15, n_inputs)
    cost_curvatures = rng.uniform(0.5, 4, n_inputs)
    bowl_curvatures = rng.uniform(0.5, 2, n_inputs)
    hill_curvatures = -rng.uniform(0.5, 2, n_inputs)
    curvatures = cost_curvatures, bowl_curvatures, hill_curvatures
    each_wave = (_N_FUNCTIONS, _N_WAVES)
    plant = {
        "centres": np.stack([cost_centre, bowl_centre, hill_centre]),
        "hessians": np.stack([_draw_symmetric(rng, eigenvalues) for eigenvalues in curvatures]),
        "frequencies": rng.normal(0, 2.5 / np.sqrt(n_inputs), (*each_wave, n_inputs)),
        "phases": rng.uniform(0, 2 * np.pi, each_wave),
        "amplitudes": rng.uniform(0, 1, each_wave) * _LARGEST_AMPLITUDES[:, None],
    }

    # Each limit is met part of the way from the start to the cost's minimum, if it rises that way.
    at_start = _without_offsets(plant, start)
    at_minimum = _without_offsets(plant, cost_centre.clip(0, 1))
    rises = np.maximum(at_minimum - at_start, 0.05)
    slacks = rng.uniform(0.3, 1.2, _N_FUNCTIONS) * rises
    plant["offsets"] = -(at_start + slacks) * _IS_CONSTRAINT
    return plant


def _without_offsets(plant: _Coefficients, u: np.ndarray) -> np.ndarray:
    """The values of the three functions, but for their offsets."""
    moves = u - plant["centres"]
    quadratics = np.einsum("ki,kij,kj->k", moves, plant["hessians"], moves) / 2
    angles = plant["frequencies"] @ u + plant["phases"]
    waves = plant["amplitudes"] * np.sin(angles)
    return quadratics + np.sum(waves, axis=1)


def _draw_model(rng: np.random.Generator, plant: _Coefficients) -> _Coefficients:
    wrong_signs = rng.random(_N_FUNCTIONS) < _WRONG_SIGN_CHANCES
    hessians = [
        _draw_wrong_hessian(rng, hessian, wrong_sign=wrong_sign)
        for hessian, wrong_sign in zip(plant["hessians"], wrong_signs, strict=True)
    ]
    centre_errors = rng.normal(0, 0.2, plant["centres"].shape)
    offset_errors = rng.normal(0, 0.05, _N_FUNCTIONS)
    no_waves = {name: plant[name][:, :0] for name in ("amplitudes", "frequencies", "phases")}
    return {
        "centres": plant["centres"] + centre_errors,
        "hessians": np.stack(hessians),
        "offsets": plant["offsets"] + offset_errors,
        **no_waves,
    }


def _draw_wrong_hessian(
    rng: np.random.Generator, hessian: np.ndarray, *, wrong_sign: bool
) -> np.ndarray:
    """The Hessian, stretched in random directions. With `wrong_sign`, one curvature is reversed."""
    n_inputs = len(hessian)
    ratios = _WORST_CURVATURE_RATIO ** rng.uniform(-1, 1, n_inputs)
    stretch = _draw_symmetric(rng, np.sqrt(ratios))
    curvatures, directions = np.linalg.eigh(stretch @ hessian @ stretch)
    chosen = rng.integers(n_inputs)
    if wrong_sign:
        curvatures[chosen] *= -1
    return (directions * curvatures) @ directions.T


def _draw_symmetric(rng: np.random.Generator, eigenvalues: np.ndarray) -> np.ndarray:
    """A matrix with these eigenvalues, and with random eigenvectors."""
    size = eigenvalues.size
    rotation, _ = np.linalg.qr(rng.normal(size=(size, size)))
    return (rotation * eigenvalues) @ rotation.T


def _cost(x: Array, y: Array) -> Array:
    return y[0]


def _limits(x: Array, y: Array) -> Array:
    return y[1:]


def random_benchmark(case: int | dict[str, PyTree]) -> Benchmark:
    """The problem of a seed, or of a case from `random_case`, which may be traced."""
    if not isinstance(case, dict):
        case = random_case(case)
    n_inputs = jnp.size(case["u0"])
    problem = Problem(
        case["model"], _cost, constraints=_limits, lower=[0] * n_inputs, upper=[1] * n_inputs
    )
    return Benchmark(
        problem=problem,
        plant=case["plant"],
        u0=case["u0"],
        description=f"A random problem with {n_inputs} inputs",
    )
