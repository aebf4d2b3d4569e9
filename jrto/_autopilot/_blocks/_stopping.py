"""Whether the simple autopilot moves on after an iteration of its method, or stands by, and why."""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._loop._method import Method, checked_tolerance
from jrto._loop._step import StepInfo
from jrto._measuring._measurement import Measurement, value_and_jacobian
from jrto._methods._modifier_methods import MA
from jrto._problem._problem import Problem, criteria
from jrto._problem._types import Criteria, Inputs
from jrto.kernels._status import Status, first_status
from jrto.kernels._types import Flag, Scalar

from ._advice import Reason
from ._types import ReasonCode

# Of a small step. A method whose target is this near is not merely slow, and will get no further.
_REST_SHARE = 0.01


class Stopping(NamedTuple):
    """The settings of `SimpleAutopilot` that bear on it."""

    method: Method
    small_step: Inputs
    acceptable_loss: Scalar

    def reason(
        self, problem: Problem, measured: Measurement, u: Inputs, following: Inputs, info: StepInfo
    ) -> ReasonCode:
        """For a step of the method from `u` to `following`."""
        # The filtered step may be short while the target is far, so both must be near.
        to_following = jnp.abs(following - u)
        to_target = jnp.abs(info.target - u)
        is_near = jnp.all(jnp.maximum(to_following, to_target) <= self.small_step)
        gains_little = self._gains_little(problem, measured, u, info.target)
        reason = self._reason_after(info, has_settled=is_near | gains_little)
        if self.method._is_custom:
            reason = self._confirmed(reason, problem, measured, u, info)
        return reason

    def _confirmed(
        self, reason: ReasonCode, problem: Problem, measured: Measurement, u: Inputs, info: StepInfo
    ) -> ReasonCode:
        """The reason, after a second opinion on a user's method, which may rest by mistake.

        The input is optimal only if the plain corrected problem has its optimum nearby too.
        """
        plain = MA("I", gain=1.0, convexify=True)
        tol = checked_tolerance(problem, None)
        _, second = plain._advance(problem, plain._start(problem, u), measured, tol)
        is_near = jnp.all(jnp.abs(second.target - u) <= self.small_step)
        gains_little = self._gains_little(problem, measured, u, second.target)
        second_reason = self._reason_after(second, has_settled=is_near | gains_little)

        is_verdict = (reason == Reason.OPTIMAL) | (reason == Reason.INFEASIBLE)
        is_confirmed = (second_reason == reason) | (info.status == Status.CONVERGED)
        is_at_rest = jnp.all(jnp.abs(info.target - u) <= _REST_SHARE * self.small_step)
        return first_status(
            (~is_verdict | is_confirmed, reason),
            (is_at_rest, Reason.UNCONFIRMED),
            otherwise=Reason.BETTER,
        )

    def _gains_little(
        self, problem: Problem, measured: Measurement, u: Inputs, target: Inputs
    ) -> Flag:
        """Whether `u` meets the limits, and the target would gain less than the acceptable loss."""

        def linearised_criteria(v: Inputs) -> Criteria:
            y = measured.y + measured.jacobian @ (v - u)
            return criteria(problem, v, y)

        values, jacobian = value_and_jacobian(linearised_criteria, u)
        limits = values[1:]
        is_inequality = jnp.arange(limits.size) < len(problem.names.constraints)
        violations = jnp.where(is_inequality, limits, jnp.abs(limits))
        # A limit may be missed by as much as it changes over a small step.
        tolerances = jnp.abs(jacobian[1:]) @ self.small_step
        is_feasible = jnp.all(violations <= tolerances)
        cost_change = jacobian[0] @ (target - u)
        return is_feasible & (jnp.abs(cost_change) < self.acceptable_loss)

    def _reason_after(self, info: StepInfo, has_settled: Flag) -> ReasonCode:
        failed = (info.status == Status.NONFINITE) | (info.status == Status.SOLVER_FAILED)
        moves_on = (info.status == Status.RUNNING) & ~has_settled
        move = jnp.where(info.infeasible, Reason.TOWARD_FEASIBILITY, Reason.BETTER)
        return first_status(
            (failed, Reason.NO_SOLUTION),
            (moves_on, move),
            (info.infeasible, Reason.INFEASIBLE),
            (jnp.any(info.inconsistency > 0), Reason.INCONSISTENT),
            otherwise=Reason.OPTIMAL if self.method._finds_optimum else Reason.UNVALIDATED,
        )
