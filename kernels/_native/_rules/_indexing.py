"""Reading and writing at computed indices.

Every index is clamped before it is used, as in XLA. That also keeps an idle lane's garbage inside the array.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import Arrays, Index, Position, Shape, Value, nodes_of, scalars
from jrto.kernels._native._program import BOOL, INT64, UINT64, Node, Type, UnsupportedError

from ._context import Context, Rule, result_form
from ._shapes import window

# Among so few elements, selecting is quicker than storing them and loading one for each lane.
_FEW_CHOICES = 16
_MODES = lax.GatherScatterMode


class Canvas:
    """An array that is filled element by element. If it is written out, every index must be constant."""

    def __init__(
        self,
        arrays: Arrays,
        shape: Shape,
        type: Type,
        *,
        is_written_out: bool,
        start: Value | None = None,
    ) -> None:
        self._arrays, self._shape, self.is_written_out = arrays, shape, is_written_out
        if is_written_out:
            self._nodes = np.empty(shape, object) if start is None else np.array(start)
            return
        self._buffer = arrays.code.buffer(type, math.prod(shape))
        if start is not None:
            arrays.write(self._buffer, shape, start)

    def get(self, index: Index) -> Node:
        if self.is_written_out:
            return self._arrays.read(self._nodes, index)
        code = self._arrays.code
        return code.load(code.contents(self._buffer), self._arrays.address(index, self._shape))

    def set(self, index: Index, node: Node) -> None:
        if self.is_written_out:
            self._nodes[index] = node  # type: ignore[index]
        else:
            self._arrays.code.store(self._buffer, self._arrays.address(index, self._shape), node)

    def value(self) -> Value:
        if self.is_written_out:
            return self._nodes
        return self._arrays.loaded(self._arrays.code.contents(self._buffer), self._shape)


def _clamped(code: Arithmetic, start: Node, last: int) -> tuple[Position, Node]:
    """The start within 0 to `last`, and whether it was there already."""
    if start.type is UINT64:
        start = code.binary("min", start, last + 1)
    start = code.convert(start, INT64)
    clamped = (
        code.binary("min", code.binary("max", start, 0), last) if last else code.constant(INT64, 0)
    )
    return clamped.detail if clamped.op == "constant" else clamped, code.equal(clamped, start)


def _corner(code: Arithmetic, starts: Sequence[Value], whole: Shape, part: Shape) -> Index:
    room = [outer - inner for outer, inner in zip(whole, part, strict=True)]
    return tuple(
        _clamped(code, nodes_of(start)[0], last)[0]
        for start, last in zip(starts, room, strict=True)
    )


def _picked(arrays: Arrays, x: Value, index: Index) -> Node:
    """`arrays.read`, for an index that may differ from lane to lane."""
    choices = math.prod(
        length
        for length, position in zip(x.shape, index, strict=True)
        if isinstance(position, Node)
    )
    if not isinstance(x, np.ndarray) or not 1 < choices <= _FEW_CHOICES:
        return arrays.read(x, index)
    axis, position = next(
        (axis, p) for axis, p in enumerate(index) if isinstance(p, Node) and x.shape[axis] > 1
    )
    result, *others = (
        _picked(arrays, x, (*index[:axis], k, *index[axis + 1 :])) for k in range(x.shape[axis])
    )
    for k, other in enumerate(others, 1):
        result = arrays.code.select(arrays.code.equal(position, k), other, result)
    return result


def _dynamic_slice(context: Context, equation: JaxprEqn, x: Value, *starts: Value) -> Value:
    arrays, (shape, type) = context.arrays, result_form(equation)
    corner = _corner(context.code, starts, x.shape, shape)
    if not arrays.is_small(x.shape):
        return window(arrays, x, shape, corner)
    return arrays.generate(
        shape, type, lambda index: _picked(arrays, x, tuple(map(arrays.shifted, index, corner)))
    )


def _dynamic_update_slice(
    context: Context, equation: JaxprEqn, x: Value, update: Value, *starts: Value
) -> Value:
    arrays, (shape, type) = context.arrays, result_form(equation)
    corner = _corner(context.code, starts, shape, update.shape)
    is_fixed = all(isinstance(position, int) for position in corner)
    canvas = Canvas(
        arrays, shape, type, is_written_out=is_fixed and arrays.is_small(shape), start=x
    )

    def place(index: Index) -> None:
        canvas.set(tuple(map(arrays.shifted, index, corner)), arrays.read(update, index))

    arrays.each(update.shape, place, unrolled=isinstance(update, np.ndarray))
    return canvas.value()


class _Windows:
    """Where the elements of a gather's result, or of a scatter's updates, lie in the operand.

    The terms are those of `lax.GatherDimensionNumbers`.
    """

    def __init__(
        self, arrays: Arrays, numbers: Sequence[Any], operand: Shape, starts: Value, windows: Shape
    ) -> None:
        self._arrays, self._operand, self._starts = arrays, operand, arrays.settled(starts)
        self._offset_axes, collapsed, self._start_axes, operand_batching, starts_batching = numbers
        self._batching = list(zip(operand_batching, starts_batching, strict=True))
        self._window_axes = [
            axis for axis in range(len(operand)) if axis not in (*collapsed, *operand_batching)
        ]
        self._sizes = dict(
            zip(self._window_axes, (windows[axis] for axis in self._offset_axes), strict=True)
        )

    def locate(self, index: Index) -> tuple[Index, Node]:
        """The clamped index into the operand, and whether its whole window lay inside."""
        arrays, code = self._arrays, self._arrays.code
        batch = tuple(
            position for axis, position in enumerate(index) if axis not in self._offset_axes
        )
        found: list[Position] = [0] * len(self._operand)
        is_inside = code.constant(BOOL, True)
        for entry, axis in enumerate(self._start_axes):
            last = self._operand[axis] - self._sizes.get(axis, 1)
            found[axis], fits = _clamped(code, arrays.read(self._starts, (*batch, entry)), last)
            is_inside = code.binary("and", is_inside, fits)
        for axis, batch_axis in self._batching:
            found[axis] = batch[batch_axis]
        for axis, offset_axis in zip(self._window_axes, self._offset_axes, strict=True):
            found[axis] = arrays.shifted(index[offset_axis], found[axis])
        return tuple(found), is_inside


def _checked_mode(equation: JaxprEqn) -> Any:
    mode = equation.params["mode"]
    if mode not in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        raise UnsupportedError(f"it indexes in the mode {mode}")
    return mode


def _filler(equation: Any, type: Type) -> Any:
    """What a gather gives outside its operand. A random key has that number in both of its words."""
    value = np.asarray(equation.params["fill_value"])
    if isinstance(equation.outvars[0].aval.dtype, np.dtype):
        return value.astype(type.dtype).item()
    return value.astype(np.uint32).item() * (2**32 + 1)


def _gather(context: Context, equation: JaxprEqn, x: Value, starts: Value) -> Value:
    code, arrays, (shape, type) = context.code, context.arrays, result_form(equation)
    x, fills = arrays.settled(x), _checked_mode(equation) == _MODES.FILL_OR_DROP
    windows = _Windows(arrays, equation.params["dimension_numbers"], x.shape, starts, shape)
    filler = _filler(equation, type) if fills else None

    def element(index: Index) -> Node:
        source, is_inside = windows.locate(index)
        node = _picked(arrays, x, source)
        return code.select(is_inside, node, filler) if fills else node

    return arrays.generate(shape, type, element, cost=0 if arrays.is_small(shape) else 4)


def _scatter(
    op: str | None, context: Context, equation: JaxprEqn, x: Value, starts: Value, updates: Value
) -> Value:
    code, arrays, (shape, type) = context.code, context.arrays, result_form(equation)
    if 0 in shape:
        return x
    clips, applied = _checked_mode(equation) == _MODES.CLIP, equation.params["update_jaxpr"]
    if equation.params["update_consts"]:
        raise UnsupportedError("it scatters through a function with constants")
    windows = _Windows(arrays, equation.params["dimension_numbers"], shape, starts, updates.shape)
    is_fixed = isinstance(starts, np.ndarray) and all(
        node.op == "constant" for node in nodes_of(starts)
    )
    few_updates = arrays.is_small(updates.shape)
    canvas = Canvas(
        arrays,
        shape,
        type,
        is_written_out=is_fixed and few_updates and arrays.is_small(shape),
        start=x,
    )

    def place(index: Index) -> None:
        target, is_inside = windows.locate(index)
        old, new = canvas.get(target), arrays.read(updates, index)
        if op is not None:
            new = code.binary(op, old, new)
        elif applied is not None:
            new = nodes_of(context.call(applied, [scalars([old], ()), scalars([new], ())])[0])[0]
        canvas.set(target, new if clips else code.select(is_inside, new, old))

    arrays.each(updates.shape, place, unrolled=few_updates)
    return canvas.value()


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "scatter": functools.partial(_scatter, None),
    **{
        f"scatter-{op}": functools.partial(_scatter, op)
        for op in ("add", "sub", "mul", "min", "max")
    },
}
