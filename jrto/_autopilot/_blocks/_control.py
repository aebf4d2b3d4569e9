"""The region in which the virtual control layer is valid.

Between two decisions, the inputs follow the measured disturbances d by the linear law

    u = u* + K (d − d*)

where the gain K is the derivative of the selected input u* by the disturbances (chapter 6 of
Papasavvas's thesis). The law is exact only to first order, and only while the same limits are
active. So it is tried on the corrected model, with ever larger changes in each disturbance, until
it loses more than is acceptable or breaks a limit. Beyond that, a new decision is due.
"""

import jax
import jax.numpy as jnp

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._types import CriteriaJacobian, Disturbances, Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Flag, Mask, Matrix, Scalar, Vector

from ._indicators import Geometry
from ._selector import ChanceProgram, Selection
from ._types import ControlGain

_REGIONS_PER_LENGTHSCALE = 3  # Beyond a third of a length scale, the data say little.
_HALVINGS = 6  # The changes that are tried are the largest, and so many halvings of it.
_ACTIVE_LEEWAY = 0.5  # An active constraint may use up this share of its standard deviation.
_BOUND_TOLERANCE = 1e-6  # Of an input's range. The law may pass a bound by so much.


def valid_region(
    selection: Selection, geometry: Geometry, gain: ControlGain, box: Box, acceptable_loss: Scalar
) -> Disturbances:
    """How far each disturbance may move by itself, either way, while the linear law holds."""
    nominal = selection.program.model.problem.disturbances
    if not nominal.size:
        return nominal

    def law_holds(change: Disturbances) -> Flag:
        wanted = selection.minimum.x + gain @ change
        applied = jnp.clip(wanted, box.lower, box.upper)
        overshoot = jnp.abs(wanted - applied)
        within_bounds = jnp.all(overshoot <= _BOUND_TOLERANCE * box.scale)

        program = selection.program.at(nominal + change)
        values, jacobian = value_and_jacobian(program, applied)
        limits = values[1:]
        gradient = _lagrangian_gradient(geometry, jacobian, box.scale)
        return (
            (_loss(geometry, gradient, limits) <= acceptable_loss)
            & _meets_constraints(program, applied, limits, selection.minimum.active)
            & ~_releases_a_limit(geometry, gradient)
            & within_bounds
        )

    distances = _trial_distances(geometry.lengthscales[box.scale.size :])
    axes = jnp.eye(nominal.size, dtype=selection.minimum.x.dtype)
    changes = distances[:, :, None] * axes[:, None, :]
    both_ways = jnp.stack([changes, -changes])
    holds = jax.vmap(law_holds)(both_ways.reshape(-1, nominal.size))
    holds_both_ways = holds.reshape(2, *distances.shape).all(axis=0)
    holds_so_far = jnp.cumprod(holds_both_ways, axis=1) > 0
    return jnp.where(holds_so_far, distances, 0).max(axis=1)


def _lagrangian_gradient(geometry: Geometry, jacobian: CriteriaJacobian, scale: Inputs) -> Inputs:
    """By the range-scaled inputs, with the multipliers of the undisturbed optimum."""
    n_limits = len(jacobian) - 1
    weights = jnp.append(1, geometry.multipliers[:n_limits])
    bound_multipliers = geometry.multipliers[n_limits:]
    return weights @ jacobian * scale + bound_multipliers


def _loss(geometry: Geometry, gradient: Inputs, limits: Vector) -> Scalar:
    """What a Newton step would gain, plus the price of standing off the active limits."""
    slope_loss = gradient @ geometry.free_inverse_hessian @ gradient / 2
    prices = jnp.abs(geometry.multipliers[: limits.size])
    return slope_loss + prices @ jnp.abs(limits)


def _meets_constraints(program: ChanceProgram, u: Inputs, limits: Vector, active: Mask) -> Flag:
    n_constraints = len(program.model.problem.names.constraints)
    _, stds = program.model.criteria(u)
    active_leeway = stds[1:] * _ACTIVE_LEEWAY
    leeway = jnp.where(active[: limits.size], active_leeway, 0)
    return jnp.all(limits[:n_constraints] <= leeway[:n_constraints])


def _releases_a_limit(geometry: Geometry, gradient: Inputs) -> Flag:
    """Whether a multiplier changes its sign, which means that the optimum leaves that limit."""
    old = geometry.multipliers
    new = old - gradient @ geometry.release_directions
    changes_sign = old * new < 0
    return jnp.any(geometry.releasable & changes_sign)


def _trial_distances(lengthscales: Disturbances) -> Matrix:
    """A row of rising distances for each disturbance."""
    farthest = lengthscales / _REGIONS_PER_LENGTHSCALE
    shares = 2.0 ** jnp.arange(-_HALVINGS, 1, dtype=lengthscales.dtype)
    return farthest[:, None] * shares[None, :]
