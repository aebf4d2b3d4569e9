"""The optimum of a model, or of a simulated plant."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._compiling import compiled
from jrto.kernels._solvers._nlp import minimise
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status, describe_batch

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

    u: Array
    cost: Array
    multipliers: Array
    bound_multipliers: Array
    status: Array
    names: Names = eqx.field(static=True)

    def __repr__(self) -> str:
        if batch := describe_batch(self, "searches"):
            return batch
        names = self.names
        inputs = ", ".join(map(names.quantity, names.inputs, np.asarray(self.u)))
        return f"{Status(int(self.status)).name} at {inputs}: {names.quantity(names.cost, float(self.cost))}"


def optimum(problem: Problem, plant: Model | None = None, *, u0: Any = None) -> Optimum:
    """A local optimum of the model, or of `plant`, searched from `u0` or else from the middle of the bounds.

    It evaluates `plant` freely, as only a simulation allows: use it as the yardstick of a `run`.
    """
    problem = traced(problem)
    if plant is not None:
        problem = replaced(problem, model=traced_plant(problem, plant))
    return optimum_from(problem, None if u0 is None else checked_start(problem, u0))


@compiled
def optimum_from(problem: Problem, start: Array | None) -> Optimum:
    """`optimum` for a traced problem."""
    start = centre(problem) if start is None else start
    counts = len(problem.names.constraints), len(problem.names.equalities)
    found = minimise(
        jax.tree_util.Partial(predict, problem), start, box_around(problem, start), *counts
    )
    return Optimum(
        found.x, found.cost, found.multipliers, found.bound_multipliers, found.status, problem.names
    )


@compiled
def default_start(problem: Problem) -> Array:
    """The optimum of a traced problem's model, or the middle of the bounds if none is found."""
    best = optimum_from(problem, None)
    return jnp.where(is_solved(best.status), best.u, centre(problem))
