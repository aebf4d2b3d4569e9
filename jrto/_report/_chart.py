"""One small chart, as coordinates that the page's template draws in SVG.

Matplotlib chooses the ticks, but does not draw. It would take seconds for a page, during which a
live loop takes no samples, and its text would shrink on a narrow screen. Here every position is in
per cent of the chart, which can then take any width.
"""

import dataclasses
import datetime
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jrto.kernels._types import Numbers

_PADDING = 0.06  # Of the range, on each side.
_FLAT_SHARE = 1e-6  # Values within this share of their size are drawn as one level.
_MOST_TICKS = 4
_SECONDS_PER_HOUR = 3600
_SHORTEST_SPAN = 4 / _SECONDS_PER_HOUR  # Of dates, so that the ticks are whole seconds.
# For spans of up to so many hours.
_DATE_FORMATS = (
    (0.1, "%H:%M:%S"),
    (24, "%H:%M"),
    (96, "%a %H:%M"),
    (9000, "%d %b"),
    (np.inf, "%b %Y"),
)


class Tick(NamedTuple):
    position: float
    label: str


class Axis(NamedTuple):
    low: float
    high: float
    ticks: tuple[tuple[float, str], ...]  # Each is a value and its label.

    def positions(self, values: Numbers) -> np.ndarray:
        """In per cent. What lies outside is drawn at the edge."""
        shares = (np.array(values, float) - self.low) / (self.high - self.low)
        return np.round(100 * np.clip(shares, 0, 1), 2)


def value_axis(*groups: Numbers, whole: bool = False) -> Axis:
    """One that holds all the finite values of these groups."""
    from matplotlib.ticker import MaxNLocator

    low, high = _extent(groups)
    size = max(abs(low), abs(high))
    padding = _PADDING * (high - low if high - low > _FLAT_SHARE * size else size or 1)
    padding = max(padding, 0.5) if whole else padding
    low, high = low - padding, high + padding
    locator = MaxNLocator(_MOST_TICKS, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=2 - whole)
    values = [value for value in locator.tick_values(low, high) if low <= value <= high]
    return Axis(low, high, tuple((value, f"{value + 0:.8g}") for value in values))


def date_axis(*groups: Numbers) -> Axis:
    """For times in hours since 1970."""
    from matplotlib import dates

    low, high = _extent(groups)
    low = min(low, high - _SHORTEST_SPAN)
    locator = dates.AutoDateLocator(datetime.UTC, minticks=2, maxticks=_MOST_TICKS + 2)
    moments = dates.num2date(locator.tick_values(as_date(low), as_date(high)), datetime.UTC)
    pattern = next(pattern for span, pattern in _DATE_FORMATS if high - low <= span)
    ticks = [(one.timestamp() / _SECONDS_PER_HOUR, one.strftime(pattern)) for one in moments]
    inside = [tick for tick in ticks if low <= tick[0] <= high]
    return Axis(low, high, tuple(inside[:: 1 + (len(inside) > _MOST_TICKS)]))


def as_date(hours: float) -> datetime.datetime:
    epoch = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
    return epoch + datetime.timedelta(hours=hours)


def _extent(groups: Iterable[Numbers]) -> tuple[float, float]:
    values = np.concatenate([np.array(group, float).ravel() for group in groups])
    values = values[np.isfinite(values)]
    return (float(values.min()), float(values.max())) if values.size else (0.0, 1.0)


@dataclasses.dataclass
class Chart:
    """Each mark has a `style`, which is a class of the page's style sheet."""

    title: str
    x: Axis
    y: Axis
    paths: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    dots: list[tuple[str, float, float]] = dataclasses.field(default_factory=list)
    spans: list[tuple[str, float, float]] = dataclasses.field(default_factory=list)

    @property
    def x_ticks(self) -> list[Tick]:
        return [Tick(float(self.x.positions(value)), label) for value, label in self.x.ticks]

    @property
    def y_ticks(self) -> list[Tick]:
        return [Tick(float(100 - self.y.positions(value)), label) for value, label in self.y.ticks]

    def add_line(self, style: str, x: Numbers, y: Numbers) -> None:
        """NaN breaks the line."""
        commands, command = [], "M"
        for across, down in self._points(x, y):
            is_gap = across != across or down != down
            if not is_gap:
                commands.append(f"{command}{across:g} {down:g}")
            command = "M" if is_gap else "L"
        if commands:
            self.paths.append((style, "".join(commands)))

    def add_segments(
        self, style: str, x: tuple[Numbers, Numbers], y: tuple[Numbers, Numbers]
    ) -> None:
        """Each pair holds the segments' beginnings, and then their ends."""
        gaps = np.full(np.size(np.asarray(x[0])), np.nan)
        x_path, y_path = (
            np.column_stack([*map(np.asarray, pair), gaps]).ravel() for pair in (x, y)
        )
        self.add_line(style, x_path, y_path)

    def add_dots(self, style: str, x: Numbers, y: Numbers) -> None:
        points = self._points(x, y)
        self.dots += [
            (style, across, down) for across, down in points if np.isfinite(across + down)
        ]

    def add_span(self, style: str, start: float, end: float) -> None:
        left, right = self.x.positions([start, end])
        if right > left:
            self.spans.append((style, float(left), round(float(right - left), 2)))

    def _points(self, x: Numbers, y: Numbers) -> list[tuple[float, float]]:
        down = np.round(100 - self.y.positions(y), 2)
        return list(zip(self.x.positions(x).tolist(), down.tolist(), strict=True))
