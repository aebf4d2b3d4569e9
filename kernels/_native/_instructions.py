"""LLVM's text for the scalar operations, on one number or on a vector of lanes.

No fast-math flag is used, so every result is rounded as IEEE 754 says, whatever the width or the optimiser.
"""

import struct
from typing import Any

from ._program import BOOL, Node, Type

_ARITHMETIC = {  # For floats, signed integers and unsigned ones.
    "add": ("fadd", "add", "add"),
    "sub": ("fsub", "sub", "sub"),
    "mul": ("fmul", "mul", "mul"),
    "div": ("fdiv", "sdiv", "udiv"),
    "rem": ("frem", "srem", "urem"),
    "and": ("", "and", "and"),
    "or": ("", "or", "or"),
    "xor": ("", "xor", "xor"),
    "shift_left": ("", "shl", "shl"),
    "shift_right": ("", "ashr", "lshr"),
    "lt": ("fcmp olt", "icmp slt", "icmp ult"),
    "le": ("fcmp ole", "icmp sle", "icmp ule"),
    "eq": ("fcmp oeq", "icmp eq", "icmp eq"),
    "ne": ("fcmp une", "icmp ne", "icmp ne"),
}
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}
_INTRINSICS = {"sqrt": "sqrt", "floor": "floor", "ceil": "ceil", "rint": "rint"}


def vector(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def suffix(type: Type, lanes: int) -> str:
    """What tells an intrinsic of this type from its namesakes."""
    return (f"v{lanes}" if lanes > 1 else "") + (f"f{type.bits}" if type.kind == "f" else type.llvm)


def _literal(element: str, text: Any, lanes: int) -> str:
    return str(text) if lanes == 1 else f"splat ({element} {text})"


def constant(type: Type, value: Any, lanes: int) -> str:
    text = "0x" + struct.pack(">d", value).hex() if type.kind == "f" else int(value)
    return _literal(type.llvm, text, lanes)


def splat(name: str, element: str, scalar: str, lanes: int) -> str:
    wide = vector(element, lanes)
    return (
        f"{name}.0 = insertelement {wide} poison, {element} {scalar}, i32 0\n"
        f"{name} = shufflevector {wide} {name}.0, {wide} poison, <{lanes} x i32> zeroinitializer"
    )


def operation(
    node: Node, name: str, operands: list[str], lanes: int, declarations: set[str]
) -> str:
    """The lines that compute `node` as `name`. What they call is added to `declarations`."""
    op, type = node.op, node.args[-1].type
    wide = vector(type.llvm, lanes)
    if op in _ARITHMETIC:
        return f"{name} = {_ARITHMETIC[op][_COLUMN[type.kind]]} {wide} {operands[0]}, {operands[1]}"
    if op == "select":
        return f"{name} = select {vector('i1', lanes)} {operands[0]}, {wide} {operands[1]}, {wide} {operands[2]}"
    if op in ("max", "min", "max_unsigned"):
        return _extreme(node, name, *operands, lanes)  # type: ignore[call-arg, arg-type]
    if op == "convert":
        return _conversion(type, node.type, name, operands[0], lanes, declarations)
    if op in _INTRINSICS:
        function = f"@llvm.{_INTRINSICS[op]}.{suffix(type, lanes)}"
        declarations.add(f"declare {wide} {function}({wide})")
        return f"{name} = call {wide} {function}({wide} {operands[0]})"
    return _unary(node, name, operands[0], lanes)


def _unary(node: Node, name: str, x: str, lanes: int) -> str:
    op, type = node.op, node.args[0].type
    wide, zero = vector(type.llvm, lanes), constant(type, 0, lanes)
    if op == "bitcast":
        return f"{name} = bitcast {wide} {x} to {vector(node.type.llvm, lanes)}"
    if op == "not":
        return f"{name} = xor {wide} {x}, {constant(type, 1 if type is BOOL else -1, lanes)}"
    if op == "neg":
        return (
            f"{name} = fneg {wide} {x}" if type.kind == "f" else f"{name} = sub {wide} {zero}, {x}"
        )
    assert op == "abs", op
    if type.kind == "f":
        bits, all_but_sign = (
            vector(f"i{type.bits}", lanes),
            _literal(f"i{type.bits}", 2 ** (type.bits - 1) - 1, lanes),
        )
        return (
            f"{name}.0 = bitcast {wide} {x} to {bits}\n"
            f"{name}.1 = and {bits} {name}.0, {all_but_sign}\n"
            f"{name} = bitcast {bits} {name}.1 to {wide}"
        )
    return (
        f"{name}.0 = {_ARITHMETIC['lt'][_COLUMN[type.kind]]} {wide} {x}, {zero}\n"
        f"{name}.1 = sub {wide} {zero}, {x}\n"
        f"{name} = select {vector('i1', lanes)} {name}.0, {wide} {name}.1, {wide} {x}"
    )


def _extreme(node: Node, name: str, a: str, b: str, lanes: int) -> str:
    """As in XLA, NaN wins, and -0.0 lies below 0.0. A constant operand is always `b`."""
    type, other, is_minimum = node.type, node.args[1], node.op == "min"
    wide, bits, flags = (
        vector(type.llvm, lanes),
        vector(f"i{type.bits}", lanes),
        vector("i1", lanes),
    )
    as_bits = f"{name}.a = bitcast {wide} {a} to {bits}\n{name}.b = bitcast {wide} {b} to {bits}\n"
    if node.op == "max_unsigned":
        return as_bits + (
            f"{name}.0 = icmp ult {bits} {name}.a, {name}.b\n"
            f"{name}.1 = select {flags} {name}.0, {bits} {name}.b, {bits} {name}.a\n"
            f"{name} = bitcast {bits} {name}.1 to {wide}"
        )
    less = _ARITHMETIC["lt"][_COLUMN[type.kind]]

    def second_if_better(result: str, first: str, second: str) -> str:
        order = f"{second}, {first}" if is_minimum else f"{first}, {second}"
        return f"{result}.0 = {less} {wide} {order}\n{result} = select {flags} {result}.0, {wide} {second}, {wide} {first}"

    if type.kind != "f" or (other.op == "constant" and abs(other.detail) > 0):
        return second_if_better(name, a, b)
    # In one order or the other NaN comes through, and so does each sign of zero. The two differ in nothing else.
    return (
        f"{second_if_better(f'{name}.x', a, b)}\n{second_if_better(f'{name}.y', b, a)}\n"
        f"{name}.a = bitcast {wide} {name}.x to {bits}\n"
        f"{name}.b = bitcast {wide} {name}.y to {bits}\n"
        + (
            f"{name}.c = or {bits} {name}.a, {name}.b\n"
            if is_minimum
            else _without_stray_sign(name, type, lanes)
        )
        + f"{name} = bitcast {bits} {name}.c to {wide}"
    )


def _without_stray_sign(name: str, type: Type, lanes: int) -> str:
    """The union of two patterns of bits, with the sign set only if both have it."""
    element = f"i{type.bits}"
    bits, all_but_sign = vector(element, lanes), _literal(element, 2 ** (type.bits - 1) - 1, lanes)
    return (
        f"{name}.either = or {bits} {name}.a, {name}.b\n"
        f"{name}.both = and {bits} {name}.a, {name}.b\n"
        f"{name}.size = and {bits} {name}.either, {all_but_sign}\n"
        f"{name}.c = or {bits} {name}.size, {name}.both\n"
    )


def _conversion(old: Type, new: Type, name: str, x: str, lanes: int, declarations: set[str]) -> str:
    source, target = vector(old.llvm, lanes), vector(new.llvm, lanes)
    if old.kind == "f" and new.kind != "f":
        function = f"@llvm.fpto{'s' if new.kind == 'i' else 'u'}i.sat.{suffix(new, lanes)}.{suffix(old, lanes)}"
        declarations.add(f"declare {target} {function}({source})")
        return f"{name} = call {target} {function}({source} {x})"
    if old.kind == "f":
        instruction = "fpext" if new.bits > old.bits else "fptrunc"
    elif new.kind == "f":
        instruction = "sitofp" if old.kind == "i" else "uitofp"
    elif old is BOOL or new.bits > old.bits:
        instruction = "sext" if old.kind == "i" else "zext"
    else:
        instruction = "trunc" if new.bits < old.bits else "bitcast"
    return f"{name} = {instruction} {source} {x} to {target}"
