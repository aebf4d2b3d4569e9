"""The RTO loop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._gradients import Exact
from ._method import Method, State, checked_tolerance
from ._modifier_methods import KMFCaA
from ._optimum import optimum_from
from ._problem import Model, Problem, centre, checked_start, criteria, split_criteria, traced, traced_plant
from ._result import Result
from .kernels._arguments import checked_count
from .kernels._compiling import compiled
from .kernels._small import all_finite
from .kernels._sqp import is_solved
from .kernels._status import Status, first_status
from .kernels._trees import choose, update_if


def run(
    problem: Problem,
    plant: Model,
    method: Method | None = None,
    *,
    u0: Any = None,
    steps: int = 30,
    tol: Any = None,
    gradients: Exact | None = None,
) -> Result:
    """Steers `plant` to its optimum by correcting the problem's model from measurements.

    The run is one compiled loop, and composes with `jit` and `vmap`. Failure is a status, not an exception.

    Args:
        problem: The model, cost and limits.
        plant: Maps `x` to the same outputs as the model.
        method: By default `KMFCaA("I")`.
        u0: The first input, by default the model's optimum.
        steps: The most moves.
        tol: The run has converged when no input wants to move by more than this share of its range.
            By default 1e-8, or 2e-4 in float32.
        gradients: How the plant's gradients are obtained, by default `Exact()`.
    """
    problem = traced(problem)
    method = KMFCaA("I") if method is None else method
    gradients = Exact() if gradients is None else gradients
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jrto.KMFCaA('I'), got {method!r}")
    if not isinstance(gradients, Exact):
        raise TypeError(f"gradients must be jrto.Exact(), got {gradients!r}")
    u0 = None if u0 is None else checked_start(problem, u0)
    tol = checked_tolerance(problem, tol)
    return _run(problem, traced_plant(problem, plant), method, gradients, u0, tol, checked_count(steps, "steps", 0))


class _Row(NamedTuple):
    """One applied input, what the plant did there, and the step that led to it."""

    u: Array
    y: Array
    values: Array
    gain: Array
    infeasible: Array


class _Progress(NamedTuple):
    state: State
    row: _Row
    gain: Array
    infeasible: Array
    multipliers: Array
    bound_multipliers: Array
    status: Array
    points: Array
    experiments: Array


@compiled
def _run(
    problem: Problem, plant: Model, method: Method, gradients: Exact, u0: Array | None, tol: Array, steps: int
) -> Result:
    if u0 is None:
        best = optimum_from(problem, centre(problem))
        u0 = jnp.where(is_solved(best.status), best.u, centre(problem))

    def experiment(old: _Progress) -> _Progress:
        u = old.state.u
        y, jacobian, count = gradients._measure(problem, plant, u)
        state, info = method._advance(problem, old.state, y, jacobian, tol, old.status == Status.RUNNING)
        row = _Row(u, y, criteria(problem, u, y), old.gain, old.infeasible)
        good = all_finite(row.values) & ~jnp.isnan(info.residual)
        new = old._replace(state=state, row=row, gain=info.gain, infeasible=info.infeasible, points=old.points + 1)
        new = new._replace(multipliers=info.multipliers, bound_multipliers=info.bound_multipliers)
        status = first_status((good, info.status), otherwise=Status.NONFINITE)
        return choose(good | (old.points == 0), new, old)._replace(status=status, experiments=old.experiments + count)

    def iterate(old: _Progress, _: None) -> tuple[_Progress, _Row]:
        resting = old._replace(row=old.row._replace(gain=zero, infeasible=no))
        new = update_if(old.status == Status.RUNNING, experiment, resting)
        return new, new.row

    state = method._start(problem, u0)
    zero, no, none = jnp.zeros((), u0.dtype), jnp.array(False), jnp.int32(0)
    outputs, values = jnp.zeros(len(problem.names.outputs), u0.dtype), jnp.append(zero, state._multipliers)
    row = _Row(u0, outputs, values, zero, no)
    start = _Progress(
        state, row, zero, no, state._multipliers, jnp.zeros_like(u0), jnp.int32(Status.RUNNING), none, none
    )
    # The last pass moves nothing: it measures the last input and judges it.
    end, rows = lax.scan(iterate, start, length=steps + 1)

    unfinished = end.status == Status.RUNNING
    cost, constraints, equalities = split_criteria(problem.names, rows.values)
    return Result(
        u=rows.u,
        y=rows.y,
        cost=cost,
        constraints=constraints,
        equalities=equalities,
        gain=rows.gain[1:],
        infeasible=rows.infeasible[1:],
        multipliers=end.multipliers,
        bound_multipliers=end.bound_multipliers,
        iterations=end.points - 1,
        experiments=end.experiments,
        status=first_status(
            (unfinished & end.infeasible, Status.INFEASIBLE),
            (unfinished, Status.MAX_STEPS),
            otherwise=end.status,
        ),
        names=problem.names,
    )
