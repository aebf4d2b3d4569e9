"""Quasi-Newton modifier adaptation (QNMA).

Modifier adaptation corrects the model's values and gradients, but not its curvature, and so needs
a gain below 1 and many steps. QNMA learns the curvature too, as a quasi-Newton solver does, and
then takes full steps. Given the measurement at the applied input, one step does this:

1. Review the last move. If it made the plant worse, undo it. The *base* u is the applied input, or
   else the input from which that move began. Resize the trust region, by how well it was forecast.
2. Correct the model, so that its values and gradients at u are the plant's.
3. Learn the curvature that it still lacks, from the gradients at the last move's other end, and
   forget any that is out of date.
4. Back off from each constraint, for its uncertain curvature and for its noise, and make the
   Lagrangian convex.
5. Solve, for the target u + d, with d in scaled inputs and |d| within the radius:

       minimise    corrected cost(u + d)         + ½·dᵀ(M₀ + S₀)·d
       subject to  corrected constraintᵢ(u + d)  + ½·dᵀ(Mᵢ + Sᵢ)·d + marginᵢ(d) ≤ 0

   and to the equalities likewise. M is the learnt curvature of step 3, and S and the margins are
   the safeguards of step 4.
6. Move all the way to the target. Go only part of the way if the gradients are mostly noise, or if
   the solver did not finish. Retreat if nothing nearby is feasible, and leap away from a pole.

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
from jrto.kernels._linalg._small import all_finite, any_of
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status
from jrto.kernels._types import Numbers, Scalar

from ._acceptance import Forecast, no_forecast, review_move, violation_prices
from ._curvature import Curvature, faded_if_creeping, initial_curvature, learn_curvature
from ._moves import Fallback, choose_move, target_for_verdict
from ._noise import count_steps_in_noise, damping, noise_margins
from ._readings import Reading, context_at, no_reading
from ._safeguards import safeguard_hessians
from ._subproblem import solve_subproblem
from ._trust_region import next_radius


class _Memory(NamedTuple):
    """What one step leaves for the next."""

    base: Reading
    curvature: Curvature
    multipliers: Multipliers
    radius: Scalar
    forecast: Forecast
    fallback: Fallback
    steps_in_noise: Scalar  # Counts the gradients lost in the noise. A clear one halves it.


class QNMA(Method):
    """Quasi-Newton modifier adaptation, the default method.

    It learns the plant's curvature from the experiments already made, and steps within a trust
    region. A move that made the plant worse is undone.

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
        base = no_reading(problem, u0)
        n_limits = base.values.size - 1
        return _Memory(
            base=base,
            curvature=initial_curvature(u0, 1 + n_limits),
            multipliers=jnp.zeros(n_limits + u0.size, u0.dtype),
            radius=self.radius.astype(u0.dtype),
            forecast=no_forecast(base.values),
            fallback=Fallback(u=u0, exists=jnp.array(False)),
            steps_in_noise=jnp.zeros((), u0.dtype),
        )

    def _propose(self, context: StepContext) -> Proposal:
        box, names = context.box, context.problem.names
        last: _Memory = context.state._memory

        # 1. Review the last move. From here on, the step is taken from the base.
        review = review_move(context, last.base, last.forecast)
        radius = next_radius(last.radius, review, box)
        base = review.base
        context = context_at(base, context)

        # 2. Correct.
        corrected, inconsistency = self._correct(context)
        expansion = expand(corrected, base.u, box)

        # 3. Forget and learn.
        curvature = faded_if_creeping(last.curvature, box, review, last.multipliers, last.radius)
        curvature = learn_curvature(curvature, context, review, corrected, expansion)

        # 4. Back off and convexify. Two constraints that face each other count as an equality.
        pairs = opposed_pairs(expansion)
        is_equality = (jnp.arange(len(pairs)) >= len(names.constraints)) | any_of(pairs)
        margins = noise_margins(context, expansion, base, self.caution)
        safeguards = safeguard_hessians(
            expansion,
            curvature,
            caution=self.caution,
            multipliers=last.multipliers,
            is_equality=is_equality,
            box=box,
        )

        # 5. Solve.
        solution = solve_subproblem(
            context,
            corrected,
            expansion,
            curvature,
            safeguards=safeguards,
            margins=margins,
            radius=radius,
        )

        # 6. Move.
        move = choose_move(
            box, review, solution, is_equality=is_equality, fallback=last.fallback, radius=radius
        )
        steps_in_noise = count_steps_in_noise(
            last.steps_in_noise,
            context,
            expansion,
            base,
            multipliers=solution.multipliers,
            infeasible=solution.infeasible,
        )
        full_gain = jnp.where(is_solved(solution.status), 1, UNFINISHED_GAIN).astype(base.u.dtype)
        gain = full_gain / jnp.where(move.retreats, 1, damping(steps_in_noise))

        # What the next step needs. An inconsistent model cannot match the plant's gradients. So it
        # learns from its own, and may lead uphill however short the move.
        forecast = Forecast(
            expected=base.values + gain * (solution.expected - base.values),
            prices=violation_prices(solution.multipliers, pairs),
            is_void=move.retreats | move.leaps,
            can_undo=move.can_undo & ~any_of(inconsistency > 0),
        )
        memory = _Memory(
            base=base._replace(gradients=expansion.jacobian),
            curvature=curvature,
            multipliers=jnp.where(solution.status == Status.CONVERGED, solution.multipliers, 0),
            radius=move.radius,
            forecast=forecast,
            fallback=move.fallback,
            steps_in_noise=steps_in_noise,
        )
        return Proposal(
            u=filtered_input(base.u, move.target, gain),
            target=move.target,
            gain=gain,
            free_target=target_for_verdict(context, review, move.target),
            multipliers=solution.multipliers,
            infeasible=solution.infeasible,
            inconsistency=inconsistency,
            model_is_finite=all_finite(expansion.values),
            solver_status=solution.status,
            target_is_usable=solution.meets_limits,
            memory=memory,
        )
