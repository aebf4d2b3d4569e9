"""What people see of the live loop: its messages, and the page."""

import collections
import dataclasses
import re
import time
from collections.abc import Callable, Sequence

import numpy as np

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._journal._history import Step
from jrto._autopilot._journal._store import FilePath
from jrto._report._events import REMARKS_SHOWN, Remark, advice_text, listed
from jrto._report._facts import Facts, Notice, from_autopilot, now
from jrto._report._page import write_page
from jrto._report._tables import moment
from jrto._report._trace import Trace
from jrto._report._writing import recorded_remarks

from ._sampler import SECONDS_PER_HOUR, Sample

_PAGE_SECONDS = 2.0  # The page is written no more often, unless there is news,
_PAGE_SHARE = 0.05  # and takes at most this share of the time.
_RELOAD_SECONDS = 5
_STATUS_SECONDS = 30.0  # Of silence, after which the loop says what it is waiting for.
_NEW_ADVICE = 0.1  # Of the small step. In stand-by, each revision shifts the advice by less.


class Display:
    """Its `advice` is the latest, and its `set_points` are as last read."""

    def __init__(
        self,
        autopilot: AutopilotBase,
        on_message: Callable[[str], None],
        report: FilePath | None,
    ) -> None:
        self.advice: Advice | None = None
        self._autopilot = autopilot
        self._on_message = on_message
        self._report = report
        self._announced: Advice | None = None
        self._last_said = time.monotonic()
        self._last_status = ""

        names = autopilot.problem.names
        self._trace = Trace(len(names.inputs + names.disturbances + names.outputs))
        self.set_points: np.ndarray | None = None
        self._advised_set_points: np.ndarray | None = None  # If they differ from the advice.
        earlier = [] if report is None else recorded_remarks(autopilot)
        self._remarks = collections.deque(earlier, REMARKS_SHOWN)
        self._facts = Facts(names)
        self._shown: tuple[Sequence[Step], Advice | None] = (), None
        self._next_page = -np.inf
        self._page_fails = False

    def say(self, text: str, remark: str | None = None) -> None:
        """Prints the text, and keeps it, or a shorter remark, for the page."""
        self._remarks.append(Remark(now(), remark or text))
        self._next_page = -np.inf
        self._print(text)

    def add(self, sample: Sample) -> None:
        if self._report is not None:
            self._trace.add(sample.seconds / SECONDS_PER_HOUR, sample.signals)
            self.set_points = sample.set_points

    def interrupt(self, seconds: float) -> None:
        self._trace.interrupt(seconds / SECONDS_PER_HOUR)

    def show_advice(self, advice: Advice, offsets: np.ndarray | None = None) -> bool:
        """Announces it, unless it is the last one over again. Returns whether it did.

        `offsets` say how far each measured input settles above its set-point.
        """
        self.advice, last = advice, self._announced
        problem = self._autopilot.problem
        self._advised_set_points = None
        if offsets is not None and offsets.any():
            self._advised_set_points = np.clip(advice.u - offsets, problem.lower, problem.upper)
        least_change = _NEW_ADVICE * np.asarray(getattr(self._autopilot._core, "small_step", 0))
        is_same_reason = last is not None and last.reason == advice.reason
        if last is not None and is_same_reason and np.all(abs(advice.u - last.u) <= least_change):
            return False
        self._announced = advice
        self.say(str(advice), advice_text(problem.names, advice.kind, advice.u, advice.reason))
        if self._advised_set_points is not None:
            set_points = listed(problem.names, self._advised_set_points)
            self.say(f"The loops settle off their set-points, so that advice needs {set_points}.")
        return True

    def show_status(self) -> None:
        """After a silence, says what the autopilot is waiting for, if that is something new."""
        if time.monotonic() - self._last_said < _STATUS_SECONDS:
            return
        self._last_said = time.monotonic()
        waiting_for = self._autopilot.waiting_for or ""
        without_counts = re.sub(r"\d+ more", "", waiting_for)
        if waiting_for and without_counts != self._last_status:
            self._print(waiting_for)
        self._last_status = without_counts

    @property
    def is_page_due(self) -> bool:
        return self._report is not None and time.monotonic() >= self._next_page

    def write_page(self, notices: Sequence[Notice], is_watched: bool = True) -> None:
        """A page that cannot be written is no reason to stop watching the plant."""
        if self._report is None:
            return
        started = time.monotonic()
        steps = self._autopilot._history.steps
        if self._shown[0] is not steps or self._shown[1] is not self.advice:
            self._facts = from_autopilot(self._autopilot, self.advice, self._facts.rows)
            self._shown = steps, self.advice
            started = time.monotonic()  # The first time, that has had to compile.
        facts = dataclasses.replace(
            self._facts,
            is_dated=True,
            trace=self._trace,
            set_points=self.set_points,
            advised_set_points=self._advised_set_points,
            notices=notices,
            remarks=list(self._remarks),
            reload_seconds=_RELOAD_SECONDS if is_watched else None,
        )
        try:
            write_page(facts, self._report)
            self._page_fails = False
        except (OSError, ValueError) as error:
            if not self._page_fails:
                self._print(f"Warning: {error}")
            self._page_fails = True
        ended = time.monotonic()
        pause = max(_PAGE_SECONDS, (ended - started) / _PAGE_SHARE)
        self._next_page = ended + min(pause, 3 * _RELOAD_SECONDS)

    def _print(self, text: str) -> None:
        self._last_said = time.monotonic()
        self._on_message(f"{moment(now())} UTC  " + text.replace("\n", "\n    "))
