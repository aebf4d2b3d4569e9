"""The optimum of a model, or of a simulated plant."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jrto.kernels._compiling import compiled
from jrto.kernels._residuals import Residuals, unpacked_residuals
from jrto.kernels._solvers._nlp import minimise
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, describe_batch
from jrto.kernels._types import Numbers, Scalar, StatusCode

from ._names import Names
from ._problem import (
    Model,
    Problem,
    box_around,
    centre,
    checked_start,
    predict,
    replaced,
    traced,
    traced_plant,
)
from ._types import Inputs, LimitMultipliers


class Optimum(eqx.Module):
    """What `optimum` found.

    Attributes:
        u: The optimal inputs, or those of least violation, or the last good ones: see `status`.
        cost: The cost there.
        multipliers: Those of the constraints, then of the equalities.
        bound_multipliers: One per input: positive at an upper bound, negative at a lower one.
        status: A `Status`.
        names: The problem's names and units.
    """

    u: Inputs
    cost: Scalar
    multipliers: LimitMultipliers
    bound_multipliers: Inputs
    status: StatusCode
    names: Names = eqx.field(static=True)
    _residuals: Float[Array, "*batch 3"] | None = eqx.field(kw_only=True, default=None)

    @property
    def residuals(self) -> Residuals | None:
        """How far `u` is from meeting the optimality conditions."""
        return None if self._residuals is None else unpacked_residuals(self._residuals)

    def __repr__(self) -> str:
        if batch := describe_batch(self, "searches"):
            return batch
        names = self.names
        status = Status(int(self.status))
        inputs = map(names.quantity, names.inputs, np.asarray(self.u))
        cost = names.quantity(names.cost, float(self.cost))
        return f"{status.name} at {', '.join(inputs)}: {cost}"


def optimum(problem: Problem, plant: Model | None = None, *, u0: Numbers | None = None) -> Optimum:
    """A local optimum of the model, or of a simulated plant.

    It evaluates `plant` freely, as only a simulation allows. Use it to judge how close a `run` has
    come to the plant's optimum.

    Args:
        problem: The model, cost and limits.
        plant: If given, it takes the place of the model.
        u0: Where the search starts; by default in the middle of the bounds.
    """
    problem = traced(problem)
    if plant is not None:
        problem = replaced(problem, model=traced_plant(problem, plant))
    start = None if u0 is None else checked_start(problem, u0)
    return optimum_from(problem, start)


@compiled
def optimum_from(problem: Problem, start: Inputs | None) -> Optimum:
    """`optimum` for a traced problem."""
    if start is None:
        start = centre(problem)
    criteria_at = jax.tree_util.Partial(predict, problem)
    box = box_around(problem, start)
    n_constraints = len(problem.names.constraints)
    n_equalities = len(problem.names.equalities)
    found = minimise(criteria_at, start, box, n_constraints, n_equalities)
    return Optimum(
        u=found.x,
        cost=found.cost,
        multipliers=found.multipliers,
        bound_multipliers=found.bound_multipliers,
        status=found.status,
        names=problem.names,
        _residuals=found._residuals,
    )


@compiled
def default_start(problem: Problem) -> Inputs:
    """The optimum of a traced problem's model, or the middle of the bounds if none is found."""
    best = optimum_from(problem, None)
    return jnp.where(is_solved(best.status), best.u, centre(problem))
