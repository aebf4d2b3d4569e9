"""Selection and control flow over PyTrees."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

Tree = TypeVar("Tree")


def choose(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def frozen(tree: Tree) -> Tree:
    """`stop_gradient` on the array leaves."""
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if eqx.is_array(leaf) else leaf, tree)


def gated(keep: Array, tangents: Tree) -> Tree:
    """Tangents, zeroed unless `keep`. Its transpose stops a failed instance's NaN from reaching a sum."""
    return jax.tree.map(lambda t: jnp.where(keep, t, 0) if eqx.is_inexact_array(t) else t, tangents)


@custom_vmap
def anywhere(condition: Array) -> Array:
    """Whether the condition holds for any member of the enclosing batches."""
    return condition


@anywhere.def_vmap
def _anywhere_in_batch(size: int, batched: Any, condition: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(condition)), False


def update_if(condition: Array, update: Callable[[Tree], Tree], tree: Tree) -> Tree:
    """`update(tree)` if the condition holds. Unlike a batched `cond`, it is skipped if no member needs it."""
    return lax.cond(
        anywhere(condition), lambda old: choose(condition, update(old), old), lambda old: old, tree
    )


@jax.custom_jvp
def with_derivative_of(value: Array, other: Array) -> Array:
    """`value`, with the derivatives of `other`."""
    return value


@with_derivative_of.defjvp
def _with_derivative_of_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return with_derivative_of(*primals), jnp.broadcast_to(tangents[1], primals[0].shape)


class Record(eqx.Module):
    """A result that prints its values, where a module would print only their shapes."""

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)
