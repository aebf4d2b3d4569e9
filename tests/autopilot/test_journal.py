import contextlib
import csv
import json
import shutil
import sqlite3
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from helpers import DATA, close
from signals import lagged, measured

import jrto
from jrto._autopilot._blocks import _monitor
from jrto._autopilot._journal import _history

SAMPLE = DATA / "journal-1.sqlite"
SETTINGS = {"model_error": 2, "acceptable_loss": 1e-3, "small_step": 0.01, "noise": 1e-3}


def model(x):
    return x**2


def cost(x, y):
    return y[0]


def plant(u):
    return (u - 0.3) ** 2


def bowl(model=model, **options):
    return jrto.Problem(model, cost, **{"lower": -2, "upper": 2} | options)


def learning(journal=None, problem=None):
    return jrto.Autopilot(problem or bowl(), lengthscales=3, capacity=12, refit=False, journal=journal, **SETTINGS)


def simple(journal=None):
    return jrto.SimpleAutopilot(bowl(), jrto.MA("I", gain=0.5), noise=1e-3, start=0, journal=journal)


def campaign(autopilot):
    """Has an outlier, a change of the plant, an exclusion, an expiry and a new limit."""
    for u, offset in [(0, 0), (0.5, 0), (0.5, 1), (0.5, 0), (0.5, 1), (0.5, 1), (1, 1), (-1, 1)]:
        autopilot.tell([u], [plant(u) + offset], note="routine")
    autopilot.exclude(7, "sensor")
    autopilot.ask()
    autopilot.expire()
    autopilot.tell([0.1], [plant(0.1)])
    autopilot.update(bowl())
    autopilot.tell([0.4], [plant(0.4)])
    return autopilot


@pytest.mark.parametrize("make", [learning, simple])
def test_opening_again_restores_the_state(make, tmp_path):
    with campaign(make(tmp_path / "j")) as first:
        advice, table = first.ask(), first.experiments()
    with make(tmp_path / "j") as again:
        assert str(again.ask()) == str(advice) == str(campaign(make()).ask())
        assert again.experiments().equals(table) and jrto.Journal(tmp_path / "j").experiments().equals(table)
    assert {"experiment", "advice", "expire", "settings", "status"} < set(jrto.Journal(tmp_path / "j").events()["kind"])
    assert [path.name for path in tmp_path.iterdir()] == ["j"]


def test_a_stored_journal_of_version_1_opens(tmp_path):
    with learning(shutil.copy(SAMPLE, tmp_path)) as autopilot:
        statuses = ["expired"] * 2 + ["outlier"] + ["expired"] * 4 + ["excluded", "used", "used"]
        assert list(autopilot.experiments()["status"]) == statuses
        assert autopilot.experiments()["note"][7] == "routine; sensor"
        close(autopilot.ask().u, campaign(learning()).ask().u)


def test_an_excluded_experiment_is_as_if_never_made(tmp_path):
    with learning(tmp_path / "j") as autopilot, learning() as other:
        for u in (0, 1, 0.5):
            autopilot.tell([u], [plant(u)])
        for u in (0, 0.5):
            other.tell([u], [plant(u)])
        whole = str(autopilot.ask())
    jrto.Journal(tmp_path / "j").exclude(1)
    with learning(tmp_path / "j") as autopilot:
        assert str(autopilot.ask()) == str(other.ask()) != whole and len(autopilot.experiments()) == 3
        autopilot.include(1)
        assert str(autopilot.ask()) == whole
        with pytest.raises(ValueError, match="no experiment 3: they are numbered 0 to 2"):
            autopilot.exclude(3)


def test_refusals_leave_the_file_alone(tmp_path):
    path = tmp_path / "j"
    with learning(path) as first:
        for second in (lambda: learning(path), jrto.Journal(path).accept_model):
            with pytest.raises(OSError, match="in use by another writer"):
                second()
        first.tell([0], [1])
    with pytest.raises(ValueError, match="is closed"):
        first.tell([1], [1])
    assert len(first.experiments()) == 1

    before = path.read_bytes()
    for other in (bowl(input_names="flow"), bowl(lambda x: 2 * x**2)):
        with pytest.raises(ValueError, match="belongs to another problem"):
            learning(path, other)
    assert path.read_bytes() == before
    jrto.Journal(path).accept_model()
    with learning(path, other) as remodelled:
        close(remodelled.predict([0])[0], [1], 1e-3)

    with contextlib.closing(sqlite3.connect(path)) as sql:
        sql.execute("PRAGMA user_version = 3")
    with pytest.raises(ValueError, match="version 3, which is newer"):
        learning(path)
    path.write_text("time,u1\n" * 100)
    with pytest.raises(ValueError, match="not a jrto journal"):
        learning(path)
    assert path.read_text() == "time,u1\n" * 100


def test_names_and_notes_stay_text(tmp_path):
    name, note = "=cmd|x", "@SUM(1); '); DROP TABLE events; -- \x1b[2J[bold]"
    with learning(tmp_path / "a?b#c", bowl(input_names=name)) as autopilot:
        autopilot.tell([-1], [1], note=note)
    journal = jrto.Journal(tmp_path / "a?b#c")
    assert journal.experiments()["note"][0] == note
    command = [sys.executable, "-m", "jrto", "journal", tmp_path / "a?b#c"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "\x1b" not in shown and "[bold]" in shown
    journal.export(tmp_path / "out.csv")
    (row,) = csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())
    assert (row[f"'{name}"], row["note"]) == ("-1.0", f"'{note}")


def test_an_export_replaces_only_an_export(tmp_path):
    journal = jrto.Journal(shutil.copy(SAMPLE, tmp_path))
    for events in (False, True, False):
        journal.export(tmp_path / "out.csv", events=events)
    (tmp_path / "log.csv").write_text("time,u")
    for name, message in [("log.csv", "overwrite"), (SAMPLE.name, "overwrite"), ("out.xlsx", "is CSV")]:
        with pytest.raises(ValueError, match=message):
            journal.export(tmp_path / name)
    assert (tmp_path / "log.csv").read_text() == "time,u"


def test_an_experiment_without_a_date_gets_none():
    autopilot = learning(None)
    autopilot.tell([-1], [1])
    autopilot.tell([1], [1], time="2026-03-04 08:00")
    assert autopilot.experiments()["time"].isna().tolist() == [True, False]


def kinds(path):
    return list(jrto.Journal(path).events()["kind"])


def statuses(source):
    return list(source.experiments()["status"])


def test_a_stored_journal_of_version_2_opens(tmp_path):
    """It holds `campaign`, then `raw` fed in two parts, and an exclusion that awaits its review."""
    with learning(shutil.copy(DATA / "journal-2.sqlite", tmp_path)) as autopilot:
        expected = ["expired"] * 2 + ["outlier"] + ["expired"] * 4 + ["excluded", "excluded"] + ["used"] * 4
        assert statuses(autopilot) == expected
        assert list(autopilot.experiments()["note"][7:9]) == ["routine; sensor", "later"]
        close(autopilot.experiments()["time"][10:], np.array([299, 599, 899]) / 120)
        close(autopilot.ask().u, [0.3], 0.01)


@pytest.fixture
def retune(monkeypatch):
    """Stands for a later release whose monitor raises no alarm."""

    def apply():
        monkeypatch.setattr(_monitor, "_FALSE_ALARM_RATE", 1e-300)
        _history._compiled_method.cache_clear()
        assert statuses(surprised(learning())) == ["used"] * 6

    yield apply
    _history._compiled_method.cache_clear()


def surprised(autopilot):
    for u, offset in [(0, 0), (0.5, 0), (0.5, 0.01), (0.5, 0), (0.5, 0), (0.5, 0.01)]:
        autopilot.tell([u], [plant(u) + offset])
    return autopilot


def test_verdicts_stand_under_another_monitor_or_other_settings(tmp_path, retune):
    path = tmp_path / "j"
    with surprised(learning(path)) as first:
        advice, decided = first.ask(), statuses(first)
    assert decided == ["used", "used", "outlier", "used", "used", "suspect"]
    before = path.read_bytes()
    retune()
    with learning(path) as again:
        assert statuses(again) == decided and str(again.ask()) == str(advice)
        assert np.array_equal(again.predict([1]), first.predict([1]))
    assert path.read_bytes() == before

    n_events = len(kinds(path))
    with jrto.Autopilot(bowl(), lengthscales=1, capacity=12, refit=False, journal=path, **SETTINGS) as changed:
        assert statuses(changed) == decided and kinds(path)[n_events:] == ["settings"]
        changed.include(2, "only a note")
        assert statuses(changed) == decided
        changed.exclude(3)
        assert statuses(changed) == ["used", "used", "outlier", "excluded", "used", "used"]


def test_an_exclusion_without_the_problem_is_reviewed_once(tmp_path):
    path = tmp_path / "j"
    with learning(path) as autopilot:
        for offset in (0, 0, 1, 1):
            autopilot.tell([0.5], [plant(0.5) + offset])
    earlier = jrto.Journal(path).events()
    jrto.Journal(path).exclude(2, "wrong sample")
    assert statuses(jrto.Journal(path)) == ["expired", "expired", "excluded", "used"]
    for _ in range(2):
        learning(path).close()
        assert statuses(jrto.Journal(path)) == ["used", "used", "excluded", "suspect"]
    events = jrto.Journal(path).events()
    assert events[: len(earlier)].equals(earlier)
    assert list(events["kind"][len(earlier) :]) == ["note", "status", "status", "verdicts"]
    review = {"cause": "experiment 2 was excluded", "verdicts": {"3": {"verdict": "suspect", "alarms": [1]}}}
    assert events["detail"].iloc[-1] == review
    assert list(events.columns) == ["recorded", "kind", "detail", "version"]
    project = tomllib.loads((DATA.parent.parent / "pyproject.toml").read_text("utf-8"))["project"]
    assert set(events["version"]) == {jrto.__version__} == {project["version"]}


@pytest.mark.parametrize("make", [learning, simple])
def test_a_campaign_opened_anew_for_each_call_is_the_uninterrupted_one(make, tmp_path):
    rng, whole, offset = np.random.default_rng(1), make(), 0
    for _ in range(20):
        with make(tmp_path / "j") as opened:
            assert opened.experiments().equals(whole.experiments())
            assert np.array_equal(opened.predict([1]), whole.predict([1]))
            assert str(opened.ask()) == str(whole.ask())
            u, luck, number = whole.ask().u, rng.random(), int(rng.integers(len(whole.experiments()) + 1))
            offset += luck < 0.15
            for autopilot in (opened, whole):
                autopilot.tell(u, plant(u) + offset + (luck > 0.85))
                if 0.3 < luck < 0.35:
                    autopilot.expire()
        if 0.4 < luck < 0.7:
            for amended in (jrto.Journal(tmp_path / "j"), whole):
                (amended.exclude if luck < 0.55 else amended.include)(number, "why")


def test_a_grown_period_is_a_new_event_and_keeps_its_note(tmp_path):
    with learning(tmp_path / "j") as autopilot:
        autopilot.feed(*(column[:500] for column in raw()))
        autopilot.include(1, "calibrated")
        autopilot.feed(*raw())
    assert kinds(tmp_path / "j")[2:] == ["experiment", "experiment", "note", "revision", "experiment"]
    assert jrto.Journal(tmp_path / "j").experiments().equals(autopilot.experiments())
    assert autopilot.experiments()["note"][1] == "calibrated"


def test_a_method_is_compared_by_value(tmp_path):
    path = tmp_path / "j"
    with simple(path) as autopilot:
        autopilot.tell([0], [plant(0)])
    n_events = len(kinds(path))
    rounded = jrto.MA("I", gain=np.nextafter(0.5, 1))
    jrto.SimpleAutopilot(bowl(), rounded, noise=1e-3, start=1e-17, journal=path).close()
    assert kinds(path)[n_events:] == []
    jrto.SimpleAutopilot(bowl(), jrto.MA("I", gain=0.9), noise=1e-3, start=0, journal=path).close()
    assert kinds(path)[n_events:] == ["settings", "restart"]


def test_every_detail_is_strict_json(tmp_path):
    def refuse(word):
        raise AssertionError(word)

    note = 'NaN, "Infinity" \\ud800 \U0001f600 \udcff'
    with learning(tmp_path / "j", bowl(upper=np.inf)) as autopilot:
        autopilot.tell([0], [1], note=note)
        autopilot._commit(autopilot._history, odd={"values": [np.nan, -np.inf], "name": "\ud800"})
    journal = jrto.Journal(tmp_path / "j")
    journal.export(tmp_path / "out.csv", events=True)
    exported = [row["detail"] for row in csv.DictReader((tmp_path / "out.csv").read_text("utf-8-sig").splitlines())]
    with contextlib.closing(sqlite3.connect(tmp_path / "j")) as sql:
        assert exported == [text for (text,) in sql.execute("SELECT detail FROM events WHERE json_valid(detail)")]
    details = [json.loads(text, parse_constant=refuse) for text in exported]
    assert details[1]["upper"] == [np.inf] and details[3] == {"values": [None, -np.inf], "name": "\\ud800"}
    assert details[2]["note"] == autopilot.experiments()["note"][0] == note[:-1] + "\\udcff"


def raw(points=(0, 1, 0.5), offsets=0):
    u = np.repeat(points, 300)[:, None] * 1.0
    y = lagged(plant(u) + np.reshape(offsets, (-1, 1)), 15)
    return np.arange(len(u)) / 120, u, measured(y, "white", np.random.default_rng(0), 1e-3)


def test_samples_fed_singly_or_at_once_give_one_experiment_per_period():
    singly, at_once = learning(), learning()
    news = [singly.feed(*row) for row in zip(*raw(), strict=True)]
    assert at_once.feed(*raw()) and not any(news[:25]) and any(news[25:60])
    for autopilot in (singly, at_once):
        table = autopilot.experiments()
        close(table[["u1", "y1"]], [[0, 0.09], [1, 0.49], [0.5, 0.04]], 5e-4)
        assert table["y1 std"].max() < 3e-4
    close(singly.ask().u, at_once.ask().u, 1e-3)


def test_overlapping_exports_add_nothing_twice(tmp_path):
    for part in (slice(500), slice(500), slice(100, 900), slice(700, 900), slice(300)):
        with learning(tmp_path / "j") as autopilot:
            autopilot.feed(*(column[part] for column in raw()))
    with learning() as whole:
        whole.feed(*raw())
        close(*(pilot.experiments()[["time", "u1", "y1"]] for pilot in (autopilot, whole)), 2e-4)


def test_a_lasting_change_is_confirmed_while_the_inputs_rest():
    autopilot = learning()
    for row in zip(*raw((0.3, 0.3, 0.3), np.repeat([0, 0.5, 0.5], 300)), strict=True):
        autopilot.feed(*row)
    assert list(autopilot.experiments()["status"]) == ["expired", "expired", "used"]
    close(autopilot.predict([0.3])[0], [0.5], 5e-4)
