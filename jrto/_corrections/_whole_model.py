"""Structures D and I, which correct the problem without looking inside the model.

Both add to a function the difference between plant and model at the applied input uₖ, to first
order. D adds it *directly* to the cost and the limits. I adds it to the model's outputs, and so
corrects the cost and the limits *indirectly*. Values and gradients at uₖ come out the same, but the
curvatures differ where the cost or a limit is not linear in the outputs.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import (
    Measurement,
    model_outputs,
    plant_criteria,
    value_and_jacobian,
)
from jrto._problem._problem import Problem, predict, replaced, split_criteria
from jrto._problem._types import Inputs, Outputs, Point
from jrto.kernels._linalg._small import total
from jrto.kernels._types import Vector

_CRITERIA_FIELDS = ("cost", "constraints", "equalities")  # In the order of `split_criteria`.


class _Modified(eqx.Module):
    """A function of `x`, and perhaps of `y`, plus offset + slope·(u − anchor)."""

    function: Callable[..., Array]
    offset: Array  # A scalar for the cost, and otherwise a vector.
    slope: Array  # It has one more axis, for the inputs.
    anchor: Inputs

    def __call__(self, x: Point, *y: Outputs) -> Array:
        u = x[: self.anchor.size]
        row_shape = (1,) * self.offset.ndim + (-1,)
        move = (u - self.anchor).reshape(row_shape)
        return self.function(x, *y) + self.offset + total(self.slope * move)


def correct_criteria(
    problem: Problem, u: Inputs, measured: Measurement, scale: Inputs
) -> tuple[Problem, Vector]:
    """Structure D: modifiers on the cost, the constraints and the equalities."""
    plant_values, plant_jacobian = plant_criteria(problem, u, measured.y, measured.jacobian)
    model_values, model_jacobian = value_and_jacobian(lambda v: predict(problem, v), u)
    offsets = split_criteria(problem.names, plant_values - model_values)
    jacobian_error = plant_jacobian - model_jacobian
    gradients = split_criteria(problem.names, jacobian_error.T)

    modified = {}
    for field, offset, gradient in zip(_CRITERIA_FIELDS, offsets, gradients, strict=True):
        if offset.size:
            function = getattr(problem, field)
            modified[field] = _Modified(function, offset=offset, slope=gradient.T, anchor=u)
    return replaced(problem, **modified), no_inconsistency(problem, u)


def without_slopes(problem: Problem, fields: tuple[str, ...]) -> Problem:
    """A problem corrected by structure D, in which those of its functions match in value only."""
    shifted = {}
    for field in fields:
        function = getattr(problem, field)
        if isinstance(function, _Modified):
            shifted[field] = dataclasses.replace(function, slope=jnp.zeros_like(function.slope))
    return replaced(problem, **shifted)


def correct_outputs(
    problem: Problem, u: Inputs, measured: Measurement, scale: Inputs
) -> tuple[Problem, Vector]:
    """Structure I: modifiers on the model's outputs."""
    model_y, model_jacobian = value_and_jacobian(lambda v: model_outputs(problem, v), u)
    model = _Modified(
        problem.model,
        offset=measured.y - model_y,
        slope=measured.jacobian - model_jacobian,
        anchor=u,
    )
    return replaced(problem, model=model), no_inconsistency(problem, u)


def no_inconsistency(problem: Problem, u: Inputs) -> Vector:
    """Zero for each submodel. Only a correction inside a network can be inconsistent."""
    return jnp.zeros(len(problem.names.submodels), u.dtype)
