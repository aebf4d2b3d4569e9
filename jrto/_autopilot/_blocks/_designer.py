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

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jrto._problem._types import Inputs, Outputs
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._small import divide, max_norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Count, Matrix, Scalar

from ._combiner import CorrectedModel
from ._compressor import cluster_widths
from ._indicators import ConditionCovariance, Geometry, indicators
from ._selector import Selection

_MOVE_LENGTHS = (1.8, 0.8, 0.3, 0.08)  # In widths of a cluster. Short ones are more often safe.
_LONGEST_MOVE = 1 / 8  # Of an input's range, however long the length scales are.
_STEPS_BACK = 2
_STEP_BACK_FACTOR = 1.3  # Over what the slopes ask for, so as to end on the safe side.
_ZERO_DIRECTION = 1e-6  # Of the small step. A direction this short is left over from rounding.


def _joint_covariance(
    model: CorrectedModel, u: Inputs, other: Inputs
) -> Float[Array, "outputs inputs+2 inputs+2"]:
    """By output, the covariance of the value and the gradient at `u`, and the value at `other`."""
    here = model.gp_point(u)
    there = model.gp_point(other)
    rows_here = jnp.tile(here, (u.size + 1, 1))
    points = jnp.concatenate([rows_here, there[None]])
    # Each row picks one entry of the value and the gradient at its point.
    n_entries = here.size + 1
    weights = jnp.eye(u.size + 2, n_entries, dtype=u.dtype)
    value_only = jnp.eye(1, n_entries, dtype=u.dtype)[0]
    weights = weights.at[-1].set(value_only)

    def covariance_of(process: GaussianProcess) -> Matrix:
        _, covariance = process._predict(points, weights)
        return covariance

    return jax.vmap(covariance_of)(model.processes)


def condition_covariance(
    model: CorrectedModel, geometry: Geometry, u: Inputs
) -> ConditionCovariance:
    """The covariance of the optimality conditions at `u`, given the data so far."""
    value_and_gradient = _joint_covariance(model, u, u)[:, :-1, :-1]
    response = geometry.response
    return jnp.einsum("oia,oab,ojb->ij", response, value_and_gradient, response)


def saving_variance(
    model: CorrectedModel, u: Inputs, other: Inputs, cost_slopes: Float[Array, "2 outputs"]
) -> Scalar:
    """The variance of the cost at `u` minus that at `other`.

    `cost_slopes` holds the cost's derivatives by the outputs at the two.
    """
    joint = _joint_covariance(model, u, other)
    here, there = cost_slopes[0], cost_slopes[1]
    variance_here = here**2 @ joint[:, 0, 0]
    variance_there = there**2 @ joint[:, -1, -1]
    twice_covariance = 2 * (here * there) @ joint[:, 0, -1]
    return jnp.maximum(variance_here + variance_there - twice_covariance, 0)


def design(
    selection: Selection,
    geometry: Geometry,
    covariance: ConditionCovariance,
    *,
    box: Box,
    scaled_small_step: Inputs,
    noise: Outputs,
    fallback: Inputs,
    restrict: Callable[[Matrix], Matrix] | None,
) -> tuple[Inputs, Scalar]:
    """The validation experiment, and how much of the loss it will remove.

    `restrict` brings the candidates within the operators' rules. `fallback` is one more candidate,
    which is allowed even if it is not safe.
    """
    program = selection.program
    u = selection.minimum.x
    before = indicators(geometry, covariance, scaled_small_step)
    loss_before = before.total_loss

    def loss_after(candidate: Inputs) -> Scalar:
        points = program.model.gp_point(u), program.model.gp_point(candidate)
        covariances = jax.vmap(lambda gp: gp._covariances_with(*points))(program.model.processes)
        # By output, how the candidate's value varies with what is known at `u`.
        with_value_and_gradient = covariances[:, : 1 + u.size]
        with_conditions = jnp.einsum("oia,oa->oi", geometry.response, with_value_and_gradient)
        measured_variance = covariances[:, -1] + noise
        update_gains = with_conditions / measured_variance[:, None]
        remaining = covariance - with_conditions.T @ update_gains
        after = indicators(geometry, remaining, scaled_small_step)
        return after.total_loss

    def merit(candidate: Inputs) -> tuple[Scalar, Scalar]:
        values = program(candidate)
        keeps_hard_limits = jnp.all((values <= 0) | ~program.is_hard)
        is_safe = keeps_hard_limits | jnp.all(candidate == fallback)
        is_allowed = is_safe & jnp.isfinite(values).all()

        loss_removed = loss_before - loss_after(candidate)
        least_cost = selection.minimum.values[0]
        extra_cost = jnp.maximum(values[0] - least_cost, 0)
        worth = loss_removed / (1 + extra_cost / loss_before)
        return jnp.where(is_allowed, jnp.nan_to_num(worth), -jnp.inf), loss_removed

    directions = _directions(geometry, before.least_known_direction, scaled_small_step)
    candidates = _candidates(program.model, u, directions, box)
    candidates = jax.vmap(lambda v: _behind_margins(v, selection, geometry, box))(candidates)
    if restrict is not None:
        candidates = restrict(candidates)
    candidates = candidates.at[0].set(fallback)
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


def _directions(geometry: Geometry, least_known: Inputs, scaled_small_step: Inputs) -> Matrix:
    """The directions worth trying, one per row, in range-scaled inputs."""
    # Off each active limit, and off all of them at once.
    sides = jnp.where(geometry.releasable, jnp.sign(geometry.multipliers), 0)
    inward_columns = -geometry.release_directions * sides[None, :]
    to_unit_length = divide(1.0, max_norm(inward_columns.T))
    off_each = (inward_columns * to_unit_length[None, :]).T
    off_all = off_each.sum(axis=0, keepdims=True)

    # Both ways along the least known direction, the most promising one, and each input as far as
    # it is free.
    promising = geometry.free_inverse_hessian @ geometry.cost_gradient
    free = jnp.concatenate([least_known[None], promising[None], geometry.free_projector])
    lengths = max_norm(free)
    is_direction = lengths > _ZERO_DIRECTION * scaled_small_step.min()
    free *= divide(1.0, lengths, is_direction)[:, None]
    return jnp.concatenate([free, -free, off_each, off_all])


def _candidates(model: CorrectedModel, u: Inputs, directions: Matrix, box: Box) -> Matrix:
    """`u` itself, and moves from it of several lengths in each direction, within the bounds."""
    widths = cluster_widths(model.processes.kernel, u.size)
    widths = jnp.minimum(widths, box.scale * _LONGEST_MOVE)
    widths_per_range = box.scale / widths
    lengths_in_widths = max_norm(directions * widths_per_range[None])
    unscaled = directions * box.scale[None]
    to_one_width = divide(1.0, lengths_in_widths)
    full_moves = unscaled * to_one_width[:, None]

    no_move = 0 * u[None]
    moves = [length * full_moves for length in _MOVE_LENGTHS]
    candidates = u[None] + jnp.concatenate([no_move, *moves])
    return jnp.clip(candidates, box.lower[None], box.upper[None])
