"""Decides which rows with missing values are kept. Up to here, each is a NaN in its row."""

from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np

from ._join import Joined
from ._notes import as_kept, counted

# The outputs that a row may lack: none, any, or those whose instrument is dead or slow.
Gaps: TypeAlias = Literal["none", "any", "lasting"]

# An output's gaps are more than isolated bad rows if they fill this share, or so many rows on end.
_LASTING_SHARE = 0.25
_LASTING_ROWS = 12


def usable_rows(joined: Joined, outputs: Sequence[str], gaps: Gaps, notes: list[str]) -> Joined:
    """The rows that have all of `x`, some output, and every output that they may not lack."""
    has_x, has_y = np.hsplit(np.isfinite(joined.values), [joined.values.shape[1] - len(outputs)])
    is_usable = np.asarray(has_x.all(axis=1) & has_y.any(axis=1))
    is_missing = ~has_y[is_usable]
    may_lack = np.array([gaps != "none" and column.any() for column in is_missing.T])
    if gaps == "lasting":
        may_lack &= [_has_lasting_gaps(column) for column in is_missing.T]
    is_usable &= has_y[:, ~may_lack].all(axis=1)
    if not is_usable.any():
        raise ValueError("no row has a value for every column. " + " ".join(dict.fromkeys(notes)))

    for column in np.flatnonzero(may_lack).tolist():
        name, count = outputs[column], int(np.sum(~has_y[is_usable, column]))
        notes[:] = [as_kept(note, name) for note in notes]
        notes.append(
            f"Kept {counted(count, 'row')} without {name}, which still teach the other outputs."
        )
    usable = joined.take(is_usable)
    if may_lack.any():
        usable.values[np.isinf(usable.values)] = np.nan
    return usable


def _has_lasting_gaps(is_missing: np.ndarray) -> bool:
    if not is_missing.any():
        return False
    present = np.flatnonzero(np.concatenate([[True], ~is_missing, [True]]))
    longest = np.diff(present).max() - 1
    return bool(longest >= _LASTING_ROWS or is_missing.mean() >= _LASTING_SHARE)
