"""What the loop asks of a method, and the part of a step that all methods share.

A method turns a measurement at the applied input u into the next input, in four stages:

    correct     make the model's values and gradients at u equal the plant's
    convexify   give the corrected problem the curvature to have a minimum near u
    solve       find that minimum, the target v
    filter      go a share K of the way, to u + K(v − u)

This is modifier adaptation, as in chapter 2 of Papasavvas's thesis. Since the gradients match, the
target equals u only where the plant's own optimality conditions hold, however wrong the model is.

Each method composes those stages in its `_propose`. `Method._advance` adds the verdict.
"""

import abc
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jrto._corrections._structures import Structure, corrected
from jrto._measuring._measurement import Measurement, checked_measurement
from jrto._problem._problem import Problem, box_around, checked_start, traced
from jrto._problem._types import Inputs
from jrto.kernels._arguments import as_floats, known
from jrto.kernels._compiling import compiled
from jrto.kernels._solvers._box import Box, tolerance_scale
from jrto.kernels._status import Status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Flag, Numbers, Scalar, Vector

from ._conditions import no_visit
from ._evidence import no_evidence
from ._step import Proposal, State, StepContext, StepInfo
from ._verdict import judge_step

# Nearer to a minimum than this, the cost changes by less than its rounding.
_COST_RESOLUTION = Tolerance(0.5)


class Method(eqx.Module):
    """An RTO method. `run` drives it, or you do, with the pure functions `init` and `step`:

    state = method.init(problem, u0)
    state, info = method.step(problem, state, y, jacobian)  # measured at state.u
    """

    structure: Structure = eqx.field(static=True)
    _uses_gradients: ClassVar[bool] = True
    _finds_optimum: ClassVar[bool] = True  # Whether every fixed point is a KKT point of the plant.

    def init(self, problem: Problem, u0: Numbers) -> State:
        """The state before the first experiment, at `u0`."""
        return _compiled_start(self._bound(problem), traced(problem), checked_start(problem, u0))

    def step(
        self,
        problem: Problem,
        state: State,
        y: Numbers,
        jacobian: Numbers | None,
        *,
        tol: Numbers | None = None,
        noise: Numbers | None = None,
        jacobian_noise: Numbers | None = None,
    ) -> tuple[State, StepInfo]:
        """The next state, given the plant's outputs `y` and its dy/du at `state.u`.

        `tol` is as in `run`. `noise` and `jacobian_noise` are the standard deviations of the two.
        """
        method = self._bound(problem)
        problem = traced(problem)
        if jacobian is None:
            if self._uses_gradients:
                raise TypeError("jacobian must be a number or a regular array of numbers, got None")
            jacobian = np.zeros((len(problem.names.outputs), problem.lower.size))
        measured = checked_measurement(problem, y, jacobian, noise, jacobian_noise)
        return _compiled_step(method, problem, state, measured, checked_tolerance(problem, tol))

    # What a subclass supplies.

    @abc.abstractmethod
    def _initial_memory(self, problem: Problem, u0: Inputs) -> PyTree:
        """What the first step finds in `state._memory`. Later memories have the same shapes."""

    @abc.abstractmethod
    def _propose(self, context: StepContext) -> Proposal:
        """The method's own stages, from the measurement to the next input."""

    @property
    def _is_custom(self) -> bool:
        """Whether a user's code chooses the moves, so that less can be taken for granted."""
        return False

    def _bound(self, problem: Problem) -> "Method":
        """The method with any function of its own traced for this problem."""
        return self

    def _prepare(self, problem: Problem, u0: Inputs, box: Box) -> PyTree:
        """Whatever the method works out once, before the first step."""
        return None

    def _correct(self, context: StepContext) -> tuple[Problem, Vector]:
        """The corrected problem, and each submodel's inconsistency."""
        scale = frozen(context.box.scale)
        return corrected(context.problem, self.structure, context.u, context.measured, scale)

    # What the loop and the autopilot call: `init` and `step`, for a problem that is traced.

    def _start(self, problem: Problem, u0: Inputs) -> State:
        n_limits = len(problem.names.constraints) + len(problem.names.equalities)
        box = box_around(problem, u0)
        frozen_start = frozen(u0)
        return State(
            u=u0,
            _scale=box.scale,
            _extent=jnp.abs(frozen_start),
            _multipliers=jnp.zeros(n_limits, u0.dtype),
            _last_visit=no_visit(frozen_start, n_limits),
            _noise_evidence=no_evidence(frozen_start, n_limits),
            _memory=self._initial_memory(problem, u0),
            _prepared=self._prepare(problem, u0, box),
        )

    def _advance(
        self,
        problem: Problem,
        state: State,
        measured: Measurement,
        tol: Scalar,
        wanted: Flag | bool = True,
    ) -> tuple[State, StepInfo]:
        context = StepContext(
            problem=problem,
            state=state,
            measured=measured,
            box=Box(problem.lower, problem.upper, state._scale),
            tolerance_scale=frozen(tolerance_scale(state._scale, state._extent)),
            wanted=jnp.asarray(wanted),
        )
        proposal = self._propose(context)
        verdict = judge_step(
            context,
            proposal,
            tol,
            uses_gradients=self._uses_gradients,
            finds_optimum=self._finds_optimum,
        )

        n_limits = state._multipliers.size
        multipliers = frozen(proposal.multipliers)
        # The multiplier of a limit that could not be met is only a penalty, and a bad start.
        are_penalties = proposal.infeasible | (proposal.solver_status != Status.CONVERGED)
        next_state = State(
            u=proposal.u,
            _scale=state._scale,
            _extent=frozen(jnp.maximum(state._extent, jnp.abs(proposal.u))),
            _multipliers=jnp.where(are_penalties, 0, multipliers[:n_limits]),
            _last_visit=verdict.visit,
            _noise_evidence=verdict.noise_evidence,
            _memory=proposal.memory,
            _prepared=state._prepared,
        )
        info = StepInfo(
            target=proposal.target,
            gain=proposal.gain,
            multipliers=multipliers[:n_limits],
            bound_multipliers=multipliers[n_limits:],
            infeasible=proposal.infeasible,
            inconsistency=proposal.inconsistency,
            residual=verdict.residual,
            optimal=verdict.optimal,
            status=verdict.status,
            _is_infeasible=verdict.is_infeasible,
            _residuals=verdict.residuals,
            _uncertainty=verdict.uncertainty,
        )
        succeeded = (verdict.status == Status.RUNNING) | (verdict.status == Status.CONVERGED)
        return choose(succeeded, next_state, state), info


@compiled
def _compiled_start(method: Method, problem: Problem, u0: Inputs) -> State:
    return method._start(problem, u0)


@compiled
def _compiled_step(
    method: Method, problem: Problem, state: State, measured: Measurement, tol: Scalar
) -> tuple[State, StepInfo]:
    return method._advance(problem, state, measured, tol)


def checked_setting(
    value: Numbers, name: str, *, zero: bool = False, infinite: bool = False
) -> Scalar:
    """A positive scalar, as a leaf that can be swept and differentiated.

    `zero` and `infinite` allow those values too.
    """
    array = as_floats(value, name)
    number = known(array)
    if number is not None:
        large_enough = number >= 0 if zero else number > 0
        small_enough = infinite or np.isfinite(number).all()
        if not (large_enough.all() and small_enough):
            allowed = "zero or a positive number" if zero else "a positive number"
            raise ValueError(f"{name} must be {allowed}, got {value}")
    if array.ndim:
        raise ValueError(f"{name} must be a scalar: expected shape (), got {array.shape}")
    return array


def checked_tolerance(problem: Problem, tol: Numbers | None) -> Scalar:
    """`tol`, or the default for the problem's precision."""
    if tol is None:
        tol = _COST_RESOLUTION.of(problem.lower) * 2 / 3  # A round 1e-8 in float64.
    return checked_setting(tol, "tol", zero=True)
