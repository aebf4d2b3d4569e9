"""Sums, extremes, running totals and products of matrices. Terms are always taken in order."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arrays import LOOP_COST, Arrays, Element, Index, Shape, Value, cost_of
from jrto.kernels._native._program import FLOAT64, INT64, Node, Type

from ._context import Context, Form, Rule, forms, result_form
from ._indexing import MutableArray

# So few terms are written out even inside a loop, which they can then share with their neighbours.
_FEW_TERMS = 4
# Rounding grows with the length of a sum. XLA adds long ones pairwise; here they are added in
# double precision.
_LONG_SUM = 64
# A product of matrices is written out up to so many times the size of a small array.
_PRODUCT_ALLOWANCE = 4
# From so many multiplications, and with rows that fill a vector register, a product is formed row
# by row.
_LARGE_PRODUCT, _WIDE_ROW = 4096, 8


def _neutral(op: str, type: Type) -> float:
    if op in ("add", "or", "xor", "mul"):
        return int(op == "mul")
    if type.kind == "b":
        return op != "max"
    if type.kind == "f":
        return -math.inf if op == "max" else math.inf
    limits = np.iinfo(type.dtype)
    all_ones = -1 if type.kind == "i" else limits.max
    return {"max": limits.min, "min": limits.max, "and": all_ones}[op]


def _total_type(op: str, type: Type, n_terms: int) -> Type:
    """The type in which so many terms are combined."""
    is_long_sum = op == "add" and type.kind == "f" and n_terms > _LONG_SUM
    return FLOAT64 if is_long_sum else type


def _moved_last(arrays: Arrays, x: Value, *groups: Sequence[int]) -> Value:
    """`x` with these groups of axes moved to the end."""
    moved = [axis for group in groups for axis in group]
    others = [axis for axis in range(len(x.shape)) if axis not in moved]
    return arrays.transpose(x, others + moved)


def _reduced(
    arrays: Arrays,
    op: str,
    term: Element,
    form: Form,
    *,
    over: Shape,
    term_cost: int,
    allowance: int = 1,
) -> Value:
    """Combines `term(index + inner)` over every `inner` in the shape `over`."""
    code = arrays.code
    shape, type = form
    count = math.prod(over)
    n_operations = count * math.prod(shape)
    is_written_out = count <= _FEW_TERMS or n_operations <= allowance * arrays.limit
    total_type = _total_type(op, type, count)
    neutral = code.constant(total_type, _neutral(op, total_type))
    # A sum must start from 0.0, which turns -0.0 into 0.0. Any other neutral element can be left
    # out.
    needs_neutral = op == "add" and type.kind == "f" and count > 1

    def element(index: Index) -> Node:
        def step(inner: Index, totals: list[Node]) -> list[Node]:
            (total,) = totals
            value = code.convert(term(index + inner), total_type)
            is_first = total is neutral and not needs_neutral
            return [value if is_first else code.binary(op, total, value)]

        (total,) = arrays.fold(over, step, [neutral], unrolled=is_written_out)
        return code.convert(total, type)

    if is_written_out and arrays.is_small(shape):
        return arrays.generate(shape, type, element)
    cost = count * (term_cost + 1) if is_written_out else LOOP_COST
    return arrays.generate(shape, type, element, cost)


def _reduce(op: str, context: Context, equation: JaxprEqn, x: Value) -> Value:
    arrays = context.arrays
    shape, type = result_form(equation)
    x = _moved_last(arrays, x, sorted(equation.params["axes"]))
    term = functools.partial(arrays.read, x)
    over = x.shape[len(shape) :]
    return _reduced(arrays, op, term, (shape, type), over=over, term_cost=cost_of(x))


def _as_stack(arrays: Arrays, x: Value, n_batched: int, n_summed: int) -> Value:
    """A factor with one batched axis, one free and one summed.

    The axes of `x` come in the order free, batched and summed.
    """
    axes = range(len(x.shape))
    end_of_batch = len(axes) - n_summed
    end_of_free = end_of_batch - n_batched
    groups = axes[end_of_free:end_of_batch], axes[:end_of_free], axes[end_of_batch:]
    shape = tuple(math.prod(x.shape[axis] for axis in group) for group in groups)
    return arrays.reshape(_moved_last(arrays, x, *groups), shape)


def _each_transposed(arrays: Arrays, stack: Value) -> Value:
    return arrays.transpose(stack, (0, 2, 1))


def _product_by_rows(arrays: Arrays, left: Value, right: Value, type: Type) -> Value:
    """`left @ right.mT` for stacks of matrices.

    Adding a term to a whole row at once suits vector instructions.
    """
    code = arrays.code
    count, n_rows, n_terms = left.shape
    n_columns = right.shape[1]
    if n_rows > n_columns:
        return _each_transposed(arrays, _product_by_rows(arrays, right, left, type))
    by_rows = arrays.stored(_each_transposed(arrays, right))
    rows = arrays.loaded(by_rows, (count, n_terms, n_columns))
    shape = count, n_rows, n_columns
    total_type = _total_type("add", type, n_terms)
    zeros = arrays.broadcast(arrays.constant(np.zeros(()), total_type), shape, ())
    totals = MutableArray(arrays, shape, total_type, is_written_out=False, start=zeros)
    at_once = math.gcd(n_terms, _FEW_TERMS)

    def add_terms(index: Index) -> None:
        matrix, row, group, column = index
        total = totals.get((matrix, row, column))
        for within in range(at_once):
            term = arrays.shifted(group, within, at_once)
            a = arrays.read(left, (matrix, row, term))
            b = arrays.read(rows, (matrix, term, column))
            product = code.mul(code.convert(a, type), code.convert(b, type))
            total = code.add(total, code.convert(product, total_type))
        totals.set((matrix, row, column), total)

    arrays.each((count, n_rows, n_terms // at_once, n_columns), add_terms, unrolled=False)
    result = totals.value()
    return result if total_type is type else arrays.converted(result, type)


def _dot(context: Context, equation: JaxprEqn, left: Value, right: Value) -> Value:
    """As in XLA, floats are multiplied and added before they are rounded to a narrower result."""
    shape, type = result_form(equation)
    all_forms = forms([*equation.outvars, *equation.invars])
    floats = [each for _, each in all_forms if each.kind == "f"]
    widest = max(floats, key=lambda each: each.bits, default=type)
    product = _product(context, equation, (shape, widest), left, right)
    return product if widest is type else context.arrays.converted(product, type)


def _product(context: Context, equation: JaxprEqn, form: Form, left: Value, right: Value) -> Value:
    """The result's axes are the batched ones, the free ones of `left`, and those of `right`."""
    code, arrays = context.code, context.arrays
    shape, type = form
    summed, batched = equation.params["dimension_numbers"]
    left = _moved_last(arrays, arrays.materialised(left), batched[0], summed[0])
    right = _moved_last(arrays, arrays.materialised(right), batched[1], summed[1])
    n_batched, n_summed = len(batched[0]), len(summed[0])
    rank = len(shape)
    end_of_left = len(left.shape) - n_summed
    over = left.shape[end_of_left:]

    n_terms = math.prod(over)
    n_rows = math.prod(shape[n_batched:end_of_left])
    n_columns = math.prod(shape[end_of_left:])
    is_large = math.prod(shape) * n_terms >= _LARGE_PRODUCT
    if is_large and n_terms > _FEW_TERMS and max(n_rows, n_columns) >= _WIDE_ROW:
        left = _as_stack(arrays, left, n_batched, n_summed)
        right = _as_stack(arrays, right, n_batched, n_summed)
        return arrays.reshape(_product_by_rows(arrays, left, right, type), shape)

    def term(index: Index) -> Node:
        shared = index[:n_batched] + index[rank:]
        a = arrays.read(left, index[n_batched:end_of_left] + shared)
        b = arrays.read(right, index[end_of_left:rank] + shared)
        return code.mul(code.convert(a, type), code.convert(b, type))

    return _reduced(arrays, "add", term, form, over=over, term_cost=1, allowance=_PRODUCT_ALLOWANCE)


def _position_of_extreme(is_maximum: bool, context: Context, equation: JaxprEqn, x: Value) -> Value:
    """The first extreme, or the first NaN."""
    code, arrays = context.code, context.arrays
    shape, type = result_form(equation)
    x = _moved_last(arrays, arrays.materialised(x), equation.params["axes"])
    is_written_out = arrays.is_small(x.shape)

    def element(index: Index) -> Node:
        def step(inner: Index, so_far: list[Node]) -> list[Node]:
            best, position = so_far
            value = arrays.read(x, index + inner)
            is_better = code.less(best, value) if is_maximum else code.less(value, best)
            if value.type.kind == "f":
                is_first_nan = code.binary("and", code.is_nan(value), code.equal(best, best))
                is_better = code.binary("or", is_better, is_first_nan)
            best = code.select(is_better, value, best)
            position = code.select(is_better, inner[0], position)
            return [best, position]

        first = [arrays.read(x, (*index, 0)), code.constant(INT64, 0)]
        _, position = arrays.fold(x.shape[-1:], step, first, unrolled=is_written_out)
        return code.convert(position, type)

    return arrays.generate(shape, type, element, 0 if is_written_out else LOOP_COST)


def _accumulate(op: str, context: Context, equation: JaxprEqn, x: Value) -> Value:
    code, arrays = context.code, context.arrays
    shape, type = result_form(equation)
    axis = equation.params["axis"]
    is_reversed = equation.params["reverse"]
    length = shape[axis]
    is_written_out = arrays.is_small(shape)
    result = MutableArray(arrays, shape, type, is_written_out=is_written_out)
    total_type = _total_type(op, type, length)

    def along_axis(others: Index) -> None:
        def step(inner: Index, totals: list[Node]) -> list[Node]:
            (position,) = inner
            if is_reversed:
                position = arrays.shifted(position, length - 1, stride=-1)
            index = (*others[:axis], position, *others[axis:])
            value = code.convert(arrays.read(x, index), total_type)
            total = code.binary(op, totals[0], value)
            result.set(index, code.convert(total, type))
            return [total]

        neutral = code.constant(total_type, _neutral(op, total_type))
        arrays.fold((length,), step, [neutral], unrolled=is_written_out)

    other_axes = shape[:axis] + shape[axis + 1 :]
    arrays.each(other_axes, along_axis, unrolled=is_written_out)
    return result.value()


_COMBINATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _COMBINATIONS.items()},
    **{f"reduce_{op}": functools.partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": functools.partial(_accumulate, op) for name, op in _COMBINATIONS.items()},
    "argmax": functools.partial(_position_of_extreme, True),
    "argmin": functools.partial(_position_of_extreme, False),
    "dot_general": _dot,
}
