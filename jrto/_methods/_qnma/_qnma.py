"""Quasi-Newton modifier adaptation (QNMA).

Modifier adaptation corrects the model's values and gradients, but not its curvature, and so needs
a gain below 1 and many steps. QNMA learns the curvature too, as a quasi-Newton solver does, and
then takes full steps. Given the measurement at the applied input u, one step does this:

1. Correct the model, so that its values and gradients at u are the plant's.
2. Learn the curvature that it still lacks, from the gradients measured one step earlier.
3. Resize the trust region, by how well the last move was forecast.
4. Back off from each constraint, for its uncertain curvature and for its noise, and make the
   Lagrangian convex.
5. Solve, for the target u + d, with d in scaled inputs and |d| within the radius:

       minimise    corrected cost(u + d)         + ½·dᵀ(M₀ + S₀)·d
       subject to  corrected constraintᵢ(u + d)  + ½·dᵀ(Mᵢ + Sᵢ)·d ≤ 0,  and equalities likewise

   Here M is the learnt curvature of step 2, and S holds the safeguards of step 4. If nothing there
   is feasible, the target is the last input at which the plant met its constraints. A problem with
   equalities has no such retreat, since they are hardly ever met on the way.
6. Move all the way to the target. Go only part of the way if the gradients are mostly noise, or if
   the solver did not finish.

The method is jrto's own, and is not in Papasavvas's thesis.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._corrections._structures import Structure, checked_structure
from jrto._loop._method import Method, checked_setting
from jrto._loop._step import Proposal, StepContext
from jrto._problem._problem import Problem
from jrto._problem._types import Inputs, Multipliers
from jrto._subproblems._convexify import expand, opposed_pairs
from jrto._subproblems._filter import UNFINISHED_GAIN, filtered_input
from jrto.kernels._linalg._small import all_finite, all_of, any_of, max_norm, norm
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status
from jrto.kernels._types import Flag, Numbers, Scalar

from ._curvature import Curvature, initial_curvature, learn_curvature
from ._noise import count_steps_in_noise, damping, noise_levels, noise_margins
from ._safeguards import safeguard_hessians
from ._subproblem import solve_subproblem
from ._trust_region import Forecast, next_radius, no_forecast, violation_prices

# After a retreat the radius is this share of it, so that the same move is not made again.
_RADIUS_AFTER_RETREAT = 1 / 4


class _Memory(NamedTuple):
    """What one step leaves for the next."""

    curvature: Curvature
    multipliers: Multipliers
    radius: Scalar
    forecast: Forecast
    last_feasible_input: Inputs  # Where the plant last met its constraints, if `can_retreat`.
    can_retreat: Flag
    steps_in_noise: Scalar  # Counts the gradients lost in the noise. A clear one halves it.


class QNMA(Method):
    """Quasi-Newton modifier adaptation, the default method.

    It learns the plant's curvature from the experiments already made, and steps within a trust
    region.

    Args:
        structure: Where the model is corrected: see `correct`.
        radius: The longest first move, as a share of each input's range. It grows as forecasts
            come true.
        caution: Scales the back-off, which keeps a move clear of the constraints by as much as
            their curvature has been wrong so far, and by twice the standard deviation of their
            noise. Zero aims straight at them.
    """

    radius: Scalar
    caution: Scalar

    def __init__(
        self, structure: Structure = "I", *, radius: Numbers = 0.2, caution: Numbers = 1.0
    ) -> None:
        self.structure = checked_structure(structure)
        self.radius = checked_setting(radius, "radius")
        self.caution = checked_setting(caution, "caution", zero=True)

    def _initial_memory(self, problem: Problem, u0: Inputs) -> _Memory:
        n_limits = len(problem.names.constraints) + len(problem.names.equalities)
        curvature = initial_curvature(u0, 1 + n_limits)
        return _Memory(
            curvature=curvature,
            multipliers=jnp.zeros(n_limits + u0.size, u0.dtype),
            radius=self.radius.astype(u0.dtype),
            forecast=no_forecast(curvature.values),
            last_feasible_input=u0,
            can_retreat=jnp.array(False),
            steps_in_noise=jnp.zeros((), u0.dtype),
        )

    def _propose(self, context: StepContext) -> Proposal:
        u, box = context.u, context.box
        last: _Memory = context.state._memory
        names = context.problem.names

        # 1. Correct.
        corrected, inconsistency = self._correct(context)
        expansion = expand(corrected, u, box)
        values = expansion.values  # The plant's cost and limits at u.

        # 2. Learn the curvature.
        noise = noise_levels(context)
        curvature = learn_curvature(
            last.curvature, context, corrected, expansion, norm(noise.gradients)
        )

        # 3. Resize the trust region.
        radius = next_radius(
            last.radius,
            last.forecast,
            values=values,
            noise=noise.values,
            move_length=max_norm((u - last.curvature.u) / box.scale),
            n_equalities=len(names.equalities),
        )

        # 4. Back off and convexify. Two constraints that face each other count as an equality.
        pairs = opposed_pairs(expansion)
        is_equality = (jnp.arange(len(pairs)) >= len(names.constraints)) | any_of(pairs)
        safeguards = safeguard_hessians(
            expansion,
            curvature,
            caution=self.caution,
            multipliers=last.multipliers,
            is_equality=is_equality,
            box=box,
        )

        # 5. Solve. If no move nearby restores the constraints, retreat to a fallback.
        solution = solve_subproblem(
            context,
            corrected,
            modifiers=curvature.modifiers,
            safeguards=safeguards,
            margins=noise_margins(context, expansion, noise, self.caution),
            radius=radius,
        )
        is_fallback = all_of((values[1:] <= 0) & ~is_equality)  # Whether u could serve as one.
        retreats = solution.infeasible & last.can_retreat & ~is_fallback
        target = jnp.where(retreats, last.last_feasible_input, solution.u)

        # 6. Filter.
        steps_in_noise = count_steps_in_noise(
            last.steps_in_noise,
            context,
            expansion,
            noise,
            multipliers=solution.multipliers,
            infeasible=solution.infeasible,
        )
        full_gain = jnp.where(is_solved(solution.status), 1, UNFINISHED_GAIN).astype(u.dtype)
        gain = full_gain / jnp.where(retreats, 1, damping(steps_in_noise))

        # What the next step needs.
        expected_at_target = jnp.where(retreats, values, solution.expected)
        forecast = Forecast(
            before=values,
            expected=values + gain * (expected_at_target - values),
            prices=violation_prices(solution.multipliers, pairs),
            is_void=retreats,
        )
        distance = max_norm((target - u) / box.scale)
        memory = _Memory(
            curvature=curvature,
            multipliers=jnp.where(solution.status == Status.CONVERGED, solution.multipliers, 0),
            radius=jnp.where(retreats, _RADIUS_AFTER_RETREAT * distance, radius),
            forecast=forecast,
            last_feasible_input=jnp.where(is_fallback, u, last.last_feasible_input),
            can_retreat=is_fallback | (last.can_retreat & ~retreats),
            steps_in_noise=steps_in_noise,
        )
        return Proposal(
            u=filtered_input(u, target, gain),
            target=target,
            gain=gain,
            free_target=target,
            multipliers=solution.multipliers,
            infeasible=solution.infeasible,
            inconsistency=inconsistency,
            model_is_finite=all_finite(values),
            solver_status=solution.status,
            target_is_usable=solution.meets_limits,
            memory=memory,
        )
