"""Gradient descent through runs.

A run is differentiable by every number in its problem, plant and method. So any scalar that comes
of runs, such as the profit lost on the way to the optimum, can be minimised over those numbers.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jrto._progress import progress_bar
from jrto.kernels._arguments import checked_count
from jrto.kernels._status import Status
from jrto.kernels._types import Scalar, Vector

from ._optimizers import FlatLoss, Iterate, lbfgs_iterates, optax_iterates
from ._parameters import Bounds, FlatParameters

if TYPE_CHECKING:
    import optax


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        params: The parameters with the least loss seen.
        loss: That loss.
        history: The loss at the start and after each step.
        trajectory: The parameters at the start and after each step, stacked.
        status: `CONVERGED` if the gradient vanished, `MAX_STEPS` if the steps ran out, `NONFINITE`
            if the loss or its gradient was not finite, or `SOLVER_FAILED` if the optimiser could
            not move.
    """

    params: PyTree
    loss: float
    history: np.ndarray
    trajectory: PyTree
    status: Status


def tune(
    loss: Callable[[PyTree], ArrayLike],
    params: PyTree,
    optimizer: "Literal['lbfgs'] | optax.GradientTransformation" = "lbfgs",
    *,
    steps: int = 100,
    lower: PyTree = None,
    upper: PyTree = None,
    tol: float = 1e-8,
    progress: bool | None = None,
) -> Tuning:
    """Minimises `loss(params)`, a scalar that may come from `run`, `optimum` or `sweep`.

    Args:
        loss: A pure function.
        params: A PyTree. Its numbers and floating arrays are tuned, and the rest is left alone.
        optimizer: Any Optax optimiser, or `"lbfgs"` for jaxopt's bounded L-BFGS.
        steps: The most steps.
        lower: The lower bounds: one number for all parameters, or a PyTree like `params`.
        upper: The upper bounds, likewise.
        tol: It stops when the gradient within the bounds has shrunk to this share of the first.
        progress: Whether to show a progress bar; by default, on a terminal.
    """
    steps = checked_count(steps, "steps", 0)
    _check_optimizer(optimizer)
    parameters = FlatParameters(params, lower, upper)
    flat_loss = _flat_loss(loss, parameters)
    if optimizer == "lbfgs":
        iterates = lbfgs_iterates(flat_loss, parameters)
    else:
        iterates = optax_iterates(optimizer, flat_loss, parameters)

    visited, status = _descend(iterates, parameters.bounds, steps=steps, tol=tol, progress=progress)
    points = np.array([iterate.x for iterate in visited])
    history = np.array([iterate.loss for iterate in visited])
    best = np.argmin(np.where(np.isfinite(history), history, np.inf))
    return Tuning(
        params=parameters.whole_tree(points[best]),
        loss=float(history[best]),
        history=history,
        trajectory=jax.vmap(parameters.tuned_tree)(jnp.asarray(points)),
        status=status,
    )


def _check_optimizer(optimizer: object) -> None:
    is_optax = hasattr(optimizer, "init") and hasattr(optimizer, "update")
    if optimizer != "lbfgs" and not is_optax:
        raise TypeError(
            "optimizer must be 'lbfgs' or an Optax optimiser such as optax.adam(0.01), "
            f"got {optimizer!r}"
        )


def _flat_loss(loss: Callable[[PyTree], ArrayLike], parameters: FlatParameters) -> FlatLoss:
    """The loss as a function of the parameters' vector."""

    def value(x: Vector) -> Scalar:
        result = jnp.asarray(loss(parameters.whole_tree(x)), x.dtype)
        if result.shape != ():
            raise ValueError(f"loss must return a scalar: expected shape (), got {result.shape}")
        return result

    return value


def _descend(
    iterates: Iterator[Iterate], bounds: Bounds, *, steps: int, tol: float, progress: bool | None
) -> tuple[list[Iterate], Status]:
    """The iterates up to the one at which to stop, and the reason for stopping."""
    visited: list[Iterate] = []
    slopes = []
    with progress_bar("Tuning", steps, progress) as advance:
        for iterate in map(jax.device_get, iterates):
            visited.append(iterate)
            slopes.append(_slope_within(bounds, iterate))
            if not (np.isfinite(iterate.loss) and np.isfinite(iterate.gradient).all()):
                return visited, Status.NONFINITE
            if slopes[-1] <= tol * slopes[0]:
                return visited, Status.CONVERGED
            if len(visited) > steps:
                return visited, Status.MAX_STEPS
            advance(1)
    return visited, Status.SOLVER_FAILED


def _slope_within(bounds: Bounds, iterate: Iterate) -> np.floating:
    """The gradient's largest entry, without those along which a bound blocks the descent."""
    x, gradient = iterate.x, iterate.gradient
    blocked_below = (x <= bounds.lower) & (gradient > 0)
    blocked_above = (x >= bounds.upper) & (gradient < 0)
    free_gradient = np.where(blocked_below | blocked_above, 0, gradient)
    return np.abs(free_gradient).max()
