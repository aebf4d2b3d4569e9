"""What an autopilot recommends, and why."""

import enum
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._problem._names import Names
from jrto._problem._problem import Problem
from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import has_tracers
from jrto.kernels._linalg._small import matvec


class Reason(enum.IntEnum):
    START = 0
    NOTHING_SAFE_YET = 1
    BETTER = 2
    TOWARD_FEASIBILITY = 3
    EMERGENCY = 4
    RESTART = 5
    SURPRISE = 6
    DOUBTFUL_LIMIT = 7
    DOUBTFUL_SLOPE = 8
    DOUBTFUL_MARGIN = 9
    PROBE = 10
    OPTIMAL = 11
    UNVALIDATED = 12
    INFEASIBLE = 13
    NO_SOLUTION = 14
    INCONSISTENT = 15


KINDS = "move", "validate", "stand by"
MOVE, VALIDATE, STAND_BY = range(3)

_WORDS = {
    Reason.START: "There is no data yet, so begin at the given start.",
    Reason.NOTHING_SAFE_YET: "With no data and no start, nothing is provably safe. This input has least violation.",
    Reason.BETTER: "The corrected model expects a better operating point here.",
    Reason.TOWARD_FEASIBILITY: "No input is provably safe yet. This one is expected to violate the limits least.",
    Reason.EMERGENCY: "Emergency: this is the optimum of the model, shifted to the last measurement.",
    Reason.RESTART: "The conditions have changed, so the search starts again from here.",
    Reason.SURPRISE: "The last measurement contradicts the earlier ones. Repeat it, to tell an outlier from a change.",
    Reason.DOUBTFUL_LIMIT: "It is not yet sure that a limit holds the plant back. This experiment tells most.",
    Reason.DOUBTFUL_SLOPE: "The optimum is near, but the cost's slope is uncertain. This experiment tells most.",
    Reason.DOUBTFUL_MARGIN: "The optimum is near, but a limit's place is uncertain. This experiment tells most.",
    Reason.PROBE: "A small step in one input measures the plant's gradient.",
    Reason.OPTIMAL: "Hold these set-points: they are optimal to within the acceptable loss or the small step.",
    Reason.UNVALIDATED: "The corrected model sees nothing better. Validation is off, so this may not be the optimum.",
    Reason.INFEASIBLE: "No input within reach meets the limits. This one violates them least.",
    Reason.NO_SOLUTION: "The corrected problem could not be solved, so stay. Check that the model is defined nearby.",
    Reason.INCONSISTENT: "A submodel cannot match the plant under this structure, so this may not be the optimum.",
}


def kind_of(reason: Array) -> Array:
    return (reason >= Reason.SURPRISE).astype(jnp.int32) + (reason >= Reason.OPTIMAL).astype(
        jnp.int32
    )


class Advice(eqx.Module):
    """An autopilot's answer. `kind` is `"move"`, `"validate"` or `"stand by"`, and `reason` says why in words.

    Attributes:
        u: The set-points to apply, always within the bounds.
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

    u: Array
    optimum: Array
    cost: Array
    cost_std: Array
    constraints: Array
    constraints_std: Array
    saving: Array
    saving_std: Array
    gain: Array
    disturbances: Array
    region: Array
    _reason: Array
    _lower: Array
    _upper: Array
    _names: Names = eqx.field(static=True)

    @property
    def kind(self) -> str:
        return KINDS[int(kind_of(np.asarray(self._reason)))]  # type: ignore[arg-type]

    @property
    def reason(self) -> str:
        return _WORDS[Reason(int(self._reason))]

    def control(self, disturbances: Any) -> Array:
        """The set-points that follow the disturbances between two decisions, within the bounds."""
        return jnp.clip(
            self.u + matvec(self.gain, self._change(disturbances)), self._lower, self._upper
        )

    def covers(self, disturbances: Any) -> Array:
        """Whether `control` is still accurate there. If not, ask again."""
        change = jnp.abs(self._change(disturbances))
        return jnp.sum(jnp.where(change == 0, 0, change / self.region)) <= 1

    def _change(self, disturbances: Any) -> Array:
        return (
            as_vector(disturbances, "disturbances", self.disturbances.size, self.u.dtype)
            - self.disturbances
        )

    def __repr__(self) -> str:
        if has_tracers(self) or not hasattr(self.u, "ndim") or self.u.ndim != 1:
            return eqx.tree_pformat(vars(self))
        names = self._names
        inputs = [
            names.quantity(name, value, 6) for name, value in zip(names.inputs, self.u, strict=True)
        ]
        lines = [
            f"{self.kind.capitalize()}: {', '.join(inputs)}",
            self.reason,
            f"Predicted {names.quantity(names.cost, float(self.cost), 6)} ± {self.cost_std:.2g}; "
            f"gain over the last inputs {self.saving:.3g} ± {self.saving_std:.2g}",
        ]
        limits = zip(names.constraints, self.constraints, self.constraints_std, strict=True)
        return "\n".join(
            lines + [f"Margin to {name}: {-value:.3g} ± {std:.2g}" for name, value, std in limits]
        )


def blank_advice(problem: Problem) -> Advice:
    """A placeholder for a loop's carry."""
    u, d = jnp.zeros_like(problem.lower), jnp.zeros_like(problem.disturbances)
    zero, rows, gain = (
        u[0],
        jnp.zeros(len(problem.names.constraints), u.dtype),
        jnp.zeros((u.size, d.size), u.dtype),
    )
    return Advice(
        u, u, zero, zero, rows, rows, zero, zero, gain, d, d, jnp.int32(0), u, u, problem.names
    )
