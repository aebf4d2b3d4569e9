"""Nonlinear programs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._closures import hoist
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import all_finite, any_of, project
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import Record

from ._box import Box, typical_scale
from ._sqp import differentiable, sqp


class NLPSolution(Record):
    """What `solve_nlp` found.

    Attributes:
        x: A local minimiser, or the point of least violation, or the last good point.
        cost: The cost there.
        multipliers: Those of the inequalities, then of the equalities.
        bound_multipliers: One per variable: positive at an upper bound, negative at a lower one.
        status: A `Status`.
        iterations: Evaluations of the functions and their derivatives.
    """

    x: Array
    cost: Array
    multipliers: Array
    bound_multipliers: Array
    status: Array
    iterations: Array


class _Stacked(eqx.Module):
    parts: list[Function]

    def __call__(self, x: Array) -> Array:
        return jnp.concatenate([part(x).ravel() for part in self.parts])


def solve_nlp(
    cost: Callable[[Array], Any],
    guess: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    constraints: Callable[[Array], Any] | None = None,
    equalities: Callable[[Array], Any] | None = None,
    max_steps: int = 300,
) -> NLPSolution:
    """Minimises `cost(x)` subject to `lower <= x <= upper`, `constraints(x) <= 0` and `equalities(x) = 0`.

    The functions must be twice differentiable, and are never evaluated outside the bounds. The solution
    has implicit derivatives, of any order and in both modes, by the bounds and whatever they close over.
    """
    guess = as_vector(guess, "guess")
    unbounded = np.full(guess.size, np.inf)
    lower = as_vector(-unbounded if lower is None else lower, "lower", guess.size, guess.dtype)
    upper = as_vector(unbounded if upper is None else upper, "upper", guess.size, guess.dtype)
    parts = [
        hoist(_nothing if part is None else part, guess) for part in (cost, constraints, equalities)
    ]
    if parts[0].output.size != 1:
        raise ValueError(
            f"cost must return a scalar: expected shape (), got {parts[0].output.shape}"
        )
    return _solve(
        _Stacked(list(parts)),
        guess,
        lower,
        upper,
        parts[1].output.size,
        parts[2].output.size,
        max_steps,
    )


@compiled
def _solve(
    program: Function, guess: Array, lower: Array, upper: Array, *counts: int
) -> NLPSolution:
    start = project(guess, lower, upper)
    return minimise(program, start, Box(lower, upper, typical_scale(lower, upper, start)), *counts)


def _nothing(x: Array) -> Array:
    return jnp.zeros(0, x.dtype)


def _cost(program: Function, x: Array) -> tuple[Array, Array]:
    values = program(x)
    return values[0], all_finite(values)


def minimise(
    program: Function,
    start: Array,
    box: Box,
    n_inequalities: int,
    n_equalities: int,
    max_steps: int = 300,
) -> NLPSolution:
    """`solve_nlp` for a PyTree `program` that stacks cost, inequalities and equalities."""
    m = n_inequalities + n_equalities
    multipliers = jnp.zeros(m, start.dtype)
    found = sqp(
        program,
        start,
        box,
        multipliers,
        n_equalities=n_equalities,
        max_steps=max_steps,
        leave_saddles=True,
    )
    found = differentiable(program, box, found, n_equalities)
    status = first_status(
        (any_of(box.lower > box.upper), Status.INFEASIBLE), otherwise=found.status
    )
    cost, _ = guarded(Partial(_cost, program, found.x))
    return NLPSolution(
        found.x, cost, found.multipliers[:m], found.multipliers[m:], status, found.iterations
    )
