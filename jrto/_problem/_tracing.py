"""Traces users' functions, and turns what goes wrong into errors that name the function and cause.

To trace a function is to call it on placeholders, which have a shape but no values, and to record
the operations. That fails if the function needs values, as an `if` or a call of NumPy does.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from jrto.kernels._derivatives._closures import Hoisted, hoist
from jrto.kernels._types import Numbers

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)

# Advice on common mistakes, by the words that give each away in its error.
_HINTS = {
    "'Root'": "The root that find_root finds is its result's `.x`.",
    "string indexing": (
        "Its arguments are plain vectors: index them by position, or use `Network.signals`."
    ),
}

Shaped = Array | jax.ShapeDtypeStruct


def trace(
    name: str, function: Callable[..., Numbers], *, scalar: bool = False, **arguments: Shaped
) -> Hoisted:
    """`function` as a PyTree that returns a vector, or a scalar, for arguments of these shapes."""
    if isinstance(function, Hoisted):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function of ({', '.join(arguments)}), got {function!r}")
    failure = f"{name} failed for {_describe_shapes(arguments)}"
    returned_shapes = []

    def note_shape_and_flatten(result: Array) -> Array:
        returned_shapes.append(result.shape)
        return result if scalar else result.ravel()

    try:
        traced = hoist(function, *arguments.values(), name=name, finish=note_shape_and_flatten)
    except Exception as error:
        refuse_untraceable(name, error)
        raise _explained(failure, error) from error

    shape = returned_shapes[0]
    if scalar and shape != ():
        raise ValueError(f"{name} must return a scalar: expected shape (), got {shape}")
    if len(shape) > 1:
        raise ValueError(f"{name} must return a vector: expected one dimension, got shape {shape}")
    if overrun := _index_out_of_range(traced.code.jaxpr):
        raise ValueError(
            f"{failure}: index {overrun.position} is outside an array of length {overrun.length}"
        )
    return traced


def refuse_untraceable(name: str, error: Exception) -> None:
    """Raises a clearer error if `error` says that the function needs concrete numbers."""
    if isinstance(error, _UNTRACEABLE) or isinstance(error.__cause__, _UNTRACEABLE):
        raise TypeError(
            f"JAX cannot trace {name}. Write it with jax.numpy instead of numpy, math or float, "
            "and with jnp.where instead of `if`, or wrap it in jrto.external. "
            f"({_first_line(error)})"
        ) from error


def _describe_shapes(arguments: Mapping[str, Shaped]) -> str:
    each = [f"{name} of shape {value.shape}" for name, value in arguments.items()]
    return " and ".join(each)


def _explained(failure: str, error: Exception) -> TypeError | ValueError:
    """The error to raise in place of one from a user's function."""
    cause = _first_line(error)
    hints = [f" {advice}" for words, advice in _HINTS.items() if words in cause]
    message = f"{failure}.{''.join(hints)} ({cause})"
    # JAX reports shapes that do not fit as a TypeError. Here they are always a ValueError.
    if isinstance(error, TypeError) and "shape" not in cause:
        return TypeError(message)
    return ValueError(message)


def _first_line(error: Exception) -> str:
    line, _, _ = str(error).partition("\n")
    return f"{type(error).__name__}: {line}"


class _Overrun(NamedTuple):
    position: int
    length: int


def _index_out_of_range(jaxpr: Jaxpr) -> _Overrun | None:
    """A constant index past the end of its array, which JAX would clamp without a word.

    Indexing wraps a negative index by selecting between it and its sum with the length. So the
    index that the user wrote is followed through that `add` and `select_n` to the slice.
    """
    written_index: dict[Var, int] = {}
    for equation in jaxpr.eqns:
        operands = equation.invars
        match equation.primitive.name:
            case "add":
                index, length = map(_integer_literal, operands)
                if index is not None and length is not None:
                    written_index[equation.outvars[0]] = index
            case "select_n":
                index = _integer_literal(operands[1])
                if index is not None and _source_index(operands[2], written_index) == index:
                    written_index[equation.outvars[0]] = index
            case "dynamic_slice":
                if overrun := _overrun_of_slice(equation, written_index):
                    return overrun
    return None


def _overrun_of_slice(equation: JaxprEqn, written_index: Mapping[Var, int]) -> _Overrun | None:
    array, *starts = equation.invars
    assert isinstance(array.aval, ShapedArray)
    for start, length in zip(starts, array.aval.shape, strict=True):
        index = _integer_literal(start)
        if index is None:
            index = _source_index(start, written_index)
        if index is not None and not -length <= index < length:
            return _Overrun(position=index, length=length)
    return None


def _source_index(operand: Var | Literal, written_index: Mapping[Var, int]) -> int | None:
    """The constant index from which the operand was computed, if any."""
    return None if isinstance(operand, Literal) else written_index.get(operand)


def _integer_literal(operand: Var | Literal) -> int | None:
    """The operand's value, if it is one constant integer."""
    if not isinstance(operand, Literal) or not isinstance(operand.aval, ShapedArray):
        return None
    is_one_integer = operand.aval.shape == () and operand.aval.dtype.kind == "i"
    return int(operand.val) if is_one_integer else None
