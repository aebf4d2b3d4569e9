"""The scalar operations.

Constants are folded, and only identities that hold for every number are used. So `0 * x` stays,
since `x` may be infinite, and `x + 0.0` stays, since `x` may be -0.0.
"""

import math
import operator
from collections.abc import Callable

import numpy as np

from ._builder import Builder
from ._program import BOOL, Node, Type, unsigned

Operand = Node | float  # A plain number takes the type of the other operand.


# A power of two between these has a reciprocal that is a normal number even in float32.
_LEAST_INVERTED, _MOST_INVERTED = 1e-30, 1e30
# The places of the two choices among the `args` of a `select`.
_IF_TRUE, _IF_FALSE = 1, 2


def _quotient(a: np.number, b: np.number) -> np.number:
    if isinstance(a, np.floating):
        return a / b
    return (a - np.fmod(a, b)) // b  # Toward zero.


def _maximum(a: np.number, b: np.number) -> np.number:
    if a == b:  # They may still be 0.0 and -0.0.
        return b if np.signbit(a) else a
    return np.maximum(a, b)


def _minimum(a: np.number, b: np.number) -> np.number:
    if a == b:
        return a if np.signbit(a) else b
    return np.minimum(a, b)


# What each operation gives for constants, on NumPy's scalars.
_FOLDS: dict[str, Callable[..., np.generic]] = {
    **{
        name: getattr(operator, name)
        for name in ("add", "sub", "mul", "neg", "abs", "xor", "lt", "le", "eq", "ne")
    },
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "shift_left": operator.lshift,
    "shift_right": operator.rshift,
    "div": _quotient,
    "rem": np.fmod,
    "max": _maximum,
    "min": _minimum,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "ceil": np.ceil,
    "rint": np.rint,
}
_COMMUTATIVE = frozenset(("add", "mul", "and", "or", "xor", "max", "min", "eq", "ne"))
_COMPARISONS = frozenset(("lt", "le", "eq", "ne"))
_IDEMPOTENT = frozenset(("and", "or", "max", "min"))
_FOR_BOOLEANS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


def _has_no_sign(x: Node) -> bool:
    """Whether a float's sign bit is clear, even if it is NaN."""
    if x.op == "constant":
        return math.copysign(1, x.detail) > 0
    return x.op in ("abs", "max_unsigned")


def _has_exact_reciprocal(value: float) -> bool:
    mantissa, _ = math.frexp(value)
    is_power_of_two = abs(mantissa) == 0.5
    return is_power_of_two and _LEAST_INVERTED < abs(value) < _MOST_INVERTED


def _saturated(value: float, type: Type) -> int:
    if math.isnan(value):
        return 0
    limits = np.iinfo(type.dtype)
    return int(min(max(value, limits.min), limits.max))


class Arithmetic(Builder):
    """Integer division and shifts are those of the processor: `_rules` guards their edge cases."""

    def _folded(self, op: str, type: Type, *args: Node) -> Node:
        numbers = [arg.type.dtype.type(arg.detail) for arg in args]
        return self.constant(type, _FOLDS[op](*numbers).item())

    def unary(self, op: str, x: Node) -> Node:
        if x.op == "constant":
            return self._folded(op, x.type, x)
        if op == x.op and op in ("neg", "not"):
            return x.args[0]
        if op == "abs" and x.type.kind == "f":
            if _has_no_sign(x):
                return x
            if x.op == "neg":
                x = x.args[0]
        return self.pure(op, x.type, (x,))

    def binary(self, op: str, a: Operand, b: Operand) -> Node:
        if type(b) is not Node:
            assert type(a) is Node
            b = self.constant(a.type, b)
        elif type(a) is not Node:
            a = self.constant(b.type, a)
        operands = a.type
        if operands is BOOL:
            op = _FOR_BOOLEANS.get(op, op)
        result = BOOL if op in _COMPARISONS else operands
        if a.op == "constant":
            if b.op == "constant":
                return self._folded(op, result, a, b)
            if op in _COMMUTATIVE:
                a, b = b, a
        if b.op == "constant":
            if simpler := self._with_constant(op, a, b):
                return simpler
        elif a is b and op in _IDEMPOTENT:
            return a
        elif op in _COMMUTATIVE and a.number > b.number:
            a, b = b, a
        if op == "max" and operands.kind == "f" and _has_no_sign(a) and _has_no_sign(b):
            # Such floats sort like their bits, with NaN on top, which takes one instruction.
            op = "max_unsigned"
        return self.pure(op, result, (a, b))

    def _with_constant(self, op: str, x: Node, constant: Node) -> Node | None:
        """Something simpler that equals `op(x, constant)`, if there is any."""
        value = constant.detail
        is_float = x.type.kind == "f"
        if x.type is BOOL and op in ("and", "or"):
            return x if value == (op == "and") else constant
        if op in ("mul", "div") and value == 1:
            return x
        if op == "mul" and value == -1:
            return self.unary("neg", x)
        if op in ("add", "sub") and value == 0:
            adds_negative_zero = _has_no_sign(constant) == (op == "sub")
            keeps_sign = adds_negative_zero or _has_no_sign(x)
            return x if keeps_sign or not is_float else None
        if op == "mul" and value == 0 and not is_float:
            return constant
        if op == "max" and is_float and value <= 0 and _has_no_sign(x):
            return x
        if op == "div" and is_float and _has_exact_reciprocal(value):
            return self.mul(x, 1 / value)
        if op in ("eq", "ne") and x.op == "convert" and x.args[0].type is BOOL and value in (0, 1):
            flag = x.args[0]
            return flag if bool(value) == (op == "eq") else self.unary("not", flag)
        return None

    def select(self, condition: Node, if_true: Operand, if_false: Operand) -> Node:
        if type(if_false) is not Node:
            assert type(if_true) is Node
            if_false = self.constant(if_true.type, if_false)
        elif type(if_true) is not Node:
            if_true = self.constant(if_false.type, if_true)
        if condition.op == "not":
            condition, if_true, if_false = condition.args[0], if_false, if_true
        known = condition.detail if condition.op == "constant" else self.assumed.get(condition)
        if known is not None:
            return if_true if known else if_false
        if if_true.op == "select" and if_true.args[0] is condition:
            if_true = if_true.args[_IF_TRUE]
        if if_false.op == "select" and if_false.args[0] is condition:
            if_false = if_false.args[_IF_FALSE]
        if if_true is if_false:
            return if_true
        if_true = self._unguarded(if_true, condition, _IF_TRUE)
        if_false = self._unguarded(if_false, condition, _IF_FALSE)
        return self.pure("select", if_true.type, (condition, if_true, if_false))

    def _unguarded(self, x: Node, condition: Node, side: int) -> Node:
        """Drops the inner `where` of a guarded quotient or root: only its derivative needs it."""
        if x.op not in ("div", "sqrt") or x.type.kind != "f":
            return x
        guard = x.args[-1]
        if guard.op != "select" or guard.args[0] is not condition:
            return x
        operand = guard.args[side]
        return self.div(x.args[0], operand) if x.op == "div" else self.unary("sqrt", operand)

    def convert(self, x: Node, type: Type) -> Node:
        """As in XLA, a float beyond an integer type's range becomes the nearest, and NaN zero."""
        if x.type is type:
            return x
        if type is BOOL:
            return self.binary("ne", x, 0)
        if x.op != "constant":
            return self.pure("convert", type, (x,))
        if x.type.kind == "f" and type.kind != "f":
            return self.constant(type, _saturated(x.detail, type))
        number = x.type.dtype.type(x.detail)
        return self.constant(type, number.astype(type.dtype).item())

    def bitcast(self, x: Node, type: Type) -> Node:
        if x.type is type:
            return x
        if x.op == "constant":
            number = x.type.dtype.type(x.detail)
            return self.constant(type, number.view(type.dtype).item())
        return self.pure("bitcast", type, (x,))

    def bits(self, x: Node) -> Node:
        return self.bitcast(x, unsigned(x.type))

    def add(self, a: Operand, b: Operand) -> Node:
        return self.binary("add", a, b)

    def sub(self, a: Operand, b: Operand) -> Node:
        return self.binary("sub", a, b)

    def mul(self, a: Operand, b: Operand) -> Node:
        return self.binary("mul", a, b)

    def div(self, a: Operand, b: Operand) -> Node:
        return self.binary("div", a, b)

    def less(self, a: Operand, b: Operand) -> Node:
        return self.binary("lt", a, b)

    def equal(self, a: Operand, b: Operand) -> Node:
        return self.binary("eq", a, b)

    def is_nan(self, x: Node) -> Node:
        return self.binary("ne", x, x)
