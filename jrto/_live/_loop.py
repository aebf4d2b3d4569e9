"""The live loop: its start, its pace, and its way back after a lost connection."""

import dataclasses
import time
from collections.abc import Callable

import numpy as np

from jrto._autopilot._appraisal import appraisal_detail
from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step, call, extended, has_dates
from jrto._autopilot._journal._store import FilePath
from jrto._autopilot._negligible import negligible_movements
from jrto._problem._problem import centre, point
from jrto._report._chart import as_date
from jrto._report._facts import Notice
from jrto._report._tables import moment

from ._checks import checked_types, keep_to_whole_numbers
from ._display import Display
from ._link import Link, LinkLost, ServerNotReady
from ._mover import Mover, release_set_points
from ._nodes import NodeMap
from ._sampler import SECONDS_PER_HOUR, Sampler
from ._steering import Steering
from ._stop import Stop

_FIRST_RETRY_SECONDS = 0.5  # The wait doubles after each attempt,
_LAST_RETRY_SECONDS = 30.0  # up to this.


@dataclasses.dataclass(frozen=True)
class Options:
    """As for `jrto.watch`, but `journal` is opened only once the nodes have been checked."""

    interval: float
    on_message: Callable[[str], None]
    write: bool = False
    resume: bool = False
    max_age: float | None = None
    report: FilePath | None = None
    journal: FilePath | None = None
    on_advice: Callable[[Advice], None] | None = None


class Loop:
    """Connects and checks everything when it is made. The caller disconnects the link."""

    def __init__(
        self, autopilot: AutopilotBase, link: Link, nodes: NodeMap, options: Options, stop: Stop
    ) -> None:
        self._autopilot, self._link, self._nodes = autopilot, link, nodes
        self._options, self._stop = options, stop
        greeting = link.connect()
        self._types = checked_types(link, nodes, autopilot.problem, options.write)
        stepped = keep_to_whole_numbers(autopilot, nodes, self._types)
        if options.journal is not None:
            autopilot._open(options.journal)
        _check_times(autopilot)

        self._display = Display(autopilot, options.on_message, options.report)
        self._outage: str | None = None
        self._retry_seconds = _FIRST_RETRY_SECONDS
        self._record(greeting)
        if stepped:
            self._display.say(f"Advice on {' and '.join(stepped)} is in whole numbers.")
        self._steering = Steering(
            autopilot,
            Sampler(autopilot, link, nodes, self._types, options.max_age),
            self._mover(),
            [self._types[node] for node in nodes.set_points.values()],
            self._display,
            stop,
            options.on_advice,
        )

    def run(self) -> Advice | None:
        """Until the stop. Returns the last advice."""
        display = self._display
        ending = Notice("jrto has stopped on an error, and this page is final.", is_alarm=True)
        try:
            self._prepare()
            self._recall_advice()
            next_round = time.monotonic()
            while not self._stop.is_set:
                self._round()
                # Rounds that were missed are not made up for, since they would all read the same.
                next_round = max(next_round + self._options.interval, time.monotonic())
                self._wait(next_round)
            self._steering.interrupt()
            self._record("Stopped. The set-points stay as they are.")
            ending = Notice("jrto has stopped watching, and this page is final.")
        except (ValueError, OSError) as error:
            ending = Notice(f"{ending.text} The cause: {error}", is_alarm=True)
            raise
        finally:
            display.write_page([ending, *self._steering.notices()], is_watched=False)
        return display.advice

    def _mover(self) -> Mover | None:
        say = self._display.say
        if not self._options.write:
            release_set_points(self._autopilot)
            say("jrto only advises, and writes nothing.")
            return None
        mover = Mover(self._autopilot, self._link, self._nodes, self._types, say)
        if self._options.resume:
            mover.resume()
        elif mover.halt:
            say(mover.halt)
        return mover

    def _prepare(self) -> None:
        """Compiles now what would otherwise leave a gap in the samples."""
        autopilot = self._autopilot
        self._wait(until=0)
        autopilot._end_samples()
        core = autopilot._core
        x = autopilot._array(point(core.problem, centre(core.problem)))
        y = np.asarray(call(core, "modelled", x))
        made_up = Experiment._make([x, y, 0 * x, np.ones_like(y), autopilot._array(0)])
        state = extended(core, autopilot._history, Step("experiment", made_up)).state
        appraisal_detail(core, made_up)
        negligible_movements(core, np.append(x, y))
        if self._options.report is not None:
            call(core, "predict", state, x, made_up.time)
        autopilot._decided()

    def _recall_advice(self) -> None:
        last = self._autopilot._last_experiment()
        if last is None:
            return
        ended = f", which ended at {moment(as_date(float(last.time)))} UTC" if last.time else ""
        self._display.say(
            f"The first advice follows the last experiment{ended}. "
            "The plant may have changed since, so wait for the next."
        )
        self._display.show_advice(self._autopilot.ask())

    def _round(self) -> None:
        try:
            self._steering.round()
        except LinkLost as error:
            self._steering.interrupt()
            self._reconnect(f"The connection is lost: {error}.")
        else:
            self._retry_seconds = _FIRST_RETRY_SECONDS
            self._display.show_status()

    def _reconnect(self, cause: str) -> None:
        self._outage = cause
        self._record(f"{cause} jrto keeps trying.")
        announced: set[str] = set()
        while True:
            self._link.disconnect()
            self._wait(time.monotonic() + self._retry_seconds)
            self._retry_seconds = min(2 * self._retry_seconds, _LAST_RETRY_SECONDS)
            if self._stop.is_set:
                return
            try:
                greeting = self._link.connect()
                self._check_nodes_again()
            except LinkLost as error:
                self._outage = f"The connection is still lost: {error}."
            except ServerNotReady as error:
                self._outage = f"The server is back, but {error}"
            else:
                self._outage = None
                self._record(greeting)
                return
            if self._outage not in announced:
                announced.add(self._outage)
                self._record(self._outage)

    def _check_nodes_again(self) -> None:
        types = checked_types(self._link, self._nodes, self._autopilot.problem, self._options.write)
        written = [*self._nodes.set_points.values(), *filter(None, [self._nodes.heartbeat])]
        if changed := [node for node in written if types[node] != self._types[node]]:
            raise ServerNotReady(f"the data type of {changed[0]} has changed. Start jrto again.")

    def _wait(self, until: float) -> None:
        self._refresh_page()
        for _ in self._stop.naps(until):
            self._refresh_page()

    def _refresh_page(self) -> None:
        if self._display.is_page_due:
            outage = [Notice(self._outage, is_alarm=True)] if self._outage else []
            self._display.write_page([*outage, *self._steering.notices()])

    def _record(self, message: str) -> None:
        self._autopilot._commit(self._autopilot._history, link={"message": message})
        self._display.say(message)


def _check_times(autopilot: AutopilotBase) -> None:
    """Otherwise every new sample would be refused, or taken for an old one."""
    steps = autopilot._history.steps
    if has_dates(steps) is False:
        raise ValueError(
            "this campaign counts time in plain numbers, and a live plant's times are dates; "
            "start a new journal"
        )
    latest = max((float(step.experiment.time) for step in steps if step.experiment), default=0)
    if latest > time.time() / SECONDS_PER_HOUR:
        raise ValueError(
            f"the last experiment ended at {moment(as_date(latest))} UTC, which is later than this "
            "computer's clock; check the clock, and the time zone of any log that was fed"
        )
