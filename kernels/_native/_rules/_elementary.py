"""Functions of one double that are written as arithmetic, so that all lanes compute them at once.

They also give the same digits on every machine and at every lane width. Like XLA on a CPU, they treat subnormal
numbers as zero.
"""

import math
import sys
from collections.abc import Sequence

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._program import FLOAT64, INT64, Node

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# ln 2 in two parts (Cody and Waite). The first has so few digits that its product with any exponent is exact.
_LN2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LN2_LOW = -4.2009150726810846e-11
# Adding it rounds a double to a whole number, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_BEYOND_EXP = 750.0  # exp overflows above 709.8, and vanishes below -745.2.


def polynomial(code: Arithmetic, x: Node, coefficients: Sequence[Node | float]) -> Node:
    """c₀ + c₁x + c₂x² + …, by Estrin's scheme, whose terms need not wait for each other."""
    terms = [c if isinstance(c, Node) else code.constant(x.type, c) for c in coefficients]
    while len(terms) > 1:
        pairs = [
            code.add(low, code.mul(high, x))
            for low, high in zip(terms[::2], terms[1::2], strict=False)
        ]
        terms = pairs + terms[2 * len(pairs) :]
        x = code.mul(x, x)
    return terms[0]


def _power_of_two(code: Arithmetic, exponent: Node) -> Node:
    return code.bitcast(
        code.binary("shift_left", code.add(exponent, _EXPONENT_BIAS), _MANTISSA_BITS), FLOAT64
    )


def exp(code: Arithmetic, x: Node) -> Node:
    """2ⁿ·exp(r), where x = n·ln 2 + r and |r| ≤ ½ ln 2. Taylor's series to r¹³ then errs by under 1e-17."""
    x = code.select(code.less(_BEYOND_EXP, x), _BEYOND_EXP, x)
    x = code.select(code.less(x, -_BEYOND_EXP), -_BEYOND_EXP, x)
    rounded = code.add(code.mul(x, 1 / math.log(2)), _ROUNDER)
    n = code.sub(rounded, _ROUNDER)
    r = code.sub(code.sub(x, code.mul(n, _LN2_HIGH)), code.mul(n, _LN2_LOW))
    tail = polynomial(code, r, [1 / math.factorial(k) for k in range(2, 14)])
    series = code.add(code.add(code.mul(code.mul(r, r), tail), r), 1.0)

    # Near the ends of the range 2ⁿ is no double, but its two halves are.
    exponent = code.sub(
        code.bitcast(rounded, INT64), code.bitcast(code.constant(FLOAT64, _ROUNDER), INT64)
    )
    half = code.binary("shift_right", exponent, 1)
    return code.mul(
        code.mul(series, _power_of_two(code, half)), _power_of_two(code, code.sub(exponent, half))
    )


def log(code: Arithmetic, x: Node) -> Node:
    """n·ln 2 + 2·artanh(s), where x = 2ⁿ(1 + f), √½ ≤ 1 + f < √2 and s = f/(2 + f)."""
    bits = code.bitcast(x, INT64)
    above_root_half = code.sub(bits, code.bitcast(code.constant(FLOAT64, math.sqrt(0.5)), INT64))
    exponent = code.binary("shift_right", above_root_half, _MANTISSA_BITS)
    mantissa = code.bitcast(
        code.sub(bits, code.binary("shift_left", exponent, _MANTISSA_BITS)), FLOAT64
    )
    n, f = code.convert(exponent, FLOAT64), code.sub(mantissa, 1.0)
    s = code.div(f, code.add(f, 2.0))
    s_squared = code.mul(s, s)
    tail = code.mul(s_squared, polynomial(code, s_squared, [2 / (2 * k + 1) for k in range(1, 12)]))
    # 2s = f - s·f, which leaves the exact f as the leading term.
    correction = code.sub(code.mul(s, code.sub(f, tail)), code.mul(n, _LN2_LOW))
    result = code.add(code.mul(n, _LN2_HIGH), code.sub(f, correction))

    result = code.select(code.less(x, math.inf), result, x)
    result = code.select(code.less(x, sys.float_info.min), -math.inf, result)
    return code.select(code.binary("le", x, -sys.float_info.min), math.nan, result)


def library(code: Arithmetic, name: str, *arguments: Node) -> Node:
    """A function of the C library, called for one lane after another in double precision."""
    doubles = tuple(code.convert(argument, FLOAT64) for argument in arguments)
    return code.convert(code.pure("library", FLOAT64, doubles, name), arguments[0].type)


def erf_inv(code: Arithmetic, y: Node) -> Node:
    """Winitzki's approximation, good to 2e-3, and then Halley's steps on erf(x) = |y|."""
    size = code.unary("abs", y)
    logarithm = library(code, "log1p", code.unary("neg", code.mul(size, size)))
    winitzki = 0.147
    centre = code.add(code.mul(logarithm, 0.5), 2 / (math.pi * winitzki))
    radical = code.unary("sqrt", code.sub(code.mul(centre, centre), code.div(logarithm, winitzki)))
    x = code.unary("sqrt", code.unary("abs", code.sub(radical, centre)))
    # Near zero the difference above has lost its digits, and the steps below may be too small for a double.
    x = code.select(code.less(size, 0.01), code.mul(size, math.sqrt(math.pi) / 2), x)
    for _ in range(3):
        # In the tail, only the complement has digits left.
        in_tail = code.sub(code.sub(1.0, size), library(code, "erfc", x))
        miss = code.select(code.less(size, 0.5), code.sub(library(code, "erf", x), size), in_tail)
        newton = code.mul(miss, code.mul(code.formula(exp, code.mul(x, x)), math.sqrt(math.pi) / 2))
        x = code.sub(x, code.div(newton, code.add(code.mul(x, newton), 1.0)))
    x = code.select(code.equal(size, 1.0), math.inf, x)
    return code.select(
        code.equal(y, 0.0), y, code.select(code.less(y, 0.0), code.unary("neg", x), x)
    )
