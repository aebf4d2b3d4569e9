"""The RTO loop."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._gradients import Exact
from ._method import Method, State, StepInfo, checked_tolerance
from ._modifier_methods import KMFCaA
from ._optimum import optimum_from
from ._problem import Model, Problem, centre, checked_start, criteria, split_criteria, traced, traced_plant
from ._result import Result
from .kernels._arguments import checked_count
from .kernels._compiling import compiled
from .kernels._small import all_finite, any_of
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
    info: StepInfo  # Of the step taken from `row`, with the run's status.
    points: Array
    experiments: Array


def _blank_progress(problem: Problem, state: State) -> _Progress:
    u, multipliers, names = state.u, state._multipliers, problem.names
    zero, no, none = jnp.zeros((), u.dtype), jnp.array(False), jnp.int32(0)
    row = _Row(u, jnp.zeros(len(names.outputs), u.dtype), jnp.append(zero, multipliers), zero, no)
    misses = jnp.zeros(len(names.submodels), u.dtype)
    info = StepInfo(u, zero, multipliers, jnp.zeros_like(u), no, misses, zero, jnp.int32(Status.RUNNING))
    return _Progress(state, row, info, none, none)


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
        state, info = method._advance(problem, old.state, y, jacobian, tol, old.info.status == Status.RUNNING)
        row = _Row(u, y, criteria(problem, u, y), old.info.gain, old.info.infeasible)
        good = all_finite(row.values) & ~jnp.isnan(info.residual)
        new = choose(good | (old.points == 0), _Progress(state, row, info, old.points + 1, old.experiments), old)
        status = first_status((good, info.status), otherwise=Status.NONFINITE)
        return new._replace(info=dataclasses.replace(new.info, status=status), experiments=old.experiments + count)

    def iterate(old: _Progress, _: None) -> tuple[_Progress, _Row]:
        resting = old._replace(row=old.row._replace(gain=start.row.gain, infeasible=start.row.infeasible))
        new = update_if(old.info.status == Status.RUNNING, experiment, resting)
        return new, new.row

    start = _blank_progress(problem, method._start(problem, u0))
    # The last pass moves nothing: it measures the last input and judges it.
    end, rows = lax.scan(iterate, start, length=steps + 1)

    info = end.info
    cost, constraints, equalities = split_criteria(problem.names, rows.values)
    return Result(
        u=rows.u,
        y=rows.y,
        cost=cost,
        constraints=constraints,
        equalities=equalities,
        gain=rows.gain[1:],
        infeasible=rows.infeasible[1:],
        multipliers=info.multipliers,
        bound_multipliers=info.bound_multipliers,
        inconsistency=info.inconsistency,
        iterations=end.points - 1,
        experiments=end.experiments,
        status=first_status(
            (info.status != Status.RUNNING, info.status),
            (any_of(info.inconsistency > 0), Status.INCONSISTENT),
            (info.infeasible, Status.INFEASIBLE),
            otherwise=Status.MAX_STEPS,
        ),
        names=problem.names,
    )
