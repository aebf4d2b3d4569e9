"""Conversion of arguments to arrays, with errors that name the argument."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def as_floats(value: Any, name: str, shape: tuple[int, ...] | None = None, dtype: Any = None) -> Array:
    """A floating array. Constants stay concrete inside `jit`, so that they can still be checked."""
    try:
        with jax.ensure_compile_time_eval():
            if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value)):
                value = np.asarray(value)
            array = jnp.asarray(value)
            floating = jnp.issubdtype(array.dtype, jnp.floating)
            array = jnp.array(array, dtype=dtype or (array.dtype if floating else jnp.result_type(float)))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number or a regular array of numbers, got {value!r}") from error
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has the wrong shape: expected {shape}, got {array.shape}")
    return array


def as_vector(value: Any, name: str, size: int | None = None, dtype: Any = None) -> Array:
    """A floating vector. A bare number counts as a vector of one."""
    array = as_floats(value, name, dtype=dtype)
    if array.ndim > 1 or size not in (None, array.size):
        expected = "a vector" if size is None else f"({size},)"
        raise ValueError(f"{name} has the wrong shape: expected {expected}, got {array.shape}")
    with jax.ensure_compile_time_eval():
        return array.reshape(array.size)


def known(array: Any) -> np.ndarray | None:
    """The array's values, or None while it is being traced."""
    return None if isinstance(array, jax.core.Tracer) else np.asarray(array)


def checked_count(value: Any, name: str, least: int) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a fixed whole number, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def checked_sizes(value: Any, name: str, shape: tuple[int, ...], dtype: Any) -> Array:
    """Numbers that cannot be negative: one for all, or one each."""
    array = as_floats(value, name, dtype=dtype)
    if (numbers := known(array)) is not None and not ((numbers >= 0) & (numbers < float("inf"))).all():
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return jnp.broadcast_to(array, shape) if array.ndim == 0 else as_floats(array, name, shape)
