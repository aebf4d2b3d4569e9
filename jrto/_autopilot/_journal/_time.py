"""Times are numbers. Dates become hours since 1970, and count as UTC unless they have a zone."""

import datetime
import re
from typing import Any

import numpy as np


def as_hours(time: Any) -> tuple[np.ndarray, bool]:
    """One time or a vector of them, and whether they were dates."""
    values = np.asarray(time)
    if values.dtype.kind in "iuf":
        hours, dated = values.astype(float), False
    else:
        import pandas

        first = values.flat[0] if values.size else None
        try:
            if not isinstance(first, datetime.date | np.datetime64) and not re.match(
                r"\d{4}-", str(first)
            ):
                raise ValueError
            dates = pandas.to_datetime(values.ravel(), utc=True, format="ISO8601")
        except (TypeError, ValueError):
            raise ValueError(
                f"time must be a number, or a date such as '2026-04-03 08:00', got {first!r}"
            ) from None
        seconds = (dates - pandas.Timestamp(0, tz="UTC")).total_seconds()
        hours, dated = seconds.to_numpy().reshape(values.shape) / 3600, True
    if hours.ndim > 1 or not np.isfinite(hours).all():
        raise ValueError(f"time must be finite, and one value or a vector, got {time!r}")
    return hours, dated


def as_dates(hours: Any) -> Any:
    import pandas

    return pandas.to_datetime(np.round(np.asarray(hours) * 3.6e6), unit="ms", utc=True)
