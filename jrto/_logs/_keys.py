"""Refuses a file in which a further column, such as a site, makes two series of one signal."""

import numpy as np
import pandas

from . import _words as words
from ._clocks import Clock
from ._layout import Plan, Rows
from ._notes import quoted

_MOST_SERIES = 50  # A column with more distinct cells numbers the rows, or comments on them.
_TAKING_TURNS = 0.5  # The share of rows in which a key changes, at least, where series alternate.
_STRICT_TURNS = 0.9  # The same for a column that is not called a key.
_FEWEST_TURNS = 8


def check_one_series(name: str, plan: Plan, rows: Rows, clock: Clock) -> None:
    same_time = np.diff(clock.seconds) == 0
    for column in plan.watched:
        if not rows.changes(column)[1:].any():
            continue
        codes, keys = pandas.factorize(rows.text(column))
        is_key = words.says(column.heading, words.KEY)
        if words.mentions(column.heading, words.COMMENT):
            continue
        codes = codes[clock.order]
        is_stated = np.asarray(keys != "", bool)[codes]
        changes = (np.diff(codes) != 0) & is_stated[1:] & is_stated[:-1]
        n_keys = np.unique(codes[is_stated]).size
        if n_keys < 2 or (not is_key and (n_keys > _MOST_SERIES or 2 * n_keys > len(codes))):
            continue
        shares_times = 2 * np.sum(changes & same_time) > max(same_time.sum(), 2)
        share = _TAKING_TURNS if is_key else _STRICT_TURNS
        takes_turns = changes.sum() >= max(_FEWEST_TURNS, share * len(codes))
        takes_turns &= is_key or not column.is_numeric
        is_tall = rows.signal is not None
        # In a wide table the line or the unit that is in use may change now and then.
        if shares_times or (is_key and (is_tall or takes_turns)) or (is_tall and takes_turns):
            raise ValueError(
                f"the column {column.label} makes several series of {name!r}: "
                f"{quoted(keys[np.unique(codes[is_stated])])}. Export only one of them, or give "
                f"--ignore-column {column.option} if they are one"
            )
