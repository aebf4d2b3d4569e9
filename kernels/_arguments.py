"""Conversion of arguments to arrays, with errors that name the argument.

Shapes can always be checked, but values only while they are not traced. So constants are converted
with NumPy, which keeps them concrete even inside `jit`, and `known` tells the two cases apart.
"""

import operator
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from ._types import Vector


def on_device(array: ArrayLike) -> Array:
    """A constant as a JAX array, even inside `jit`.

    `jnp.asarray` would compile a program for each new shape.
    """
    if isinstance(array, jax.Array):
        return array
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(array))


def known(array: ArrayLike) -> np.ndarray | None:
    """The array's values, or None while it is being traced."""
    if isinstance(array, jax.core.Tracer):
        return None
    return np.asarray(array)


def as_floats(
    value: object, name: str, shape: tuple[int, ...] | None = None, dtype: DTypeLike | None = None
) -> Array:
    """A floating array. Constants stay concrete inside `jit`, so that they can still be checked."""
    array = _checked_floats(value, name, dtype)
    if shape is not None and array.shape != shape:
        raise ValueError(f"{name} has the wrong shape: expected {shape}, got {array.shape}")
    return on_device(array)


def as_vector(
    value: object, name: str, size: int | None = None, dtype: DTypeLike | None = None
) -> Vector:
    """A floating vector. A bare number counts as a vector of one."""
    array = _checked_floats(value, name, dtype)
    has_wrong_size = size is not None and size != array.size
    if array.ndim > 1 or has_wrong_size:
        expected = "a vector" if size is None else f"({size},)"
        raise ValueError(f"{name} has the wrong shape: expected {expected}, got {array.shape}")
    return _broadcast(array, (array.size,))


def checked_count(value: SupportsIndex, name: str, least: int) -> int:
    """A whole number that is not traced, and no less than `least`."""
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a fixed whole number, got {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, got {count}")
    return count


def checked_sizes(
    value: object, name: str, shape: tuple[int, ...], dtype: DTypeLike | None
) -> Array:
    """An array of numbers that cannot be negative, given either each of them or one for all."""
    array = as_floats(value, name, dtype=dtype)
    numbers = known(array)
    if numbers is not None:
        is_valid = (numbers >= 0) & (numbers < np.inf)
        if not is_valid.all():
            raise ValueError(f"{name} must be finite and not negative, got {value}")
    if array.ndim == 0:
        return _broadcast(array, shape)
    return as_floats(array, name, shape)


def _checked_floats(value: object, name: str, dtype: DTypeLike | None) -> Array | np.ndarray:
    try:
        return _floats(value, dtype)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a number or a regular array of numbers, got {value!r}"
        ) from error


def _floats(value: object, dtype: DTypeLike | None) -> Array | np.ndarray:
    """A NumPy array, unless the value is traced or already a JAX array of the right type."""
    leaves = jax.tree.leaves(value)
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)
    array: Array | np.ndarray
    if is_traced:
        array = jnp.asarray(value)
    elif isinstance(value, jax.Array):
        array = value
    else:
        array = np.asarray(value)

    dtype = _float_type(array.dtype, dtype)
    # A weak type would give way to that of any array that it meets.
    if isinstance(array, jax.Array) and array.dtype == dtype and not array.weak_type:
        return array
    if is_traced:
        return jnp.array(array, dtype)
    with np.errstate(over="ignore"):  # What is too large for float32 becomes infinite.
        return np.asarray(array, dtype)


def _float_type(own: np.dtype, wanted: DTypeLike | None) -> np.dtype:
    """The wanted type, or else the array's own if that is floating, or else JAX's default."""
    is_numeric = jnp.issubdtype(own, jnp.number) or own == np.bool_
    if not is_numeric:
        raise TypeError(f"it has the type {own}")
    fallback = own if jnp.issubdtype(own, jnp.floating) else float
    return jax.dtypes.canonicalize_dtype(wanted or fallback)


def _broadcast(array: Array | np.ndarray, shape: tuple[int, ...]) -> Array:
    """The array, or its one number, spread over that shape."""
    if array.shape == shape:
        return on_device(array)
    if known(array) is None:
        return jnp.broadcast_to(array, shape)
    return on_device(np.broadcast_to(array, shape))
