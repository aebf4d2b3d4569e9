"""The RTO loop: measure, let the method decide, record."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jrto._measuring._gradients import Exact, Gradients, MeasuredPlant
from jrto._problem._optimum import default_start
from jrto._problem._problem import Problem, box_around, criteria, replaced, split_criteria
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._linalg._small import all_finite, any_of, precision
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import choose, frozen, update_if, with_derivative_of

from ._method import Method, State, StepInfo
from ._result import Result
from ._sensitivity import at_optimum


class RunSetup(NamedTuple):
    """What stays the same throughout a run."""

    bench: MeasuredPlant
    method: Method
    gradients: Gradients
    tol: Array

    @property
    def is_exact(self) -> bool:
        """Whether the run can reach the plant's optimum to rounding."""
        return isinstance(self.gradients, Exact) and self.bench.noise is None


class _Row(NamedTuple):
    """One applied input, what the plant did there, and the step that led to it."""

    u: Array
    y: Array
    values: Array
    measured: Array
    gain: Array
    infeasible: Array


class _Progress(NamedTuple):
    state: State
    row: _Row
    info: StepInfo  # Of the step taken from `row`, with the run's status.
    settled: Array  # Whether an input so far was the plant's optimum, to rounding.
    points: Array
    experiments: Array


def _blank_progress(problem: Problem, state: State) -> _Progress:
    u, multipliers, names = state.u, state._multipliers, problem.names
    zero, no, none = jnp.zeros((), u.dtype), jnp.array(False), jnp.int32(0)
    y = jnp.zeros(len(names.outputs), u.dtype)
    row = _Row(u, y, jnp.append(zero, multipliers), y, zero, no)
    misses = jnp.zeros(len(names.submodels), u.dtype)
    info = StepInfo(
        u, zero, multipliers, jnp.zeros_like(u), no, misses, zero, no, jnp.int32(Status.RUNNING)
    )
    return _Progress(state, row, info, no, none, none)


class _Decision(eqx.Module):
    """One experiment and the method's answer to it, and whether their derivatives are to be used."""

    campaign: RunSetup
    state: State
    wanted: Array
    settled: Array

    def __call__(self) -> tuple[tuple, Array]:
        state, wanted = self.state, self.wanted
        bench, method, gradients, tol = self.campaign
        problem = bench.problem
        y, measured, count, unresolved = gradients._observe(
            bench, state.u, Box(problem.lower, problem.upper, state._scale)
        )
        following, info = method._advance(problem, state, measured, tol, wanted)
        info = dataclasses.replace(
            info, status=first_status((unresolved, Status.UNRESOLVED), otherwise=info.status)
        )
        values = criteria(problem, state.u, y)
        good = all_finite(values) & ~jnp.isnan(info.residual)
        return (y, values, measured.y, following, info, count, good), good & wanted & ~self.settled


def _experiment(campaign: RunSetup, old: _Progress) -> _Progress:
    running = old.info.status == Status.RUNNING
    bench = campaign.bench
    if bench.key is not None:
        campaign = campaign._replace(
            bench=bench._replace(key=jax.random.fold_in(bench.key, old.points))
        )
    decide = _Decision(campaign, old.state, running, old.settled)
    (y, values, measured, state, info, count, good), _ = (
        decide() if bench.is_real else guarded(decide)
    )
    row = _Row(old.state.u, y, values, measured, old.info.gain, old.info.infeasible)
    exact = (info.residual <= precision(y, 0.5)) & info.optimal & ~any_of(info.inconsistency > 0)
    settled = (
        campaign.is_exact
        & exact
        & ((info.status == Status.RUNNING) | (info.status == Status.CONVERGED))
    )
    new = choose(
        good | (old.points == 0),
        _Progress(state, row, info, settled, old.points + 1, old.experiments),
        old,
    )
    status = first_status((good, info.status), otherwise=Status.NONFINITE)
    info = dataclasses.replace(new.info, status=status)
    return new._replace(
        info=info, settled=old.settled | new.settled, experiments=old.experiments + count
    )


@compiled
def run_loop(campaign: RunSetup, u0: Array | None, steps: int) -> Result:
    """`run` for a traced problem and checked arguments."""
    problem = campaign.bench.problem
    u0 = default_start(problem) if u0 is None else u0
    campaign = campaign._replace(
        gradients=campaign.gradients._fitted(campaign.bench, u0, box_around(problem, u0))
    )
    start = _blank_progress(problem, campaign.method._start(problem, u0))

    def iterate(old: _Progress, _: None) -> tuple[_Progress, tuple[_Row, Array]]:
        resting = old._replace(
            row=old.row._replace(gain=start.row.gain, infeasible=start.row.infeasible)
        )
        new = update_if(old.info.status == Status.RUNNING, Partial(_experiment, campaign), resting)
        return new, (new.row, old.settled)

    # The last pass moves nothing: it measures the last input and judges it.
    end, (rows, after_settling) = lax.scan(iterate, start, length=steps + 1)
    return _result(campaign, end, rows, after_settling)


def _result(campaign: RunSetup, end: _Progress, rows: _Row, after_settling: Array) -> Result:
    problem, info, (u, y, values) = campaign.bench.problem, end.info, rows[:3]
    multipliers = jnp.append(info.multipliers, info.bound_multipliers)
    if campaign.is_exact:
        ideal, last = (
            replaced(problem, model=campaign.bench.plant),
            frozen((*end.row[:3], multipliers)),
        )
        *optimal, multipliers = at_optimum(ideal, last, end.state._scale, end.settled)
        u, y, values = (
            jnp.where(after_settling[:, None], with_derivative_of(column, row[None, :]), column)
            for column, row in zip(rows[:3], optimal, strict=True)
        )
    cost, constraints, equalities = split_criteria(problem.names, values)
    return Result(
        u=u,
        y=y,
        measured=rows.measured if campaign.bench.noise is not None else y,
        cost=cost,
        constraints=constraints
        if problem.backoff is None
        else constraints - problem.backoff[None, :],
        equalities=equalities,
        gain=rows.gain[1:],
        infeasible=rows.infeasible[1:],
        multipliers=multipliers[: info.multipliers.size],
        bound_multipliers=multipliers[info.multipliers.size :],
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
