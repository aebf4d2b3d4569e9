"""Conversion of arguments to arrays, with errors that name the argument."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def on_device(array: Any) -> Array:
    """A constant as a JAX array, even inside `jit`. `jnp.asarray` would compile a program for each new shape."""
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def _floats(value: Any, name: str, dtype: Any) -> Any:
    """A NumPy array, unless the value is traced or already a JAX array of the right type."""
    try:
        is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
        array: Any = (
            jnp.asarray(value)
            if is_traced
            else value
            if isinstance(value, jax.Array)
            else np.asarray(value)
        )
        if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool):
            raise TypeError(f"it has the type {array.dtype}")
        own_type = array.dtype if jnp.issubdtype(array.dtype, jnp.floating) else float
        dtype = jax.dtypes.canonicalize_dtype(dtype or own_type)
        if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
            return array
        with np.errstate(over="ignore"):
            return jnp.array(array, dtype) if is_traced else np.asarray(array, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or a regular array of numbers, got {value!r}"
        ) from error


def _reshaped(array: Any, shape: tuple[int, ...]) -> Array:
    """The array, or its one number, spread over that shape."""
    if array.shape == shape:
        return on_device(array)
    return (
        jnp.broadcast_to(array, shape)
        if known(array) is None
        else on_device(np.broadcast_to(array, shape))
    )


def as_floats(
    value: Any, name: str, shape: tuple[int, ...] | None = None, dtype: Any = None
) -> Array:
    """A floating array. Constants stay concrete inside `jit`, so that they can still be checked."""
    array = _floats(value, name, dtype)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has the wrong shape: expected {shape}, got {array.shape}")
    return on_device(array)


def as_vector(value: Any, name: str, size: int | None = None, dtype: Any = None) -> Array:
    """A floating vector. A bare number counts as a vector of one."""
    array = _floats(value, name, dtype)
    if array.ndim > 1 or size not in (None, array.size):
        expected = "a vector" if size is None else f"({size},)"
        raise ValueError(f"{name} has the wrong shape: expected {expected}, got {array.shape}")
    return _reshaped(array, (array.size,))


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
    if (numbers := known(array)) is not None and not (
        (numbers >= 0) & (numbers < float("inf"))
    ).all():
        raise ValueError(f"{name} must be finite and not negative, got {value}")
    return _reshaped(array, shape) if array.ndim == 0 else as_floats(array, name, shape)
