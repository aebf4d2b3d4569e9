"""Damped Newton iteration for steady states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from jrto.kernels._arguments import as_floats, as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._closures import hoist
from jrto.kernels._derivatives._implicit import Function, implicit_root
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import all_finite, all_of, divide, matvec, max_norm, precision
from jrto.kernels._status import Status, first_status
from jrto.kernels._trees import Record, choose, frozen

_STAGE_STEPS, _SHORTEST_STRIDE = 15, 2.0**-8


class Root(Record):
    """What `find_root` found.

    Attributes:
        x: The root, or NaN if there is none, so that a model built on it cannot return a false steady state.
        last_iterate: The best point reached, root or not.
        status: A `Status`.
        iterations: Evaluations of the residual and its Jacobian.
    """

    x: Array
    last_iterate: Array
    status: Array
    iterations: Array


class _Newton(NamedTuple):
    x: Array
    step: Array
    inverse: Array
    damping: Array
    status: Array
    steps: Array


def _start(guess: Array) -> _Newton:
    zero = jnp.zeros_like(guess)
    return _Newton(
        guess,
        zero,
        jnp.diag(zero),
        jnp.ones((), guess.dtype),
        jnp.int32(Status.RUNNING),
        jnp.int32(0),
    )


@compiled
def newton(
    residual: Function, guess: Array, max_steps: int, max_move: Array | None = None
) -> _Newton:
    """Deuflhard's damping: a trial must shorten the Newton step, which no scaling of the equations changes."""
    tolerance = precision(guess, 0.5)

    def advance(old: _Newton) -> _Newton:
        x = old.x + old.damping * old.step
        jacobian, value = jax.jacfwd(lambda x: (residual(x),) * 2, has_aux=True)(x)
        finite = all_finite(value, jacobian)
        inverted = inverse(jacobian)
        step = -matvec(inverted, value)

        size = jnp.abs(x) + jnp.abs(old.x) + precision(x, 0.4) * jnp.abs(guess)
        weights = divide(1.0, size + jnp.abs(old.step))
        remaining = max_norm(weights * matvec(old.inverse, value))
        shorter = remaining <= (1 - old.damping / 4) * max_norm(weights * old.step)
        # The terms that cancel in each equation set its rounding noise, and so that of the step.
        terms = matvec(jnp.abs(jacobian), size)
        noise = 100 * precision(x) * matvec(jnp.abs(inverted), terms)
        small = all_of(jnp.abs(step) <= tolerance * size + noise)
        converged = finite & small & all_of(jnp.abs(value) <= 10 * tolerance * terms)

        accepted = converged | (finite & shorter)
        damping = 1.0 if max_move is None else 1 / jnp.maximum(max_norm(step / max_move), 1)
        new = choose(
            accepted,
            old._replace(x=x, step=step, inverse=inverted, damping=jnp.asarray(damping, x.dtype)),
            old._replace(damping=old.damping / 2),
        )
        status = first_status(
            (converged, Status.CONVERGED),
            (~finite & ((old.steps == 0) | (new.damping < precision(x))), Status.NONFINITE),
            ((new.damping < precision(x)) | (max_norm(new.step) == 0), Status.SOLVER_FAILED),
            (old.steps + 1 >= max_steps, Status.MAX_STEPS),
            otherwise=Status.RUNNING,
        )
        return new._replace(status=status, steps=old.steps + 1)

    end = lax.while_loop(lambda state: state.status == Status.RUNNING, advance, _start(guess))
    return end._replace(x=jnp.where(end.status == Status.CONVERGED, end.x + end.step, end.x))


class _Path(NamedTuple):
    """The root `x` where a share `left` of the way is still to go, and the last attempt to go on."""

    x: Array
    left: Array
    stride: Array
    attempt: _Newton
    steps: Array


@compiled
def _continued(
    residual: Partial, nominal: Any, guess: Array, max_steps: int, max_move: Array | None
) -> _Newton:
    """Moves the residual's parameters from the nominal ones in one jump, or else in strides that halve on failure."""

    def advance(old: _Path) -> _Path:
        left = jnp.maximum(old.left - old.stride, 0)
        parameters = jax.tree.map(
            lambda end, start: end + left * (start - end), residual.args[1], nominal
        )
        attempt = newton(
            Partial(residual.func, residual.args[0], parameters), old.x, _STAGE_STEPS, max_move
        )
        reached, missed = (
            (attempt.x, left, old.left - left),
            (old.x, old.left, (old.left - left) / 2),
        )
        return _Path(
            *choose(attempt.status == Status.CONVERGED, reached, missed),
            attempt,
            old.steps + attempt.steps,
        )

    def unfinished(path: _Path) -> Array:
        return (path.left > 0) & (path.stride > _SHORTEST_STRIDE) & (path.steps < max_steps)

    one = jnp.ones((), guess.dtype)
    end = lax.while_loop(unfinished, advance, _Path(guess, one, one, _start(guess), jnp.int32(0)))
    is_short = (end.attempt.status == Status.CONVERGED) & (end.left > 0)
    status = first_status((is_short, Status.MAX_STEPS), otherwise=end.attempt.status)
    return end.attempt._replace(x=end.x, status=status, steps=end.steps)


def _differentiable(residual: Function, end: _Newton) -> Root:
    solved = end.status == Status.CONVERGED
    x = implicit_root(residual, end.x, solved)
    return Root(jnp.where(solved, x, jnp.nan), x, end.status, end.steps)


def root_of(
    residual: Function, guess: Array, max_steps: int = 100, max_move: Array | None = None
) -> Root:
    """`find_root` for a vector residual that is already a PyTree of all its arrays."""
    return _differentiable(
        residual, newton(frozen(residual), frozen(guess), max_steps, frozen(max_move))
    )


def _at(family: Callable[[Array, Any], Array], parameters: Any, x: Array) -> Array:
    return family(x, parameters)


def root_along(
    family: Callable[[Array, Any], Array],
    guess: Array,
    path: tuple[Any, Any],
    max_steps: int = 100,
    max_move: Array | None = None,
) -> Root:
    """`root_of` for `family(x, parameters)`, by continuation from the first parameters of `path` to the second."""
    residual = Partial(_at, family, path[1])
    return _differentiable(
        residual, _continued(*frozen((residual, path[0], guess)), max_steps, frozen(max_move))
    )


def find_root(
    residual: Callable[..., Any],
    guess: Any,
    *,
    max_steps: int = 100,
    max_move: Any = None,
    continuation: tuple[Any, Any] | None = None,
) -> Root:
    """Solves `residual(x) = 0` by damped Newton steps from `guess`.

    The root has implicit derivatives, of any order and in both modes, by whatever `residual` closes over.

    Args:
        residual: Maps an array to one with as many entries.
        guess: The starting point.
        max_steps: The most evaluations of `residual`.
        max_move: The furthest that one step may move an unknown: one number, or one per unknown.
        continuation: Two vectors of parameters, `(nominal, actual)`, for a `residual(x, parameters)` whose root
            is near `guess` at the nominal ones. Where one jump fails, they are moved in stages.
    """
    guess = as_floats(guess, "guess")
    if continuation is not None and not (
        isinstance(continuation, tuple | list) and len(continuation) == 2
    ):
        raise TypeError(
            f"continuation must be a pair of parameter vectors (nominal, actual), got {continuation!r}"
        )
    path = [as_vector(end, "continuation", dtype=guess.dtype) for end in continuation or ()]
    if path and path[0].size != path[1].size:
        raise ValueError(
            f"continuation's vectors must be alike: expected length {path[0].size}, got {path[1].size}"
        )
    flat = hoist(
        lambda x, *p: jnp.ravel(jnp.asarray(residual(x.reshape(guess.shape), *p))),
        guess.ravel(),
        *path[:1],
    )
    if flat.output.size != guess.size:
        raise ValueError(
            f"residual must return one value per unknown: expected {guess.size}, got {flat.output.size}"
        )
    if max_move is not None:
        max_move = jnp.broadcast_to(jnp.asarray(max_move, guess.dtype), guess.shape).ravel()
    if path:
        root = root_along(flat, guess.ravel(), (path[0], path[1]), max_steps, max_move)
    else:
        root = root_of(flat, guess.ravel(), max_steps, max_move)
    return Root(
        root.x.reshape(guess.shape),
        root.last_iterate.reshape(guess.shape),
        root.status,
        root.iterations,
    )
