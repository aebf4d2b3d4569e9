"""LLVM's text for the scalar operations, on one number or on a vector of lanes.

No fast-math flag is used, so every result is rounded as IEEE 754 says, whatever the width or the
optimiser.
"""

import struct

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
_COLUMN = {"f": 0, "i": 1, "u": 2, "b": 2}  # Of that table, for each `Type.kind`.
_INTRINSICS = frozenset(("sqrt", "floor", "ceil", "rint"))  # LLVM has the same names for them.


def vector(element: str, lanes: int) -> str:
    return element if lanes == 1 else f"<{lanes} x {element}>"


def suffix(type: Type, lanes: int) -> str:
    """What tells an intrinsic of this type from its namesakes."""
    element = f"f{type.bits}" if type.kind == "f" else type.llvm
    return f"v{lanes}{element}" if lanes > 1 else element


def _literal(element: str, text: str | int, lanes: int) -> str:
    return str(text) if lanes == 1 else f"splat ({element} {text})"


def constant(type: Type, value: float, lanes: int) -> str:
    # LLVM reads a float of either width exactly from the bits of a double.
    text = "0x" + struct.pack(">d", value).hex() if type.kind == "f" else int(value)
    return _literal(type.llvm, text, lanes)


def _all_but_sign(type: Type, lanes: int) -> str:
    """An integer of the type's width, in which every bit but the highest is set."""
    return _literal(f"i{type.bits}", 2 ** (type.bits - 1) - 1, lanes)


def _less_than(type: Type) -> str:
    return _ARITHMETIC["lt"][_COLUMN[type.kind]]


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
        instruction = _ARITHMETIC[op][_COLUMN[type.kind]]
        a, b = operands
        return f"{name} = {instruction} {wide} {a}, {b}"
    if op == "select":
        condition, a, b = operands
        return f"{name} = select {vector('i1', lanes)} {condition}, {wide} {a}, {wide} {b}"
    if op in ("max", "min"):
        a, b = operands
        return _extreme(node, name, a, b, lanes)
    if op == "max_unsigned":
        a, b = operands
        return _maximum_of_bits(type, name, a, b, lanes)
    (x,) = operands
    if op == "convert":
        return _conversion(type, node.type, name, x, lanes, declarations)
    if op in _INTRINSICS:
        function = f"@llvm.{op}.{suffix(type, lanes)}"
        declarations.add(f"declare {wide} {function}({wide})")
        return f"{name} = call {wide} {function}({wide} {x})"
    if op == "bitcast":
        return f"{name} = bitcast {wide} {x} to {vector(node.type.llvm, lanes)}"
    if op == "not":
        all_ones = constant(type, 1 if type is BOOL else -1, lanes)
        return f"{name} = xor {wide} {x}, {all_ones}"
    if op == "neg" and type.kind == "f":
        return f"{name} = fneg {wide} {x}"
    if op == "neg":
        return f"{name} = sub {wide} {constant(type, 0, lanes)}, {x}"
    assert op == "abs", op
    return _absolute(type, name, x, lanes)


def _absolute(type: Type, name: str, x: str, lanes: int) -> str:
    wide = vector(type.llvm, lanes)
    if type.kind == "f":
        bits = vector(f"i{type.bits}", lanes)
        return (
            f"{name}.0 = bitcast {wide} {x} to {bits}\n"
            f"{name}.1 = and {bits} {name}.0, {_all_but_sign(type, lanes)}\n"
            f"{name} = bitcast {bits} {name}.1 to {wide}"
        )
    zero = constant(type, 0, lanes)
    flags = vector("i1", lanes)
    return (
        f"{name}.0 = {_less_than(type)} {wide} {x}, {zero}\n"
        f"{name}.1 = sub {wide} {zero}, {x}\n"
        f"{name} = select {flags} {name}.0, {wide} {name}.1, {wide} {x}"
    )


def _maximum_of_bits(type: Type, name: str, a: str, b: str, lanes: int) -> str:
    """The larger of two floats whose sign bits are clear."""
    wide = vector(type.llvm, lanes)
    bits = vector(f"i{type.bits}", lanes)
    flags = vector("i1", lanes)
    return (
        f"{name}.a = bitcast {wide} {a} to {bits}\n"
        f"{name}.b = bitcast {wide} {b} to {bits}\n"
        f"{name}.0 = icmp ult {bits} {name}.a, {name}.b\n"
        f"{name}.1 = select {flags} {name}.0, {bits} {name}.b, {bits} {name}.a\n"
        f"{name} = bitcast {bits} {name}.1 to {wide}"
    )


def _extreme(node: Node, name: str, a: str, b: str, lanes: int) -> str:
    """As in XLA, NaN wins, and -0.0 lies below 0.0. A constant operand is always `b`."""
    type = node.type
    is_minimum = node.op == "min"
    wide = vector(type.llvm, lanes)
    flags = vector("i1", lanes)
    less = _less_than(type)

    def second_if_better(result: str, first: str, second: str) -> str:
        order = f"{second}, {first}" if is_minimum else f"{first}, {second}"
        return (
            f"{result}.0 = {less} {wide} {order}\n"
            f"{result} = select {flags} {result}.0, {wide} {second}, {wide} {first}"
        )

    other = node.args[1]
    is_neither_zero_nor_nan = other.op == "constant" and abs(other.detail) > 0
    if type.kind != "f" or is_neither_zero_nor_nan:
        return second_if_better(name, a, b)

    # In one order or the other NaN comes through, and so does each sign of zero. The two differ in
    # nothing else.
    one_order = second_if_better(f"{name}.x", a, b)
    other_order = second_if_better(f"{name}.y", b, a)
    bits = vector(f"i{type.bits}", lanes)
    if is_minimum:
        union = f"{name}.c = or {bits} {name}.a, {name}.b\n"
    else:
        union = _union_with_common_sign(name, type, lanes)
    return (
        f"{one_order}\n{other_order}\n"
        f"{name}.a = bitcast {wide} {name}.x to {bits}\n"
        f"{name}.b = bitcast {wide} {name}.y to {bits}\n"
        f"{union}"
        f"{name} = bitcast {bits} {name}.c to {wide}"
    )


def _union_with_common_sign(name: str, type: Type, lanes: int) -> str:
    """The union of two patterns of bits, with the sign set only if both have it."""
    bits = vector(f"i{type.bits}", lanes)
    return (
        f"{name}.either = or {bits} {name}.a, {name}.b\n"
        f"{name}.both = and {bits} {name}.a, {name}.b\n"
        f"{name}.size = and {bits} {name}.either, {_all_but_sign(type, lanes)}\n"
        f"{name}.c = or {bits} {name}.size, {name}.both\n"
    )


def _conversion(old: Type, new: Type, name: str, x: str, lanes: int, declarations: set[str]) -> str:
    source, target = vector(old.llvm, lanes), vector(new.llvm, lanes)
    if old.kind == "f" and new.kind != "f":
        saturating = "fptosi.sat" if new.kind == "i" else "fptoui.sat"
        function = f"@llvm.{saturating}.{suffix(new, lanes)}.{suffix(old, lanes)}"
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
