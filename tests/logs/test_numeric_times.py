"""Numbers that become dates change neither the unit of a duration nor a campaign under way."""

import json
import pickle

import numpy as np
import pandas
import pytest
from signals import measured
from typer.testing import CliRunner

import jrto
from jrto._cli._app import app

SOURCE = """
import jrto
problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=-2, upper=2)
def make(**options):
    settings = {"model_error": 2, "acceptable_loss": 1e-3, "small_step": 0.01, "noise": 1e-3}
    return jrto.Autopilot(problem, lengthscales=3, capacity=12, refit=False, **settings, **options)
autopilot = make(settling_time=3600)
"""
exec(SOURCE, USER := {})
PROBLEM, make = USER["problem"], USER["make"]

DATES = pandas.date_range("2026-03-16 12:00", periods=600, freq="min")
SECONDS = (DATES - pandas.Timestamp(0)).total_seconds().to_numpy()
U = np.repeat([0.0, 1.0, 0.5], 200)[:, None]
Y = measured((U - 0.3) ** 2, "white", np.random.default_rng(0), 1e-3)
# Each form's numbers, and an hour in them.
FORMS = {"unix-s": (SECONDS, 3600), "unix-ms": (1000 * SECONDS, 3.6e6), "excel": (SECONDS / 86400 + 25569, 1 / 24)}


def written(folder, numbers):
    pandas.DataFrame({"time": numbers, "u1": U[:, 0], "y1": Y[:, 0]}).to_csv(folder / "log.csv", index=False)
    return folder / "log.csv"


def at_once(autopilot, time, x, y):
    autopilot.feed(time, x, y)


def by_zip(autopilot, time, x, y):
    for row in zip(time, x, y, strict=True):
        autopilot.feed(*row)


def in_pickled_slices(autopilot, time, x, y):
    for part in (slice(300), slice(300, None)):
        autopilot.feed(pickle.loads(pickle.dumps(time))[part], x[part], y[part])


@pytest.mark.parametrize(
    ("form", "feed"), [*((form, at_once) for form in FORMS), ("unix-s", by_zip), ("excel", in_pickled_slices)]
)
def test_a_settling_time_stays_in_the_unit_of_the_file(form, feed, tmp_path):
    numbers, hour = FORMS[form]
    log = jrto.read_log(written(tmp_path, numbers), PROBLEM)
    np.testing.assert_array_equal(log.time, DATES)
    from_log, from_numbers = make(settling_time=hour), make(settling_time=hour)
    feed(from_log, log.time, log.x, log.y)
    feed(from_numbers, numbers, U, Y)
    pandas.testing.assert_frame_equal(from_log.experiments(), from_numbers.experiments())
    assert numbers[260] <= from_log.experiments()["start"][1] <= numbers[262]


@pytest.mark.parametrize(("stated", "settings"), [("unix-s", {"settling_time": 1}), (None, {})])
def test_a_new_campaign_has_dates_if_no_unit_is_in_doubt(stated, settings, tmp_path):
    log = jrto.read_log(written(tmp_path, SECONDS), PROBLEM, numeric_time=stated)
    (autopilot := make(**settings)).feed(log.time, log.x, log.y)
    start = autopilot.experiments()["start"][1].tz_localize(None)
    assert start in DATES[200 + 60 * settings.get("settling_time", 0) :][:3]


@pytest.mark.parametrize("stated", [None, "unix-s"])
def test_a_journal_of_numbers_goes_on_in_them(stated, tmp_path):
    with make(journal=tmp_path / "j") as autopilot:
        autopilot.feed(SECONDS[:400], U[:400], Y[:400])
    log = jrto.read_log(written(tmp_path, SECONDS), PROBLEM, numeric_time=stated)
    with make(journal=tmp_path / "j") as autopilot:
        autopilot.feed(log.time, log.x, log.y)
        assert list(autopilot.experiments()["time"]) == list(SECONDS[199::200])
        assert jrto.plot_log(autopilot, log).axes[0].get_xlim() == (SECONDS[0], SECONDS[-1])


def test_a_log_in_another_unit_than_the_campaign_is_refused(tmp_path):
    (autopilot := make()).feed(SECONDS[:400], U[:400], Y[:400])
    log = jrto.read_log(written(tmp_path, 1000 * SECONDS), PROBLEM)
    with pytest.raises(ValueError, match=r"numbers such as 17736\d{5}, but the log has 1773662400000"):
        autopilot.feed(log.time, log.x, log.y)
    assert len(autopilot.experiments()) == 2


def test_the_command_says_in_which_unit_it_counts(tmp_path):
    (tmp_path / "hourly.py").write_text(SOURCE)
    command = ["advise", f"{tmp_path / 'hourly.py'}:autopilot", str(written(tmp_path, SECONDS)), "--json"]
    report = json.loads(CliRunner().invoke(app, command).stdout)
    assert SECONDS[260] <= report["experiments"][1]["start"] <= SECONDS[262]
    assert "counts time in the log's own numbers" in str(report["notes"])
