"""The convergence analysis of chapter 2 of the thesis, by automatic differentiation.

The solution map takes an input to the minimiser of the problem corrected there. Its fixed points are the
plant's KKT points, and its Jacobian at one decides which fixed gains converge to it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto._corrections._structures import Structure, corrected
from jrto._measuring._measurement import Measurement, value_and_jacobian
from jrto._methods._modifier_methods import MA
from jrto._problem._problem import (
    Model,
    Problem,
    box_around,
    checked_start,
    point,
    traced,
    traced_plant,
)
from jrto._subproblems._convexify import expand, normal_projector
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._dense import is_positive_definite
from jrto.kernels._linalg._small import divide, max_norm, norm, precision
from jrto.kernels._status import Status
from jrto.kernels._trees import Record

_AT_REST = 1e-5  # Of the range, so that a point given to six digits counts as fixed.
_NEUTRAL = 1e-6


class Analysis(Record):
    """What `analyze` found at one point. The gains describe convergence only if it is a fixed point.

    Attributes:
        target: The solution map's value; NaN if the subproblem could not be solved.
        jacobian: The map's Jacobian, whose one entry is the slope if there is one input.
        eigenvalues: The Jacobian's, complex in general.
        is_fixed_point: Whether the map leaves the point where it is.
        adequate: Whether the corrected, unconvexified Lagrangian is strictly convex along the active limits.
            If not, a method must convexify to be able to stop here.
        max_gain: Fixed gains below it converge locally; zero if none does.
        best_gain: The fixed gain that converges fastest; zero if none converges.
        rate: The factor by which that gain shrinks the error in each iteration.
    """

    target: Array
    jacobian: Array
    eigenvalues: Array
    is_fixed_point: Array
    adequate: Array
    max_gain: Array
    best_gain: Array
    rate: Array

    @property
    def kind(self) -> str:
        """`"stable"` for some gain, `"unstable"`, `"saddle"` (neutral or mixed), or `"not a fixed point"`."""
        if not self.is_fixed_point:
            return "not a fixed point"
        excess = np.real(self.eigenvalues) - 1
        return (
            "stable"
            if (excess < -_NEUTRAL).all()
            else "unstable"
            if (excess > _NEUTRAL).all()
            else "saddle"
        )


def analyze(
    problem: Problem, plant: Model, u: Any, structure: Structure = "I", *, convexify: bool = True
) -> Analysis:
    """How `MA(structure, convexify=convexify)` behaves near `u`, usually the plant's optimum."""
    problem = traced(problem)
    return _analyze(
        problem,
        traced_plant(problem, plant),
        MA(structure, convexify=convexify),
        checked_start(problem, u),
    )


def solution_map(problem: Problem, plant: Model, method: MA, u: Array) -> tuple[Array, Any]:
    measured = Measurement(*value_and_jacobian(lambda v: plant(point(problem, v)), u))
    _, info = method._advance(problem, method._start(problem, u), measured, jnp.zeros((), u.dtype))
    solved = (info.status != Status.NONFINITE) & (info.status != Status.SOLVER_FAILED)
    return info.target * jnp.where(solved, 1, jnp.nan), (info, measured)


@compiled
def _analyze(problem: Problem, plant: Model, method: MA, u: Array) -> Analysis:
    def mapped(v: Array) -> tuple[Array, Any]:
        target, rest = solution_map(problem, plant, method, v)
        return target, (target, *rest)

    jacobian, (target, info, measured) = jax.jacfwd(mapped, has_aux=True)(u)
    box = box_around(problem, u)
    at = expand(corrected(problem, method.structure, u, measured, box.scale)[0], u, box)
    is_equality = jnp.arange(info.multipliers.size) >= len(problem.names.constraints)
    active = jnp.append(
        (info.multipliers != 0) | is_equality,
        (info.bound_multipliers != 0) | (box.lower == box.upper),
    )
    identity = jnp.eye(u.size, dtype=u.dtype)
    across = normal_projector(at, active)
    hessian = jnp.tensordot(jnp.append(1, info.multipliers), at.hessians, 1)
    hessian *= divide(1.0, norm(hessian.ravel()))
    reduced = (identity - across) @ hessian @ (identity - across) + across
    adequate = is_positive_definite(reduced - precision(u, 0.6) * identity)

    eigenvalues = jnp.linalg.eigvals(jacobian * box.scale[None, :] / box.scale[:, None])
    is_fixed = max_norm((target - u) / box.scale) <= _AT_REST
    return Analysis(target, jacobian, eigenvalues, is_fixed, adequate, *_gains(1 - eigenvalues))


def _gains(pulls: Array) -> tuple[Array, Array, Array]:
    """A gain K multiplies each mode's error by 1 − K·pull. The best K is one mode's own, or ties two."""
    real, square = pulls.real, (pulls * pulls.conj()).real
    stable = jnp.all(real > _NEUTRAL)
    ties = divide(2 * (real[:, None] - real[None, :]), square[:, None] - square[None, :])
    candidates = jnp.append(divide(real, square), ties)
    rates = jnp.abs(1 - candidates[:, None] * pulls[None, :]).max(axis=1)
    best = jnp.argmin(rates)
    limit = 2 * divide(real, square).min()
    return (
        jnp.where(stable, limit, 0),
        jnp.where(stable, candidates[best], 0),
        jnp.where(stable, rates[best], 1),
    )
