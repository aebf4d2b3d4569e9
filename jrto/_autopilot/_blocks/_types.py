"""Names for the arrays that the blocks pass to one another."""

from typing import TypeAlias

from jaxtyping import Array, Float, Int

# What a GP takes: an `x` or a submodel's own inputs, followed by the time if the plant drifts.
GpPoint: TypeAlias = Float[Array, " gp_inputs"]
GpPoints: TypeAlias = Float[Array, "outputs gp_inputs"]  # One for the GP of each output.
Lengthscales: TypeAlias = Float[Array, "outputs gp_inputs"]

ControlGain: TypeAlias = Float[Array, "inputs disturbances"]

# By output: 1 if it is surprisingly high, −1 if it is surprisingly low, and otherwise 0.
# In a `Judgement`, `HAS_CHANGED` marks the outputs of a submodel that has changed by itself.
Alarms: TypeAlias = Float[Array, " outputs"]
HAS_CHANGED = 2

VerdictCode: TypeAlias = Int[Array, ""]  # The value of a `MonitorVerdict`.
ReasonCode: TypeAlias = Int[Array, ""]  # The value of a `Reason`.
