"""Primitives that only rearrange elements. On small arrays they write no code."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arrays import Arrays, Index, Shape, Value
from jrto.kernels._native._program import INT64, Node, Type

from ._context import Context, Rule, forms, result_form


def _placement(arrays: Arrays, starts: Index, strides: Sequence[int]) -> Callable[[Index], Index]:
    """Maps an index into a window to the index into the whole array."""
    return lambda index: tuple(map(arrays.shifted, index, starts, strides))


def window(
    arrays: Arrays, x: Value, shape: Shape, starts: Index, strides: Sequence[int] | None = None
) -> Value:
    """The part of `x` of that shape which begins at `starts`."""
    steps = [int(stride) for stride in strides or [1] * len(shape)]
    if isinstance(x, np.ndarray) and all(type(start) is int for start in starts):
        from_starts: Any = (*map(slice, starts, itertools.repeat(None), steps), ...)
        to_lengths: Any = (*map(slice, shape), ...)
        return x[from_starts][to_lengths]
    return arrays.view(x, shape, _placement(arrays, starts, steps))


def _along(axis: int, position: int, rank: int) -> Index:
    return tuple(position if other == axis else 0 for other in range(rank))


def concatenated(
    arrays: Arrays, parts: Sequence[Value], axis: int, shape: Shape, type: Type
) -> Value:
    if 0 in shape:
        return np.empty(shape, object)
    small_parts = [part for part in parts if isinstance(part, np.ndarray)]
    if len(small_parts) == len(parts):
        return np.concatenate(small_parts, axis)
    buffer = arrays.code.buffer(type, int(np.prod(shape)))
    strides = [1] * len(shape)
    start = 0
    for part in parts:
        corner = _along(axis, start, len(shape))
        arrays.write(buffer, shape, part, _placement(arrays, corner, strides))
        start += part.shape[axis]
    return arrays.loaded(arrays.code.contents(buffer), shape)


def stacked(arrays: Arrays, parts: Sequence[Value], axis: int, shape: Shape, type: Type) -> Value:
    slab = (*shape[:axis], 1, *shape[axis + 1 :])
    return concatenated(arrays, [arrays.reshape(part, slab) for part in parts], axis, shape, type)


def _slice(context: Context, equation: JaxprEqn, x: Value) -> Value:
    shape, _ = result_form(equation)
    starts = tuple(map(int, equation.params["start_indices"]))
    return window(context.arrays, x, shape, starts, equation.params["strides"])


def _reshape(context: Context, equation: JaxprEqn, x: Value) -> Value:
    if (order := equation.params["dimensions"]) is not None:
        x = context.arrays.transpose(x, order)
    return _squeeze(context, equation, x)


def _squeeze(context: Context, equation: JaxprEqn, x: Value) -> Value:
    return context.arrays.reshape(x, result_form(equation)[0])


def _broadcast(context: Context, equation: JaxprEqn, x: Value) -> Value:
    shape, _ = result_form(equation)
    return context.arrays.broadcast(x, shape, equation.params["broadcast_dimensions"])


def _transpose(context: Context, equation: JaxprEqn, x: Value) -> Value:
    return context.arrays.transpose(x, equation.params["permutation"])


def _reverse(context: Context, equation: JaxprEqn, x: Value) -> Value:
    starts = [0] * len(x.shape)
    strides = [1] * len(x.shape)
    for axis in equation.params["dimensions"]:
        starts[axis] = max(x.shape[axis] - 1, 0)
        strides[axis] = -1
    return window(context.arrays, x, x.shape, tuple(starts), strides)


def _concatenate(context: Context, equation: JaxprEqn, *parts: Value) -> Value:
    return concatenated(context.arrays, parts, equation.params["dimension"], *result_form(equation))


def _stack(context: Context, equation: JaxprEqn, *parts: Value) -> Value:
    return stacked(context.arrays, parts, equation.params["axis"], *result_form(equation))


def _split(context: Context, equation: JaxprEqn, x: Value) -> list[Value]:
    axis = equation.params["axis"]
    parts = []
    start = 0
    for shape, _ in forms(equation.outvars):
        corner = _along(axis, start, len(shape))
        parts.append(window(context.arrays, x, shape, corner))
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
    arrays = context.arrays
    shape, type = result_form(equation)
    padding = equation.params["padding_config"]
    lows = [int(low) for low, _, _ in padding]
    highs = [int(high) for _, high, _ in padding]
    strides = [int(gap) + 1 for _, _, gap in padding]
    # Negative padding cuts, which is done afterwards.
    uncut = tuple(
        length - min(low, 0) - min(high, 0)
        for length, low, high in zip(shape, lows, highs, strict=True)
    )
    starts = tuple(max(low, 0) for low in lows)
    padded = arrays.broadcast(filler, uncut, ())
    if isinstance(padded, np.ndarray) and isinstance(x, np.ndarray):
        padded = padded.copy()
        window(arrays, padded, x.shape, starts, strides)[...] = x  # type: ignore[index]
    else:
        buffer = context.code.buffer(type, int(np.prod(uncut)))
        flat = (buffer.size,)
        arrays.write(buffer, flat, arrays.broadcast(filler, flat, ()))
        arrays.write(buffer, uncut, x, _placement(arrays, starts, strides))
        padded = arrays.loaded(context.code.contents(buffer), uncut)
    if uncut == shape:
        return padded
    cuts = tuple(-min(low, 0) for low in lows)
    return window(arrays, padded, shape, cuts)


def _iota(context: Context, equation: JaxprEqn) -> Value:
    code = context.code
    shape, type = result_form(equation)
    axis = equation.params["dimension"]

    def element(index: Index) -> Node:
        position = index[axis]
        if isinstance(position, int):
            position = code.constant(INT64, position)
        return code.convert(position, type)

    return context.arrays.generate(shape, type, element)


def _empty(context: Context, equation: JaxprEqn) -> Value:
    shape, type = result_form(equation)
    zero = context.arrays.constant(np.zeros(()), type)
    return context.arrays.broadcast(zero, shape, ())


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
