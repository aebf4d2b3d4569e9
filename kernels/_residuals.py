"""How far a point is from meeting the optimality conditions of Karush, Kuhn and Tucker."""

from jaxtyping import Array, Float

from ._trees import Record


class Residuals(Record):
    """The evidence behind a verdict. Each is zero at an exact optimum.

    They have no units. Each is measured against sizes at the point itself, so that neither a steep
    start nor a wide range can make it look small.

    Attributes:
        stationarity: What is left of the Lagrangian's gradient.
        feasibility: The worst violation of a constraint or an equality.
        complementarity: The largest gap to a constraint or bound that has a multiplier.
    """

    stationarity: Float[Array, "*batch"]
    feasibility: Float[Array, "*batch"]
    complementarity: Float[Array, "*batch"]


def unpacked_residuals(packed: Float[Array, "*batch 3"]) -> Residuals:
    """Results keep the three in one array, in the order above, which is cheaper to carry."""
    return Residuals(
        stationarity=packed[..., 0], feasibility=packed[..., 1], complementarity=packed[..., 2]
    )
