"""Times are numbers. Dates become hours since 1970, and count as UTC unless they have a zone."""

import datetime
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas

# What users may pass as a time, or as a vector of times: numbers, dates, or dates as ISO text.
Times: TypeAlias = ArrayLike | datetime.date | Sequence[datetime.date]

_SECONDS_PER_HOUR = 3600
_MILLISECONDS_PER_HOUR = 3.6e6
# A live loop brings these one by one, and pandas would take a tenth of its time to convert them.
_LIVE_DATES = np.dtype("datetime64[us]")


def as_hours(time: Times) -> tuple[np.ndarray, bool]:
    """One time or a vector of them as numbers, and whether they were dates."""
    values = np.asarray(time)
    dated = values.dtype.kind not in "iuf"  # Neither integers nor floats.
    hours = _hours_since_1970(values) if dated else values.astype(float)
    if hours.ndim > 1 or not np.isfinite(hours).all():
        raise ValueError(f"time must be finite, and one value or a vector, got {time!r}")
    return hours, dated


def _hours_since_1970(values: np.ndarray) -> np.ndarray:
    if values.size and values.dtype == _LIVE_DATES:
        return (values - np.datetime64(0, "us")) / np.timedelta64(1, "s") / _SECONDS_PER_HOUR

    import pandas

    first = values.flat[0] if values.size else None
    refusal = f"time must be a number, or a date such as '2026-04-03 08:00', got {first!r}"
    if not _looks_like_date(first):
        raise ValueError(refusal)
    try:
        dates = pandas.to_datetime(values.ravel(), utc=True, format="ISO8601")
    except (TypeError, ValueError):
        raise ValueError(refusal) from None
    elapsed = dates - pandas.Timestamp(0, tz="UTC")
    seconds = elapsed.total_seconds().to_numpy()
    return seconds.reshape(values.shape) / _SECONDS_PER_HOUR


def _looks_like_date(value: object) -> bool:
    """Text must begin with a year and a dash, or pandas would take "2026" for a date."""
    if isinstance(value, datetime.date | np.datetime64):
        return True
    return re.match(r"\d{4}-", str(value)) is not None


def as_dates(hours: np.ndarray) -> "pandas.DatetimeIndex":
    """Hours since 1970 as dates in UTC, to the millisecond. NaN gives a missing date."""
    import pandas

    milliseconds = np.round(hours * _MILLISECONDS_PER_HOUR)
    return pandas.to_datetime(milliseconds, unit="ms", utc=True)
