"""The experiment selector: the best input that the corrected model deems safe.

It minimises the expected cost within the bounds, under the chance constraints

    mean + 2σ ≤ 0   for a hard constraint
    mean ≤ 0        for a soft one
    mean = 0        for an equality

(chapter 6 of Papasavvas's thesis). σ grows away from the data, so the hard constraints also limit
the length of a move.

Sometimes no input is provably safe. The least violation of mean + 2σ would then lie at the data,
however infeasible they are. So a second attempt follows the expected constraints, with fixed
margins in place of 2σ.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jrto._problem._types import Criteria, Disturbances, Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen
from jrto.kernels._types import Count, Flag, Mask

from ._combiner import CorrectedModel
from ._types import ControlGain

_SAFE_DEVIATIONS = 2.0  # A hard constraint must hold by so many standard deviations.
# The fixed margins are those at the start, times this, so as to aim inside the safe region.
_FIXED_MARGIN_FACTOR = 1.5


class ChanceProgram(eqx.Module):
    """The expected criteria, each raised by so many standard deviations and by a fixed margin."""

    model: CorrectedModel
    deviations: Criteria
    margins: Criteria

    def __call__(self, u: Inputs) -> Criteria:
        values, stds = self.model.criteria(u)
        return values + self.deviations * stds + self.margins

    def at(self, disturbances: Disturbances) -> "ChanceProgram":
        return ChanceProgram(self.model.at(disturbances), self.deviations, self.margins)


class Selection(NamedTuple):
    """The program that was solved last, and its minimum, whose `x` is the selected input."""

    program: ChanceProgram
    minimum: Minimum
    is_safe: Flag  # Whether the hard constraints hold with their full margins.


def select(model: CorrectedModel, hard: Mask, start: Inputs, box: Box) -> Selection:
    """The chance-constrained minimum, sought from `start`. `hard` marks the hard constraints."""
    n_equalities = len(model.problem.names.equalities)
    is_hard = jnp.pad(hard.astype(start.dtype), (1, n_equalities))
    deviations = _SAFE_DEVIATIONS * is_hard
    _, stds_at_start = frozen(model).criteria(start)
    fixed_margins = _FIXED_MARGIN_FACTOR * deviations * stds_at_start

    def program(is_first_attempt: Flag) -> ChanceProgram:
        return ChanceProgram(
            model=model,
            deviations=jnp.where(is_first_attempt, deviations, 0),
            margins=jnp.where(is_first_attempt, 0, fixed_margins),
        )

    def needs_attempt(carry: tuple[Count, Minimum]) -> Flag:
        attempts, last = carry
        first_failed = (attempts == 1) & (last.status != Status.CONVERGED)
        return (attempts == 0) | (first_failed & hard.any())

    def attempt(carry: tuple[Count, Minimum]) -> tuple[Count, Minimum]:
        attempts, _ = carry
        minimum = sqp(
            program(attempts == 0),
            start,
            box,
            multipliers=0 * deviations[1:],
            n_equalities=n_equalities,
            leave_saddles=True,
        )
        return attempts + 1, minimum

    # A loop, so that the solver is traced and compiled only once.
    blank = blank_minimum(start, deviations.size - 1)
    attempts, minimum = lax.while_loop(needs_attempt, attempt, (jnp.int32(0), blank))
    took_one_attempt = attempts == 1
    return Selection(
        program=program(took_one_attempt),
        minimum=minimum,
        is_safe=took_one_attempt & (minimum.status == Status.CONVERGED),
    )


def sensitivity(selection: Selection, box: Box) -> ControlGain:
    """The derivative of the selected input by the disturbances, from its optimality conditions."""
    problem = selection.program.model.problem
    if not problem.disturbances.size:
        return jnp.zeros((box.scale.size, 0), box.scale.dtype)
    n_equalities = len(problem.names.equalities)

    def selected_input(disturbances: Disturbances) -> Inputs:
        program = selection.program.at(disturbances)
        return differentiable(program, box, selection.minimum, n_equalities).x

    return jax.jacfwd(selected_input)(problem.disturbances)
