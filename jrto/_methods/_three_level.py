"""A cheap model guides an expensive one, which guides the plant.

This is the outlook in chapter 7 of Papasavvas's thesis. The expensive model is corrected to the
plant as usual. But it is too slow for a solver, so its optimum is found as if it were a plant: by
an inner RTO run on the cheap model, which needs only a few of its values and gradients.
"""

import copy

import equinox as eqx
import jax.numpy as jnp

from jrto._corrections._structures import corrected
from jrto._loop._loop import RunSetup, run_loop
from jrto._loop._method import Method, checked_tolerance
from jrto._loop._result import Result
from jrto._loop._step import Proposal, StepContext
from jrto._measuring._gradients import Exact, MeasuredPlant
from jrto._problem._problem import Model, Problem, replaced, traced, traced_plant
from jrto._problem._types import Inputs
from jrto._subproblems._filter import filtered_input
from jrto._subproblems._gain import GainMemory, adaptive_law, initial_gain_memory, remember_step
from jrto.kernels._arguments import checked_count
from jrto.kernels._linalg._small import all_finite, project
from jrto.kernels._status import Status

from ._qnma._qnma import QNMA

_MIN_GAIN = 0.1  # As by default in MFCA.
# The inner runs are this much more exact than the outer one, which could not converge otherwise.
_INNER_ACCURACY = 10


class ThreeLevel(Method):
    """Optimizes an expensive model, corrected to the plant, by inner runs on the problem's model.

    The expensive model is asked only for values and gradients, a few times per step. The step to
    the inner run's result is filtered by the adaptive gain, limited to 1.

    Args:
        expensive: Maps `x` to the outputs, as the problem's model does. It may be `external`.
        inner: The method of the inner runs, by default `QNMA("I")`.
        inner_steps: The most steps of each.
    """

    expensive: Model
    inner: Method
    inner_steps: int = eqx.field(static=True)

    def __init__(
        self, expensive: Model, inner: Method | None = None, *, inner_steps: int = 25
    ) -> None:
        self.structure = "I"
        self.expensive = expensive
        self.inner = QNMA("I") if inner is None else inner
        if not (isinstance(self.inner, Method) and self.inner._finds_optimum):
            raise TypeError(
                "inner must be a method that finds the optimum, such as jrto.QNMA('I'), "
                f"got {inner!r}"
            )
        self.inner_steps = checked_count(inner_steps, "inner_steps", 1)

    @property
    def _is_custom(self) -> bool:
        return self.inner._is_custom

    def _bound(self, problem: Problem) -> "ThreeLevel":
        expensive = traced_plant(traced(problem), self.expensive, "the expensive model")
        bound = copy.copy(self)
        object.__setattr__(bound, "expensive", expensive)
        object.__setattr__(bound, "inner", self.inner._bound(problem))
        return bound

    def _initial_memory(self, problem: Problem, u0: Inputs) -> GainMemory:
        return initial_gain_memory(u0)

    def _propose(self, context: StepContext) -> Proposal:
        u, box, memory = context.u, context.box, context.state._memory
        on_expensive = replaced(context.problem, model=self.expensive)
        on_expensive, inconsistency = corrected(on_expensive, "I", u, context.measured, box.scale)
        inner = self._inner_run(context, on_expensive.model)
        target = inner.u[-1]

        min_gain = jnp.asarray(_MIN_GAIN, u.dtype)
        max_gain = jnp.asarray(jnp.inf, u.dtype)
        law = adaptive_law(
            "limited", min_gain, max_gain, memory, u, box.scale, context.tolerance_scale
        )
        move = target - u
        gain = law.gain(law.branch_index(move), move)

        # An inner run that used up its steps has still come closer, and the next one goes on.
        ran_out = inner.status == Status.MAX_STEPS
        return Proposal(
            u=project(filtered_input(u, target, gain), box.lower, box.upper),
            target=target,
            gain=gain,
            free_target=target,
            multipliers=jnp.append(inner.multipliers, inner.bound_multipliers),
            infeasible=inner.status == Status.INFEASIBLE,
            inconsistency=inconsistency,
            model_is_finite=all_finite(inner.cost[:1]),
            solver_status=jnp.where(ran_out, Status.CONVERGED, inner.status).astype(jnp.int32),
            target_is_usable=inner.status != Status.INCONSISTENT,
            memory=remember_step(memory, law, u, target, gain),
        )

    def _inner_run(self, context: StepContext, expensive: Model) -> Result:
        """A run from the applied input, with the corrected expensive model in the plant's place."""
        problem = replaced(context.problem, scale=context.box.scale)
        setup = RunSetup(
            plant=MeasuredPlant(problem, expensive, noise=None, key=None, is_real=False),
            method=self.inner,
            gradients=Exact(),
            tol=checked_tolerance(problem, None) / _INNER_ACCURACY,
        )
        return run_loop(setup, context.u, self.inner_steps)
