"""Traces users' functions, and turns what goes wrong into errors that name the function and the cause."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from jrto.kernels._derivatives._closures import Hoisted, hoist

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

_HINTS = {
    "'Root'": "The root that find_root finds is its result's `.x`.",
    "string indexing": "Its arguments are plain vectors: index them by position, or use `Network.signals`.",
}

Shaped = Array | jax.ShapeDtypeStruct


def trace(
    name: str, function: Callable[..., Any], *, scalar: bool = False, **arguments: Shaped
) -> Hoisted:
    """`function` as a PyTree that returns a vector, or a scalar, for arguments of these shapes."""
    if isinstance(function, Hoisted):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function of ({', '.join(arguments)}), got {function!r}")
    given = " and ".join(f"{key} of shape {value.shape}" for key, value in arguments.items())
    shapes = []

    def finish(result: Array) -> Array:
        shapes.append(result.shape)
        return result if scalar else result.ravel()

    try:
        traced = hoist(function, *arguments.values(), finish=finish)
    except Exception as error:
        refuse_untraceable(name, error)
        cause = _first_line(error)
        kind = TypeError if isinstance(error, TypeError) and "shape" not in cause else ValueError
        hint = "".join(f" {advice}" for sign, advice in _HINTS.items() if sign in cause)
        raise kind(f"{name} failed for {given}.{hint} ({cause})") from error
    if scalar and shapes[0] != ():
        raise ValueError(f"{name} must return a scalar: expected shape (), got {shapes[0]}")
    if len(shapes[0]) > 1:
        raise ValueError(
            f"{name} must return a vector: expected one dimension, got shape {shapes[0]}"
        )
    if overrun := _index_out_of_range(traced.code.jaxpr):
        raise ValueError(
            f"{name} failed for {given}: index {overrun[0]} is outside an array of length {overrun[1]}"
        )
    return traced


def _first_line(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"


def refuse_untraceable(name: str, error: Exception) -> None:
    """Raises a clearer error if `error` says that the function needs concrete numbers."""
    if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy instead of numpy, math or float, and with "
            f"jnp.where instead of `if`, or wrap it in jrto.external. ({_first_line(error)})"
        ) from error


def _index_out_of_range(jaxpr: Jaxpr) -> tuple[int, int] | None:
    """A constant index past the end of its array, which JAX would clamp without a word."""
    constants: dict[Any, int] = {}
    for equation in jaxpr.eqns:
        operands: list[Any] = list(equation.invars)
        if equation.primitive.name == "select_n" and all(map(_is_integer, operands[1:2])):
            # Indexing wraps a negative index by selecting between it and its sum with the length.
            wraps = not isinstance(operands[2], Literal) and operands[2] in constants
            if wraps and constants[operands[2]] == int(operands[1].val):
                constants[equation.outvars[0]] = int(operands[1].val)
        elif equation.primitive.name == "add" and all(map(_is_integer, operands)):
            constants[equation.outvars[0]] = int(operands[0].val)
        elif equation.primitive.name == "dynamic_slice":
            for start, length in zip(operands[1:], operands[0].aval.shape, strict=True):
                index = int(start.val) if _is_integer(start) else constants.get(start)
                if index is not None and not -length <= index < length:
                    return index, length
    return None


def _is_integer(operand: Any) -> bool:
    return (
        isinstance(operand, Literal) and operand.aval.shape == () and operand.aval.dtype.kind == "i"
    )  # type: ignore[attr-defined]
