"""The derivative of one step of a run: confined to sound steps, and cheap to keep for reverse mode."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jrto.kernels._trees import gated

from ._closures import count_equations

_LONG, _FEW = 1500, 2000  # Equations in the user's functions, and numbers that vary.
_SMALL = 256  # Entries of an array that is worth packing.


@eqx.filter_custom_jvp
def guarded(function: Callable[[], tuple[Any, Array]]) -> tuple[Any, Array]:
    """`function()`, a result and whether it is sound. If not, the result has no derivative.

    A plain `where` cannot do that: in reverse mode, a zero cotangent times a NaN is still NaN.
    """
    return _batched_alike(*function())


def _batched_alike(result: Any, sound: Array) -> tuple[Any, Array]:
    """Under `vmap` a value must be batched wherever its derivative is, and every derivative depends on `sound`."""
    return jax.tree.map(lambda leaf: jnp.where(sound, leaf, leaf), result), sound


@guarded.def_jvp
def _guarded_jvp(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Any, Any]:
    moved = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    varied, rest = eqx.partition(primals[0], moved)

    def call(varied: Any) -> tuple[Any, Any]:
        return eqx.partition(eqx.combine(varied, rest)(), eqx.is_inexact_array)

    is_long = (
        count_equations(primals[0]) > _LONG and sum(map(jnp.size, jax.tree.leaves(varied))) <= _FEW
    )
    floats, linear, others = (_by_jacobian if is_long else _packed)(call, varied)
    result, sound = eqx.combine(floats, others)
    return _batched_alike(result, sound), gated(sound, linear(gated(sound, tangents[0])))


def _packed(
    function: Callable[[Any], tuple[Any, Any]], point: Any
) -> tuple[Any, Callable[[Any], Any], Any]:
    """`jax.linearize`, with the small intermediate values joined in one vector per type.

    A loop stores and fetches each kept array by itself, which for a thousand tiny ones costs more than the step.
    """
    result, linear, others = jax.linearize(function, point, has_aux=True)
    kept, layout = jax.tree.flatten(linear)
    groups: dict[Any, list[int]] = {}
    for index, value in enumerate(kept):
        if (
            isinstance(value, jax.core.Tracer)
            and 0 < value.size <= _SMALL
            and not jax.typeof(value).weak_type
        ):
            groups.setdefault(value.dtype, []).append(index)
    members = list(groups.values())
    packs = [jnp.concatenate([kept[index].ravel() for index in indices]) for indices in members]

    def apply(packs: list[Array], tangents: Any) -> Any:
        values = list(kept)
        for pack, indices in zip(packs, members, strict=True):
            start = 0
            for index in indices:
                values[index] = lax.slice(pack, (start,), (start + kept[index].size,)).reshape(
                    kept[index].shape
                )
                start += kept[index].size
        return jax.tree.unflatten(layout, values)(tangents)

    # Without the checkpoint, JAX would unpack at once and keep the pieces.
    return result, partial(jax.checkpoint(apply, prevent_cse=False), packs), others


def _by_jacobian(
    function: Callable[[Any], tuple[Any, Any]], point: Any
) -> tuple[Any, Callable[[Any], Any], Any]:
    """`jax.linearize` through the whole Jacobian, in forward mode.

    That takes longer to run, but keeps one matrix in place of every intermediate value. XLA's compile time is
    quadratic in the number of those, which for a large flowsheet means hours.
    """
    flat, unflatten = ravel_pytree(point)

    def flattened(flat: Array) -> tuple[Array, tuple[Any, Any]]:
        results = function(unflatten(flat))
        return ravel_pytree(results[0])[0], results

    jacobian, (result, others) = jax.jacfwd(flattened, has_aux=True)(flat)

    def linear(tangents: Any) -> Any:
        changes = ravel_pytree(result)[1](jacobian @ ravel_pytree(tangents)[0])
        # JAX cannot transpose a batched change in an empty array.
        return jax.tree.map(
            lambda change: change if change.size else jnp.zeros(change.shape, change.dtype), changes
        )

    return result, linear, others
