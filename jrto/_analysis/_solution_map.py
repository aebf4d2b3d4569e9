"""The convergence analysis of chapter 2 of Papasavvas's thesis, by automatic differentiation.

The solution map takes an input u to the minimiser of the problem corrected at u. Its fixed points
are the plant's KKT points. A method with the fixed gain K moves by

    u ← u + K·(map(u) − u)

Near a fixed point, each eigenvalue μ of the map's Jacobian belongs to one mode of the error. An
iteration multiplies that mode by 1 − K·s, where s = 1 − μ is the share of it that a full step
removes. The method converges if |1 − K·s| < 1 for every mode, that is if

    0 < K < 2·Re(s) / |s|²
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jrto._corrections._structures import Structure, corrected
from jrto._loop._method import StepInfo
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
from jrto._problem._types import Inputs
from jrto._subproblems._convexify import expand, normal_projector
from jrto.kernels._compiling import compiled
from jrto.kernels._linalg._dense import is_positive_definite
from jrto.kernels._linalg._small import divide, max_norm, norm
from jrto.kernels._solvers._box import Box
from jrto.kernels._status import Status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import Record
from jrto.kernels._types import Flag, Numbers, Scalar

# A move of this share of the range is none, so that a point given to six digits counts as fixed.
_FIXED_POINT_MOVE = 1e-5
# An eigenvalue whose real part is this close to 1 tells neither of convergence nor of divergence.
_NEUTRAL_MARGIN = 1e-6
# A curvature this small beside the whole Hessian is zero but for rounding.
_ZERO_CURVATURE = Tolerance(0.6)


class Analysis(Record):
    """What `analyze` found at one point. The gains describe convergence only at a fixed point.

    Attributes:
        target: The solution map's value; NaN if the subproblem could not be solved.
        jacobian: The map's Jacobian, whose one entry is the slope if there is one input.
        eigenvalues: Those of the Jacobian, complex in general.
        is_fixed_point: Whether the map leaves the point where it is.
        adequate: Whether the corrected, unconvexified Lagrangian is strictly convex along the
            active limits. If not, a method must convexify to be able to stop here.
        max_gain: Fixed gains below it converge locally; zero if none does.
        best_gain: The fixed gain that converges fastest; zero if none converges.
        rate: The factor by which that gain shrinks the error in each iteration.
    """

    target: Inputs
    jacobian: Float[Array, "inputs inputs"]
    eigenvalues: Complex[Array, " inputs"]
    is_fixed_point: Flag
    adequate: Flag
    max_gain: Scalar
    best_gain: Scalar
    rate: Scalar

    @property
    def kind(self) -> str:
        """What kind of point it is.

        It is `"stable"` if some gain converges to it, and `"unstable"` if every mode diverges. It
        is a `"saddle"` if the modes are neutral or mixed, and otherwise `"not a fixed point"`.
        """
        if not self.is_fixed_point:
            return "not a fixed point"
        excess = np.real(self.eigenvalues) - 1
        if (excess < -_NEUTRAL_MARGIN).all():
            return "stable"
        if (excess > _NEUTRAL_MARGIN).all():
            return "unstable"
        return "saddle"


def analyze(
    problem: Problem,
    plant: Model,
    u: Numbers,
    structure: Structure = "I",
    *,
    convexify: bool = True,
) -> Analysis:
    """How `MA(structure, convexify=convexify)` behaves near `u`, usually the plant's optimum."""
    problem = traced(problem)
    plant = traced_plant(problem, plant)
    method = MA(structure, convexify=convexify)
    return _analyze(problem, plant, method, checked_start(problem, u))


class MapValue(NamedTuple):
    """The solution map at one input, with what was found on the way."""

    target: Inputs  # NaN if the subproblem could not be solved.
    step: StepInfo
    measured: Measurement


def solution_map(problem: Problem, plant: Model, method: MA, u: Inputs) -> MapValue:
    """Measures the plant at `u`, corrects the problem there, and solves it."""
    y, jacobian = value_and_jacobian(lambda inputs: plant(point(problem, inputs)), u)
    measured = Measurement(y=y, jacobian=jacobian)
    state = method._start(problem, u)
    tol = jnp.zeros((), u.dtype)
    _, step = method._advance(problem, state, measured, tol)
    solved = (step.status != Status.NONFINITE) & (step.status != Status.SOLVER_FAILED)
    # A product, so that the derivatives are NaN too.
    target = step.target * jnp.where(solved, 1, jnp.nan)
    return MapValue(target=target, step=step, measured=measured)


@compiled
def _analyze(problem: Problem, plant: Model, method: MA, u: Inputs) -> Analysis:
    def target_and_value(inputs: Inputs) -> tuple[Inputs, MapValue]:
        value = solution_map(problem, plant, method, inputs)
        return value.target, value

    jacobian, value = jax.jacfwd(target_and_value, has_aux=True)(u)
    box = box_around(problem, u)
    corrected_problem = corrected(problem, method.structure, u, value.measured, box.scale)[0]
    adequate = _is_adequate(corrected_problem, u, box, value.step)

    # Scaling leaves the eigenvalues as they are, and keeps the inputs' units out of their rounding.
    scaled_jacobian = jacobian * box.scale[None, :] / box.scale[:, None]
    eigenvalues = jnp.linalg.eigvals(scaled_jacobian)
    move = max_norm((value.target - u) / box.scale)
    is_fixed_point = move <= _FIXED_POINT_MOVE
    gains = _fixed_gains(1 - eigenvalues)
    return Analysis(
        target=value.target,
        jacobian=jacobian,
        eigenvalues=eigenvalues,
        is_fixed_point=is_fixed_point,
        adequate=adequate,
        max_gain=gains.max_gain,
        best_gain=gains.best_gain,
        rate=gains.rate,
    )


def _is_adequate(corrected_problem: Problem, u: Inputs, box: Box, step: StepInfo) -> Flag:
    """Whether the Lagrangian's Hessian is positive definite along the active limits and bounds."""
    expansion = expand(corrected_problem, u, box)
    n_constraints = len(corrected_problem.names.constraints)
    is_equality = jnp.arange(step.multipliers.size) >= n_constraints
    active_limits = (step.multipliers != 0) | is_equality
    active_bounds = (step.bound_multipliers != 0) | (box.lower == box.upper)
    active = jnp.append(active_limits, active_bounds)

    identity = jnp.eye(u.size, dtype=u.dtype)
    across = normal_projector(expansion, active)
    weights = jnp.append(1, step.multipliers)
    hessian = jnp.tensordot(weights, expansion.hessians, 1)
    hessian *= divide(1.0, norm(hessian.ravel()))
    along = identity - across
    # The directions across the limits get a curvature of 1, so that only the others can fail.
    reduced_hessian = along @ hessian @ along + across
    return is_positive_definite(reduced_hessian - _ZERO_CURVATURE.of(u) * identity)


class _Gains(NamedTuple):
    max_gain: Scalar
    best_gain: Scalar
    rate: Scalar


def _fixed_gains(shares: Complex[Array, " modes"]) -> _Gains:
    """The gains, from the share s of each mode's error that a full step removes.

    The rate is the largest |1 − K·s| over the modes. It is least either at the gain that is best
    for one mode alone, or at a gain at which two modes shrink equally fast.
    """
    real_parts = shares.real
    squared_sizes = (shares * shares.conj()).real
    is_stable = jnp.all(real_parts > _NEUTRAL_MARGIN)

    real_differences = real_parts[:, None] - real_parts[None, :]
    size_differences = squared_sizes[:, None] - squared_sizes[None, :]
    tying_gains = divide(2 * real_differences, size_differences)
    own_best_gains = divide(real_parts, squared_sizes)
    candidates = jnp.append(own_best_gains, tying_gains)

    error_factors = jnp.abs(1 - candidates[:, None] * shares[None, :])
    rates = error_factors.max(axis=1)
    best = jnp.argmin(rates)
    max_gain = 2 * own_best_gains.min()
    return _Gains(
        max_gain=jnp.where(is_stable, max_gain, 0),
        best_gain=jnp.where(is_stable, candidates[best], 0),
        rate=jnp.where(is_stable, rates[best], 1),
    )
