import contextlib
import csv
import shutil
import sqlite3
import subprocess
import sys

import numpy as np
import pytest
from helpers import DATA, close
from signals import lagged, measured

import jrto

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
        sql.execute("PRAGMA user_version = 2")
    with pytest.raises(ValueError, match="version 2, which is newer"):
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


KILLED = """
import os, random, signal, sys, time
import numpy as np
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step
from jrto._autopilot._journal._store import Store

for _ in range(50):
    reading, writing = os.pipe()
    if not (child := os.fork()):
        store = Store(sys.argv[1], write=True, create=True)
        while True:
            earlier = [*store.steps[:-1], *(step.marked("expired") for step in store.steps[-1:])]
            store.save([*earlier, Step("experiment", Experiment(*np.full(5, len(earlier))), status="used")])
            os.write(writing, b"%9d" % len(store.steps))
    os.close(writing)
    with open(reading, "rb") as pipe:
        first = pipe.read(9)
        time.sleep(random.uniform(0, 0.02))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        acknowledged = int((first + pipe.read())[-9:])
    store = Store(sys.argv[1], write=False)
    store.close()
    assert acknowledged <= len(store.steps) <= acknowledged + 1
    assert [step.experiment.time for step in store.steps] == list(range(len(store.steps)))
    assert [step.status for step in store.steps] == ["expired"] * (len(store.steps) - 1) + ["used"]
"""


def test_a_writer_killed_50_times_loses_nothing_acknowledged(tmp_path):
    done = subprocess.run([sys.executable, "-c", KILLED, tmp_path / "j"], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr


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
