"""The RTO loop: measure the plant, let the method decide, and record both.

A run is one compiled loop of a fixed length, so that it can be batched and differentiated. Once it
has ended, the remaining passes make no experiment and repeat its last row.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, Bool

from jrto._measuring._gradients import Exact, Gradients, MeasuredPlant
from jrto._problem._optimum import default_start
from jrto._problem._problem import Problem, box_around, criteria, replaced, split_criteria
from jrto._problem._types import Criteria, Inputs, Multipliers, Outputs
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._linalg._small import all_finite, any_of
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen, update_if, with_derivative_of
from jrto.kernels._types import Count, Flag, Scalar

from ._method import Method
from ._result import Result
from ._sensitivity import PlantOptimum, with_optimum_derivatives
from ._step import State, StepInfo

# After a move this short, the next ones are so near rounding that their derivatives mean nothing.
_SETTLED_RESIDUAL = Tolerance(0.5)


class RunSetup(NamedTuple):
    """What stays the same throughout a run."""

    plant: MeasuredPlant
    method: Method
    gradients: Gradients
    tol: Scalar

    @property
    def is_exact(self) -> bool:
        """Whether the run can reach the plant's optimum to rounding."""
        return isinstance(self.gradients, Exact) and self.plant.noise is None


class _Row(NamedTuple):
    """One applied input, what the plant did there, and the step that led to it."""

    u: Inputs
    y: Outputs
    criteria: Criteria
    measured_y: Outputs  # With the noise.
    gain: Scalar
    infeasible: Flag


class _Progress(NamedTuple):
    """What the loop carries."""

    state: State
    row: _Row  # The last one.
    info: StepInfo  # Of the step taken from `row`, with the run's status.
    settled: Flag  # Whether an input so far was the plant's optimum, to rounding.
    n_rows: Count
    n_experiments: Count


@compiled
def run_loop(setup: RunSetup, u0: Inputs | None, steps: int) -> Result:
    """`run` for a traced problem and checked arguments."""
    problem = setup.plant.problem
    if u0 is None:
        u0 = default_start(problem)
    gradients = setup.gradients._fitted(setup.plant, u0, box_around(problem, u0))
    setup = setup._replace(gradients=gradients)
    start = _initial_progress(problem, setup.method._start(problem, u0))

    def iterate(old: _Progress, _: None) -> tuple[_Progress, tuple[_Row, Flag]]:
        is_running = old.info.status == Status.RUNNING
        repeated_row = old.row._replace(gain=start.row.gain, infeasible=start.row.infeasible)
        new = update_if(is_running, Partial(_next_row, setup), old._replace(row=repeated_row))
        return new, (new.row, old.settled)

    # The last pass moves nothing: it measures the last input and judges it.
    end, (rows, after_settling) = lax.scan(iterate, start, length=steps + 1)
    return _result(setup, end, rows, after_settling)


def _initial_progress(problem: Problem, state: State) -> _Progress:
    """Placeholders of the right shapes, for the loop to fill."""
    u = state.u
    zero = jnp.zeros((), u.dtype)
    false = jnp.array(False)
    y = jnp.zeros(len(problem.names.outputs), u.dtype)
    values = jnp.append(zero, state._multipliers)
    info = StepInfo(
        target=u,
        gain=zero,
        multipliers=state._multipliers,
        bound_multipliers=jnp.zeros_like(u),
        infeasible=false,
        inconsistency=jnp.zeros(len(problem.names.submodels), u.dtype),
        residual=zero,
        optimal=false,
        status=jnp.int32(Status.RUNNING),
        _is_infeasible=false,
        _residuals=jnp.zeros(3, u.dtype),
        _uncertainty=jnp.zeros_like(u),
    )
    return _Progress(
        state=state,
        row=_Row(u=u, y=y, criteria=values, measured_y=y, gain=zero, infeasible=false),
        info=info,
        settled=false,
        n_rows=jnp.int32(0),
        n_experiments=jnp.int32(0),
    )


class _StepOutcome(NamedTuple):
    """The plant's response to one input, and the method's response to that."""

    y: Outputs
    criteria: Criteria
    measured_y: Outputs
    next_state: State
    info: StepInfo
    n_experiments: Count
    is_finite: Flag


class _Step(eqx.Module):
    """One step, as a PyTree of all that it depends on, which is how `guarded` needs it."""

    setup: RunSetup
    state: State
    wanted: Flag
    settled: Flag

    def __call__(self) -> tuple[_StepOutcome, Flag]:
        """The outcome, and whether its derivatives are to be used."""
        setup, state = self.setup, self.state
        problem = setup.plant.problem
        box = Box(problem.lower, problem.upper, state._scale)

        observation = setup.gradients._observe(setup.plant, state.u, box)
        next_state, info = setup.method._advance(
            problem, state, observation.measured, setup.tol, self.wanted
        )

        status = first_status((observation.unresolved, Status.UNRESOLVED), otherwise=info.status)
        values = criteria(problem, state.u, observation.outputs)
        is_finite = all_finite(values) & ~jnp.isnan(info.residual)
        outcome = _StepOutcome(
            y=observation.outputs,
            criteria=values,
            measured_y=observation.measured.y,
            next_state=next_state,
            info=dataclasses.replace(info, status=status),
            n_experiments=observation.experiments,
            is_finite=is_finite,
        )
        return outcome, is_finite & self.wanted & ~self.settled


def _with_closures(step: _Step) -> Callable[[], tuple[_StepOutcome, Flag]]:
    """The step, with any array that a user's method closes over among its leaves.

    `guarded` differentiates by leaves alone.
    """
    if not step.setup.method._is_custom:
        return step
    converted = eqx.filter_closure_convert(Partial(_Step.__call__), step)
    return eqx.Partial(converted, step)


def _next_row(setup: RunSetup, old: _Progress) -> _Progress:
    """Applies the input that the method chose last, and lets it choose again."""
    plant = setup.plant
    if plant.key is not None:
        fresh_key = jax.random.fold_in(plant.key, old.n_rows)
        setup = setup._replace(plant=plant._replace(key=fresh_key))
    is_running = old.info.status == Status.RUNNING
    step = _Step(setup=setup, state=old.state, wanted=is_running, settled=old.settled)
    # Real experiments have no derivatives to guard.
    outcome, _ = step() if plant.is_real else guarded(_with_closures(step))

    row = _Row(
        u=old.state.u,
        y=outcome.y,
        criteria=outcome.criteria,
        measured_y=outcome.measured_y,
        gain=old.info.gain,
        infeasible=old.info.infeasible,
    )
    advanced = _Progress(
        state=outcome.next_state,
        row=row,
        info=outcome.info,
        settled=setup.is_exact & _is_optimal_to_rounding(outcome.info),
        n_rows=old.n_rows + 1,
        n_experiments=old.n_experiments,
    )
    # After a NaN the last good row stands, if there is one.
    new = choose(outcome.is_finite | (old.n_rows == 0), advanced, old)
    status = first_status((outcome.is_finite, outcome.info.status), otherwise=Status.NONFINITE)
    return new._replace(
        info=dataclasses.replace(new.info, status=status),
        settled=old.settled | new.settled,
        n_experiments=old.n_experiments + outcome.n_experiments,
    )


def _is_optimal_to_rounding(info: StepInfo) -> Flag:
    at_rest = info.residual <= _SETTLED_RESIDUAL.of(info.residual)
    is_consistent = ~any_of(info.inconsistency > 0)
    succeeded = (info.status == Status.RUNNING) | (info.status == Status.CONVERGED)
    return at_rest & info.optimal & is_consistent & succeeded


def _result(
    setup: RunSetup, end: _Progress, rows: _Row, after_settling: Bool[Array, " rows"]
) -> Result:
    """The record of the run. Each field of `rows` has one more axis, with an entry per row."""
    problem, info = setup.plant.problem, end.info
    multipliers = jnp.append(info.multipliers, info.bound_multipliers)
    if setup.is_exact:
        rows, multipliers = _following_the_optimum(setup, end, rows, multipliers, after_settling)

    cost, constraints, equalities = split_criteria(problem.names, rows.criteria)
    if problem.backoff is not None:
        constraints = constraints - problem.backoff[None, :]
    # Where the steps ran out, a known obstacle says more than MAX_STEPS.
    status = first_status(
        (info.status != Status.RUNNING, info.status),
        (any_of(info.inconsistency > 0), Status.INCONSISTENT),
        (info._is_infeasible, Status.INFEASIBLE),
        otherwise=Status.MAX_STEPS,
    )
    n_limits = info.multipliers.size
    return Result(
        u=rows.u,
        y=rows.y,
        measured=rows.y if setup.plant.noise is None else rows.measured_y,
        cost=cost,
        constraints=constraints,
        equalities=equalities,
        gain=rows.gain[1:],
        infeasible=rows.infeasible[1:],
        multipliers=multipliers[:n_limits],
        bound_multipliers=multipliers[n_limits:],
        inconsistency=info.inconsistency,
        iterations=end.n_rows - 1,
        experiments=end.n_experiments,
        status=status,
        names=problem.names,
        _residuals=info._residuals,
        _uncertainty=info._uncertainty,
    )


def _following_the_optimum(
    setup: RunSetup,
    end: _Progress,
    rows: _Row,
    multipliers: Multipliers,
    after_settling: Bool[Array, " rows"],
) -> tuple[_Row, Multipliers]:
    """The same values, with the derivatives of the plant's optimum once the run has reached it."""
    on_plant = replaced(setup.plant.problem, model=setup.plant.plant)
    found = PlantOptimum(
        u=end.row.u, y=end.row.y, criteria=end.row.criteria, multipliers=multipliers
    )
    optimum = with_optimum_derivatives(on_plant, frozen(found), end.state._scale, end.settled)

    def following(column: Array, at_optimum: Array) -> Array:
        settled_column = with_derivative_of(column, at_optimum[None, :])
        return jnp.where(after_settling[:, None], settled_column, column)

    rows = rows._replace(
        u=following(rows.u, optimum.u),
        y=following(rows.y, optimum.y),
        criteria=following(rows.criteria, optimum.criteria),
    )
    return rows, optimum.multipliers
