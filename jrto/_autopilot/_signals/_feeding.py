"""Turns raw samples into experiments: one for each steady period, however the samples arrive."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step

from ._detector import Detection, Period
from ._noise import SHORTEST

_KEPT, _MOST_KEPT = 2048, 100_000  # Samples: for judging the noise, and of one long period.
_UNHURRIED = 30  # Samples that a period should have before anyone has asked for advice.


@dataclasses.dataclass
class Buffer:
    """The latest raw samples. Each row is a time, `x` and `y`."""

    blocks: list[np.ndarray] = dataclasses.field(default_factory=list)
    dated: bool = False
    unseen: int = 0
    patience: int = SHORTEST
    is_examined: bool = True  # Whether even the open period has been taken in as it stands.

    def add(self, rows: np.ndarray) -> None:
        """What is no later than the last row has been fed before."""
        rows = rows[rows[:, 0] > self.blocks[-1][-1, 0]] if self.blocks else rows
        if len(rows):
            self.blocks.append(rows)
            self.unseen, self.is_examined = self.unseen + len(rows), False

    def detect(self, n_causes: int, stated: np.ndarray, settling_time: float) -> Detection | None:
        self.blocks = [rows := np.concatenate(self.blocks)]
        return (
            Detection(rows[:, 0], rows[:, 1:], n_causes, stated, settling_time)
            if len(rows) >= SHORTEST
            else None
        )

    def shorten(self, periods: Sequence[Period]) -> None:
        """Drops old rows, once the periods that `detect` found among them are safe."""
        (rows,) = self.blocks
        first = min(periods[-3].start if len(periods) > 2 else 0, len(rows) - _KEPT)
        self.blocks = [rows[max(first, len(rows) - _MOST_KEPT, 0) :].copy()]
        # The longer nothing has changed, the less the hurry. That keeps the cost of a sample bounded.
        self.unseen, self.patience = (
            0,
            max((len(rows) - (periods[-1].start if periods else 0)) // 16, 4),
        )


def step_for(detection: Detection, period: Period, n_causes: int, dated: bool) -> Step:
    mean, variance = detection.summary(period)
    parts = mean[:n_causes], mean[n_causes:], variance[:n_causes], variance[n_causes:]
    experiment = Experiment(*parts, np.asarray(detection.times[period.stop - 1]))  # type: ignore[arg-type]
    return Step("experiment", experiment, float(detection.times[period.start]), dated)


def news(
    detection: Detection, steps: Sequence[Step], n_causes: int, urgent: bool
) -> Iterator[tuple[Period, bool]]:
    """The periods, or their ends, that the steps do not hold yet, and whether each replaces the last step."""
    times = detection.times
    ends = [
        -np.inf,
        -np.inf,
        *(float(s.experiment.time) for s in steps if s.experiment and s.start is not None),
    ]
    last = (
        steps[-1]
        if steps and steps[-1].start is not None and steps[-1].status in ("used", "suspect")
        else None
    )
    for period in detection.periods:
        is_open = period.stop == len(times) and not urgent
        if times[period.stop - 1] <= ends[-1] or (
            is_open and period.stop - period.start < max(period.lag, _UNHURRIED)
        ):
            continue
        revises = False
        if last is not None and last.experiment is not None and last.start is not None:
            overlaps = times[period.start] <= ends[-1]
            # The last step is this period while it was shorter, or was a stage of its transient.
            revises = times[0] <= last.start and (overlaps or times[period.onset] <= last.start)
            revises &= detection.is_same_point(
                np.asarray(last.experiment.x), detection.summary(period)[0][:n_causes]
            )
            # A suspect needs a repeat, and the rest of its period is one.
            revises &= not (overlaps and last.status == "suspect")
            if revises and is_open and times[-1] - ends[-1] < (ends[-1] - last.start) / 2:
                continue
        period = period._replace(
            start=max(period.start, int(np.searchsorted(times, ends[-1 - revises], "right")))
        )
        if detection.is_long_enough(period):
            yield period, bool(revises)
            last = None
