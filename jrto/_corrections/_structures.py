"""First-order corrections, which make the model agree with the plant at one point."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import (
    Measurement,
    checked_measurement,
    plant_criteria,
    value_and_jacobian,
)
from jrto._problem._flowsheet import Flowsheet
from jrto._problem._problem import (
    Problem,
    box_around,
    point,
    predict,
    replaced,
    split_criteria,
    traced,
)
from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._small import total
from jrto.kernels._trees import frozen

from ._submodels import correct_flowsheet

Structure = str | tuple[str, ...]


def checked_structure(structure: Any) -> Structure:
    if isinstance(structure, str) and structure in ("D", "I", "A", "B"):
        return structure
    if (
        isinstance(structure, tuple | list)
        and structure
        and all(kind in ("A", "B") for kind in structure)
    ):
        return tuple(structure)
    raise ValueError(
        f"unknown structure {structure!r}: expected 'D', 'I', 'A', 'B', or a tuple of 'A' and 'B', one per submodel"
    )


class _Modified(eqx.Module):
    """A function of `x`, and perhaps of `y`, plus an affine term in the inputs."""

    function: Callable[..., Array]
    offset: Array
    slope: Array
    anchor: Array

    def __call__(self, x: Array, *y: Array) -> Array:
        move = (x[: self.anchor.size] - self.anchor).reshape((1,) * self.offset.ndim + (-1,))
        return self.function(x, *y) + self.offset + total(self.slope * move)


def _correct_criteria(problem: Problem, u: Array, y: Array, jacobian: Array) -> Problem:
    measured, measured_slopes = plant_criteria(problem, u, y, jacobian)
    predicted, predicted_slopes = value_and_jacobian(lambda v: predict(problem, v), u)
    offsets = split_criteria(problem.names, measured - predicted)
    slopes = split_criteria(problem.names, (measured_slopes - predicted_slopes).T)
    parts = zip(("cost", "constraints", "equalities"), offsets, slopes, strict=True)
    return replaced(
        problem,
        **{
            name: _Modified(getattr(problem, name), offset, slope.T, u)
            for name, offset, slope in parts
            if offset.size
        },
    )


def _correct_outputs(problem: Problem, u: Array, y: Array, jacobian: Array) -> Problem:
    predicted, slopes = value_and_jacobian(lambda v: problem.model(point(problem, v)), u)
    return replaced(problem, model=_Modified(problem.model, y - predicted, jacobian - slopes, u))


def corrected(
    problem: Problem, structure: Structure, u: Array, measured: Measurement, scale: Array
) -> tuple[Problem, Array]:
    """`correct` and `inconsistency` for a traced problem."""
    submodels = problem.names.submodels
    if isinstance(structure, tuple) and len(structure) != len(submodels):
        raise ValueError(
            f"structure {structure} needs one entry per submodel {submodels}: "
            f"expected {len(submodels)}, got {len(structure)}"
        )
    if structure in ("D", "I") or not isinstance(problem.model, Flowsheet):
        # On a single submodel that reads all the inputs, A and B are I.
        stage = _correct_criteria if structure == "D" else _correct_outputs
        return stage(problem, u, *measured[:2]), jnp.zeros(len(submodels), u.dtype)
    kinds = (structure,) * len(submodels) if isinstance(structure, str) else structure
    scale = jnp.where(problem.lower < problem.upper, scale, 0)
    model, misses = correct_flowsheet(problem.model, kinds, point(problem, u), measured, scale)
    return replaced(problem, model=model), misses


def _checked_correction(
    problem: Problem, structure: Structure, u: Any, y: Any, jacobian: Any
) -> tuple[Problem, Array]:
    problem = traced(problem)
    u = as_vector(u, "u", problem.lower.size, problem.lower.dtype)
    return _corrected_at(
        problem, checked_structure(structure), u, checked_measurement(problem, y, jacobian)
    )


@compiled
def _corrected_at(
    problem: Problem, structure: Structure, u: Array, measured: Measurement
) -> tuple[Problem, Array]:
    return corrected(problem, structure, u, measured, frozen(box_around(problem, u).scale))


def correct(problem: Problem, structure: Structure, u: Any, y: Any, jacobian: Any) -> Problem:
    """The problem, corrected so that its values and gradients at `u` are the plant's.

    Args:
        problem: The problem on the model.
        structure: Where the affine terms go. `"D"`: on the cost and constraints. `"I"`: on the outputs.
            `"A"`: on each submodel, in the inputs `u`. `"B"`: on each submodel, in its own inputs, which
            matches the gradients only if the model is consistent: see `inconsistency`. A tuple gives
            `"A"` or `"B"` for each submodel.
        u: The applied inputs.
        y: The plant's outputs there.
        jacobian: The plant's dy/du there.
    """
    return _checked_correction(problem, structure, u, y, jacobian)[0]


def inconsistency(
    problem: Problem, structure: Structure, u: Any, y: Any, jacobian: Any
) -> dict[str, Array]:
    """For each submodel, by name, the share of the plant's gradient that its correction cannot match.

    It is exactly zero for a consistent submodel. The arguments are those of `correct`.
    """
    return dict(
        zip(
            problem.names.submodels,
            _checked_correction(problem, structure, u, y, jacobian)[1],
            strict=True,
        )
    )
