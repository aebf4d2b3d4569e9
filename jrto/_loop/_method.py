"""What every method shares: the carried state, and the step that ends in a verdict."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._corrections._structures import Structure, corrected
from jrto._measuring._measurement import Measurement, checked_measurement
from jrto._problem._problem import Problem, box_around, checked_start, traced
from jrto.kernels._arguments import as_floats, known
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._small import all_finite, any_of, max_norm, precision
from jrto.kernels._solvers._box import Box, tolerance_scale
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import Record, choose, frozen

from ._optimality import Claim, Witness, blank_witness, judge

_LEAST_SALVAGE = 1e-3  # Of the range: a shorter move toward an unfinished target is no progress.


class State(eqx.Module):
    """What a method carries from step to step. `u` is the input to apply next; the rest is private."""

    u: Array
    _scale: Array
    _extent: Array
    _multipliers: Array
    _witness: Witness
    _memory: Any
    _prepared: Any


class StepInfo(Record):
    """What one step decided.

    Attributes:
        target: The minimiser of the subproblem.
        gain: The share of the way to the target that the step goes.
        multipliers: The subproblem's, for the constraints and then the equalities.
        bound_multipliers: One per input: positive at an upper bound, negative at a lower one.
        infeasible: Whether the corrected problem was infeasible, so that the step goes to least violation.
        inconsistency: For each submodel, the share of the plant's gradient that its correction misses.
        residual: How far the method wants to move, as a share of the inputs' ranges; NaN if the model or
            the measurement is not finite at the applied input.
        optimal: Whether the measurement itself bears out the optimality conditions.
        status: `Status.RUNNING`, or why to stop.
    """

    target: Array
    gain: Array
    multipliers: Array
    bound_multipliers: Array
    infeasible: Array
    inconsistency: Array
    residual: Array
    optimal: Array
    status: Array


class Situation(NamedTuple):
    """What a method knows when it decides."""

    problem: Problem
    state: State
    measured: Measurement
    box: Box
    lengths: Array  # What tolerances on the inputs refer to.
    wanted: Array  # False in a batch's finished members, whose solvers then take no step.


class Proposal(NamedTuple):
    """A method's own part of a step."""

    u: Array
    target: Array
    gain: Array
    free_target: Array  # Unfiltered and uncapped: it equals the applied input only at a KKT point.
    multipliers: Array  # Of the constraints, the equalities and the bounds.
    infeasible: Array
    inconsistency: Array
    defined: Array  # Whether the corrected model is finite at the applied input.
    status: Array  # Of the last solve.
    usable: Array  # Whether the target is worth a move even if that solve failed.
    memory: Any


class Method(eqx.Module):
    """An RTO method. `run` drives it, or you do, with the pure functions `init` and `step`:

    state = method.init(problem, u0)
    state, info = method.step(problem, state, y, jacobian)  # measured at state.u
    """

    structure: Structure = eqx.field(static=True)
    _uses_gradients: ClassVar[bool] = True
    _finds_optimum: ClassVar[bool] = True  # Whether every fixed point is a KKT point of the plant.

    def init(self, problem: Problem, u0: Any) -> State:
        """The state before the first experiment, at `u0`."""
        return _compiled_start(self._bound(problem), traced(problem), checked_start(problem, u0))

    def step(
        self,
        problem: Problem,
        state: State,
        y: Any,
        jacobian: Any,
        *,
        tol: Any = None,
        noise: Any = None,
        jacobian_noise: Any = None,
    ) -> tuple[State, StepInfo]:
        """The next state, given the plant's outputs `y` and its dy/du at `state.u`.

        `tol` is as in `run`. `noise` and `jacobian_noise` are the standard deviations of the two.
        """
        method, problem = self._bound(problem), traced(problem)
        if jacobian is None and not self._uses_gradients:
            jacobian = np.zeros((len(problem.names.outputs), problem.lower.size))
        measured = checked_measurement(problem, y, jacobian, noise, jacobian_noise)
        return _compiled_step(method, problem, state, measured, checked_tolerance(problem, tol))

    def _bound(self, problem: Problem) -> "Method":
        """The method with any function of its own traced for this problem."""
        return self

    def _start(self, problem: Problem, u0: Array) -> State:
        multipliers = jnp.zeros(
            len(problem.names.constraints) + len(problem.names.equalities), u0.dtype
        )
        box, fixed = box_around(problem, u0), frozen(u0)
        memory, prepared = self._blank_memory(problem, u0), self._prepare(problem, u0, box)
        return State(
            u0, box.scale, jnp.abs(fixed), multipliers, blank_witness(fixed), memory, prepared
        )

    def _prepare(self, problem: Problem, u0: Array, box: Box) -> Any:
        """Whatever the method works out once, before the first step."""
        return None

    def _advance(
        self,
        problem: Problem,
        state: State,
        measured: Measurement,
        tol: Array,
        wanted: Array | bool = True,
    ) -> tuple[State, StepInfo]:
        box = Box(problem.lower, problem.upper, state._scale)
        lengths = frozen(tolerance_scale(box.scale, state._extent))
        new = self._propose(Situation(problem, state, measured, box, lengths, jnp.asarray(wanted)))

        defined, multipliers = new.defined & all_finite(*measured[:2]), frozen(new.multipliers)
        wish = frozen(jnp.maximum(jnp.abs(new.free_target - state.u), jnp.abs(new.u - state.u)))
        residual = jnp.where(defined, max_norm(wish / lengths), jnp.nan)
        claim = Claim(state.u, multipliers, residual, lengths)
        optimal, quiet, witness = judge(*frozen((problem, measured, claim, state._witness, tol)))
        optimal, quiet = (verdict & self._uses_gradients for verdict in (optimal, quiet))
        at_rest = (residual <= tol) | quiet
        worthwhile = (
            new.usable
            & (residual > jnp.maximum(tol, _LEAST_SALVAGE))
            & (max_norm(wish / box.scale) <= 1)
        )
        failed = ~is_solved(new.status) & ~worthwhile
        status = first_status(
            (any_of(box.lower > box.upper), Status.INFEASIBLE),
            (~defined | (failed & (new.status == Status.NONFINITE)), Status.NONFINITE),
            (failed | ~all_finite(new.u), Status.SOLVER_FAILED),
            (at_rest & any_of(new.inconsistency > 0), Status.INCONSISTENT),
            (at_rest & new.infeasible, Status.INFEASIBLE),
            (at_rest & (optimal | quiet), Status.CONVERGED),
            (at_rest & (not self._finds_optimum), Status.STALLED),
            otherwise=Status.RUNNING,
        )
        m = state._multipliers.size
        extent = frozen(jnp.maximum(state._extent, jnp.abs(new.u)))
        # Where a constraint could not be met, be it only within a trust region, its multiplier is just a penalty.
        warm_start = jnp.where(
            new.infeasible | (new.status != Status.CONVERGED), 0, multipliers[:m]
        )
        following = State(
            new.u, box.scale, extent, warm_start, witness, new.memory, state._prepared
        )
        info = StepInfo(
            target=new.target,
            gain=new.gain,
            multipliers=multipliers[:m],
            bound_multipliers=multipliers[m:],
            infeasible=new.infeasible,
            inconsistency=new.inconsistency,
            residual=residual,
            optimal=optimal,
            status=status,
        )
        return choose(
            (status == Status.RUNNING) | (status == Status.CONVERGED), following, state
        ), info

    def _correct(self, now: Situation) -> tuple[Problem, Array]:
        """The corrected problem, and each submodel's inconsistency."""
        return corrected(
            now.problem, self.structure, now.state.u, now.measured, frozen(now.box.scale)
        )

    @abc.abstractmethod
    def _blank_memory(self, problem: Problem, u0: Array) -> Any: ...

    @abc.abstractmethod
    def _propose(self, now: Situation) -> Proposal: ...


@compiled
def _compiled_start(method: Method, problem: Problem, u0: Array) -> State:
    return method._start(problem, u0)


@compiled
def _compiled_step(method: Method, *arguments: Any) -> tuple[State, StepInfo]:
    return method._advance(*arguments)


def checked_setting(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> Array:
    """A positive scalar, as a leaf that can be swept and differentiated."""
    array = as_floats(value, name)
    number = known(array)
    if number is not None and not np.all(
        ((number > 0) | (zero & (number == 0))) & (infinite | np.isfinite(number))
    ):
        raise ValueError(
            f"{name} must be {'zero or ' if zero else ''}a positive number, got {value}"
        )
    if array.ndim:
        raise ValueError(f"{name} must be a scalar: expected shape (), got {array.shape}")
    return array


def checked_tolerance(problem: Problem, tol: Any) -> Array:
    default = precision(problem.lower, 0.5) * 2 / 3
    return checked_setting(default if tol is None else tol, "tol", zero=True)
