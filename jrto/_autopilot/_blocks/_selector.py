"""The experiment selector: the best input that the corrected model deems safe.

It minimises the expected cost within the bounds, under the chance constraints

    mean + margin ≤ 0   for a hard constraint
    mean ≤ 0            for a soft one
    mean = 0            for an equality

(chapter 6 of Papasavvas's thesis). The margin is some standard deviations (`_margins.py`). These
grow away from the data, so the hard constraints also limit the length of a move.

Sometimes no input is provably safe. The least violation would then lie at the data, however
infeasible they are. So a second attempt follows the expected constraints, with fixed margins. Those
do not limit the move, so it is kept to about the length that it takes to meet them.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jrto._problem._types import Criteria, CriteriaJacobian, Disturbances, Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Count, Flag, Mask, Matrix, Vector

from ._combiner import CorrectedModel, Prediction
from ._types import ControlGain

_FIXED_DEVIATIONS = 3.0  # The fixed margins, in standard deviations at the start.
_SPARE_REACH = 1.5  # The second attempt may go so many times as far as the slopes say that it must.
_LEAST_REACH = 1e-3  # Of an input's range.
_PLAIN_DEVIATIONS = 2.0  # With this margin, an input is safe if every reading is true.


class ChanceProgram(eqx.Module):
    """The expected criteria, of which the hard constraints are raised by their margins."""

    model: CorrectedModel
    is_hard: Mask  # By criterion.
    has_fixed_margins: Flag
    fixed_margins: Criteria

    def __call__(self, u: Inputs) -> Criteria:
        return self.with_margins(self.model.prediction(u))

    def with_margins(self, predicted: Prediction) -> Criteria:
        margins = self.model.margins(predicted)
        margins = jnp.where(self.has_fixed_margins, self.fixed_margins, margins)
        return predicted.values + jnp.where(self.is_hard, margins, 0)

    def at(self, disturbances: Disturbances) -> "ChanceProgram":
        return dataclasses.replace(self, model=self.model.at(disturbances))


class Selection(NamedTuple):
    """The program that was solved last, and its minimum, whose `x` is the selected input."""

    program: ChanceProgram
    box: Box
    minimum: Minimum
    is_safe: Flag  # Whether the hard constraints hold with their full margins.
    rests_on_one_reading: Flag  # Whether they would, if that were confirmed.


def select(model: CorrectedModel, hard: Mask, start: Inputs, box: Box) -> Selection:
    """The chance-constrained minimum, sought from `start`. `hard` marks the hard constraints."""
    n_equalities = len(model.problem.names.equalities)
    is_hard = jnp.pad(hard, (1, n_equalities))
    values, jacobian, stds = _linearised(frozen(model), start)
    fixed_margins = jnp.where(is_hard, _FIXED_DEVIATIONS * stds, 0)
    excesses = violations(model, values + fixed_margins)
    near_box = _box_of_way_out(excesses, jacobian[1:], start, box)
    plain_margins = jnp.where(is_hard, _PLAIN_DEVIATIONS * stds, 0)
    start_seems_safe = jnp.all((values + plain_margins <= 0) | ~is_hard)
    has_doubts = jnp.any(model.doubts.too_low + model.doubts.too_high > 0)

    def task(is_second: Flag) -> tuple[ChanceProgram, Box]:
        program = ChanceProgram(model, is_hard, is_second, fixed_margins)
        return program, choose(is_second, near_box, box)

    def lacks_margin(minimum: Minimum) -> Flag:
        """A solver that has not quite converged may still have ended at a safe input."""
        is_short_of_margin = jnp.any(is_hard & (minimum.values > 0))
        return (minimum.status != Status.CONVERGED) & is_short_of_margin

    def needs_attempt(carry: tuple[Count, Minimum]) -> Flag:
        attempts, last = carry
        first_failed = (attempts == 1) & lacks_margin(last)
        return (attempts == 0) | (first_failed & ~(start_seems_safe & has_doubts))

    def attempt(carry: tuple[Count, Minimum]) -> tuple[Count, Minimum]:
        attempts, _ = carry
        program, allowed = task(attempts == 1)
        minimum = sqp(
            program,
            start,
            allowed,
            multipliers=0 * values[1:],
            n_equalities=n_equalities,
            leave_saddles=True,
        )
        return attempts + 1, minimum

    # A loop, so that the solver is traced and compiled only once.
    blank = blank_minimum(start, is_hard.size - 1)
    attempts, minimum = lax.while_loop(needs_attempt, attempt, (jnp.int32(0), blank))
    took_one_attempt = attempts == 1
    is_feasible = ~lacks_margin(minimum) & (minimum.status != Status.INFEASIBLE)
    return Selection(
        *task(~took_one_attempt),
        minimum=minimum,
        is_safe=took_one_attempt & is_feasible,
        rests_on_one_reading=took_one_attempt & lacks_margin(minimum),
    )


def violations(model: CorrectedModel, values: Criteria) -> Vector:
    """By how much these criteria miss each limit. A constraint that holds gives less than zero."""
    limits = values[1:]
    is_equality = jnp.arange(limits.size) >= len(model.problem.names.constraints)
    return jnp.where(is_equality, jnp.abs(limits), limits)


def _linearised(model: CorrectedModel, u: Inputs) -> tuple[Criteria, CriteriaJacobian, Criteria]:
    """The expected criteria, their slopes and their standard deviations."""

    def expected(v: Inputs) -> tuple[Criteria, tuple[Criteria, Criteria]]:
        values, stds = model.criteria(v)
        return values, (values, stds)

    jacobian, (values, stds) = jax.jacfwd(expected, has_aux=True)(u)
    return values, jacobian, stds


def _box_of_way_out(excesses: Vector, slopes: Matrix, start: Inputs, box: Box) -> Box:
    """The inputs around `start` among which the limits can be met, to judge by their slopes."""
    has_room = jnp.where(slopes > 0, (start > box.lower)[None], (start < box.upper)[None])
    rates = jnp.where(has_room, jnp.abs(slopes), 0) @ box.scale
    distances = jnp.where(excesses > 0, excesses / rates, 0)
    distance = jnp.nan_to_num(distances, nan=jnp.inf).max(initial=0)
    reach = jnp.maximum(_SPARE_REACH * distance, _LEAST_REACH) * box.scale
    lower = jnp.maximum(box.lower, start - reach)
    upper = jnp.minimum(box.upper, start + reach)
    return Box(lower, upper, box.scale)


def sensitivity(selection: Selection) -> ControlGain:
    """The derivative of the selected input by the disturbances, from its optimality conditions."""
    problem, box = selection.program.model.problem, selection.box
    if not problem.disturbances.size:
        return jnp.zeros((box.scale.size, 0), box.scale.dtype)
    n_equalities = len(problem.names.equalities)

    def selected_input(disturbances: Disturbances) -> Inputs:
        program = selection.program.at(disturbances)
        return differentiable(program, box, selection.minimum, n_equalities).x

    return jax.jacfwd(selected_input)(problem.disturbances)
