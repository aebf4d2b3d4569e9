"""What an autopilot recommends, and why."""

import enum
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jrto._problem._names import Names
from jrto._problem._problem import Problem
from jrto._problem._types import Disturbances, Inputs
from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import has_tracers
from jrto.kernels._linalg._small import matvec
from jrto.kernels._solvers._box import Box
from jrto.kernels._types import Flag, Numbers, Scalar, Vector

from ._types import ControlGain, ReasonCode

_Codes = TypeVar("_Codes", Array, np.ndarray)

_DIGITS = 6  # Of the inputs and the cost, when advice is printed.


class Reason(enum.IntEnum):
    """Why an autopilot advises as it does. The order matters: it groups the reasons by kind."""

    # Move.
    START = 0
    NOTHING_SAFE_YET = enum.auto()
    BETTER = enum.auto()
    EXPLORING = enum.auto()
    ON_THE_WAY = enum.auto()
    TRIAL = enum.auto()
    AWAY_FROM_TRIP = enum.auto()
    BACK_TO_BOUNDS = enum.auto()
    TOWARD_FEASIBILITY = enum.auto()
    BROKEN_LIMIT = enum.auto()
    RETREAT = enum.auto()
    SHORT_RETREAT = enum.auto()
    EMERGENCY = enum.auto()
    SHORT_EMERGENCY = enum.auto()
    RESTART = enum.auto()
    # Validate.
    SURPRISE = enum.auto()
    SINGLE_READING = enum.auto()
    UNMEASURED = enum.auto()
    UNEXPLAINED = enum.auto()
    DOUBTFUL_GRID_POINT = enum.auto()
    DOUBTFUL_LIMIT = enum.auto()
    DOUBTFUL_SLOPE = enum.auto()
    DOUBTFUL_MARGIN = enum.auto()
    DOUBTFUL_SAFETY = enum.auto()
    CROSS_CHECK = enum.auto()
    PROBE = enum.auto()
    # Stand by.
    OPTIMAL = enum.auto()
    NEARLY_OPTIMAL = enum.auto()
    BEST_ON_GRID = enum.auto()
    BESIDE_TRIP = enum.auto()
    UNVALIDATED = enum.auto()
    INFEASIBLE = enum.auto()
    NO_SOLUTION = enum.auto()
    INCONSISTENT = enum.auto()
    UNCONFIRMED = enum.auto()


KINDS = "move", "validate", "stand by"
MOVE, VALIDATE, STAND_BY = range(3)

_WORDS = {
    Reason.START: "There is no data yet, so begin at the given start.",
    Reason.NOTHING_SAFE_YET: (
        "With no data and no start, nothing is provably safe. This input has least violation."
    ),
    Reason.BETTER: "The corrected model expects a better operating point here.",
    Reason.EXPLORING: (
        "This heads for a better operating point, and varies the units around it to learn more."
    ),
    Reason.ON_THE_WAY: "This is a step toward a better operating point, as far as max_move allows.",
    Reason.TRIAL: (
        "A better operating point is expected here, but it lies toward where the plant has "
        "tripped, and it may trip again."
    ),
    Reason.AWAY_FROM_TRIP: "The plant is likely to trip at the last inputs, so move away.",
    Reason.BACK_TO_BOUNDS: (
        "The last inputs lie further than max_move outside their bounds. "
        "This goes back to the bounds, and so is a longer move than max_move."
    ),
    Reason.TOWARD_FEASIBILITY: (
        "No input is provably safe yet. This one is expected to violate the limits least."
    ),
    Reason.BROKEN_LIMIT: "The last inputs break a hard limit. Move back to where it holds.",
    Reason.RETREAT: (
        "Retreat: the last measurement is past a hard limit, and contradicts the earlier ones. "
        "Here the limit holds even if it is true. Measure here, to tell an outlier from a change."
    ),
    Reason.SHORT_RETREAT: (
        "Retreat: the last measurement is past a hard limit. max_move cuts this move short, "
        "so the limit is not yet met with its margin here, and a further move will follow."
    ),
    Reason.EMERGENCY: (
        "Emergency: this is the optimum of the model, shifted to the last measurement."
    ),
    Reason.SHORT_EMERGENCY: (
        "This heads for where the limits hold, but max_move cuts it short. "
        "They may not yet be met here, and a further move will follow."
    ),
    Reason.RESTART: "The conditions have changed, so the search starts again from here.",
    Reason.SURPRISE: (
        "The last measurement contradicts the earlier ones. "
        "Repeat it, to tell an outlier from a change."
    ),
    Reason.SINGLE_READING: (
        "The margin to a hard limit rests on a single reading. Repeat it before moving on."
    ),
    Reason.UNMEASURED: (
        "An output that the cost or a limit depends on has not been measured, "
        "so the optimum and its margins are not known. Measure it here."
    ),
    Reason.UNEXPLAINED: (
        "These set-points are the best known, but they cannot be confirmed as the optimum, "
        "and their margins are not certain."
    ),
    Reason.DOUBTFUL_GRID_POINT: (
        "Another multiple of the resolution may be better and safe. This experiment tells most."
    ),
    Reason.DOUBTFUL_LIMIT: (
        "It is not yet sure that a limit holds the plant back. This experiment tells most."
    ),
    Reason.DOUBTFUL_SLOPE: (
        "The optimum is near, but the cost's slope is uncertain. This experiment tells most."
    ),
    Reason.DOUBTFUL_MARGIN: (
        "The optimum is near, but a limit's place is uncertain. This experiment tells most."
    ),
    Reason.DOUBTFUL_SAFETY: (
        "No input within reach is provably safe yet, so this one may be past a hard limit. "
        "This experiment tells most."
    ),
    Reason.CROSS_CHECK: (
        "The optimum seems found. This experiment checks that each unit responds to its own "
        "inputs alone."
    ),
    Reason.PROBE: "A small step in one input measures the plant's gradient.",
    Reason.OPTIMAL: (
        "Hold these set-points: they are optimal to within the acceptable loss or the small step."
    ),
    Reason.NEARLY_OPTIMAL: (
        "Hold these set-points: they are optimal to within three times the acceptable loss, "
        "and no experiment would save half of it."
    ),
    Reason.BEST_ON_GRID: (
        "Hold these set-points: at this resolution, no others nearby can be shown to be safe and "
        "better by the acceptable loss."
    ),
    Reason.BESIDE_TRIP: (
        "Hold these set-points: better ones lie toward where the plant has tripped, "
        "and the saving is not worth the risk."
    ),
    Reason.UNVALIDATED: (
        "The corrected model sees nothing better. "
        "Validation is off, so this may not be the optimum."
    ),
    Reason.INFEASIBLE: "No input within reach meets the limits. This one violates them least.",
    Reason.NO_SOLUTION: (
        "The corrected problem could not be solved, so stay. "
        "Check that the model is defined nearby."
    ),
    Reason.INCONSISTENT: (
        "A submodel cannot match the plant under this structure, so this may not be the optimum."
    ),
    Reason.UNCONFIRMED: (
        "The method has come to rest, but the corrected model sees a better input. "
        "This is probably not the optimum, so check the method."
    ),
}


class Finding(enum.IntEnum):
    """What there is to say of one submodel, under the structures A and B."""

    NONE = 0
    SUSPECT = enum.auto()
    CHANGED = enum.auto()
    INCONSISTENT = enum.auto()


_FINDINGS = {
    Finding.SUSPECT: "The surprise is in {names}.",
    Finding.CHANGED: "A change was found in {names}, whose earlier data have expired.",
    Finding.INCONSISTENT: (
        "The error of {names} depends on more than its own inputs. Add the signal that it lacks "
        "to its inputs, or give it structure 'A'. The experiments so far will still be used."
    ),
}


def stands_by(reason: _Codes) -> _Codes:
    return reason >= Reason.OPTIMAL


def kind_of(reason: _Codes) -> _Codes:
    """`MOVE`, `VALIDATE` or `STAND_BY`."""
    is_no_move = reason >= Reason.SURPRISE
    return is_no_move.astype(jnp.int32) + stands_by(reason).astype(jnp.int32)


class Advice(eqx.Module):
    """An autopilot's answer: what to apply next, why, and what to expect there.

    Attributes:
        u: The set-points to apply, always within the bounds and on the grid of `resolution`.
        optimum: The best estimate of the optimal inputs. A validation experiment lies beside it.
        cost: The predicted cost at `u`.
        cost_std: Its standard deviation.
        constraints: The predicted constraints at `u`.
        constraints_std: Their standard deviations.
        saving: How much lower the cost is expected to be at `u` than at the inputs last applied.
        saving_std: Its standard deviation.
        gain: The virtual control layer: the derivative of the optimal inputs by the disturbances.
        disturbances: Those for which the advice was given.
        region: How far each disturbance may move from there before `control` stops being accurate.
    """

    u: Inputs
    optimum: Inputs
    cost: Scalar
    cost_std: Scalar
    constraints: Vector
    constraints_std: Vector
    saving: Scalar
    saving_std: Scalar
    gain: ControlGain
    disturbances: Disturbances
    region: Disturbances
    _reason: ReasonCode
    _lower: Inputs
    _upper: Inputs
    _names: Names = eqx.field(static=True)
    _findings: Int[Array, " submodels"] | None = eqx.field(default=None, kw_only=True)

    @property
    def kind(self) -> str:
        """`"move"`, `"validate"` or `"stand by"`."""
        code = kind_of(np.asarray(self._reason))
        return KINDS[int(code)]

    @property
    def reason(self) -> str:
        """Why this is advised, in words for the operators."""
        sentences = [_WORDS[Reason(int(self._reason))]]
        for finding, words in _FINDINGS.items():
            if names := self._submodels_with(finding):
                is_whole_plant = finding == Finding.CHANGED and names == self._names.submodels
                listed = "the plant" if is_whole_plant else " and ".join(map(repr, names))
                sentences.append(words.format(names=listed))
        return " ".join(sentences)

    @property
    def changed(self) -> tuple[str, ...]:
        """The submodels whose data have lately expired, under the structures A and B."""
        return self._submodels_with(Finding.CHANGED)

    @property
    def inconsistent(self) -> tuple[str, ...]:
        """The submodels whose own inputs do not explain their errors, under structure B."""
        return self._submodels_with(Finding.INCONSISTENT)

    def _submodels_with(self, finding: Finding) -> tuple[str, ...]:
        if self._findings is None:
            return ()
        pairs = zip(self._names.submodels, np.asarray(self._findings), strict=True)
        return tuple(name for name, found in pairs if found == finding)

    def control(self, disturbances: Numbers) -> Inputs:
        """The set-points that follow the disturbances between two decisions.

        Like `u`, they keep the bounds and the operators' rules.
        """
        move = matvec(self.gain, self._change(disturbances))
        return jnp.clip(self.u + move, self._lower, self._upper)

    def covers(self, disturbances: Numbers) -> Flag:
        """Whether `control` is still accurate at these disturbances. If it is not, ask again.

        Each disturbance uses up a share of its `region`, and the shares may add up to 1.
        """
        change = jnp.abs(self._change(disturbances))
        shares = jnp.where(change == 0, 0, change / self.region)
        return jnp.sum(shares) <= 1

    def _change(self, disturbances: Numbers) -> Disturbances:
        given = as_vector(disturbances, "disturbances", self.disturbances.size, self.u.dtype)
        return given - self.disturbances

    def __repr__(self) -> str:
        if has_tracers(self) or getattr(self.u, "ndim", None) != 1:
            return eqx.tree_pformat(vars(self))
        names = self._names
        inputs = zip(names.inputs, self.u, strict=True)
        set_points = [names.quantity(name, value, _DIGITS) for name, value in inputs]
        cost = names.quantity(names.cost, float(self.cost), _DIGITS)
        saving = f"{self.saving:.3g} ± {self.saving_std:.2g}"
        lines = [
            f"{self.kind.capitalize()}: {', '.join(set_points)}",
            self.reason,
            f"Predicted {cost} ± {self.cost_std:.2g}; gain over the last inputs {saving}",
        ]
        constraints = zip(names.constraints, self.constraints, self.constraints_std, strict=True)
        for name, value, std in constraints:
            lines.append(f"Margin to {name}: {-value:.3g} ± {std:.2g}")
        return "\n".join(lines)


class Forecast(NamedTuple):
    """What is expected at the advised input. The fields are those of `Advice`."""

    cost: Scalar
    cost_std: Scalar
    constraints: Vector
    constraints_std: Vector
    saving: Scalar
    saving_std: Scalar


def advice_for(
    problem: Problem,
    reason: ReasonCode,
    *,
    u: Inputs,
    optimum: Inputs,
    forecast: Forecast,
    gain: ControlGain,
    region: Disturbances,
    reach: Box | None,
) -> Advice:
    """Advice at the problem's disturbances, whose control layer stays within reach."""
    return Advice(
        u=u,
        optimum=optimum,
        **forecast._asdict(),
        gain=gain,
        disturbances=problem.disturbances,
        region=region,
        _reason=reason,
        _lower=problem.lower if reach is None else reach.lower,
        _upper=problem.upper if reach is None else reach.upper,
        _names=problem.names,
    )


def blank_advice(problem: Problem) -> Advice:
    """A placeholder for a loop's carry."""
    u = jnp.zeros_like(problem.lower)
    disturbances = jnp.zeros_like(problem.disturbances)
    constraints = jnp.zeros(len(problem.names.constraints), u.dtype)
    zero = u[0]
    return Advice(
        u=u,
        optimum=u,
        cost=zero,
        cost_std=zero,
        constraints=constraints,
        constraints_std=constraints,
        saving=zero,
        saving_std=zero,
        gain=jnp.zeros((u.size, disturbances.size), u.dtype),
        disturbances=disturbances,
        region=disturbances,
        _reason=jnp.int32(0),
        _lower=u,
        _upper=u,
        _names=problem.names,
    )
