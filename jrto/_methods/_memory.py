"""Checks the memory of a user's method.

A run is one compiled loop, so whatever a step hands to the next must keep its layout, shapes and
types. JAX's own message on that would be about the loop's insides, and not about the user's code.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree


def as_memory(memory: PyTree, precision: np.dtype, source: str) -> PyTree:
    """The memory with an array for each number, and with floats of the problem's precision."""

    def as_array(leaf: object) -> Array:
        if not isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            raise TypeError(
                f"the memory of {source} may hold only arrays and numbers, got {leaf!r}"
            )
        array = jnp.asarray(leaf)
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            return array
        return array.astype(precision if jnp.issubdtype(array.dtype, jnp.floating) else array.dtype)

    return jax.tree.map(as_array, memory)


def laid_out_like(last: PyTree, memory: PyTree, source: str) -> PyTree:
    """The new memory, in the types of the last. It is refused if that would lose anything."""
    expected: object = jax.tree.structure(last)
    got: object = jax.tree.structure(memory)
    if expected != got:
        raise ValueError(
            f"the memory of {source} must be laid out as initial_memory returned it: "
            f"expected {expected}, got {got}"
        )

    def converted(path: jax.tree_util.KeyPath, old: Array, new: Array) -> Array:
        name = f"memory{jax.tree_util.keystr(path)} of {source}"
        if new.shape != old.shape:
            raise ValueError(
                f"{name} must keep the shape that initial_memory gave it: "
                f"expected {old.shape}, got {new.shape}"
            )
        if new.dtype == old.dtype:
            return new
        if not np.can_cast(new.dtype, old.dtype, "same_kind"):
            raise TypeError(
                f"{name} is {new.dtype}, but initial_memory gave it as {old.dtype}. "
                "Start it with the same type, such as 0.0 in place of 0"
            )
        return new.astype(old.dtype)

    return jax.tree.map_with_path(converted, last, memory)
