"""Quasi-Newton modifier adaptation: correct, learn the curvature, back off, convexify, solve in a trust region."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jrto._corrections._structures import Structure, checked_structure
from jrto._loop._method import Method, Proposal, Situation, checked_setting
from jrto._measuring._measurement import criteria_errors
from jrto._problem._problem import Problem
from jrto._subproblems._convexify import (
    Expansion,
    WithCurvature,
    expand,
    normal_projector,
    opposed_pairs,
    quadratic_terms,
)
from jrto._subproblems._target import is_feasible
from jrto.kernels._linalg._small import (
    all_finite,
    all_of,
    any_of,
    dot,
    matmul,
    matvec,
    max_norm,
    norm,
    precision,
    total,
    vecmat,
)
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._sqp import differentiable, is_solved, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen

from ._curvature import Curvature, blank_curvature, learn
from ._trust_region import Forecast, next_radius, trusted_box

_REFUND = 0.8  # The share of the back-offs' curvature that is taken off the cost again.


class _Memory(NamedTuple):
    curvature: Curvature
    multipliers: Array
    radius: Array
    forecast: Forecast
    haven: Array  # The last input at which the plant met its constraints, if `has_haven`.
    has_haven: Array
    lost: Array  # For how many steps the gradient has been lost in the noise.


class QNMA(Method):
    """Learns the plant's curvature from the experiments already made, and steps within a trust region.

    Args:
        structure: Where the model is corrected: see `correct`.
        radius: The longest first move, as a share of each input's range. It grows as forecasts come true.
        caution: Scales the back-off that keeps a move clear of the constraints by the curvature error seen
            so far. Zero aims straight at them.
    """

    radius: Array
    caution: Array

    def __init__(
        self, structure: Structure = "I", *, radius: Any = 0.2, caution: Any = 1.0
    ) -> None:
        self.structure = checked_structure(structure)
        self.radius = checked_setting(radius, "radius")
        self.caution = checked_setting(caution, "caution", zero=True)

    def _blank_memory(self, problem: Problem, u0: Array) -> _Memory:
        rows = jnp.zeros(
            1 + len(problem.names.constraints) + len(problem.names.equalities), u0.dtype
        )
        multipliers, forecast = (
            jnp.pad(rows[1:], (0, u0.size)),
            Forecast(rows, rows, rows[1:], jnp.array(True)),
        )
        radius = self.radius.astype(u0.dtype)
        return _Memory(
            blank_curvature(u0, rows.size),
            multipliers,
            radius,
            forecast,
            u0,
            jnp.array(False),
            rows[0],
        )

    def _propose(self, now: Situation) -> Proposal:
        last, box, u = now.state._memory, now.box, now.state.u
        problem, misses = self._correct(now)
        at = expand(problem, u, box)
        m, n_equalities = at.values.size - 1, len(problem.names.equalities)
        noise, slope_noise = _noise(now, m + 1)
        curvature = learn(last.curvature, now, problem, at, slope_noise)
        length = max_norm((u - last.curvature.u) / box.scale)
        radius = next_radius(last.radius, last.forecast, at.values, noise, length, n_equalities)

        pairs = opposed_pairs(at)
        is_equality = (jnp.arange(m) >= m - n_equalities) | any_of(pairs)
        safeguards = self._safeguards(now, at, curvature, last.multipliers, is_equality)
        program, region = (
            WithCurvature(problem, u, box.scale, curvature.modifiers + safeguards),
            trusted_box(box, u, radius),
        )
        found = sqp(
            program, u, region, now.state._multipliers, n_equalities=n_equalities, wanted=now.wanted
        )
        found = differentiable(program, region, found, n_equalities)
        reined = jnp.pad(found.active[m:] & (found.x > box.lower) & (found.x < box.upper), (m, 0))
        multipliers = jnp.where(reined, 0, found.multipliers)
        infeasible = (found.status == Status.INFEASIBLE) & ~any_of(reined)

        # Where no move nearby restores the constraints, go back to where the plant last met them.
        is_haven = all_of((at.values[1:] <= 0) & ~is_equality)
        retreat = infeasible & last.has_haven & ~is_haven
        target = jnp.where(retreat, last.haven, found.x)
        # Steps that shrink like 1/k average the noisy gradients, where full ones would wander.
        lost = last.lost
        if now.measured.errors is not None:
            weights = jnp.append(1, jnp.where(infeasible, 0, multipliers[:m]))
            slope = norm(vecmat(weights, at.jacobian) + multipliers[m:] * box.scale)
            lost = jnp.where(slope < 2 * dot(jnp.abs(weights), slope_noise), lost + 1, lost / 2)
        gain = jnp.where(is_solved(found.status), 1, 0.5).astype(u.dtype) / jnp.where(
            retreat, 1, jnp.maximum(lost / 2, 1)
        )
        move = frozen((target - u) / box.scale)
        expected = jnp.where(
            retreat, at.values, found.values - quadratic_terms(frozen(safeguards), move)
        )
        prices = jnp.abs(frozen(multipliers[:m]))
        prices += matvec(pairs.astype(u.dtype), prices)
        memory = _Memory(
            curvature=curvature,
            multipliers=jnp.where(found.status == Status.CONVERGED, multipliers, 0),
            radius=jnp.where(retreat, max_norm((target - u) / box.scale) / 4, radius),
            forecast=Forecast(
                at.values, at.values + gain * (expected - at.values), prices, retreat
            ),
            haven=jnp.where(is_haven, u, last.haven),
            has_haven=is_haven | (last.has_haven & ~retreat),
            lost=lost,
        )
        following, defined = target + (gain - 1) * (target - u), all_finite(at.values)
        usable = is_feasible(found, n_equalities)
        return Proposal(
            following,
            target,
            gain,
            target,
            multipliers,
            infeasible,
            misses,
            defined,
            found.status,
            usable,
            memory,
        )

    def _safeguards(
        self,
        now: Situation,
        at: Expansion,
        curvature: Curvature,
        multipliers: Array,
        is_equality: Array,
    ) -> Array:
        """Hessians to add: a back-off for each constraint, and for the cost what makes the Lagrangian convex."""
        m, identity = at.values.size - 1, jnp.eye(now.state.u.size, dtype=at.values.dtype)
        backoffs = jnp.where(
            is_equality, 0, self.caution.astype(identity.dtype) * curvature.doubts[1:]
        )

        hessian = total(
            (at.hessians + curvature.modifiers) * jnp.append(1, multipliers[:m])[:, None, None],
            axis=0,
        )
        across = normal_projector(
            at, jnp.append(is_equality, now.box.lower == now.box.upper) | (multipliers != 0)
        )
        reduced = matmul(identity - across, matmul(hessian, identity - across))
        size = jnp.maximum(norm(reduced.ravel()), norm(at.jacobian[0]))
        # Negative curvature is mirrored, not flattened, so that it does not invite a long move.
        lift = 2 * curvature_lift(reduced + size * across, precision(size, 0.4) * size)
        # The back-offs would stiffen the Lagrangian, and shorten Newton's step along the constraints.
        refund = _REFUND * dot(backoffs, multipliers[:m])
        return jnp.concatenate(
            [(lift - refund * identity)[None], backoffs[:, None, None] * identity[None]]
        )


def _noise(now: Situation, n_criteria: int) -> tuple[Array, Array]:
    """The standard deviation of each criterion, and the length of that of its scaled gradient."""
    identity = jnp.eye(n_criteria, dtype=now.state.u.dtype)
    if now.measured.errors is None:
        return 0 * identity[0], 0 * identity[0]
    noise, by_input = criteria_errors(now.problem, now.state.u, now.measured, identity)
    return noise, norm(
        by_input * jnp.where(now.box.lower < now.box.upper, now.box.scale, 0)[None, :]
    )
