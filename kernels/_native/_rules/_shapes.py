"""Primitives that only rearrange elements. On small arrays they write no code."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arrays import Arrays, Index, Shape, Value
from jrto.kernels._native._program import INT64, Node, Type

from ._context import Context, Rule, forms, result_form


def window(
    arrays: Arrays, x: Value, shape: Shape, starts: Index, strides: Sequence[int] | None = None
) -> Value:
    """The part of `x` of that shape which begins at `starts`."""
    steps = [int(stride) for stride in strides or [1] * len(shape)]
    if isinstance(x, np.ndarray) and all(type(start) is int for start in starts):
        from_starts: Any = (*map(slice, starts, itertools.repeat(None), steps), ...)
        to_lengths: Any = (*map(slice, shape), ...)
        return x[from_starts][to_lengths]
    return arrays.view(x, shape, lambda index: tuple(map(arrays.shifted, index, starts, steps)))


def _along(axis: int, position: int, rank: int) -> Index:
    return tuple(position if other == axis else 0 for other in range(rank))


def concatenated(
    arrays: Arrays, parts: Sequence[Value], axis: int, shape: Shape, type: Type
) -> Value:
    if 0 in shape:
        return np.empty(shape, object)
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts, axis)  # type: ignore[arg-type]
    buffer, start = arrays.code.buffer(type, int(np.prod(shape))), 0
    for part in parts:
        corner = _along(axis, start, len(shape))
        arrays.write(
            buffer,
            shape,
            part,
            lambda index, corner=corner: tuple(map(arrays.shifted, index, corner)),
        )  # type: ignore[misc]
        start += part.shape[axis]
    return arrays.loaded(arrays.code.contents(buffer), shape)


def stacked(arrays: Arrays, parts: Sequence[Value], axis: int, shape: Shape, type: Type) -> Value:
    slab = (*shape[:axis], 1, *shape[axis + 1 :])
    return concatenated(arrays, [arrays.reshape(part, slab) for part in parts], axis, shape, type)


def _slice(context: Context, equation: JaxprEqn, x: Value) -> Value:
    shape, settings = result_form(equation)[0], equation.params
    return window(
        context.arrays, x, shape, tuple(map(int, settings["start_indices"])), settings["strides"]
    )


def _reshape(context: Context, equation: JaxprEqn, x: Value) -> Value:
    if (order := equation.params["dimensions"]) is not None:
        x = context.arrays.transpose(x, order)
    return _squeeze(context, equation, x)


def _squeeze(context: Context, equation: JaxprEqn, x: Value) -> Value:
    return context.arrays.reshape(x, result_form(equation)[0])


def _broadcast(context: Context, equation: JaxprEqn, x: Value) -> Value:
    return context.arrays.broadcast(
        x, result_form(equation)[0], equation.params["broadcast_dimensions"]
    )


def _transpose(context: Context, equation: JaxprEqn, x: Value) -> Value:
    return context.arrays.transpose(x, equation.params["permutation"])


def _reverse(context: Context, equation: JaxprEqn, x: Value) -> Value:
    is_reversed = [axis in equation.params["dimensions"] for axis in range(len(x.shape))]
    starts = tuple(
        max(length - 1, 0) * flag for length, flag in zip(x.shape, is_reversed, strict=True)
    )
    return window(context.arrays, x, x.shape, starts, [-1 if flag else 1 for flag in is_reversed])


def _concatenate(context: Context, equation: JaxprEqn, *parts: Value) -> Value:
    return concatenated(context.arrays, parts, equation.params["dimension"], *result_form(equation))


def _stack(context: Context, equation: JaxprEqn, *parts: Value) -> Value:
    return stacked(context.arrays, parts, equation.params["axis"], *result_form(equation))


def _split(context: Context, equation: JaxprEqn, x: Value) -> list[Value]:
    axis, parts, start = equation.params["axis"], [], 0
    for shape, _ in forms(equation.outvars):
        parts.append(window(context.arrays, x, shape, _along(axis, start, len(shape))))
        start += shape[axis]
    return parts


def _unstack(context: Context, equation: JaxprEqn, x: Value) -> list[Value]:
    axis = equation.params["axis"]
    return [context.arrays.row(x, position, axis) for position in range(x.shape[axis])]


def _tile(context: Context, equation: JaxprEqn, x: Value) -> Value:
    interleaved = tuple(itertools.chain(*zip(equation.params["reps"], x.shape, strict=True)))
    repeated = context.arrays.broadcast(x, interleaved, range(1, len(interleaved), 2))
    return context.arrays.reshape(repeated, result_form(equation)[0])


def _pad(context: Context, equation: JaxprEqn, x: Value, filler: Value) -> Value:
    arrays, (shape, type) = context.arrays, result_form(equation)
    lows, highs, gaps = (
        [int(axis[part]) for axis in equation.params["padding_config"]] for part in range(3)
    )
    # Negative padding cuts, which is done afterwards.
    uncut = tuple(
        length - min(low, 0) - min(high, 0)
        for length, low, high in zip(shape, lows, highs, strict=True)
    )
    starts, strides = [max(low, 0) for low in lows], [gap + 1 for gap in gaps]
    padded = arrays.broadcast(filler, uncut, ())
    if isinstance(padded, np.ndarray) and isinstance(x, np.ndarray):
        padded = padded.copy()
        window(arrays, padded, x.shape, tuple(starts), strides)[...] = x  # type: ignore[index]
    else:
        buffer = context.code.buffer(type, int(np.prod(uncut)))
        arrays.write(buffer, (buffer.size,), arrays.broadcast(filler, (buffer.size,), ()))
        arrays.write(
            buffer, uncut, x, lambda index: tuple(map(arrays.shifted, index, starts, strides))
        )
        padded = arrays.loaded(context.code.contents(buffer), uncut)
    return (
        padded
        if uncut == shape
        else window(arrays, padded, shape, tuple(-min(low, 0) for low in lows))
    )


def _iota(context: Context, equation: JaxprEqn) -> Value:
    code, (shape, type), axis = context.code, result_form(equation), equation.params["dimension"]

    def element(index: Index) -> Node:
        position = index[axis]
        return code.convert(
            code.constant(INT64, position) if isinstance(position, int) else position, type
        )

    return context.arrays.generate(shape, type, element)


def _empty(context: Context, equation: JaxprEqn) -> Value:
    shape, type = result_form(equation)
    return context.arrays.broadcast(context.arrays.constant(np.zeros(()), type), shape, ())


def _platform_index(context: Context, equation: JaxprEqn) -> Value:
    platforms = equation.params["platforms"]
    position = next(
        index for index, names in enumerate(platforms) if names is None or "cpu" in names
    )
    return context.arrays.constant(np.array(position), result_form(equation)[1])


def _identity(context: Context, equation: JaxprEqn, *operands: Value) -> Value | list[Value]:
    return list(operands) if equation.primitive.multiple_results else operands[0]


RULES: dict[str, Rule] = {
    **dict.fromkeys(
        ("copy", "stop_gradient", "optimization_barrier", "name", "device_put", "stage"), _identity
    ),
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": _squeeze,
    "broadcast_in_dim": _broadcast,
    "transpose": _transpose,
    "rev": _reverse,
    "concatenate": _concatenate,
    "stack": _stack,
    "split": _split,
    "unstack": _unstack,
    "tile": _tile,
    "pad": _pad,
    "iota": _iota,
    "empty": _empty,
    "empty2": _empty,
    "platform_index": _platform_index,
}
