"""Joins signals that have times of their own, and fills the blanks of those logged on change.

A value holds until the signal's next one. A missing value holds as well, so nothing is repeated
over it. Nor is a value repeated through an outage, or after its signal has ended.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ._notes import counted, note_skipped
from ._strays import STRAY, far_ends

# A gap in a signal is an outage if it has so many rows, and so many times the recent gaps' length.
_SHORTEST_OUTAGE = 12
_OUTAGE_FACTOR = 10
_RECENT_VALUES = 10
# A signal is noisy if its recent values change direction so often, and so many of them differ.
_NOISY_TURNS = 3
_NOISY_LEVELS = 4
# Times belong to one scan if they are within this share of the fastest signal's step, and a second.
_SCAN_SHARE = 0.25
LONGEST_SCAN = 1.0
_SCAN_SHARE_OF_PLAIN_NUMBERS = 0.01  # Their unit is unknown, so a second is too.
# A signal is polled if it has so many values, and this share of its steps is about the usual one.
_FEWEST_POLLS = 4
_REGULAR_SHARE = 0.9
_MOST_ROWS_PER_POLL = 3  # A slower one may be a set-point that is moved by a schedule.
_MOST_CLASHING_SHARE = 0.2  # Of a tag's times, that may have two values.

Doubt = tuple[str, float, float]  # A signal, and the times between which its value is unknown.


class Series(NamedTuple):
    """One signal, oldest first."""

    seconds: np.ndarray
    file_times: np.ndarray | None
    lines: np.ndarray
    numbers: np.ndarray  # NaN if missing or blank.
    is_blank: np.ndarray
    is_stray: np.ndarray  # Such a row has its neighbour's time, since its own is wrong.

    def take(self, rows: np.ndarray) -> "Series":
        file_times = None if self.file_times is None else self.file_times[rows]
        return Series(
            self.seconds[rows],
            file_times,
            self.lines[rows],
            self.numbers[rows],
            self.is_blank[rows],
            self.is_stray[rows],
        )


class Joined(NamedTuple):
    """All signals at the same times."""

    seconds: np.ndarray
    file_times: np.ndarray | None
    lines: np.ndarray  # A line of the file that has the time.
    values: np.ndarray  # A column for each signal, with NaN where it is missing.

    def take(self, rows: np.ndarray) -> "Joined":
        file_times = None if self.file_times is None else self.file_times[rows]
        return Joined(self.seconds[rows], file_times, self.lines[rows], self.values[rows])


def side_by_side(signals: Mapping[str, Series], notes: list[str]) -> Joined:
    """For signals that share their rows."""
    first = next(iter(signals.values()))
    values = np.empty((len(first.seconds), len(signals)))
    for index, series in enumerate(signals.values()):
        values[:, index] = _fill_blanks(series.numbers, series.is_blank)
    joined = Joined(first.seconds, first.file_times, first.lines, values)
    blanks = {name: series.is_blank for name, series in signals.items()}
    _note_blanks(joined, blanks, "Blank cells were taken to repeat the value before", notes)
    # Only now, since the blanks after a stray repeat its values.
    return joined.take(~first.is_stray) if first.is_stray.any() else joined


def by_time(
    signals: Mapping[str, Series], stops: np.ndarray, is_dated: bool, notes: list[str]
) -> Joined:
    """For signals with times of their own. At the `stops`, the logging was interrupted."""
    signals = {name: _one_value_per_time(name, series, notes) for name, series in signals.items()}
    scans = _scans(list(signals.values()), is_dated, notes)
    has_numbers = all(series.file_times is not None for series in signals.values())
    file_times = np.empty(len(scans)) if has_numbers else None
    joined = Joined(
        scans, file_times, np.zeros(len(scans), int), np.empty((len(scans), len(signals)))
    )
    blanks = {}
    for index, (name, series) in enumerate(signals.items()):
        rows = np.searchsorted(scans, series.seconds, side="right") - 1
        begins_scan = scans[rows] == series.seconds
        joined.lines[rows[begins_scan]] = series.lines[begins_scan]
        if file_times is not None and series.file_times is not None:
            file_times[rows[begins_scan]] = series.file_times[begins_scan]
        numbers, is_blank = np.full(len(scans), np.nan), np.ones(len(scans), bool)
        numbers[rows], is_blank[rows] = series.numbers, series.is_blank
        filled = _fill_blanks(numbers, is_blank)
        filled[is_blank & (scans >= _end(series, rows))] = np.nan
        if stops.size:
            last_stored = np.maximum.accumulate(np.where(is_blank, -np.inf, scans))
            stopped = np.searchsorted(stops, scans) > np.searchsorted(stops, last_stored)
            filled[stopped] = np.nan
        joined.values[:, index], blanks[name] = filled, is_blank
    _note_blanks(joined, blanks, "Each value was taken to hold until the tag's next one", notes)
    return joined


def drop_strays(signals: Mapping[str, Series]) -> tuple[dict[str, Series], list[Doubt]]:
    """For signals with times of their own, which may have changed at any time around a stray."""
    kept, doubts = dict(signals), list[Doubt]()
    for name, series in signals.items():
        if series.is_stray.any():
            kept[name] = series.take(~series.is_stray)
            times = np.append(kept[name].seconds, np.inf)
            rows_before = np.unique(np.cumsum(~series.is_stray)[series.is_stray])
            doubts += [(name, times[count - 1], times[count]) for count in rows_before if count]
    return kept, doubts


def mark_unknown(joined: Joined, doubts: list[Doubt], notes: list[str]) -> None:
    """Makes the rows missing that lie between a stray's neighbours."""
    for name, before, after in doubts:
        # The scan that holds the next value may begin a moment before it.
        first, next_scan = np.searchsorted(joined.seconds, [before, after], side="right")
        last = next_scan - 1 if np.isfinite(after) else next_scan
        why = f"in which {name} is unknown, since one of its times is out of line"
        note_skipped(joined.lines[first:last], why, notes)
        joined.values[first:last] = np.nan


def without_far_ends(joined: Joined, is_dated: bool, notes: list[str]) -> Joined:
    is_stray = far_ends(joined.seconds, is_dated)
    note_skipped(joined.lines[is_stray], STRAY, notes)
    return joined.take(~is_stray) if is_stray.any() else joined


def _note_blanks(
    joined: Joined, blanks: Mapping[str, np.ndarray], how: str, notes: list[str]
) -> None:
    filled_names = []
    for (name, is_blank), values in zip(blanks.items(), joined.values.T, strict=True):
        note_skipped(joined.lines[is_blank & np.isnan(values)], f"with no value for {name}", notes)
        if (is_blank & np.isfinite(values)).any():
            filled_names.append(name)
    if filled_names:
        notes.append(f"{how}, for {', '.join(filled_names)}.")


def _one_value_per_time(name: str, series: Series, notes: list[str]) -> Series:
    """Archives write the old and the new value at a step. Many such pairs are two series."""
    is_followed = np.append(np.diff(series.seconds) == 0, False)
    if not is_followed.any():
        return series
    rows = np.flatnonzero(is_followed)
    this, following = series.numbers[rows], series.numbers[rows + 1]
    is_repeat = (this == following) | (np.isnan(this) & np.isnan(following))
    note_skipped(series.lines[rows[is_repeat]], f"of {name} that repeat another", notes)
    clashes = rows[~is_repeat]
    is_step = (clashes > 0) & (series.numbers[clashes] == series.numbers[clashes - 1])
    doubtful = clashes[~is_step]
    if doubtful.size > max(1, _MOST_CLASHING_SHARE * np.sum(~is_followed)):
        raise ValueError(
            f"{name!r} has different values at one time, as in lines {series.lines[doubtful[0]]} "
            f"and {series.lines[doubtful[0] + 1]}, and {counted(doubtful.size - 1, 'more pair')}. "
            "Export one series for each tag, with times in full"
        )
    why = f"of {name} for which a later row has another value at the same time"
    note_skipped(series.lines[clashes], why, notes)
    return series.take(~is_followed)


def _scans(signals: Sequence[Series], is_dated: bool, notes: list[str]) -> np.ndarray:
    """The times of the joined rows. A scan that takes some milliseconds gives one, its first."""
    times = signals[0].seconds
    if all(np.array_equal(times, series.seconds) for series in signals):
        return times
    times = np.unique(np.concatenate([series.seconds for series in signals]))
    steps = [np.median(np.diff(series.seconds)) for series in signals if len(series.seconds) > 1]
    step = min(steps, default=np.inf if is_dated else 0)
    tolerance = (
        min(_SCAN_SHARE * step, LONGEST_SCAN) if is_dated else _SCAN_SHARE_OF_PLAIN_NUMBERS * step
    )
    begins = np.diff(times, prepend=-np.inf) > tolerance
    for series in signals:  # No scan reads a signal twice.
        places = np.searchsorted(times, series.seconds)
        scan = np.cumsum(begins, dtype=np.int32)[places]
        begins[places[1:][np.diff(scan) == 0]] = True
    if not begins.all():
        notes.append("Values that are a moment apart were taken as one scan, at its first time.")
    return times[begins]


def _end(series: Series, rows: np.ndarray) -> float:
    """When a polled signal's next value was due. One that is logged on change never ends."""
    if len(rows) < _FEWEST_POLLS:
        return np.inf
    steps = np.diff(series.seconds)
    step = np.median(steps)
    is_regular = np.mean(np.abs(steps - step) < step / 2) >= _REGULAR_SHARE
    has_repeats = (np.diff(series.numbers) == 0).any()
    is_fast = np.median(np.diff(rows)) <= _MOST_ROWS_PER_POLL
    if is_regular and (has_repeats or is_fast):
        return float(series.seconds[-1] + _REGULAR_SHARE * step)
    return np.inf


def _fill_blanks(numbers: np.ndarray, is_blank: np.ndarray) -> np.ndarray:
    """Blank cells repeat the value before. But if a noisy signal falls silent, it is an outage."""
    stored_rows = np.flatnonzero(~is_blank)
    own_row = np.where(is_blank, -1, np.arange(len(numbers)))
    last_stored_row = np.maximum.accumulate(own_row)
    filled = np.where(last_stored_row < 0, np.nan, numbers[last_stored_row])

    gaps = np.diff(stored_rows, append=len(numbers))
    for at in np.flatnonzero(gaps >= _SHORTEST_OUTAGE):
        row, gap = stored_rows[at], gaps[at]
        recent_rows = stored_rows[max(at - _RECENT_VALUES, 0) : at + 1]
        if _is_noisy(numbers[recent_rows]) and gap > _OUTAGE_FACTOR * np.diff(recent_rows).mean():
            filled[row + 1 : row + gap] = np.nan
    return filled


def _is_noisy(values: np.ndarray) -> bool:
    changes = np.diff(values)
    turns = np.sum(changes[1:] * changes[:-1] < 0)
    return bool(turns >= _NOISY_TURNS and np.unique(values).size >= _NOISY_LEVELS)
