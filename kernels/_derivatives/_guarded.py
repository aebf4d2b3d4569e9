"""The derivative of one step of a run: zero if the step failed, and cheap to keep for reverse mode.

A failed step may hold NaN. A plain `where` keeps that out of the results, but not out of their
derivatives: in reverse mode, a zero cotangent times a NaN is still NaN. So `guarded` linearises the
step itself, and zeroes the changes on both sides of the linear map.

Reverse mode stores that map for every step of a run. It is kept in one of two compact forms: as the
step's intermediate values, packed into a few vectors, or for long programs as one Jacobian.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jrto.kernels._trees import gated
from jrto.kernels._types import Flag, Vector

from ._closures import count_equations

Result = TypeVar("Result")
# A PyTree of floating arrays, with None in place of whatever is not differentiated.
_Floats: TypeAlias = PyTree[Array | None]
# Gives its floating results, and apart from them all its others.
_SplitFunction: TypeAlias = Callable[[_Floats], tuple[_Floats, PyTree]]

# With more equations in the user's functions, their intermediate values take too long to compile.
_LONG_PROGRAM = 1500
# A Jacobian takes a forward pass for each number that varies, so it serves only up to so many.
_MAX_JACOBIAN_COLUMNS = 2000
# An array with more entries is stored cheaply enough by itself.
_MAX_PACKED_SIZE = 256


class _Linearised(NamedTuple):
    """A function's results at a point, and its derivative there."""

    floats: _Floats
    others: PyTree
    derivative: Callable[[_Floats], _Floats]  # From changes in the point to changes in `floats`.


@eqx.filter_custom_jvp
def guarded(function: Callable[[], tuple[Result, Flag]]) -> tuple[Result, Flag]:
    """`function()`: a result, and whether it is valid. If not, its derivatives are zero.

    `function` is a PyTree of all the arrays that it depends on.
    """
    result, is_valid = function()
    return _batched_like(is_valid, result), is_valid


def _batched_like(is_valid: Flag, result: Result) -> Result:
    """The same result, but under `vmap` batched wherever `is_valid` is.

    A value must be batched wherever its derivative is, and every derivative depends on `is_valid`.
    """
    return jax.tree.map(lambda leaf: jnp.where(is_valid, leaf, leaf), result)


@guarded.def_jvp
def _guarded_jvp(
    primals: tuple[Callable[[], tuple[Result, Flag]]], tangents: tuple[_Floats]
) -> tuple[tuple[Result, Flag], _Floats]:
    (function,), (changes,) = primals, tangents
    varies = jax.tree.map(lambda change: change is not None, changes, is_leaf=_is_none)
    varied, fixed = eqx.partition(function, varies)

    def call(varied: _Floats) -> tuple[_Floats, PyTree]:
        results = eqx.combine(varied, fixed)()
        return eqx.partition(results, eqx.is_inexact_array)

    is_long = count_equations(function) > _LONG_PROGRAM
    if is_long and _count_numbers(varied) <= _MAX_JACOBIAN_COLUMNS:
        linearised = _linearise_by_jacobian(call, varied)
    else:
        linearised = _linearise_packed(call, varied)
    result, is_valid = eqx.combine(linearised.floats, linearised.others)
    result = _batched_like(is_valid, result)
    result_changes = linearised.derivative(gated(is_valid, changes))
    return (result, is_valid), gated(is_valid, result_changes)


def _is_none(node: object) -> bool:
    return node is None


def _count_numbers(tree: _Floats) -> int:
    return sum(jnp.size(leaf) for leaf in jax.tree.leaves(tree))


def _linearise_packed(function: _SplitFunction, point: _Floats) -> _Linearised:
    """`jax.linearize`, with the small intermediate values joined in one vector per type.

    A loop stores and fetches each kept array by itself, which for a thousand tiny ones costs more
    than the step.
    """
    floats, derivative, others = jax.linearize(function, point, has_aux=True)
    kept, structure = jax.tree.flatten(derivative)
    groups = _packable_by_type(kept)
    packs = [_pack(kept, group) for group in groups]

    def apply(packs: list[Vector], changes: _Floats) -> _Floats:
        values = list(kept)
        for pack, group in zip(packs, groups, strict=True):
            start = 0
            for index in group:
                stop = start + kept[index].size
                entries = lax.slice(pack, (start,), (stop,))
                values[index] = entries.reshape(kept[index].shape)
                start = stop
        return jax.tree.unflatten(structure, values)(changes)

    # Without the checkpoint, JAX would unpack at once and keep the pieces.
    unpack_and_apply = jax.checkpoint(apply, prevent_cse=False)
    return _Linearised(floats=floats, others=others, derivative=partial(unpack_and_apply, packs))


def _packable_by_type(values: list[Array]) -> list[list[int]]:
    """The positions of the values that are worth packing, in one group for each type."""
    groups: dict[np.dtype, list[int]] = {}
    for index, value in enumerate(values):
        if _is_packable(value):
            groups.setdefault(value.dtype, []).append(index)
    return list(groups.values())


def _is_packable(value: Array) -> bool:
    if not isinstance(value, jax.core.Tracer):  # A constant is not stored for each step.
        return False
    # A weak type would not survive the packing.
    return 0 < value.size <= _MAX_PACKED_SIZE and not jax.typeof(value).weak_type


def _pack(values: list[Array], group: list[int]) -> Vector:
    return jnp.concatenate([values[index].ravel() for index in group])


def _linearise_by_jacobian(function: _SplitFunction, point: _Floats) -> _Linearised:
    """`jax.linearize` through the whole Jacobian, in forward mode.

    That takes longer to run, but keeps one matrix in place of every intermediate value. XLA's
    compile time is quadratic in the number of those, which for a large flowsheet means hours.
    """
    flat_point, unflatten_point = ravel_pytree(point)

    def flat_function(flat_point: Vector) -> tuple[Vector, tuple[_Floats, PyTree]]:
        floats, others = function(unflatten_point(flat_point))
        flat_floats, _ = ravel_pytree(floats)
        return flat_floats, (floats, others)

    jacobian, (floats, others) = jax.jacfwd(flat_function, has_aux=True)(flat_point)

    def derivative(changes: _Floats) -> _Floats:
        _, unflatten_floats = ravel_pytree(floats)
        flat_changes, _ = ravel_pytree(changes)
        result_changes = unflatten_floats(jacobian @ flat_changes)
        return jax.tree.map(_constant_if_empty, result_changes)

    return _Linearised(floats=floats, others=others, derivative=derivative)


def _constant_if_empty(change: Array) -> Array:
    """JAX cannot transpose a batched change in an empty array."""
    return change if change.size else jnp.zeros(change.shape, change.dtype)
