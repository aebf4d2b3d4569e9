"""Sums, extremes, running totals and products of matrices. Terms are always taken in order."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arrays import LOOP_COST, Arrays, Element, Index, Shape, Value, cost_of
from jrto.kernels._native._program import FLOAT64, INT64, Node, Type

from ._context import Context, Rule, forms, result_form
from ._indexing import Canvas

# So few terms are written out even inside a loop, which they can then share with their neighbours.
_FEW_TERMS = 4
# Rounding grows with the length of a sum. XLA adds long ones pairwise; here they are added in double precision.
_LONG_SUM = 64
# A product of matrices is written out up to so many times the size of a small array.
_PRODUCT_ALLOWANCE = 4
# From so many multiplications, and with rows that fill a vector register, a product is formed row by row.
_LARGE_PRODUCT, _WIDE_ROW = 4096, 8


def _neutral(op: str, type: Type) -> Any:
    if op in ("add", "or", "xor", "mul"):
        return int(op == "mul")
    if type.kind == "b":
        return op != "max"
    if type.kind == "f":
        return -math.inf if op == "max" else math.inf
    limits = np.iinfo(type.dtype)
    return {"max": limits.min, "min": limits.max, "and": -1 if type.kind == "i" else limits.max}[op]


def _last(arrays: Arrays, x: Value, *groups: Sequence[int]) -> Value:
    """`x` with these groups of axes moved to the end."""
    moved = [axis for group in groups for axis in group]
    return arrays.transpose(x, [axis for axis in range(len(x.shape)) if axis not in moved] + moved)


def _reduced(
    arrays: Arrays,
    op: str,
    term: Element,
    form: tuple[Shape, Type],
    over: Shape,
    cost: int,
    allowance: int = 1,
) -> Value:
    """Combines `term(index + inner)` over every `inner` in the shape `over`."""
    code, (shape, type), count = arrays.code, form, math.prod(over)
    is_written_out = count <= _FEW_TERMS or count * math.prod(shape) <= allowance * arrays.limit
    total_type = FLOAT64 if op == "add" and type.kind == "f" and count > _LONG_SUM else type
    neutral = code.constant(total_type, _neutral(op, total_type))
    # A sum must start from 0.0, which turns -0.0 into 0.0. Any other neutral element can be left out.
    needs_neutral = op == "add" and type.kind == "f" and count > 1

    def element(index: Index) -> Node:
        def step(inner: Index, totals: list[Node]) -> list[Node]:
            value = code.convert(term(index + inner), total_type)
            is_first = totals[0] is neutral and not needs_neutral
            return [value if is_first else code.binary(op, totals[0], value)]

        return code.convert(arrays.fold(over, step, [neutral], unrolled=is_written_out)[0], type)

    if is_written_out and arrays.is_small(shape):
        return arrays.generate(shape, type, element)
    return arrays.generate(
        shape, type, element, count * (cost + 1) if is_written_out else LOOP_COST
    )


def _reduce(op: str, context: Context, equation: JaxprEqn, x: Value) -> Value:
    arrays, form = context.arrays, result_form(equation)
    x = _last(arrays, x, sorted(equation.params["axes"]))
    return _reduced(
        arrays, op, functools.partial(arrays.read, x), form, x.shape[len(form[0]) :], cost_of(x)
    )


def _as_stack(arrays: Arrays, x: Value, n_batched: int, n_summed: int) -> Value:
    """A factor whose axes are free, batched and summed, as one axis of each: batched, free and summed."""
    end_of_batch = len(x.shape) - n_summed
    axes = range(len(x.shape))
    groups = (
        axes[end_of_batch - n_batched : end_of_batch],
        axes[: end_of_batch - n_batched],
        axes[end_of_batch:],
    )
    return arrays.reshape(
        _last(arrays, x, *groups), tuple(math.prod(x.shape[axis] for axis in g) for g in groups)
    )


def _product_by_rows(arrays: Arrays, left: Value, right: Value, type: Type) -> Value:
    """`left @ right.mT` for stacks of matrices. Adding a term to a whole row at once suits vector instructions."""
    code, (count, n_rows, n_terms), n_columns = arrays.code, left.shape, right.shape[1]
    if n_rows > n_columns:
        return arrays.transpose(_product_by_rows(arrays, right, left, type), (0, 2, 1))
    rows = arrays.loaded(
        arrays.stored(arrays.transpose(right, (0, 2, 1))), (count, n_terms, n_columns)
    )
    shape, total_type = (
        (count, n_rows, n_columns),
        FLOAT64 if type.kind == "f" and n_terms > _LONG_SUM else type,
    )
    zeros = arrays.broadcast(arrays.constant(np.zeros(()), total_type), shape, ())
    canvas = Canvas(arrays, shape, total_type, is_written_out=False, start=zeros)
    at_once = math.gcd(n_terms, _FEW_TERMS)

    def add_terms(index: Index) -> None:
        matrix, row, group, column = index
        total = canvas.get((matrix, row, column))
        for term in (arrays.shifted(group, within, at_once) for within in range(at_once)):
            factors = (
                arrays.read(left, (matrix, row, term)),
                arrays.read(rows, (matrix, term, column)),
            )
            product = code.mul(*(code.convert(factor, type) for factor in factors))
            total = code.add(total, code.convert(product, total_type))
        canvas.set((matrix, row, column), total)

    arrays.each((count, n_rows, n_terms // at_once, n_columns), add_terms, unrolled=False)
    totals = canvas.value()
    return (
        totals
        if total_type is type
        else arrays.map(lambda node: code.convert(node, type), type, shape, totals)
    )


def _dot(context: Context, equation: JaxprEqn, left: Value, right: Value) -> Value:
    """As in XLA, floats are multiplied and added before they are rounded to a narrower result."""
    shape, type = result_form(equation)
    floats = [each for _, each in forms([*equation.outvars, *equation.invars]) if each.kind == "f"]
    widest = max(floats, key=lambda each: each.bits, default=type)
    product = _product(context, equation, (shape, widest), left, right)
    if widest is type:
        return product
    return context.arrays.map(lambda node: context.code.convert(node, type), type, shape, product)


def _product(
    context: Context, equation: JaxprEqn, form: tuple[Shape, Type], left: Value, right: Value
) -> Value:
    code, arrays = context.code, context.arrays
    summed, batched = equation.params["dimension_numbers"]
    left = _last(arrays, arrays.settled(left), batched[0], summed[0])
    right = _last(arrays, arrays.settled(right), batched[1], summed[1])
    n_batched, n_summed, rank = len(batched[0]), len(summed[0]), len(form[0])
    end_of_left = len(left.shape) - n_summed
    n_terms = math.prod(left.shape[end_of_left:])
    widest = max(math.prod(form[0][n_batched:end_of_left]), math.prod(form[0][end_of_left:]))
    if (
        n_terms > _FEW_TERMS
        and widest >= _WIDE_ROW
        and math.prod(form[0]) * n_terms >= _LARGE_PRODUCT
    ):
        left, right = (_as_stack(arrays, x, n_batched, n_summed) for x in (left, right))
        return arrays.reshape(_product_by_rows(arrays, left, right, form[1]), form[0])

    def term(index: Index) -> Node:
        shared = index[:n_batched] + index[rank:]
        a = arrays.read(left, index[n_batched:end_of_left] + shared)
        b = arrays.read(right, index[end_of_left:rank] + shared)
        return code.mul(code.convert(a, form[1]), code.convert(b, form[1]))

    return _reduced(arrays, "add", term, form, left.shape[end_of_left:], 1, _PRODUCT_ALLOWANCE)


def _position_of_extreme(is_maximum: bool, context: Context, equation: JaxprEqn, x: Value) -> Value:
    """The first extreme, or the first NaN."""
    code, arrays, (shape, type) = context.code, context.arrays, result_form(equation)
    x = _last(arrays, arrays.settled(x), equation.params["axes"])
    is_written_out = arrays.is_small(x.shape)

    def element(index: Index) -> Node:
        def step(inner: Index, leader: list[Node]) -> list[Node]:
            (best, position), value = leader, arrays.read(x, index + inner)
            wins = code.less(best, value) if is_maximum else code.less(value, best)
            if value.type.kind == "f":
                is_first_nan = code.binary("and", code.is_nan(value), code.equal(best, best))
                wins = code.binary("or", wins, is_first_nan)
            return [code.select(wins, value, best), code.select(wins, inner[0], position)]

        first = [arrays.read(x, (*index, 0)), code.constant(INT64, 0)]
        return code.convert(
            arrays.fold(x.shape[-1:], step, first, unrolled=is_written_out)[1], type
        )

    return arrays.generate(shape, type, element, 0 if is_written_out else LOOP_COST)


def _accumulate(op: str, context: Context, equation: JaxprEqn, x: Value) -> Value:
    code, arrays, (shape, type) = context.code, context.arrays, result_form(equation)
    axis, length = equation.params["axis"], shape[equation.params["axis"]]
    canvas = Canvas(arrays, shape, type, is_written_out=arrays.is_small(shape))
    total_type = FLOAT64 if op == "add" and type.kind == "f" and length > _LONG_SUM else type

    def along_axis(others: Index) -> None:
        def step(inner: Index, totals: list[Node]) -> list[Node]:
            position = (
                arrays.shifted(inner[0], length - 1, -1) if equation.params["reverse"] else inner[0]
            )
            index = (*others[:axis], position, *others[axis:])
            total = code.binary(op, totals[0], code.convert(arrays.read(x, index), total_type))
            canvas.set(index, code.convert(total, type))
            return [total]

        neutral = code.constant(total_type, _neutral(op, total_type))
        arrays.fold((length,), step, [neutral], unrolled=canvas.is_written_out)

    arrays.each(shape[:axis] + shape[axis + 1 :], along_axis, unrolled=canvas.is_written_out)
    return canvas.value()


_COMBINATIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min"}

RULES: dict[str, Rule] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in _COMBINATIONS.items()},
    **{f"reduce_{op}": functools.partial(_reduce, op) for op in ("and", "or", "xor")},
    **{f"cum{name}": functools.partial(_accumulate, op) for name, op in _COMBINATIONS.items()},
    "argmax": functools.partial(_position_of_extreme, True),
    "argmin": functools.partial(_position_of_extreme, False),
    "dot_general": _dot,
}
