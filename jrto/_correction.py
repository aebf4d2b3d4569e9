"""First-order corrections, which make the model agree with the plant at one point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from ._problem import Problem, criteria, point, predict, replaced, split_criteria, traced
from .kernels._arguments import as_floats, as_vector
from .kernels._small import matvec, total

Structure = str | tuple[str, ...]


def checked_structure(structure: Any) -> Structure:
    if structure not in ("D", "I"):
        raise ValueError(f"unknown structure {structure!r}: expected 'D' or 'I'")
    return structure


class _Modified(eqx.Module):
    """A function of `x`, and perhaps of `y`, plus an affine term in the inputs."""

    function: Callable[..., Array]
    offset: Array
    slope: Array
    anchor: Array

    def __call__(self, x: Array, *y: Array) -> Array:
        move = (x[: self.anchor.size] - self.anchor).reshape((1,) * self.offset.ndim + (-1,))
        return self.function(x, *y) + self.offset + total(self.slope * move)


def value_and_jacobian(function: Callable[[Array], Array], u: Array) -> tuple[Array, Array]:
    jacobian, value = jax.jacfwd(lambda u: (function(u),) * 2, has_aux=True)(u)
    return value, jacobian


def plant_criteria(problem: Problem, u: Array, y: Array, jacobian: Array) -> tuple[Array, Array]:
    """The plant's cost, constraints and equalities at `u`, and their Jacobian."""
    return value_and_jacobian(lambda v: criteria(problem, v, y + matvec(jacobian, v - u)), u)


def _correct_criteria(problem: Problem, u: Array, y: Array, jacobian: Array) -> Problem:
    measured, measured_slopes = plant_criteria(problem, u, y, jacobian)
    predicted, predicted_slopes = value_and_jacobian(lambda v: predict(problem, v), u)
    offsets = split_criteria(problem.names, measured - predicted)
    slopes = split_criteria(problem.names, (measured_slopes - predicted_slopes).T)
    parts = zip(("cost", "constraints", "equalities"), offsets, slopes, strict=True)
    return replaced(
        problem,
        **{name: _Modified(getattr(problem, name), offset, slope.T, u) for name, offset, slope in parts if offset.size},
    )


def _correct_outputs(problem: Problem, u: Array, y: Array, jacobian: Array) -> Problem:
    predicted, slopes = value_and_jacobian(lambda v: problem.model(point(problem, v)), u)
    return replaced(problem, model=_Modified(problem.model, y - predicted, jacobian - slopes, u))


def corrected(problem: Problem, structure: Structure, u: Array, y: Array, jacobian: Array) -> Problem:
    """`correct` for a traced problem and checked arguments."""
    return (_correct_criteria if structure == "D" else _correct_outputs)(problem, u, y, jacobian)


def checked_measurement(problem: Problem, y: Any, jacobian: Any) -> tuple[Array, Array]:
    n_outputs, dtype = len(problem.names.outputs), problem.lower.dtype
    return as_vector(y, "y", n_outputs, dtype), as_floats(jacobian, "jacobian", (n_outputs, problem.lower.size), dtype)


def correct(problem: Problem, structure: Structure, u: Any, y: Any, jacobian: Any) -> Problem:
    """The problem, corrected so that its values and gradients at `u` are the plant's.

    Args:
        problem: The problem on the model.
        structure: Where the affine terms go: `"D"` on the cost and constraints, `"I"` on the outputs.
        u: The applied inputs.
        y: The plant's outputs there.
        jacobian: The plant's dy/du there.
    """
    problem = traced(problem)
    u = as_vector(u, "u", problem.lower.size, problem.lower.dtype)
    return corrected(problem, checked_structure(structure), u, *checked_measurement(problem, y, jacobian))
