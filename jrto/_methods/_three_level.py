"""The last chapter of the thesis: a cheap model guides an expensive one, which guides the plant."""

import copy

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto._corrections._structures import corrected
from jrto._loop._loop import RunSetup, run_loop
from jrto._loop._method import Method, Proposal, Situation, checked_tolerance
from jrto._measuring._gradients import Exact, MeasuredPlant
from jrto._problem._problem import Model, Problem, replaced, traced, traced_plant
from jrto._subproblems._gain import GainMemory, adaptive_law, initial_gain_memory, remember_step
from jrto.kernels._arguments import checked_count
from jrto.kernels._linalg._small import all_finite, project
from jrto.kernels._status import Status

from ._qnma._qnma import QNMA


class ThreeLevel(Method):
    """Corrects an expensive model to the plant, and optimizes it by an inner run on the problem's cheap model.

    The expensive model is asked only for values and gradients, a few times per step. The step to the inner
    run's result is filtered by the adaptive gain, limited to 1.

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
        self.structure, self.expensive, self.inner = (
            "I",
            expensive,
            QNMA("I") if inner is None else inner,
        )
        if not (isinstance(self.inner, Method) and self.inner._finds_optimum):
            raise TypeError(
                f"inner must be a method that finds the optimum, such as jrto.QNMA('I'), got {inner!r}"
            )
        self.inner_steps = checked_count(inner_steps, "inner_steps", 1)

    def _bound(self, problem: Problem) -> "ThreeLevel":
        bound = copy.copy(self)
        object.__setattr__(
            bound, "expensive", traced_plant(traced(problem), self.expensive, "the expensive model")
        )
        object.__setattr__(bound, "inner", self.inner._bound(problem))
        return bound

    def _blank_memory(self, problem: Problem, u0: Array) -> GainMemory:
        return initial_gain_memory(u0)

    def _propose(self, now: Situation) -> Proposal:
        problem, state, box, u = now.problem, now.state, now.box, now.state.u
        guide, misses = corrected(
            replaced(problem, model=self.expensive), "I", u, now.measured, box.scale
        )
        bench = MeasuredPlant(replaced(problem, scale=box.scale), guide.model, None, None, False)
        tol = checked_tolerance(problem, None) / 10
        inner = run_loop(RunSetup(bench, self.inner, Exact(), tol), u, self.inner_steps)

        target, least = inner.u[-1], jnp.asarray(0.1, u.dtype)
        law = adaptive_law(
            "limited", least, least + jnp.inf, state._memory, u, box.scale, now.lengths
        )
        gain = law.gain(law.branch_index(target - u), target - u)
        return Proposal(
            u=project(target + (gain - 1) * (target - u), box.lower, box.upper),
            target=target,
            gain=gain,
            free_target=target,
            multipliers=jnp.append(inner.multipliers, inner.bound_multipliers),
            infeasible=inner.status == Status.INFEASIBLE,
            inconsistency=misses,
            defined=all_finite(inner.cost[:1]),
            status=jnp.where(
                inner.status == Status.MAX_STEPS, Status.CONVERGED, inner.status
            ).astype(jnp.int32),
            usable=inner.status != Status.INCONSISTENT,
            memory=remember_step(state._memory, law, u, target, gain),
        )
