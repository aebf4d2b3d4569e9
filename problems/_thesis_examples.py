"""The examples of chapters 2 and 3 of A. Papasavvas's thesis.

The outputs of their plants and models are the cost, and then any constraint.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
from jaxtyping import Array

from jrto import Benchmark, Problem

Function: TypeAlias = Callable[[Array], Array]


def _first_output(x: Array, y: Array) -> Array:
    return y[0]


def _other_outputs(x: Array, y: Array) -> Array:
    return y[1:]


def _unconstrained(
    model: Function, plant: Function, u0: list[float], description: str
) -> Benchmark:
    problem = Problem(model, _first_output, lower=[-5] * len(u0), upper=[5] * len(u0))
    return Benchmark(problem=problem, plant=plant, u0=jnp.array(u0), description=description)


def _constrained(model: Function, plant: Function, u0: list[float], description: str) -> Benchmark:
    problem = Problem(
        model, _first_output, constraints=_other_outputs, lower=[0] * len(u0), upper=[1] * len(u0)
    )
    return Benchmark(problem=problem, plant=plant, u0=jnp.array(u0), description=description)


def _quadratic(u: Array, centre: tuple[float, float], a: float, b: float, c: float) -> Array:
    """½(u − centre)ᵀ[[a, b], [b, c]](u − centre)"""
    first, second = u[0] - centre[0], u[1] - centre[1]
    return (a * first**2 + c * second**2) / 2 + b * first * second


def _shifted_parabola(u: Array) -> Array:
    return (u - 1) ** 2


def steep_plant() -> Benchmark:
    return _unconstrained(
        lambda u: u**2 / 4, _shifted_parabola, [0.0], "A plant four times as curved as its model"
    )


def steep_model() -> Benchmark:
    return _unconstrained(
        lambda u: 5 * u**2, _shifted_parabola, [0.0], "A model so curved that the best gain is 5"
    )


def bowl(n_inputs: int) -> Benchmark:
    def model(u: Array) -> Array:
        return jnp.sum(u**2, keepdims=True) / 4

    def plant(u: Array) -> Array:
        curvatures = jnp.array([2, 1, 2 / 3][:n_inputs], u.dtype)
        return jnp.sum(curvatures * (u - 1) ** 2, keepdims=True) / 2

    description = f"{n_inputs} inputs, each with its own best gain"
    return _unconstrained(model, plant, [0.0] * n_inputs, description)


def four_fixed_points() -> Benchmark:
    def plant(u: Array) -> Array:
        return 1 / 4 - u**2 / 4 + u**3 / 4 + u**4 / 16 - 3 * u**5 / 20 + u**6 / 24

    # The model's optimum, 0, is this plant's maximum, which no first-order method leaves.
    return _unconstrained(
        lambda u: u**2 / 4, plant, [-0.5], "A plant with two minima, a maximum and a saddle"
    )


def concave_limit() -> Benchmark:
    def model(u: Array) -> Array:
        cost = 0.2 - 2 * u + 5 * u**2
        limit = -2 + 9 * u - 35 * u**2 + 40 * u**3
        return jnp.concatenate([cost, limit])

    def plant(u: Array) -> Array:
        cost = 5 - 14 * u + 8 * u**2
        limit = -2 + 7 * u - 29 * u**2 + 32 * u**3
        return jnp.concatenate([cost, limit])

    return _constrained(model, plant, [0.2], "A locally concave limit that is risky to linearise")


def obstacle() -> Benchmark:
    def limit(u: Array) -> Array:
        return -2 + 6 * u[0] + 10 * u[1] - _quadratic(u, (0, 0), 20, 0, 36)

    def model(u: Array) -> Array:
        cost = _quadratic(u, (0, 0), 2, 0, 2) - 0.1 * (u[0] + u[1])
        return jnp.stack([cost, limit(u)])

    def plant(u: Array) -> Array:
        cost = _quadratic(u, (0, 0), 8, 0, 4) - 4 * u[0] - 2 * u[1]
        return jnp.stack([cost, limit(u)])

    return _constrained(
        model, plant, [0.05, 0.05], "A forbidden region between the start and the optimum"
    )


def _plant_with_hole(u: Array) -> Array:
    cost = _quadratic(u, (1, 0.3), 2, 1, 2)
    limit = 0.3 - _quadratic(u, (1, 0), 1, 0, 1)
    return jnp.stack([cost, limit])


def wrong_limit() -> Benchmark:
    def model(u: Array) -> Array:
        cost = _quadratic(u, (0.5, 0.6), 2, -1.1, 2)
        limit = 0.75 - _quadratic(u, (1.2, 0.1), 1.7, 0.51, 1.7)
        return jnp.stack([cost, limit])

    model_optimum = [0.217698, 0.460097]
    return _constrained(
        model, _plant_with_hole, model_optimum, "An active limit that the model has wrong"
    )


def limit_cycle() -> Benchmark:
    def model(u: Array) -> Array:
        cost = 0.55 * _quadratic(u, (0.15, 0.29), 2, -1.5, 2)
        limit = 0.675 - 1.5 * _quadratic(u, (1.2, 0.1), 1, 0.1, 1)
        return jnp.stack([cost, limit])

    return _constrained(
        model, _plant_with_hole, [0.15, 0.29], "A model on which KMFCA cycles for ever"
    )
