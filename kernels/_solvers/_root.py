"""Roots of equations, such as steady states, with their derivatives. `_newton` finds them."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jrto.kernels._arguments import as_floats, as_vector
from jrto.kernels._derivatives._closures import hoist
from jrto.kernels._derivatives._implicit import Function, implicit_root
from jrto.kernels._status import Status
from jrto.kernels._trees import Record, frozen
from jrto.kernels._types import Numbers, Vector

from ._newton import Family, NewtonIterate, newton, newton_by_continuation, residual_at


class Root(Record):
    """What `find_root` found.

    Attributes:
        x: The root. It is NaN if none was found, so that a model built on it cannot return a false
            steady state.
        last_iterate: The best point reached, root or not.
        status: A `Status`.
        iterations: Evaluations of the residual and its Jacobian.
    """

    x: Array
    last_iterate: Array
    status: Array
    iterations: Array


def find_root(
    residual: Callable[..., Numbers],
    guess: Numbers,
    *,
    max_steps: int = 100,
    max_move: Numbers | None = None,
    continuation: tuple[Numbers, Numbers] | None = None,
) -> Root:
    """Solves `residual(x) = 0` by damped Newton steps from `guess`.

    The root has implicit derivatives, of any order and in both modes, by whatever `residual` closes
    over.

    Args:
        residual: Maps an array to one with as many entries.
        guess: The starting point.
        max_steps: The most evaluations of `residual`.
        max_move: The furthest that one step may move an unknown: one number, or one per unknown.
        continuation: Two vectors of parameters, `(nominal, actual)`, for a
            `residual(x, parameters)` whose root is near `guess` at the nominal ones. The root at
            the actual ones is sought directly, and if that fails, by moving them in stages.
    """
    guess = as_floats(guess, "guess")
    shape = guess.shape
    path = None if continuation is None else _checked_path(continuation, guess)

    def flat_residual(x: Vector, *parameters: Vector) -> Vector:
        values = residual(x.reshape(shape), *parameters)
        return jnp.ravel(jnp.asarray(values))

    start = guess.ravel()
    examples = (start,) if path is None else (start, path[0])
    traced = hoist(flat_residual, *examples, name="the residual")
    if traced.output.size != guess.size:
        raise ValueError(
            "residual must return one value per unknown: "
            f"expected {guess.size}, got {traced.output.size}"
        )
    if max_move is not None:
        max_move = jnp.asarray(max_move, guess.dtype)
        max_move = jnp.broadcast_to(max_move, shape).ravel()

    if path is None:
        root = root_of(traced, start, max_steps, max_move)
    else:
        root = root_along(traced, start, path, max_steps, max_move)
    return Root(
        x=root.x.reshape(shape),
        last_iterate=root.last_iterate.reshape(shape),
        status=root.status,
        iterations=root.iterations,
    )


def _checked_path(continuation: tuple[Numbers, Numbers], guess: Array) -> tuple[Vector, Vector]:
    is_pair = isinstance(continuation, tuple | list) and len(continuation) == 2
    if not is_pair:
        raise TypeError(
            "continuation must be a pair of parameter vectors (nominal, actual), "
            f"got {continuation!r}"
        )
    nominal, actual = (as_vector(end, "continuation", dtype=guess.dtype) for end in continuation)
    if nominal.size != actual.size:
        raise ValueError(
            "continuation's vectors must be alike: "
            f"expected length {nominal.size}, got {actual.size}"
        )
    return nominal, actual


def root_of(
    residual: Function, guess: Vector, max_steps: int = 100, max_move: Vector | None = None
) -> Root:
    """`find_root` for a vector residual that is already a PyTree of all its arrays."""
    end = newton(frozen(residual), frozen(guess), max_steps, frozen(max_move))
    return _differentiable(residual, end)


def root_along(
    family: Family,
    guess: Vector,
    path: tuple[PyTree[Array], PyTree[Array]],
    max_steps: int = 100,
    max_move: Vector | None = None,
) -> Root:
    """`root_of` for `family(x, parameters)`, by continuation along `path = (nominal, actual)`."""
    end = newton_by_continuation(
        frozen(family), frozen(path), frozen(guess), max_steps, frozen(max_move)
    )
    _, actual = path
    return _differentiable(residual_at(family, actual), end)


def _differentiable(residual: Function, end: NewtonIterate) -> Root:
    solved = end.status == Status.CONVERGED
    x = implicit_root(residual, end.x, solved)
    return Root(
        x=jnp.where(solved, x, jnp.nan),
        last_iterate=x,
        status=end.status,
        iterations=end.evaluations,
    )
