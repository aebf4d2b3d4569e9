"""The experiment selector: the best input that the corrected model deems safe."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import Minimum, blank_minimum, differentiable, sqp
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen

from ._combiner import Belief

_DEVIATIONS = 2.0


class Cautious(eqx.Module):
    """The expected criteria, each raised by so many of its deviations and by a fixed margin."""

    belief: Belief
    deviations: Array
    margins: Array

    def __call__(self, u: Array) -> Array:
        values, spread = self.belief.criteria(u)
        return values + self.deviations * spread + self.margins


class Selection(NamedTuple):
    program: Cautious
    minimum: Minimum
    is_safe: Array  # Whether the hard constraints hold with their full margins.


def select(belief: Belief, hard: Array, start: Array, box: Box) -> Selection:
    """The chance-constrained minimum from `start`.

    Where nothing is provably safe, the least bound would be at the data, however infeasible. The expected
    constraints then lead the way, with the margin that they have at `start`.
    """
    n_equalities = len(belief.problem.names.equalities)
    deviations = _DEVIATIONS * jnp.pad(hard.astype(start.dtype), (1, n_equalities))
    fallback = 1.5 * deviations * frozen(belief).criteria(start)[1]

    def program(is_safe: Array) -> Cautious:
        return Cautious(belief, jnp.where(is_safe, deviations, 0), jnp.where(is_safe, 0, fallback))

    def solve(is_safe: Array) -> Minimum:
        return sqp(
            program(is_safe),
            start,
            box,
            0 * deviations[1:],
            n_equalities=n_equalities,
            leave_saddles=True,
        )

    def unfinished(carry: tuple[Array, Minimum]) -> Array:
        attempts, last = carry
        return (attempts == 0) | ((attempts == 1) & (last.status != Status.CONVERGED) & hard.any())

    blank = jnp.int32(0), blank_minimum(start, deviations.size - 1)
    attempts, minimum = lax.while_loop(
        unfinished, lambda carry: (carry[0] + 1, solve(carry[0] == 0)), blank
    )
    return Selection(
        program(attempts == 1), minimum, (attempts == 1) & (minimum.status == Status.CONVERGED)
    )


def sensitivity(selection: Selection, box: Box) -> Array:
    """The derivative of the selected input by the disturbances, from its optimality conditions."""
    program, problem = selection.program, selection.program.belief.problem
    if not problem.disturbances.size:
        return jnp.zeros((box.scale.size, 0), box.scale.dtype)

    def selected(disturbances: Array) -> Array:
        moved = Cautious(program.belief.at(disturbances), program.deviations, program.margins)
        return differentiable(moved, box, selection.minimum, len(problem.names.equalities)).x

    return jax.jacfwd(selected)(problem.disturbances)
