"""Numbers that loggers write where they have no value.

Such a number can also be a true reading, so it counts as missing only where it stands apart from
the signal's other values.
"""

from collections.abc import Collection

import numpy as np

_NINES = 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 99999.9, 999999, 9999999, 99999999
_INTEGER_LIMITS = 32767, -32767, -32768, 65535, 2**31 - 1, 1 - 2**31, -(2**31), 2**32 - 1
# A 16-bit register often holds tenths or hundredths.
_SCALED_LIMITS = [limit / scale for limit in (32767, -32767, -32768, 65535) for scale in (10, 100)]
_ANALOG_LIMITS = 27648, -27648, 32511, -32512, -4864  # The ends of the ranges of an S7's input.
_NEGATIVE = *(-nines for nines in _NINES), -99, -99.9, -99.99, -999.25, -6999, -7777, -7999, -8888
_USUAL = *_NINES, *_NEGATIVE, *_INTEGER_LIMITS, *_SCALED_LIMITS, *_ANALOG_LIMITS, 7999
_HUGE = 1e20  # From here up are 1e30, the 9.9e37 of instruments and the largest float, 3.4e38.
_SINGLE_PRECISION = 1e-7  # A logger may have stored 999.9 in 32 bits.
# A sentinel is further from the other values than so many times their range,
_RANGES_APART = 3
# and than this share of itself. The share is larger for 999, which is an everyday set-point.
_SHARE_APART = 0.2
_SHARE_APART_BELOW_1000 = 0.6
# An operator may also type 9999. That is plausible in a signal of so few levels,
_MOST_LEVELS = 12
# within this factor of one of them, and for the rows of a steady period.
_LARGEST_STEP = 5
_FEWEST_ROWS = 12


def _equals(numbers: np.ndarray, sentinel: float) -> np.ndarray:
    return np.abs(numbers - sentinel) <= _SINGLE_PRECISION * abs(sentinel)


def find_sentinels(numbers: np.ndarray, named: Collection[float] | None) -> np.ndarray:
    """Which of a signal's distinct numbers stand for no value. `named` replaces the usual ones."""
    found = np.zeros(len(numbers), bool)
    if named is not None:
        for sentinel in named:
            found |= _equals(numbers, sentinel)
        return found
    present = {value: rows for value in _USUAL if (rows := _equals(numbers, value)).any()}
    is_huge = np.abs(numbers) >= _HUGE
    is_suspect = np.logical_or.reduce([is_huge, *present.values()])
    others = numbers[np.isfinite(numbers) & ~is_suspect]
    if not others.size:
        # A constant of 9999 may be a set-point. One of -9999 or 1e30 is a dead signal.
        is_varied = np.unique(numbers[is_huge]).size > 2
        return np.zeros_like(found) if is_varied else is_huge | (is_suspect & (numbers < 0))
    if np.abs(others).max() < _HUGE / 1000:
        found |= is_huge
    for value, rows in present.items():
        gap = np.abs(others - value).min()
        share = _SHARE_APART_BELOW_1000 if 0 < value < 1000 else _SHARE_APART
        has_other_sign = value < 0 and gap > abs(value) / 2 and others.min() > value
        is_far = gap > _RANGES_APART * np.ptp(others) and gap > share * abs(value)
        if has_other_sign or is_far:
            found |= rows
    return found


def check_no_set_point(
    name: str, numbers: np.ndarray, is_sentinel: np.ndarray, uses: np.ndarray
) -> None:
    """Refuses a sentinel that may as well be a step. `uses` counts the rows of each number."""
    if not is_sentinel.any():
        return
    levels = np.unique(numbers[np.isfinite(numbers) & ~is_sentinel & (uses > 0)])
    if not 0 < len(levels) <= _MOST_LEVELS:
        return
    for value in _NINES:
        lasts = uses[is_sentinel & _equals(numbers, value)].sum() >= _FEWEST_ROWS
        is_near = (levels > value / _LARGEST_STEP) & (levels < value * _LARGEST_STEP)
        if lasts and is_near.any():
            raise ValueError(
                f"{name!r} steps between {levels[is_near][-1]:.10g} and {value}, which may be a "
                f"value or stand for none. Settle it with --sentinel none or --sentinel {value}"
            )
