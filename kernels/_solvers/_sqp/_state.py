"""What a solve is given, and what it carries from one pass of its loop to the next.

The program has n variables and m constraints, of which the equalities come last. A *row* is a
constraint or the bounds of a variable, so an array by row has m + n entries. Points are in the
program's own units. Steps and derivatives are per `box.scale` of each variable.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, StatusCode, Vector


class Setup(NamedTuple):
    """What stays the same throughout a solve. `sqp` describes its arguments."""

    program: Function
    start: Vector
    box: Box
    n_constraints: int
    n_equalities: int
    is_equality: Bool[np.ndarray, " constraints"]
    priorities: Vector | float
    max_steps: Count | int
    leave_saddles: bool
    is_thorough: bool
    is_cautious: Flag | bool


class Step(NamedTuple):
    """What the QP proposes at a point."""

    direction: Vector  # The full step.
    sensitivity: Matrix  # How the step changes as each constraint is loosened.
    multipliers: Vector  # By row. Negative at a lower bound, and of either sign for an equality.
    active: Mask  # By row.
    violated: Mask  # The constraints that the QP could not meet.


class LineSearch(NamedTuple):
    """The search along a step. Its next trial is x + length · direction + length² · correction."""

    length: Scalar
    correction: Vector  # Of second order: it makes the trials follow curved active constraints.
    penalties: Vector  # The weight of each constraint's violation in the merit function.
    predicted_decrease: Scalar  # Of the merit function, over the full step.
    exemption_radius: Scalar  # The longest step that may skip the merit test.


class Perturbations(NamedTuple):
    """The moves away from stationary points that may be no minima."""

    is_pending: Flag  # Whether the next trial is such a move, in place of the QP's step.
    made: Count


class Evidence(NamedTuple):
    """What a thorough solve has checked so far."""

    residuals: Vector  # At the last accepted point, in the order of `Residuals`.
    is_polishing: Flag  # Whether the step from there is negligible, and only leads to the check.
    last_feasible: Vector  # The last accepted point that met the constraints,
    was_feasible: Flag  # if any did.


class Iterate(NamedTuple):
    """The last accepted point, and the state of each part of the method there."""

    x: Vector
    values: Vector  # The cost, then the constraints.
    sizes: Vector  # The typical magnitude of each of those.
    step: Step
    search: LineSearch
    perturbations: Perturbations
    status: StatusCode
    evaluations: Count
    evidence: Evidence | None  # Only a thorough solve gathers it.
