"""Reading and writing at computed indices.

Every index is clamped before it is used, as in XLA. That also keeps an idle lane's garbage inside
the array.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import (
    Arrays,
    Index,
    Position,
    Shape,
    Value,
    is_constant,
    nodes_of,
    scalars,
)
from jrto.kernels._native._program import BOOL, INT64, UINT64, Node, Type, UnsupportedError

from ._context import Context, Rule, Variable, result_form
from ._shapes import window

# Among so few elements, selecting is quicker than storing them and loading one for each lane.
_FEW_CHOICES = 16
_GATHER_COST = 4  # About the operations that find and clamp the index of one element.
_IN_BOTH_WORDS = 2**32 + 1  # The factor that repeats a word in the high half of a random key.
_MODES = lax.GatherScatterMode


class MutableArray:
    """An array that is filled element by element.

    If it is written out as scalars, every index must be constant.
    """

    def __init__(
        self,
        arrays: Arrays,
        shape: Shape,
        type: Type,
        *,
        is_written_out: bool,
        start: Value | None = None,
    ) -> None:
        self._arrays = arrays
        self._shape = shape
        self.is_written_out = is_written_out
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
        memory = code.contents(self._buffer)
        return code.load(memory, self._arrays.address(index, self._shape))

    def set(self, index: Index, node: Node) -> None:
        if self.is_written_out:
            self._nodes[index] = node  # type: ignore[index]
        else:
            address = self._arrays.address(index, self._shape)
            self._arrays.code.store(self._buffer, address, node)

    def value(self) -> Value:
        if self.is_written_out:
            return self._nodes
        memory = self._arrays.code.contents(self._buffer)
        return self._arrays.loaded(memory, self._shape)


def _clamped(code: Arithmetic, start: Node, last: int) -> tuple[Position, Node]:
    """The start within 0 to `last`, and whether it was there already."""
    if start.type is UINT64:
        start = code.binary("min", start, last + 1)
    start = code.convert(start, INT64)
    if last:
        clamped = code.binary("min", code.binary("max", start, 0), last)
    else:
        clamped = code.constant(INT64, 0)
    position = clamped.detail if clamped.op == "constant" else clamped
    return position, code.equal(clamped, start)


def _corner(code: Arithmetic, starts: Sequence[Value], whole: Shape, part: Shape) -> Index:
    room = [outer - inner for outer, inner in zip(whole, part, strict=True)]
    return tuple(
        _clamped(code, nodes_of(start)[0], last)[0]
        for start, last in zip(starts, room, strict=True)
    )


def _picked(arrays: Arrays, x: Value, index: Index) -> Node:
    """`arrays.read`, for an index that may differ from lane to lane."""
    if not isinstance(x, np.ndarray):
        return arrays.read(x, index)
    computed = {
        axis: position
        for axis, position in enumerate(index)
        if isinstance(position, Node) and x.shape[axis] != 1
    }
    choices = math.prod(x.shape[axis] for axis in computed)
    if not 1 < choices <= _FEW_CHOICES:
        return arrays.read(x, index)
    axis = min(computed)
    before, after = index[:axis], index[axis + 1 :]
    result, *others = (_picked(arrays, x, (*before, k, *after)) for k in range(x.shape[axis]))
    for k, other in enumerate(others, 1):
        is_chosen = arrays.code.equal(computed[axis], k)
        result = arrays.code.select(is_chosen, other, result)
    return result


def _dynamic_slice(context: Context, equation: JaxprEqn, x: Value, *starts: Value) -> Value:
    arrays = context.arrays
    shape, type = result_form(equation)
    corner = _corner(context.code, starts, x.shape, shape)
    if not arrays.is_small(x.shape):
        return window(arrays, x, shape, corner)

    def element(index: Index) -> Node:
        return _picked(arrays, x, tuple(map(arrays.shifted, index, corner)))

    return arrays.generate(shape, type, element)


def _dynamic_update_slice(
    context: Context, equation: JaxprEqn, x: Value, update: Value, *starts: Value
) -> Value:
    arrays = context.arrays
    shape, type = result_form(equation)
    corner = _corner(context.code, starts, shape, update.shape)
    is_fixed = all(isinstance(position, int) for position in corner)
    is_written_out = is_fixed and arrays.is_small(shape)
    result = MutableArray(arrays, shape, type, is_written_out=is_written_out, start=x)

    def place(index: Index) -> None:
        target = tuple(map(arrays.shifted, index, corner))
        result.set(target, arrays.read(update, index))

    arrays.each(update.shape, place, unrolled=isinstance(update, np.ndarray))
    return result.value()


class _Axes(NamedTuple):
    """The fields of `lax.GatherDimensionNumbers`. A scatter has the same under other names."""

    offset: Sequence[int]
    collapsed: Sequence[int]
    started: Sequence[int]
    operand_batching: Sequence[int]
    starts_batching: Sequence[int]


class _Windows:
    """Where the elements of a gather's result, or of a scatter's updates, lie in the operand."""

    def __init__(
        self, arrays: Arrays, equation: JaxprEqn, operand: Shape, starts: Value, windows: Shape
    ) -> None:
        self._arrays = arrays
        self._operand = operand
        self._starts = arrays.materialised(starts)
        axes = _Axes(*equation.params["dimension_numbers"])
        self._offset_axes = axes.offset
        self._start_axes = axes.started
        self._batching = list(zip(axes.operand_batching, axes.starts_batching, strict=True))
        dropped = *axes.collapsed, *axes.operand_batching
        self._window_axes = [axis for axis in range(len(operand)) if axis not in dropped]
        lengths = [windows[axis] for axis in axes.offset]
        self._sizes = dict(zip(self._window_axes, lengths, strict=True))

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
            start = arrays.read(self._starts, (*batch, entry))
            found[axis], fits = _clamped(code, start, last)
            is_inside = code.binary("and", is_inside, fits)
        for axis, batch_axis in self._batching:
            found[axis] = batch[batch_axis]
        for axis, offset_axis in zip(self._window_axes, self._offset_axes, strict=True):
            found[axis] = arrays.shifted(index[offset_axis], found[axis])
        return tuple(found), is_inside


def _checked_mode(equation: JaxprEqn) -> lax.GatherScatterMode:
    mode = equation.params["mode"]
    if mode not in (_MODES.CLIP, _MODES.FILL_OR_DROP, _MODES.PROMISE_IN_BOUNDS):
        raise UnsupportedError(f"it indexes in the mode {mode}")
    return mode


def _fill_value(equation: JaxprEqn, type: Type) -> float:
    """What a gather gives outside its operand. A random key has that number in both words."""
    value = np.asarray(equation.params["fill_value"])
    result: Variable = equation.outvars[0]
    if isinstance(result.aval.dtype, np.dtype):
        return value.astype(type.dtype).item()
    return value.astype(np.uint32).item() * _IN_BOTH_WORDS


def _gather(context: Context, equation: JaxprEqn, x: Value, starts: Value) -> Value:
    code, arrays = context.code, context.arrays
    shape, type = result_form(equation)
    x = arrays.materialised(x)
    fills = _checked_mode(equation) == _MODES.FILL_OR_DROP
    windows = _Windows(arrays, equation, x.shape, starts, shape)
    fill_value = _fill_value(equation, type) if fills else None

    def element(index: Index) -> Node:
        source, is_inside = windows.locate(index)
        node = _picked(arrays, x, source)
        return node if fill_value is None else code.select(is_inside, node, fill_value)

    cost = 0 if arrays.is_small(shape) else _GATHER_COST
    return arrays.generate(shape, type, element, cost)


def _scatter(
    op: str | None, context: Context, equation: JaxprEqn, x: Value, starts: Value, updates: Value
) -> Value:
    code, arrays = context.code, context.arrays
    shape, type = result_form(equation)
    if 0 in shape:
        return x
    clips = _checked_mode(equation) == _MODES.CLIP
    combine = equation.params["update_jaxpr"]
    if equation.params["update_consts"]:
        raise UnsupportedError("it scatters through a function with constants")
    windows = _Windows(arrays, equation, shape, starts, updates.shape)
    few_updates = arrays.is_small(updates.shape)
    is_written_out = is_constant(starts) and few_updates and arrays.is_small(shape)
    result = MutableArray(arrays, shape, type, is_written_out=is_written_out, start=x)

    def place(index: Index) -> None:
        target, is_inside = windows.locate(index)
        old = result.get(target)
        new = arrays.read(updates, index)
        if op is not None:
            new = code.binary(op, old, new)
        elif combine is not None:
            (combined,) = context.call(combine, [scalars([old], ()), scalars([new], ())])
            (new,) = nodes_of(combined)
        result.set(target, new if clips else code.select(is_inside, new, old))

    arrays.each(updates.shape, place, unrolled=few_updates)
    return result.value()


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
