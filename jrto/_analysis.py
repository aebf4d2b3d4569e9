"""The convergence analysis of chapter 2 of the thesis, by automatic differentiation.

The solution map takes an input to the minimiser of the problem corrected there. Its fixed points are the
plant's KKT points, and its Jacobian at one decides which fixed gains converge to it.
"""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._convexify import expand, normal_projector
from ._correction import Structure, corrected
from ._measurement import Measurement, value_and_jacobian
from ._modifier_methods import MA
from ._plots import BLUE, GREEN, ORANGE, VERMILION, panels
from ._problem import Model, Problem, box_around, checked_start, point, traced, traced_plant
from ._sweeps._sweep import sweep
from .kernels._compiling import compiled
from .kernels._linalg import is_positive_definite
from .kernels._small import divide, magnitude, norm, precision
from .kernels._status import Status
from .kernels._trees import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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
        return "stable" if (excess < -_NEUTRAL).all() else "unstable" if (excess > _NEUTRAL).all() else "saddle"


def analyze(problem: Problem, plant: Model, u: Any, structure: Structure = "I", *, convexify: bool = True) -> Analysis:
    """How `MA(structure, convexify=convexify)` behaves near `u`, usually the plant's optimum."""
    problem = traced(problem)
    return _analyze(
        problem, traced_plant(problem, plant), MA(structure, convexify=convexify), checked_start(problem, u)
    )


def _solution_map(problem: Problem, plant: Model, method: MA, u: Array) -> tuple[Array, Any]:
    measured = Measurement(*value_and_jacobian(lambda v: plant(point(problem, v)), u))
    _, info = method._advance(problem, method._start(problem, u), measured, jnp.zeros((), u.dtype))
    solved = (info.status != Status.NONFINITE) & (info.status != Status.SOLVER_FAILED)
    return info.target * jnp.where(solved, 1, jnp.nan), (info, measured)


@compiled
def _analyze(problem: Problem, plant: Model, method: MA, u: Array) -> Analysis:
    def mapped(v: Array) -> tuple[Array, Any]:
        target, rest = _solution_map(problem, plant, method, v)
        return target, (target, *rest)

    jacobian, (target, info, measured) = jax.jacfwd(mapped, has_aux=True)(u)
    box = box_around(problem, u)
    at = expand(corrected(problem, method.structure, u, measured, box.scale)[0], u, box)
    is_equality = jnp.arange(info.multipliers.size) >= len(problem.names.constraints)
    active = jnp.append((info.multipliers != 0) | is_equality, (info.bound_multipliers != 0) | (box.lower == box.upper))
    identity = jnp.eye(u.size, dtype=u.dtype)
    across = normal_projector(at, active)
    hessian = jnp.tensordot(jnp.append(1, info.multipliers), at.hessians, 1)
    hessian *= divide(1.0, norm(hessian.ravel()))
    reduced = (identity - across) @ hessian @ (identity - across) + across
    adequate = is_positive_definite(reduced - precision(u, 0.6) * identity)

    eigenvalues = jnp.linalg.eigvals(jacobian * box.scale[None, :] / box.scale[:, None])
    is_fixed = magnitude((target - u) / box.scale) <= _AT_REST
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
    return jnp.where(stable, limit, 0), jnp.where(stable, candidates[best], 0), jnp.where(stable, rates[best], 1)


def plot_solution_map(
    problem: Problem,
    plant: Model,
    structure: Structure = "I",
    *,
    convexify: bool = True,
    span: Any = None,
    ax: Any = None,
) -> "Figure":
    """Draws the solution map of a problem with one input, and the cones at each fixed point.

    Where the map runs through the green cones, no filter is needed; through the orange ones, a gain below 1
    converges; through the red ones, none does. `span` is the interval shown, by default the bounds.
    """
    if problem.lower.size != 1:
        raise ValueError(f"plot_solution_map needs a problem with one input, got {problem.lower.size}")
    low, high = (float(problem.lower[0]), float(problem.upper[0])) if span is None else map(float, span)
    if not (np.isfinite([low, high]).all() and problem.lower[0] <= low < high <= problem.upper[0]):
        raise ValueError(f"span must be a finite interval within the bounds, got ({low}, {high})")
    problem, method = traced(problem), MA(structure, convexify=convexify)
    plant, inputs = traced_plant(problem, plant), np.linspace(low, high, 2001)
    targets = np.asarray(sweep(lambda u: _solution_map(problem, plant, method, u)[0], inputs[:, None]))[:, 0]

    figure, (axis,) = panels(1, ax)
    reach = (high - low) / 10
    for number, fixed in enumerate(_fixed_points(inputs, targets)):
        for colour, label, (x, y) in [
            (GREEN, "stable without a filter", ([1, 1], [-1, 1])),
            (ORANGE, "stable with a filter", ([0, 1], [-1, -1])),
            (VERMILION, "unstable", ([0, 1], [1, 1])),
        ]:
            xs, ys = (fixed + reach * np.array([0, *edge, 0, *np.negative(edge)]) for edge in (x, y))
            axis.fill(xs, ys, color=colour, alpha=0.45, linewidth=0, label=None if number else label)
    name = problem.names.label(problem.names.inputs[0])
    axis.plot(inputs, inputs, color="grey", linewidth=0.8)
    axis.plot(inputs, targets, color=BLUE, label="solution map")
    axis.set(xlabel=f"applied {name}", ylabel=f"target {name}", ylim=(low - reach, high + reach))
    axis.legend(frameon=False, fontsize="x-small")
    return figure


def _fixed_points(inputs: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Where the map crosses or touches the diagonal, to the resolution of the samples. A jump is neither."""
    gap = np.pad(np.abs(targets - inputs), 1, mode="reflect")
    before, here, after = gap[:-2], gap[1:-1], gap[2:]
    dips = (here <= before) & (here < after) & (2 * here <= np.maximum(before, after))
    return inputs[dips & (here < 0.01 * np.ptp(inputs))]
