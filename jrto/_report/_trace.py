"""Raw samples, thinned for drawing, in a fixed amount of memory.

Neighbouring samples share a *bucket*, which keeps the least and the greatest value of each signal,
so that no spike is lost. When the buckets run out, pairs of them merge. Once they are as wide as
they may be, the oldest are dropped instead.
"""

import numpy as np

_BUCKETS = 800  # At most about one for each pixel of a chart.
_WIDEST_BUCKET = 256  # Samples. So a live page covers the last 100,000 to 200,000.


class Trace:
    """Each row of `lows` and `highs` is a bucket: a time, and then the signals."""

    def __init__(self, n_signals: int) -> None:
        self._lows = np.full((_BUCKETS, 1 + n_signals), np.nan)
        self._highs = self._lows.copy()
        self._count = 0
        self._width = 1
        self._room = 0  # In the last bucket, for further samples.
        self.last_time: float | None = None
        self.last_values = np.full(n_signals, np.nan)

    @classmethod
    def of(cls, times: np.ndarray, signals: np.ndarray) -> "Trace":
        """A whole log at once."""
        trace = cls(signals.shape[1])
        if not len(times):
            return trace
        starts = np.arange(0, len(times), -(-len(times) // _BUCKETS))
        trace._count = len(starts)
        for buckets, extreme in ((trace._lows, np.fmin), (trace._highs, np.fmax)):
            buckets[: len(starts), 0] = extreme.reduceat(times, starts)
            buckets[: len(starts), 1:] = extreme.reduceat(signals, starts)
        trace.last_time, trace.last_values = float(times[-1]), signals[-1]
        return trace

    @property
    def lows(self) -> np.ndarray:
        return self._lows[: self._count]

    @property
    def highs(self) -> np.ndarray:
        return self._highs[: self._count]

    def add(self, time: float, signals: np.ndarray) -> None:
        """One sample, with NaN for what is missing."""
        row = np.append(time, signals)
        if not self._room:
            self._open_bucket()
        last = self._count - 1
        self._lows[last] = np.fmin(self._lows[last], row)
        self._highs[last] = np.fmax(self._highs[last], row)
        self._room -= 1
        if not np.isnan(signals).all():
            self.last_time, self.last_values = time, signals

    def interrupt(self, time: float) -> None:
        """Leaves a gap in the curves."""
        self._room = 0
        self.add(time, np.full(self.last_values.size, np.nan))
        self._room = 0

    def _open_bucket(self) -> None:
        if self._count == _BUCKETS:
            half = _BUCKETS // 2
            can_merge = self._width < _WIDEST_BUCKET
            for buckets, extreme in ((self._lows, np.fmin), (self._highs, np.fmax)):
                buckets[:half] = (
                    extreme(buckets[::2], buckets[1::2]) if can_merge else buckets[half:]
                )
                buckets[half:] = np.nan
            self._count = half
            self._width *= 2 if can_merge else 1
        self._count += 1
        self._room = self._width
