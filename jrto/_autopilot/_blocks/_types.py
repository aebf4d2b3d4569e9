"""Names for the arrays that the blocks pass to one another."""

from typing import TypeAlias

from jaxtyping import Array, Float, Int

# What the GPs take: an `x`, followed by the time if the plant drifts.
GpPoint: TypeAlias = Float[Array, " gp_inputs"]
Lengthscales: TypeAlias = Float[Array, "outputs gp_inputs"]

ControlGain: TypeAlias = Float[Array, "inputs disturbances"]

# By output: 1 if it is surprisingly high, −1 if it is surprisingly low, and otherwise 0.
Alarms: TypeAlias = Float[Array, " outputs"]

VerdictCode: TypeAlias = Int[Array, ""]  # The value of a `MonitorVerdict`.
ReasonCode: TypeAlias = Int[Array, ""]  # The value of a `Reason`.
