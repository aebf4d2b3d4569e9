"""What every method shares: the carried state, and the step that ends in a verdict."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._correction import Structure, checked_measurement, corrected, plant_criteria
from ._optimality import Witness, blank_witness, is_optimal, observe
from ._problem import Problem, box_around, checked_start, traced
from .kernels._arguments import as_floats, known
from .kernels._box import Box, yardstick
from .kernels._compiling import compiled
from .kernels._small import all_finite, any_of, magnitude, precision
from .kernels._sqp import is_solved
from .kernels._status import Status, first_status
from .kernels._trees import Record, choose, frozen

_LEAST_SALVAGE = 1e-3  # Of the range: a shorter move toward an unfinished target is no progress.


class State(eqx.Module):
    """What a method carries from step to step. `u` is the input to apply next; the rest is private."""

    u: Array
    _scale: Array
    _extent: Array
    _multipliers: Array
    _witness: Witness
    _memory: Any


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
    corrected: Problem
    state: State
    y: Array
    jacobian: Array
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

    def init(self, problem: Problem, u0: Any) -> State:
        """The state before the first experiment, at `u0`."""
        return self._start(problem, checked_start(problem, u0))

    def step(self, problem: Problem, state: State, y: Any, jacobian: Any, *, tol: Any = None) -> tuple[State, StepInfo]:
        """The next state, given the plant's outputs `y` and its dy/du at `state.u`. `tol` is as in `run`."""
        problem = traced(problem)
        measurement = checked_measurement(problem, y, jacobian)
        return _compiled_step(self, problem, state, *measurement, checked_tolerance(problem, tol))

    def _start(self, problem: Problem, u0: Array) -> State:
        multipliers = jnp.zeros(len(problem.names.constraints) + len(problem.names.equalities), u0.dtype)
        scale = box_around(problem, u0).scale
        return State(
            u0, scale, frozen(jnp.abs(u0)), multipliers, blank_witness(frozen(u0)), self._blank_memory(problem, u0)
        )

    def _advance(
        self, problem: Problem, state: State, y: Array, jacobian: Array, tol: Array, wanted: Array | bool = True
    ) -> tuple[State, StepInfo]:
        box = Box(problem.lower, problem.upper, state._scale)
        lengths = frozen(yardstick(box.scale, state._extent))
        error = jnp.zeros_like(jacobian)
        matched, misses = corrected(problem, self.structure, state.u, y, jacobian, frozen(box.scale), error)
        new = self._propose(Situation(problem, matched, state, y, jacobian, box, lengths, jnp.asarray(wanted)))

        defined = new.defined & all_finite(y, jacobian)
        wish = frozen(jnp.maximum(jnp.abs(new.free_target - state.u), jnp.abs(new.u - state.u)))
        residual = jnp.where(defined, magnitude(wish / lengths), jnp.nan)
        u, values, slopes, multipliers = frozen(
            (state.u, *plant_criteria(problem, state.u, y, jacobian), new.multipliers)
        )
        witness = observe(state._witness, u, slopes[0], lengths)
        optimal = is_optimal(
            values, slopes, multipliers, len(problem.names.constraints), witness.curvature, lengths, tol
        )
        worthwhile = new.usable & (residual > jnp.maximum(tol, _LEAST_SALVAGE)) & (magnitude(wish / box.scale) <= 1)
        failed = ~is_solved(new.status) & ~worthwhile
        status = first_status(
            (any_of(box.lower > box.upper), Status.INFEASIBLE),
            (~defined | (failed & (new.status == Status.NONFINITE)), Status.NONFINITE),
            (failed | ~all_finite(new.u), Status.SOLVER_FAILED),
            ((residual <= tol) & any_of(misses > 0), Status.INCONSISTENT),
            ((residual <= tol) & new.infeasible, Status.INFEASIBLE),
            ((residual <= tol) & optimal, Status.CONVERGED),
            otherwise=Status.RUNNING,
        )
        m = state._multipliers.size
        extent = frozen(jnp.maximum(state._extent, jnp.abs(new.u)))
        warm_start = jnp.where(new.infeasible | ~is_solved(new.status), 0, multipliers[:m])
        following = State(new.u, box.scale, extent, warm_start, witness, new.memory)
        info = StepInfo(
            new.target, new.gain, multipliers[:m], multipliers[m:], new.infeasible, misses, residual, optimal, status
        )
        return choose((status == Status.RUNNING) | (status == Status.CONVERGED), following, state), info

    @abc.abstractmethod
    def _blank_memory(self, problem: Problem, u0: Array) -> Any: ...

    @abc.abstractmethod
    def _propose(self, now: Situation) -> Proposal: ...


@compiled
def _compiled_step(method: Method, *arguments: Any) -> tuple[State, StepInfo]:
    return method._advance(*arguments)


def checked_setting(value: Any, name: str, *, zero: bool = False, infinite: bool = False) -> Array:
    """A positive scalar, as a leaf that can be swept and differentiated."""
    array = as_floats(value, name)
    number = known(array)
    if number is not None and not np.all(((number > 0) | (zero & (number == 0))) & (infinite | np.isfinite(number))):
        raise ValueError(f"{name} must be {'zero or ' if zero else ''}a positive number, got {value}")
    if array.ndim:
        raise ValueError(f"{name} must be a scalar: expected shape (), got {array.shape}")
    return array


def checked_tolerance(problem: Problem, tol: Any) -> Array:
    default = precision(problem.lower, 0.5) * 2 / 3
    return checked_setting(default if tol is None else tol, "tol", zero=True)
