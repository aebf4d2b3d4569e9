"""The `ask` and `tell` object around a pure core. Its state is a function of the events so far."""

import abc
import dataclasses
import datetime
import functools
import numbers
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from .._problem import Problem, traced, x_shape
from ..kernels._arguments import as_vector, checked_sizes
from ..kernels._compiling import compiler_options
from ._advice import Advice
from ._converter import convert
from ._core import Core, Experiment, Verdict

if TYPE_CHECKING:
    import pandas


@functools.cache
def _compiled_call() -> Any:
    jit: Any = eqx.filter_jit
    return jit(
        lambda name, core, *arguments: getattr(core, name)(*arguments), compiler_options=compiler_options(optimise=True)
    )


def call(core: Core, name: str, *arguments: Any) -> Any:
    return _compiled_call()(name, core, *arguments)


@dataclasses.dataclass
class Entry:
    """One experiment, and what became of it."""

    experiment: Experiment
    status: str


def hours(time: Any) -> float:
    """A number as it is, and a date in hours since 1970. A date without a zone counts as UTC."""
    if isinstance(time, datetime.datetime | np.datetime64 | str):
        import pandas

        try:
            time = pandas.Timestamp(time).timestamp() / 3600
        except ValueError:
            raise ValueError(f"time must be a number or a date, got {time!r}") from None
    if not isinstance(time, numbers.Real | np.ndarray | jax.Array) or np.ndim(time) or not np.isfinite(float(time)):  # type: ignore[arg-type]
        raise ValueError(f"time must be one finite number or a date, got {time!r}")
    return float(time)


class Shell(abc.ABC):
    """What `Autopilot` and `SimpleAutopilot` share."""

    def __init__(self, problem: Problem, noise: Any, input_noise: Any) -> None:
        self._problem, self._core = problem, self._build(problem)
        x, outputs = x_shape(problem), (len(problem.names.outputs),)
        self._noise = None if noise is None else checked_sizes(noise, "noise", outputs, x.dtype)
        self._input_noise = None if input_noise is None else checked_sizes(input_noise, "input_noise", x.shape, x.dtype)
        self._entries: list[Entry] = []
        self._known: Any = None

    @abc.abstractmethod
    def _build(self, problem: Problem) -> Core: ...

    @property
    def problem(self) -> Problem:
        """The present problem: see `update`."""
        return self._problem

    @property
    def _state(self) -> Any:
        if self._known is None:
            self._known = call(self._core, "blank")
        return self._known

    def _array(self, value: Any) -> np.ndarray:
        return np.asarray(value, self._problem.lower.dtype)

    def _time(self, time: Any) -> float:
        if time is not None:
            return hours(time)
        return float(self._entries[-1].experiment.time) if self._entries else 0.0

    def _disturbances(self) -> Any:
        problem = self._problem
        return self._entries[-1].experiment.x[problem.lower.size :] if self._entries else problem.disturbances

    def _vector(self, value: Any, name: str, size: int) -> np.ndarray:
        vector = self._array(as_vector(value, name, size))
        if not np.isfinite(vector).all():
            raise ValueError(f"{name} must be finite, got {vector}")
        return vector

    def ask(self, disturbances: Any = None, *, time: Any = None) -> Advice:
        """What to apply next. Asking changes nothing, so asking twice gives the same advice.

        Args:
            disturbances: Their present values; by default those last told, or else the nominal ones.
            time: The present time; by default that of the last experiment.
        """
        disturbances = self._disturbances() if disturbances is None else disturbances
        disturbances = self._vector(disturbances, "disturbances", self._problem.disturbances.size)
        return jax.device_get(call(self._core, "decide", self._state, disturbances, self._array(self._time(time))))

    def predict(self, x: Any, *, time: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the plant's outputs at `x`."""
        x = self._vector(x, "x", x_shape(self._problem).size)
        return jax.device_get(call(self._core, "predict", self._state, x, self._array(self._time(time))))

    def tell(self, x: Any, y: Any, *, time: Any = None) -> None:
        """Adds one experiment. If it is refused, nothing changes.

        Args:
            x: The inputs really applied, then the disturbances: one vector, or one row per sample.
            y: The outputs at steady state: one sample, or one row for each of several independent ones.
            time: When, as a number or a date. It is needed if the plant drifts.
        """
        if time is None and self._core.drifts:
            raise ValueError("time is needed, since drift_time is set")
        self._add(convert(self._problem, x, y, self._time(time), self._noise, self._input_noise))

    def _add(self, experiment: Experiment) -> None:
        if not np.isfinite(call(self._core, "predict", self._state, *self._typed(experiment)[::4])[0]).all():
            raise ValueError(f"the model is not finite at x = {experiment.x}, so the experiment cannot be used")
        self._absorb(Entry(experiment, "used"))

    def _typed(self, experiment: Experiment) -> Experiment:
        return jax.tree.map(self._array, experiment)

    def _absorb(self, entry: Entry) -> None:
        state, verdict = call(self._core, "absorb", self._state, self._typed(entry.experiment))
        for earlier in self._entries:
            if verdict == Verdict.CHANGED and earlier.status in ("used", "suspect"):
                earlier.status = "expired"
            elif earlier.status == "suspect":
                earlier.status = "outlier"
        entry.status = "suspect" if verdict == Verdict.SUSPECT else "used"
        self._known = state
        self._entries.append(entry)

    def update(self, problem: Problem) -> None:
        """Takes another cost, other limits or a new model for the same plant. No experiment is lost."""
        old, new = self._problem.names, traced(problem).names
        before, after = (names.inputs + names.disturbances + names.outputs for names in (old, new))
        if (old.inputs, old.disturbances, old.outputs) != (new.inputs, new.disturbances, new.outputs):
            raise ValueError(f"the new problem must have the same quantities: expected {before}, got {after}")
        self._problem, self._core = problem, self._build(problem)
        self._replay()
        self._known = call(self._core, "adopt", self._state)

    def _replay(self) -> None:
        """Works the state out afresh, from the experiments that are still valid."""
        entries, self._entries, self._known = self._entries, [], None
        for entry in entries:
            if entry.status in ("used", "suspect"):
                self._absorb(entry)
            else:
                self._entries.append(entry)

    def expire(self) -> None:
        """Declares that the plant has changed. The experiments so far are kept, but no longer used."""
        for entry in self._entries:
            if entry.status in ("used", "suspect"):
                entry.status = "expired"
        last, self._known = self._state.u, None
        self._known = call(self._core, "adopt", self._state._replace(u=last))

    def experiments(self) -> "pandas.DataFrame":
        """Every experiment told, with its status: `used`, `suspect`, `outlier` or `expired`."""
        import pandas

        names = self._problem.names
        columns = [
            "time",
            *names.inputs,
            *names.disturbances,
            *names.outputs,
            *(f"{name} std" for name in names.outputs),
            "status",
        ]
        rows = [
            (float(e.time), *e.x, *e.y, *np.sqrt(e.y_variance), entry.status)
            for entry in self._entries
            for e in [entry.experiment]
        ]
        return pandas.DataFrame(rows, columns=columns).rename_axis("experiment")
