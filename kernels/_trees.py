"""Selection, control flow and control of derivatives, over PyTrees.

Code here is written for one instance and batched from outside, so it cannot branch with `if` on a
value. It computes both outcomes and calls `choose`, or calls `update_if` where one of them is dear.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from ._types import Flag

Tree = TypeVar("Tree")


def choose(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """`where` on each pair of leaves. A leaf that both trees share costs no operation."""

    def choose_leaf(a: Array, b: Array) -> Array:
        return a if a is b else jnp.where(condition, a, b)

    return jax.tree.map(choose_leaf, if_true, if_false)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the array leaves."""

    def freeze(leaf: object) -> object:
        return lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf

    return jax.tree.map(freeze, tree)


def gated(keep: Flag, tangents: Tree) -> Tree:
    """The tangents if `keep`, and else zeros.

    In reverse mode, this stops a failed instance's NaN from reaching a sum over the batch.
    """

    def gate(leaf: Array) -> Array:
        return jnp.where(keep, leaf, 0) if eqx.is_inexact_array(leaf) else leaf

    return jax.tree.map(gate, tangents)


@custom_vmap
def anywhere(condition: Flag) -> Flag:
    """Whether the condition holds for any member of the enclosing batches."""
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Sequence[bool], condition: Array) -> tuple[Flag, bool]:
    in_this_batch = jnp.any(condition)
    result_is_batched = False
    # The batch may itself be a member of a larger one.
    return anywhere(in_this_batch), result_is_batched


def update_if(condition: Flag, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` if the condition holds, and else `tree`.

    A batched `cond` always runs both branches. This skips the update if no member needs it.
    """

    def update_where_needed(old: Tree) -> Tree:
        return choose(condition, update(old), old)

    return lax.cond(anywhere(condition), update_where_needed, lambda old: old, tree)


@jax.custom_jvp
def with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`."""
    return value


@with_derivative_of.defjvp
def _with_derivative_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, other = primals
    _, other_change = tangents
    return with_derivative_of(value, other), jnp.broadcast_to(other_change, value.shape)


class Record(eqx.Module):
    """A result that prints its values, where a module would print only their shapes."""

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)
