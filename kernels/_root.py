"""Damped Newton iteration for steady states."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ._arguments import as_floats
from ._closures import hoist
from ._implicit import Function, implicit_root
from ._linalg import inverse
from ._small import all_finite, all_of, divide, magnitude, matvec, precision
from ._status import Status, first_status
from ._trees import Record, choose, frozen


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


def newton(residual: Function, guess: Array, max_steps: int, max_move: Array | None = None) -> _Newton:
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
        remaining = magnitude(weights * matvec(old.inverse, value))
        shorter = remaining <= (1 - old.damping / 4) * magnitude(weights * old.step)
        # The terms that cancel in each equation set its rounding noise, and so that of the step.
        terms = matvec(jnp.abs(jacobian), size)
        noise = 100 * precision(x) * matvec(jnp.abs(inverted), terms)
        small = all_of(jnp.abs(step) <= tolerance * size + noise)
        converged = finite & small & all_of(jnp.abs(value) <= 10 * tolerance * terms)

        accepted = converged | (finite & shorter)
        damping = 1.0 if max_move is None else 1 / jnp.maximum(magnitude(step / max_move), 1)
        new = choose(
            accepted,
            old._replace(x=x, step=step, inverse=inverted, damping=jnp.asarray(damping, x.dtype)),
            old._replace(damping=old.damping / 2),
        )
        status = first_status(
            (converged, Status.CONVERGED),
            (~finite & ((old.steps == 0) | (new.damping < precision(x))), Status.NONFINITE),
            ((new.damping < precision(x)) | (magnitude(new.step) == 0), Status.SOLVER_FAILED),
            (old.steps + 1 >= max_steps, Status.MAX_STEPS),
            otherwise=Status.RUNNING,
        )
        return new._replace(status=status, steps=old.steps + 1)

    zero = jnp.zeros_like(guess)
    start = _Newton(guess, zero, jnp.diag(zero), jnp.ones((), guess.dtype), jnp.int32(Status.RUNNING), jnp.int32(0))
    end = lax.while_loop(lambda state: state.status == Status.RUNNING, advance, start)
    return end._replace(x=jnp.where(end.status == Status.CONVERGED, end.x + end.step, end.x))


def root_of(residual: Function, guess: Array, max_steps: int = 100, max_move: Array | None = None) -> Root:
    """`find_root` for a vector residual that is already a PyTree of all its arrays."""
    end = newton(frozen(residual), frozen(guess), max_steps, frozen(max_move))
    solved = end.status == Status.CONVERGED
    x = implicit_root(residual, end.x, solved)
    return Root(jnp.where(solved, x, jnp.nan), x, end.status, end.steps)


def find_root(residual: Callable[[Array], Any], guess: Any, *, max_steps: int = 100, max_move: Any = None) -> Root:
    """Solves `residual(x) = 0` by damped Newton steps from `guess`.

    The root has implicit derivatives, of any order and in both modes, by whatever `residual` closes over.

    Args:
        residual: Maps an array to one with as many entries.
        guess: The starting point.
        max_steps: The most evaluations of `residual`.
        max_move: The furthest that one step may move an unknown: one number, or one per unknown.
    """
    guess = as_floats(guess, "guess")
    flat = hoist(lambda x: jnp.ravel(jnp.asarray(residual(x.reshape(guess.shape)))), guess.ravel())
    if flat.output.size != guess.size:
        raise ValueError(f"residual must return one value per unknown: expected {guess.size}, got {flat.output.size}")
    if max_move is not None:
        max_move = jnp.broadcast_to(jnp.asarray(max_move, guess.dtype), guess.shape).ravel()
    root = root_of(flat, guess.ravel(), max_steps, max_move)
    return Root(root.x.reshape(guess.shape), root.last_iterate.reshape(guess.shape), root.status, root.iterations)
