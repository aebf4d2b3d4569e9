"""The page's words and numbers: what stands at its top, and the list of experiments."""

import datetime
from typing import NamedTuple

import numpy as np

from ._chart import as_date
from ._facts import Facts, Notice, Row
from ._figures import DEVIATIONS

_EXPERIMENTS_LISTED = 15
_MISSING = "–"
_PLUS_MINUS = "±\N{NO-BREAK SPACE}"  # A narrow column breaks before it.
_LEAST_CHANGE = 1e-6  # Of a set-point's size. Less does not show in its digits.
_LONGEST_PLAIN = 1e9  # Larger numbers get an exponent.
_MOST_DECIMALS = 8


class SetPoint(NamedTuple):
    name: str
    present: str
    advised: str
    change: str


class Margin(NamedTuple):
    name: str
    measured: str
    expected: str
    is_broken: bool  # As last measured.
    stays_broken: bool  # As expected at the advised set-points.


class ListedExperiment(NamedTuple):
    number: int
    time: str
    cost: str
    status: str
    note: str


def number(value: float) -> str:
    if not np.isfinite(value):
        return _MISSING
    return f"{value:.0f}" if 1e5 <= abs(value) < _LONGEST_PLAIN else f"{value + 0:.5g}"


def with_deviation(value: float | None, deviation: float | None) -> str:
    """Both to the second digit of the deviation. A journal has None for what is not finite."""
    value, deviation = np.array([value, deviation], float)
    assert value is not None and deviation is not None
    if not np.isfinite(value):
        return _MISSING
    if not 0 < deviation < np.inf:
        return number(value)
    decimals = max(1 - int(np.floor(np.log10(deviation))), 0)
    if decimals > _MOST_DECIMALS or max(abs(value), deviation) >= _LONGEST_PLAIN:
        return f"{number(value)} {_PLUS_MINUS}{deviation:.2g}"
    return f"{value:z.{decimals}f} {_PLUS_MINUS}{deviation:.{decimals}f}"


def moment(time: datetime.datetime) -> str:
    return f"{time:%Y-%m-%d %H:%M:%S}"


def time_text(facts: Facts, time: float) -> str:
    return f"{moment(as_date(time))} UTC" if facts.is_dated else f"time {time:.13g}"


def set_points(facts: Facts) -> list[SetPoint]:
    names = facts.names
    presents = _present_inputs(facts)
    advised = np.array(facts.advice["u"] if facts.advice else presents * np.nan, float)
    if facts.advised_set_points is not None:
        advised = facts.advised_set_points
    return [
        SetPoint(names.label(name), number(present), number(u), _change(present, u))
        for name, present, u in zip(names.inputs, presents, advised, strict=True)
    ]


def margins(facts: Facts) -> list[Margin]:
    names, last = facts.names, facts.last_measured
    n_limits = len(names.constraints)
    measured = _limits({} if last is None else last.appraisal, n_limits)
    expected = _limits(facts.advice or {}, n_limits)
    return [
        Margin(
            name=names.label(name),
            measured=with_deviation(-value, deviation),
            expected=with_deviation(-forecast, forecast_deviation),
            is_broken=_is_broken(value, deviation),
            stays_broken=_is_broken(forecast, forecast_deviation),
        )
        for name, (value, deviation), (forecast, forecast_deviation) in zip(
            names.constraints, measured, expected, strict=True
        )
    ]


def notices(facts: Facts) -> list[Notice]:
    """Alarms come first."""
    broken = [
        Notice(f"The limit {margin.name} was broken in the last experiment.", is_alarm=True)
        for margin in margins(facts)
        if margin.is_broken
    ]
    return sorted([*broken, *facts.notices], key=lambda notice: not notice.is_alarm)


def measured_cost(row: Row | None) -> str:
    appraisal = {} if row is None else row.appraisal
    return with_deviation(appraisal.get("cost"), appraisal.get("cost_std"))


def experiments(facts: Facts) -> list[ListedExperiment]:
    """The latest first."""
    return [
        ListedExperiment(
            number=row.number,
            time=time_text(facts, float(row.experiment.time)) if row.experiment.time else _MISSING,
            cost=measured_cost(row),
            status=row.step.status,
            note=row.step.note,
        )
        for row in reversed(facts.rows[-_EXPERIMENTS_LISTED:])
    ]


def _change(present: float, advised: float) -> str:
    change = advised - present
    if abs(change) <= _LEAST_CHANGE * abs(advised):
        return "none"
    rounded = float(f"{change:.3g}")
    return ("+" if change > 0 else "") + number(rounded)


def _present_inputs(facts: Facts) -> np.ndarray:
    n_inputs = len(facts.names.inputs)
    if facts.set_points is not None:
        return facts.set_points
    if facts.trace is not None and facts.trace.last_time == facts.data_time:
        return facts.trace.last_values[:n_inputs]
    if facts.rows:
        return np.asarray(facts.rows[-1].experiment.x[:n_inputs])
    return np.full(n_inputs, np.nan)


def _limits(detail: dict[str, object], n_limits: int) -> np.ndarray:
    """Each constraint's value and deviation, which are NaN if they are of another problem."""
    pairs = np.array([detail.get("constraints", []), detail.get("constraints_std", [])], float).T
    return pairs if len(pairs) == n_limits else np.full((n_limits, 2), np.nan)


def _is_broken(value: float, deviation: float) -> bool:
    # A limit on the inputs alone has no deviation, and the solver leaves it a rounding error.
    return bool(value > max(DEVIATIONS * deviation, 10.0**-_MOST_DECIMALS))
