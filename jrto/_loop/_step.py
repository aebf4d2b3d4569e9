"""The records of one step: what a method is given, what it proposes, and what is kept."""

from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, PyTree

from jrto._measuring._measurement import Measurement
from jrto._problem._problem import Problem
from jrto._problem._types import Inputs, LimitMultipliers, Multipliers
from jrto.kernels._residuals import Residuals, unpacked_residuals
from jrto.kernels._solvers._box import Box
from jrto.kernels._trees import Record
from jrto.kernels._types import Flag, Scalar, StatusCode, Vector

from ._conditions import Visit
from ._evidence import NoiseEvidence


class State(eqx.Module):
    """What a method carries from step to step.

    Attributes:
        u: The input to apply next.
    """

    u: Inputs
    _scale: Inputs  # The size of a large move, fixed at the start.
    _extent: Inputs  # The largest absolute value that each input has had.
    _multipliers: LimitMultipliers  # The next subproblem starts from them.
    _last_visit: Visit
    _noise_evidence: NoiseEvidence
    _memory: PyTree  # The method's own, from its last step.
    _prepared: PyTree  # What the method worked out before its first step.


class StepInfo(Record):
    """What one step decided.

    Attributes:
        target: The minimiser of the subproblem.
        gain: The share of the way to the target that the step goes.
        multipliers: The subproblem's, for the constraints and then the equalities.
        bound_multipliers: One per input: positive at an upper bound, negative at a lower one.
        infeasible: Whether the corrected problem was infeasible, so that the step goes to least
            violation.
        inconsistency: For each submodel, the share of the plant's gradient that its correction
            misses.
        residual: How far the method wants to move, as a share of the inputs' ranges; NaN if the
            model or the measurement is not finite at the applied input.
        optimal: Whether the measurement itself bears out the optimality conditions.
        status: `Status.RUNNING`, or why to stop.
    """

    target: Inputs
    gain: Scalar
    multipliers: LimitMultipliers
    bound_multipliers: Inputs
    infeasible: Flag
    inconsistency: Vector
    residual: Scalar
    optimal: Flag
    status: StatusCode
    _residuals: Float[Array, "3"] | None = eqx.field(kw_only=True, default=None)
    _is_infeasible: Flag | bool = eqx.field(kw_only=True, default=False)  # The plant itself.
    _uncertainty: Inputs | None = eqx.field(kw_only=True, default=None)

    @property
    def residuals(self) -> Residuals | None:
        """How far the applied input is from meeting the plant's optimality conditions."""
        return None if self._residuals is None else unpacked_residuals(self._residuals)

    @property
    def uncertainty(self) -> Inputs | None:
        """As in `Result`, for the applied input."""
        return self._uncertainty


class StepContext(NamedTuple):
    """What a method knows when it decides."""

    problem: Problem  # On the model, not yet corrected.
    state: State
    measured: Measurement  # At the applied input.
    box: Box
    # What `tol` is a share of: each input's range, unless that dwarfs its values or they dwarf it.
    tolerance_scale: Inputs
    wanted: Flag  # False in a batch's finished members, whose solvers then take no step.

    @property
    def u(self) -> Inputs:
        """The applied input."""
        return self.state.u


class Proposal(NamedTuple):
    """A method's own part of a step, before the verdict on it."""

    u: Inputs  # The next input.
    target: Inputs
    gain: Scalar
    # The target without limits on the filtered point. It is the applied input only at a KKT point.
    free_target: Inputs
    multipliers: Multipliers
    infeasible: Flag  # Whether the subproblem was.
    inconsistency: Vector  # Of each submodel.
    model_is_finite: Flag  # At the applied input, once corrected.
    solver_status: StatusCode
    target_is_usable: Flag  # Whether it is worth a move even if the solver did not finish.
    memory: PyTree
