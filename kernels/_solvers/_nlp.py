"""Nonlinear programs, as users state them. `_sqp` solves them."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._closures import Hoisted, hoist
from jrto.kernels._derivatives._guarded import guarded
from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import all_finite, any_of, project
from jrto.kernels._residuals import Residuals, unpacked_residuals
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import Record
from jrto.kernels._types import Flag, Numbers, Scalar, Vector

from ._box import Box, typical_scale
from ._sqp import differentiable, thorough_minimum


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
    _residuals: Array | None = eqx.field(kw_only=True, default=None)

    @property
    def residuals(self) -> Residuals | None:
        """How far `x` is from meeting the optimality conditions."""
        return None if self._residuals is None else unpacked_residuals(self._residuals)


class _Program(eqx.Module):
    """The user's functions as one: the cost, then the inequalities, then the equalities."""

    cost: Hoisted
    inequalities: Hoisted
    equalities: Hoisted

    def __call__(self, x: Vector) -> Vector:
        parts = (self.cost, self.inequalities, self.equalities)
        return jnp.concatenate([part(x).ravel() for part in parts])


def solve_nlp(
    cost: Callable[[Array], Numbers],
    guess: Numbers,
    *,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    constraints: Callable[[Array], Numbers] | None = None,
    equalities: Callable[[Array], Numbers] | None = None,
    max_steps: int = 300,
) -> NLPSolution:
    """Minimises `cost(x)` subject to bounds, `constraints(x) <= 0` and `equalities(x) = 0`.

    The functions must be twice differentiable, and are never evaluated outside the bounds
    `lower <= x <= upper`. The solution has implicit derivatives, of any order and in both modes, by
    the bounds and by whatever the functions close over. It is `CONVERGED` only if its `residuals`
    are small. `max_steps` limits the evaluations of the functions, over all restarts.
    """
    guess = as_vector(guess, "guess")
    unbounded = np.full(guess.size, np.inf)
    lower = -unbounded if lower is None else lower
    upper = unbounded if upper is None else upper
    lower = as_vector(lower, "lower", guess.size, guess.dtype)
    upper = as_vector(upper, "upper", guess.size, guess.dtype)
    program = _Program(
        cost=_traced("the cost", cost, guess),
        inequalities=_traced("the constraints", constraints, guess),
        equalities=_traced("the equalities", equalities, guess),
    )
    output = program.cost.output
    if output.size != 1:
        raise ValueError(f"cost must return a scalar: expected shape (), got {output.shape}")
    return _solve(program, guess, lower, upper, max_steps)


def _traced(name: str, function: Callable[[Array], Numbers] | None, guess: Vector) -> Hoisted:
    return hoist(_no_constraints if function is None else function, guess, name=name)


def _no_constraints(x: Vector) -> Vector:
    return jnp.zeros(0, x.dtype)


@compiled
def _solve(
    program: _Program, guess: Vector, lower: Vector, upper: Vector, max_steps: int
) -> NLPSolution:
    start = project(guess, lower, upper)
    box = Box(lower=lower, upper=upper, scale=typical_scale(lower, upper, start))
    return minimise(
        program,
        start,
        box,
        n_inequalities=program.inequalities.output.size,
        n_equalities=program.equalities.output.size,
        max_steps=max_steps,
    )


def minimise(
    program: Function,
    start: Vector,
    box: Box,
    n_inequalities: int,
    n_equalities: int,
    max_steps: int = 1000,
) -> NLPSolution:
    """`solve_nlp` for a PyTree `program` that stacks cost, inequalities and equalities."""
    m = n_inequalities + n_equalities
    found = thorough_minimum(program, start, box, m, n_equalities, max_steps)
    assert found.evidence is not None
    residuals = found.evidence.residuals
    found = differentiable(program, box, found, n_equalities)
    bounds_cross = any_of(box.lower > box.upper)
    status = first_status((bounds_cross, Status.INFEASIBLE), otherwise=found.status)
    cost, _ = guarded(Partial(_cost_and_finiteness, program, found.x))
    return NLPSolution(
        x=found.x,
        cost=cost,
        multipliers=found.multipliers[:m],
        bound_multipliers=found.multipliers[m:],
        status=status,
        iterations=found.iterations,
        _residuals=residuals,
    )


def _cost_and_finiteness(program: Function, x: Vector) -> tuple[Scalar, Flag]:
    values = program(x)
    return values[0], all_finite(values)
