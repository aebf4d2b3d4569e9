"""The experiment designer: the safe experiment near the selected input that tells most.

What an experiment will teach a GP does not depend on its outcome. If an output at a candidate has
the variance v and the noise r, and the covariance c with the optimality conditions, measuring it
takes the conditions' covariance from Σ to

    Σ − c cᵀ / (v + r)

So the indicators after each candidate are known beforehand. The designer tries a fixed pattern of
candidates, and takes the safe one with the greatest

    merit = (loss before − loss after) / (1 + extra cost / loss before)

where the loss is the sum of the indicators, and the extra cost is that of running the plant at the
candidate in place of the selected input.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jrto._problem._types import Criteria, Inputs, Outputs
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import divide, max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Count, Flag, Matrix, Scalar

from ._combiner import CorrectedModel
from ._compressor import cluster_widths
from ._indicators import ConditionCovariance, Geometry, Indicators, indicators
from ._rules import Rules
from ._selector import Selection
from ._types import GpPoints

_MOVE_LENGTHS = (1.8, 0.8, 0.3, 0.08)  # In widths of a cluster. Short ones are more often safe.
_LONGEST_MOVE = 1 / 8  # Of an input's range, however long the length scales are.
_STEPS_BACK = 2
_STEP_BACK_FACTOR = 1.3  # Over what the slopes ask for, so as to end on the safe side.
_ZERO_DIRECTION = 1e-6  # Of the small step. A direction this short is left over from rounding.


def condition_covariance(model: CorrectedModel, geometry: Geometry) -> ConditionCovariance:
    """The covariance of the optimality conditions at the selected input, given the data so far."""
    _, of_value_and_gradient = jax.vmap(GaussianProcess.predict_joint)(
        model.processes, geometry.points
    )
    response = geometry.response
    return jnp.einsum("oia,oab,ojb->ij", response, of_value_and_gradient, response)


class Brief(NamedTuple):
    """What a designer is given."""

    selection: Selection
    geometry: Geometry
    covariance: ConditionCovariance
    box: Box
    scaled_small_step: Inputs
    noise: Outputs
    fallback: Inputs  # One more candidate, which is allowed even if it is not safe.
    rules: Rules | None

    def losses(self, covariance: ConditionCovariance) -> Indicators:
        return indicators(self.geometry, covariance, self.scaled_small_step)

    def insight(self, points: GpPoints) -> tuple[Matrix, Outputs]:
        """For a measurement of each GP at these points, c and v + r.

        Here c is the covariance with the GP's value and gradient at the selected input.
        """
        processes = self.selection.program.model.processes
        covariances = jax.vmap(GaussianProcess._covariances_with)(
            processes, self.geometry.points, points
        )
        return covariances[:, :-1], covariances[:, -1] + self.noise

    def loss_after(self, points: GpPoints) -> Scalar:
        with_value_and_gradient, measured_variance = self.insight(points)
        with_conditions = jnp.einsum("oia,oa->oi", self.geometry.response, with_value_and_gradient)
        update_gains = with_conditions / measured_variance[:, None]
        return self.losses(self.covariance - with_conditions.T @ update_gains).total_loss

    def is_allowed(self, candidate: Inputs, with_margins: Criteria) -> Flag:
        is_hard = self.selection.program.is_hard
        is_safe = jnp.all((with_margins <= 0) | ~is_hard) | jnp.all(candidate == self.fallback)
        return is_safe & jnp.isfinite(with_margins).all()

    def extra_cost(self, cost: Scalar) -> Scalar:
        return jnp.maximum(cost - self.selection.minimum.values[0], 0)

    def within_rules(self, u: Inputs) -> Inputs:
        """The nearest input that the operators' rules allow."""
        if self.rules is None:
            return u
        on_grid = u if self.rules.grid is None else self.rules.grid.nearest(u)
        return jnp.clip(on_grid, self.rules.reach.lower, self.rules.reach.upper)

    @property
    def widths(self) -> Inputs:
        """The unit in which moves are measured."""
        scale = self.box.scale
        widths = cluster_widths(self.geometry.lengthscales[: scale.size])
        return jnp.minimum(widths, scale * _LONGEST_MOVE)

    def one_width_along(self, directions: Matrix) -> Matrix:
        """Moves in the inputs' own units, for rows of directions in range-scaled inputs."""
        unscaled = directions * self.box.scale[None]
        lengths_in_widths = max_norm(unscaled / self.widths[None])
        return unscaled * divide(1.0, lengths_in_widths)[:, None]


def design(brief: Brief) -> tuple[Inputs, Scalar]:
    """The validation experiment, and how much of the loss it will remove."""
    selection, geometry, box = brief.selection, brief.geometry, brief.box
    program = selection.program
    before = brief.losses(brief.covariance)
    loss_before = before.total_loss

    def merit(candidate: Inputs) -> tuple[Scalar, Scalar]:
        predicted = program.model.prediction(candidate)
        values = program.with_margins(predicted)
        loss_removed = loss_before - brief.loss_after(predicted.points)
        worth = loss_removed / (1 + brief.extra_cost(values[0]) / loss_before)
        is_allowed = brief.is_allowed(candidate, values)
        return jnp.where(is_allowed, jnp.nan_to_num(worth), -jnp.inf), loss_removed

    candidates = _candidates(brief, before.least_known_direction)
    candidates = jax.vmap(lambda v: _behind_margins(v, selection, geometry, box))(candidates)
    candidates = jax.vmap(brief.within_rules)(candidates).at[0].set(brief.fallback)
    merits, losses_removed = jax.vmap(merit)(candidates)
    best = jnp.argmax(merits)
    return candidates[best], losses_removed[best]


def _behind_margins(u: Inputs, selection: Selection, geometry: Geometry, box: Box) -> Inputs:
    """The candidate, moved off the active hard limits as far as their margins need.

    A long move along a limit tells most, but there the margin has grown.
    """
    program = selection.program

    def step_back(_: Count, v: Inputs) -> Inputs:
        excesses = jnp.where(program.is_hard, jnp.maximum(program(v), 0), 0)[1:]
        way_back = geometry.release_directions[:, : excesses.size] @ excesses * box.scale
        return jnp.clip(v - _STEP_BACK_FACTOR * way_back, box.lower, box.upper)

    return lax.fori_loop(0, _STEPS_BACK, step_back, u)


def directions_off_limits(geometry: Geometry) -> Matrix:
    """Off each active limit, and in the last row off all of them at once."""
    sides = jnp.where(geometry.releasable, jnp.sign(geometry.multipliers), 0)
    inward_columns = -geometry.release_directions * sides[None, :]
    to_unit_length = divide(1.0, max_norm(inward_columns.T))
    off_each = (inward_columns * to_unit_length[None, :]).T
    return jnp.concatenate([off_each, off_each.sum(axis=0, keepdims=True)])


def free_directions(brief: Brief, least_known: Inputs, others: Matrix) -> Matrix:
    """Both ways along the least known direction, the most promising one, and the others."""
    geometry = brief.geometry
    promising = geometry.free_inverse_hessian @ geometry.cost_gradient
    free = jnp.concatenate([least_known[None], promising[None], others])
    lengths = max_norm(free)
    is_direction = lengths > _ZERO_DIRECTION * brief.scaled_small_step.min()
    free *= divide(1.0, lengths, is_direction)[:, None]
    return jnp.concatenate([free, -free])


def _candidates(brief: Brief, least_known: Inputs) -> Matrix:
    """The selected input, and moves from it of several lengths in each direction."""
    geometry, u = brief.geometry, brief.selection.minimum.x
    each_input_as_far_as_free = geometry.free_projector
    free = free_directions(brief, least_known, each_input_as_far_as_free)
    full_moves = brief.one_width_along(jnp.concatenate([free, directions_off_limits(geometry)]))
    no_move = 0 * u[None]
    moves = [length * full_moves for length in _MOVE_LENGTHS]
    candidates = u[None] + jnp.concatenate([no_move, *moves])
    return jnp.clip(candidates, brief.box.lower[None], brief.box.upper[None])
