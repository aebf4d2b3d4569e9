"""Gradient descent through runs."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jrto._progress import progress_bar
from jrto.kernels._arguments import checked_count
from jrto.kernels._compiling import jit
from jrto.kernels._solvers._lbfgs import lbfgs
from jrto.kernels._status import Status

Evaluate = Callable[[Array], tuple[Array, Array]]


@dataclasses.dataclass(frozen=True)
class Tuning:
    """What `tune` found.

    Attributes:
        params: The parameters with the least loss seen.
        loss: That loss.
        history: The loss at the start and after each step.
        trajectory: The parameters there, stacked.
        status: `CONVERGED` if the gradient vanished, `MAX_STEPS`, `NONFINITE` if the loss or its gradient
            was, or `SOLVER_FAILED` if the optimiser could not move.
    """

    params: Any
    loss: float
    history: np.ndarray
    trajectory: Any
    status: Status


def tune(
    loss: Callable[[Any], Any],
    params: Any,
    optimizer: Any = "lbfgs",
    *,
    steps: int = 100,
    lower: Any = None,
    upper: Any = None,
    tol: float = 1e-8,
    progress: bool | None = None,
) -> Tuning:
    """Minimises `loss(params)`, a scalar that may come from `run`, `optimum` or `sweep`.

    Args:
        loss: A pure function.
        params: A PyTree. Its numbers and floating arrays are tuned, and the rest is left alone.
        optimizer: Any Optax optimiser, or `"lbfgs"` for jaxopt's bounded L-BFGS.
        steps: The most steps.
        lower: One number for all parameters, or a PyTree like `params`.
        upper: Likewise.
        tol: It stops when the gradient within the bounds has shrunk to this share of the first.
        progress: Whether to show a progress bar; by default, on a terminal.
    """
    steps = checked_count(steps, "steps", 0)
    if optimizer != "lbfgs" and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be 'lbfgs' or an Optax optimiser such as optax.adam(0.01), got {optimizer!r}"
        )
    tuned, rest = eqx.partition(_as_arrays(params), eqx.is_inexact_array)
    x, unravel = ravel_pytree(tuned)
    if not x.size:
        raise ValueError(f"params holds no number to tune, got {params!r}")
    bounds = _flat_bound(lower, "lower", tuned, -np.inf), _flat_bound(upper, "upper", tuned, np.inf)
    if not np.all((bounds[0] <= np.asarray(x)) & (np.asarray(x) <= bounds[1])):
        raise ValueError(
            f"params must be finite and within the bounds, got {x} for [{bounds[0]}, {bounds[1]}]"
        )

    def value(x: Array) -> Array:
        result = jnp.asarray(loss(eqx.combine(unravel(x), rest)), x.dtype)
        if result.shape != ():
            raise ValueError(f"loss must return a scalar: expected shape (), got {result.shape}")
        return result

    # JAX's own jit traces it once, however many places call it.
    evaluate = jax.jit(jax.value_and_grad(value))
    iterates = (
        _lbfgs(evaluate, x, bounds)
        if optimizer == "lbfgs"
        else _optax(optimizer, evaluate, value, unravel, x, bounds)
    )
    points, history, status = _descend(iterates, bounds, steps, tol, progress)
    best = int(np.argmin(np.where(np.isfinite(history), history, np.inf)))
    trajectory = jax.vmap(unravel)(jnp.asarray(points))
    return Tuning(
        eqx.combine(unravel(points[best]), rest), float(history[best]), history, trajectory, status
    )


def _as_arrays(params: Any) -> Any:
    """Lists of numbers become arrays, and Python's numbers floats. A module's own integers stay as they are."""

    def convert(node: Any) -> Any:
        if isinstance(node, eqx.Module):
            return jax.tree.map(
                lambda leaf: jnp.asarray(leaf) if isinstance(leaf, float) else leaf, node
            )
        is_numbers = type(node) in (int, float) or listed(node)
        return jnp.asarray(node, float) if is_numbers else node

    def listed(node: Any) -> bool:
        return (
            type(node) is list
            and bool(node)
            and all(type(item) in (int, float) or listed(item) for item in node)
        )

    return jax.tree.map(
        convert, params, is_leaf=lambda node: listed(node) or isinstance(node, eqx.Module)
    )


def _flat_bound(bound: Any, name: str, tuned: Any, default: float) -> Array:
    bound = eqx.filter(_as_arrays(default if bound is None else bound), eqx.is_array)
    try:
        spread = jax.tree.map(
            lambda b, part: jax.tree.map(
                lambda p: jnp.broadcast_to(b, p.shape).astype(p.dtype), part
            ),
            bound,
            tuned,
        )
    except ValueError as error:
        raise ValueError(
            f"{name} must be one number, or have the structure and shapes of params: {error}"
        ) from None
    return jax.device_get(ravel_pytree(spread)[0])


def _descend(
    iterates: Iterator[tuple[Array, Array, Array]],
    bounds: tuple[Array, Array],
    steps: int,
    tol: float,
    progress: bool | None,
) -> tuple[np.ndarray, np.ndarray, Status]:
    points: list[np.ndarray] = []
    history, slopes, status = [], [], Status.SOLVER_FAILED
    with progress_bar("Tuning", steps, progress) as advance:
        for x, value, gradient in map(jax.device_get, iterates):
            blocked = ((x <= bounds[0]) & (gradient > 0)) | ((x >= bounds[1]) & (gradient < 0))
            points.append(x)
            history.append(value)
            slopes.append(np.abs(np.where(blocked, 0, gradient)).max())
            if not np.isfinite(np.append(gradient, value)).all():
                status = Status.NONFINITE
            elif slopes[-1] <= tol * slopes[0]:
                status = Status.CONVERGED
            elif len(points) > steps:
                status = Status.MAX_STEPS
            else:
                advance(1)
                continue
            break
    return np.array(points), np.array(history), status


def _lbfgs(
    evaluate: Evaluate, x: Array, bounds: tuple[Array, Array]
) -> Iterator[tuple[Array, Array, Array]]:
    # Of the line searches, this one compiles the loss the fewest times.
    solver = lbfgs(evaluate, bounded=True, value_and_grad=True, linesearch="backtracking")

    @jit
    def advance(
        is_first: bool, x: Array, state: Any, bounds: tuple[Array, Array]
    ) -> tuple[Array, Any]:
        """One program for the start and the steps, so that native code holds the loss only once."""
        start, step = (
            lambda: (x, solver.init_state(x, bounds)),
            lambda: tuple(solver.update(x, state, bounds)),
        )
        return lax.cond(is_first, start, step)

    blank = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(solver.init_state, x, bounds)
    )
    state = jax.device_get(advance(True, x, blank, bounds)[1])
    while True:
        yield x, state.value, state.grad
        following, state = jax.device_get(advance(False, x, state, bounds))
        if np.array_equal(following, x):
            return
        x = following


def _optax(
    optimizer: Any,
    evaluate: Evaluate,
    value: Callable[[Array], Array],
    unravel: Any,
    x: Array,
    bounds: tuple[Array, Array],
) -> Iterator[tuple[Array, Array, Array]]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    @jit
    def update(x: Array, loss: Array, gradient: Array, state: Any) -> tuple[Array, Any]:
        extras = {
            "value": loss,
            "grad": unravel(gradient),
            "value_fn": lambda tree: value(ravel_pytree(tree)[0]),
        }
        change, state = optimizer.update(unravel(gradient), state, unravel(x), **extras)
        return jnp.clip(x + ravel_pytree(change)[0], *bounds), state

    evaluate = jit(evaluate)
    state = optimizer.init(unravel(x))
    while True:
        loss, gradient = evaluate(x)
        yield x, loss, gradient
        x, state = update(x, loss, gradient, state)
