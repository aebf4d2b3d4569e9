"""Names for the arrays of a problem.

The inputs `u` are what a method may move. The model and the plant take `x`, which is `u` and then
the measured disturbances, and return the outputs `y`. The *criteria* are the cost, then the
constraints, then the equalities, in one vector. All but the cost are also called the *limits*.
"""

from typing import TypeAlias

from jaxtyping import Array, Float

Inputs: TypeAlias = Float[Array, " inputs"]
Disturbances: TypeAlias = Float[Array, " disturbances"]
Point: TypeAlias = Float[Array, " inputs+disturbances"]  # An `x`.
Outputs: TypeAlias = Float[Array, " outputs"]
OutputJacobian: TypeAlias = Float[Array, "outputs inputs"]

Criteria: TypeAlias = Float[Array, " 1+limits"]
CriteriaJacobian: TypeAlias = Float[Array, "1+limits inputs"]
CriteriaHessians: TypeAlias = Float[Array, "1+limits inputs inputs"]

LimitMultipliers: TypeAlias = Float[Array, " limits"]
Multipliers: TypeAlias = Float[Array, " limits+inputs"]  # Of the limits, then of the bounds.
