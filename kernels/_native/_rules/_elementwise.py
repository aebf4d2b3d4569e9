"""Primitives that act on each element by itself, with XLA's results in every edge case."""

import functools
import math
from collections.abc import Callable

import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import Index, Value, is_constant, nodes_of
from jrto.kernels._native._program import (
    BOOL,
    FLOAT64,
    INT64,
    Node,
    UnsupportedError,
    signed,
    unsigned,
)

from . import _elementary
from ._context import Context, Rule, result_form
from ._elementary import library

Scalar = Callable[..., Node]  # Maps the builder and one element of each operand to a node.

# The primitives that the C library has under the same name.
_LIBRARY = (
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("exp2", "expm1", "log2", "log1p", "cbrt", "erf", "erfc", "lgamma"),
)
_REPACKING_COST = 4  # About the operations for one element of a `bitcast` between two widths.


def _in_double(formula: Scalar) -> Scalar:
    def scalar(code: Arithmetic, x: Node) -> Node:
        result = code.formula(formula, code.convert(x, FLOAT64))
        return code.convert(result, x.type)

    return scalar


_exp = _in_double(_elementary.exp)


def _safe_divisor(code: Arithmetic, a: Node, b: Node) -> Node:
    """1 in place of a divisor on which the processor would trap.

    It is no `select`, which a branch on the same condition would remove although its idle lanes
    still divide.
    """
    traps = code.equal(b, 0)
    if a.type.kind == "i":
        is_least = code.equal(a, int(np.iinfo(a.type.dtype).min))
        overflows = code.binary("and", is_least, code.equal(b, -1))
        traps = code.binary("or", traps, overflows)
    one_if_traps = code.convert(traps, b.type)
    correction = code.mul(one_if_traps, code.sub(1, b))
    return code.add(b, correction)


def _divide(code: Arithmetic, a: Node, b: Node) -> Node:
    if a.type.kind == "f":
        return code.div(a, b)
    all_ones = code.unary("not", code.constant(a.type, 0))
    by_zero = code.equal(b, 0)
    quotient = code.div(a, _safe_divisor(code, a, b))
    return code.select(by_zero, all_ones, quotient)


def _remainder(code: Arithmetic, a: Node, b: Node) -> Node:
    if a.type.kind == "f":
        return library(code, "fmod", a, b)
    by_zero = code.equal(b, 0)
    remainder = code.binary("rem", a, _safe_divisor(code, a, b))
    return code.select(by_zero, a, remainder)


def _logical_shift(op: str, code: Arithmetic, x: Node, by: Node) -> Node:
    distance = code.bits(by)
    in_range = code.less(distance, x.type.bits)
    bits = code.bits(x)
    safe_distance = code.binary("and", distance, x.type.bits - 1)
    shifted = code.binary(op, bits, safe_distance)
    return code.bitcast(code.select(in_range, shifted, 0), x.type)


def _arithmetic_shift(code: Arithmetic, x: Node, by: Node) -> Node:
    by = code.binary("min", code.bits(by), x.type.bits - 1)
    type = signed(x.type)
    shifted = code.binary("shift_right", code.bitcast(x, type), code.bitcast(by, type))
    return code.bitcast(shifted, x.type)


def _sign(code: Arithmetic, x: Node) -> Node:
    rest = x if x.type.kind == "u" else code.select(code.less(x, 0), -1, x)
    if x.type.kind == "f":
        # A subnormal number counts as zero.
        rest = code.select(code.equal(x, 0), code.mul(x, 0), rest)
    return code.select(code.less(0, x), 1, rest)


def _power(code: Arithmetic, x: Node, y: Node) -> Node:
    if x.type.kind != "f":
        raise UnsupportedError("it raises an integer to a variable power")
    return library(code, "pow", x, y)


def _in_total_order(op: str, code: Arithmetic, a: Node, b: Node) -> Node:
    """Compares as sorting does, with -0.0 below 0.0 and NaN at the ends."""

    def rank(x: Node) -> Node:
        if x.type.kind != "f":
            return x
        bits = code.bitcast(x, signed(x.type))
        is_negative = code.less(bits, 0)
        all_but_sign = 2 ** (x.type.bits - 1) - 1
        return code.select(is_negative, code.binary("xor", bits, all_but_sign), bits)

    return code.binary(op, rank(a), rank(b))


def _next_after(code: Arithmetic, x: Node, toward: Node) -> Node:
    name = "nextafter" if x.type is FLOAT64 else "nextafterf"
    return code.pure("library", x.type, (x, toward), name)


def _select(code: Arithmetic, which: Node, *cases: Node) -> Node:
    if which.type is BOOL:
        return code.select(which, cases[-1], cases[0])
    result = cases[0]
    for position, case in enumerate(cases[1:], 1):
        result = code.select(code.binary("le", position, which), case, result)
    return result


def _add_tangents(code: Arithmetic, a: Node, b: Node) -> Node:
    """Reverse mode sums many arrays padded with zeros, whose signs mean nothing."""
    if a.op == "constant" and a.detail == 0:
        return b
    return a if b.op == "constant" and b.detail == 0 else code.add(a, b)


def _binary(op: str) -> Scalar:
    return lambda code, a, b: code.binary(op, a, b)


def _unary(op: str) -> Scalar:
    return lambda code, x: code.unary(op, x)


def _from_library(name: str) -> Scalar:
    return lambda code, *arguments: library(code, name, *arguments)


_SCALARS: dict[str, Scalar] = {
    **{op: _binary(op) for op in ("sub", "max", "min", "and", "or", "xor", "lt", "le", "eq", "ne")},
    **{op: _unary(op) for op in ("neg", "abs", "not", "sqrt", "floor", "ceil")},
    **{name: _from_library(name) for name in _LIBRARY},
    **{f"{op}_to": functools.partial(_in_total_order, op) for op in ("lt", "le", "eq")},
    "gt": lambda code, a, b: code.binary("lt", b, a),
    "ge": lambda code, a, b: code.binary("le", b, a),
    "add_any": _add_tangents,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "sign": _sign,
    "nextafter": _next_after,
    "select_n": _select,
    "clamp": lambda code, low, x, high: code.binary("min", code.binary("max", x, low), high),
    "square": lambda code, x: code.mul(x, x),
    "one_minus_square": lambda code, x: code.mul(code.add(1, x), code.sub(1, x)),
    "fmuladd": lambda code, a, b, c: code.add(code.mul(a, b), c),
    "rsqrt": lambda code, x: code.div(1, code.unary("sqrt", x)),
    "is_finite": lambda code, x: code.less(code.unary("abs", x), math.inf),
    "exp": _exp,
    "log": _in_double(_elementary.log),
    "erf_inv": _in_double(_elementary.erf_inv),
    "logistic": lambda code, x: code.div(1, code.add(_exp(code, code.unary("neg", x)), 1)),
    "shift_left": functools.partial(_logical_shift, "shift_left"),
    "shift_right_logical": functools.partial(_logical_shift, "shift_right"),
    "shift_right_arithmetic": _arithmetic_shift,
}


def _mapped(scalar: Scalar, context: Context, equation: JaxprEqn, *operands: Value) -> Value:
    shape, type = result_form(equation)
    return context.arrays.map(functools.partial(scalar, context.code), type, shape, *operands)


def _add(context: Context, equation: JaxprEqn, a: Value, b: Value) -> Value:
    # XLA drops the addition of an array of zeros, although that leaves -0.0 as it is.
    for x, other in ((a, b), (b, a)):
        is_zero = is_constant(other) and all(node.detail == 0 for node in nodes_of(other))
        if is_zero and x.shape == result_form(equation)[0] and not is_constant(x):
            return x
    return _mapped(Arithmetic.add, context, equation, a, b)


def _multiply(context: Context, equation: JaxprEqn, *operands: Value) -> Value:
    if equation.params.get("out_dtype") is not None:
        operands = tuple(_convert(context, equation, x) for x in operands)
    return _mapped(Arithmetic.mul, context, equation, *operands)


def _convert(context: Context, equation: JaxprEqn, x: Value) -> Value:
    type = result_form(equation)[1]
    return context.arrays.converted(x, type)


def _integer_power(context: Context, equation: JaxprEqn, x: Value) -> Value:
    exponent = equation.params["y"]

    def power(code: Arithmetic, base: Node) -> Node:
        result = code.constant(base.type, 1)
        for bit in reversed(f"{abs(exponent):b}"):
            result = code.mul(result, base) if bit == "1" else result
            base = code.mul(base, base)
        return result if exponent >= 0 else _divide(code, code.constant(base.type, 1), result)

    return _mapped(power, context, equation, x)


def _round(context: Context, equation: JaxprEqn, x: Value) -> Value:
    to_even = equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return _mapped(_unary("rint") if to_even else _from_library("round"), context, equation, x)


def _reduce_precision(context: Context, equation: JaxprEqn, x: Value) -> Value:
    """`jax.checkpoint` uses it as a marker that changes nothing."""
    limits = np.finfo(result_form(equation)[1].dtype)
    narrows_exponent = equation.params["exponent_bits"] < limits.nexp
    narrows_mantissa = equation.params["mantissa_bits"] < limits.nmant
    if narrows_exponent or narrows_mantissa:
        raise UnsupportedError("it reduces the precision of a number")
    return x


def bitcast(context: Context, equation: JaxprEqn, x: Value) -> Value:
    """Between types of different widths, the narrow one has a last axis, low bits first."""
    code, arrays = context.code, context.arrays
    shape, type = result_form(equation)
    if len(shape) == len(x.shape):
        return arrays.map(lambda node: code.bitcast(node, type), type, shape, x)
    x = arrays.materialised(x)

    def part(index: Index) -> Node:
        whole = code.bits(arrays.read(x, index[:-1]))
        position = index[-1] if isinstance(index[-1], Node) else code.constant(INT64, index[-1])
        shift = code.mul(code.convert(position, whole.type), type.bits)
        shifted = code.binary("shift_right", whole, shift)
        return code.bitcast(code.convert(shifted, unsigned(type)), type)

    def joined(index: Index) -> Node:
        result = code.constant(unsigned(type), 0)
        for position in range(x.shape[-1]):
            piece = code.bits(arrays.read(x, (*index, position)))
            widened = code.convert(piece, result.type)
            shifted = code.binary("shift_left", widened, position * piece.type.bits)
            result = code.binary("or", result, shifted)
        return code.bitcast(result, type)

    element = part if len(shape) > len(x.shape) else joined
    return arrays.generate(shape, type, element, _REPACKING_COST)


RULES: dict[str, Rule] = {
    **{name: functools.partial(_mapped, scalar) for name, scalar in _SCALARS.items()},
    "add": _add,
    "mul": _multiply,
    "convert_element_type": _convert,
    "bitcast_convert_type": bitcast,
    "integer_pow": _integer_power,
    "round": _round,
    "reduce_precision": _reduce_precision,
}
