"""Functions of one double that are written as arithmetic, so that all lanes compute them at once.

They also give the same digits on every machine and at every lane width. Like XLA on a CPU, they
treat subnormal numbers as zero.
"""

import math
import sys
from collections.abc import Sequence

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._program import FLOAT64, INT64, Node

_MANTISSA_BITS, _EXPONENT_BIAS = 52, 1023
# ln 2 in two parts (Cody and Waite). The first has so few digits that its product with any exponent
# is exact.
_LN2_HIGH = math.ldexp(round(math.ldexp(math.log(2), 32)), -32)
_LN2_LOW = -4.2009150726810846e-11
# Adding it rounds a double to a whole number, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_BEYOND_EXP = 750.0  # exp overflows above 709.8, and vanishes below -745.2.
# The coefficients of (exp(r) - 1 - r)/r² in r, and of (2·artanh(s) - 2s)/s³ in s². Later terms
# are lost in the rounding of a double.
_EXP_SERIES = [1 / math.factorial(k) for k in range(2, 14)]
_ARTANH_SERIES = [2 / (2 * k + 1) for k in range(1, 12)]

_WINITZKI = 0.147  # The constant of his approximation of erf.
_ERF_INV_SLOPE = math.sqrt(math.pi) / 2  # At zero.
_ERF_INV_LINEAR = 0.01  # Below it, that slope gives a better first guess than the approximation.
_ERF_TAIL = 0.5  # From here on, erfc has more digits left than erf.
_HALLEY_STEPS = 3  # Each triples the correct digits, of which the first guess has nearly three.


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


def _bits_of(code: Arithmetic, number: float) -> Node:
    return code.bitcast(code.constant(FLOAT64, number), INT64)


def _power_of_two(code: Arithmetic, exponent: Node) -> Node:
    biased = code.add(exponent, _EXPONENT_BIAS)
    bits = code.binary("shift_left", biased, _MANTISSA_BITS)
    return code.bitcast(bits, FLOAT64)


def exp(code: Arithmetic, x: Node) -> Node:
    """2ⁿ·exp(r), where x = n·ln 2 + r and |r| ≤ ½ ln 2.

    Taylor's series to r¹³ then errs by under 1e-17.
    """
    x = code.select(code.less(_BEYOND_EXP, x), _BEYOND_EXP, x)
    x = code.select(code.less(x, -_BEYOND_EXP), -_BEYOND_EXP, x)
    doublings = code.mul(x, 1 / math.log(2))
    rounded = code.add(doublings, _ROUNDER)
    n = code.sub(rounded, _ROUNDER)
    r = code.sub(x, code.mul(n, _LN2_HIGH))
    r = code.sub(r, code.mul(n, _LN2_LOW))
    tail = polynomial(code, r, _EXP_SERIES)
    higher_terms = code.mul(code.mul(r, r), tail)
    series = code.add(code.add(higher_terms, r), 1.0)

    # Near the ends of the range 2ⁿ is no double, but its two halves are.
    rounded_bits = code.bitcast(rounded, INT64)
    exponent = code.sub(rounded_bits, _bits_of(code, _ROUNDER))
    half = code.binary("shift_right", exponent, 1)
    half_scaled = code.mul(series, _power_of_two(code, half))
    other_half = code.sub(exponent, half)
    return code.mul(half_scaled, _power_of_two(code, other_half))


def log(code: Arithmetic, x: Node) -> Node:
    """n·ln 2 + 2·artanh(s), where x = 2ⁿ(1 + f), √½ ≤ 1 + f < √2 and s = f/(2 + f)."""
    bits = code.bitcast(x, INT64)
    above_root_half = code.sub(bits, _bits_of(code, math.sqrt(0.5)))
    exponent = code.binary("shift_right", above_root_half, _MANTISSA_BITS)
    exponent_bits = code.binary("shift_left", exponent, _MANTISSA_BITS)
    mantissa = code.bitcast(code.sub(bits, exponent_bits), FLOAT64)
    n = code.convert(exponent, FLOAT64)
    f = code.sub(mantissa, 1.0)
    s = code.div(f, code.add(f, 2.0))
    s_squared = code.mul(s, s)
    tail = code.mul(s_squared, polynomial(code, s_squared, _ARTANH_SERIES))
    # 2s = f - s·f, which leaves the exact f as the leading term.
    correction = code.mul(s, code.sub(f, tail))
    correction = code.sub(correction, code.mul(n, _LN2_LOW))
    exact_part = code.mul(n, _LN2_HIGH)
    result = code.add(exact_part, code.sub(f, correction))

    least_normal = sys.float_info.min
    result = code.select(code.less(x, math.inf), result, x)
    result = code.select(code.less(x, least_normal), -math.inf, result)
    is_negative = code.binary("le", x, -least_normal)
    return code.select(is_negative, math.nan, result)


def library(code: Arithmetic, name: str, *arguments: Node) -> Node:
    """A function of the C library, called for one lane after another in double precision."""
    doubles = tuple(code.convert(argument, FLOAT64) for argument in arguments)
    result = code.pure("library", FLOAT64, doubles, name)
    return code.convert(result, arguments[0].type)


def erf_inv(code: Arithmetic, y: Node) -> Node:
    """Winitzki's approximation, good to 2e-3, and then Halley's steps on erf(x) = |y|."""
    size = code.unary("abs", y)
    x = _winitzki(code, size)
    # Near zero the approximation has lost its digits in a difference, and the steps below may be
    # too small for a double.
    is_near_zero = code.less(size, _ERF_INV_LINEAR)
    x = code.select(is_near_zero, code.mul(size, _ERF_INV_SLOPE), x)
    for _ in range(_HALLEY_STEPS):
        x = _halley_step(code, x, size)
    x = code.select(code.equal(size, 1.0), math.inf, x)
    is_zero = code.equal(y, 0.0)
    is_negative = code.less(y, 0.0)
    signed = code.select(is_negative, code.unary("neg", x), x)
    return code.select(is_zero, y, signed)


def _winitzki(code: Arithmetic, y: Node) -> Node:
    """√(√(c² - L/a) - c), where L = ln(1 - y²), c = L/2 + 2/(πa), and a is `_WINITZKI`."""
    y_squared = code.mul(y, y)
    logarithm = library(code, "log1p", code.unary("neg", y_squared))
    centre = code.add(code.mul(logarithm, 0.5), 2 / (math.pi * _WINITZKI))
    centre_squared = code.mul(centre, centre)
    radicand = code.sub(centre_squared, code.div(logarithm, _WINITZKI))
    difference = code.sub(code.unary("sqrt", radicand), centre)
    return code.unary("sqrt", code.unary("abs", difference))


def _halley_step(code: Arithmetic, x: Node, y: Node) -> Node:
    """x - d/(1 + x·d), where d = (erf(x) - y)/erf′(x) is Newton's step."""
    # In the tail, only the complement has digits left.
    residual_in_tail = code.sub(code.sub(1.0, y), library(code, "erfc", x))
    is_central = code.less(y, _ERF_TAIL)
    central_residual = code.sub(library(code, "erf", x), y)
    residual = code.select(is_central, central_residual, residual_in_tail)
    exponential = code.formula(exp, code.mul(x, x))
    inverse_slope = code.mul(exponential, _ERF_INV_SLOPE)
    newton = code.mul(residual, inverse_slope)
    denominator = code.add(code.mul(x, newton), 1.0)
    return code.sub(x, code.div(newton, denominator))
