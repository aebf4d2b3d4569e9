"""The journal's file beside viewers, copies, other writers and sudden death."""

import contextlib
import json
import os
import shutil
import sqlite3
import subprocess
import sys
import urllib.parse
from pathlib import PurePosixPath, PureWindowsPath

import pytest
from helpers import DATA

import jrto
from jrto._autopilot._journal import _connections, _store
from jrto._autopilot._journal._store import Store
from jrto._cli._app import app

OLD = DATA / "journal-1.sqlite"
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs fork or symbolic links")


@pytest.fixture
def store(tmp_path):
    (tmp_path / "plant").mkdir()
    with contextlib.closing(Store(shutil.copy(OLD, tmp_path / "plant" / "j"), write=True)) as store:
        add(store, 0)
        yield store


def add(store, number):
    store.save(store.steps, count={"n": number})


def counts(path):
    return [event.detail["n"] for event in Store(path, write=False).events if event.kind == "count"]


def connected(path):
    return contextlib.closing(sqlite3.connect(path, isolation_level=None))


def python(script, *arguments):
    return subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True, text=True, timeout=200)


def view_from_another_process(path):
    script = "import sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('SELECT * FROM events').fetchall()"
    assert python(f"{script}; c.close()", path).returncode == 0


@pytest.mark.parametrize(
    "statement",
    ["UPDATE events SET kind = 'x'", "DELETE FROM events", "REPLACE INTO events VALUES (1, '', '', '{}', '')"],
)
def test_rows_cannot_be_changed(store, statement):
    with connected(store.path) as sql, pytest.raises(sqlite3.IntegrityError, match="only appends"):
        sql.execute(statement)


def test_a_viewer_blocks_neither_a_commit_nor_a_backup(store, tmp_path):
    with connected(store.path) as viewer:
        add(store, 1)
        assert counts(shutil.copy(store.path, tmp_path / "copy")) == [0, 1]
        cursor = viewer.execute("SELECT * FROM events")
        cursor.fetchone()
        add(store, 2)
        jrto.Journal(store.path).backup(tmp_path / "backup")
        cursor.close()
    store.close()
    assert counts(tmp_path / "backup") == counts(store.path) == [0, 1, 2]
    assert os.listdir(store.path.parent) == ["j"]


@posix
def test_the_claim_outlasts_copies_and_follows_links(store, tmp_path):
    shutil.copytree(store.path.parent, tmp_path / "copy")
    (tmp_path / "link").symlink_to(store.path)
    other = python("import jrto, sys; jrto.Journal(sys.argv[1]).exclude(0)", tmp_path / "link")
    assert "in use by another writer" in other.stderr
    add(store, 1)
    assert counts(store.path) == [0, 1]
    jrto.Journal(tmp_path / "copy" / "j").exclude(0)


def test_a_writer_that_got_past_the_claim_is_not_overwritten(store):
    with connected(store.path) as sql:
        sql.execute("""INSERT INTO events VALUES (NULL, '', 'count', '{"n": 7}', '')""")
    with pytest.raises(OSError, match="another writer has changed it"):
        add(store, 1)
    assert counts(store.path) == [0, 7]


@posix
def test_a_commit_survives_the_removal_of_its_log(store, tmp_path, monkeypatch):
    """As if a thread copied the file in mid-transaction, and a viewer then took itself for the last."""
    insert = _store.table.insert

    def disturbed_insert(sql, rows):
        monkeypatch.undo()
        shutil.copy(store.path, tmp_path / "copy")
        view_from_another_process(store.path)
        insert(sql, rows)

    monkeypatch.setattr(_store.table, "insert", disturbed_insert)
    add(store, 1)
    add(store, 2)
    assert counts(store.path) == [0, 1, 2]


@posix
def test_a_commit_that_only_this_process_would_see_is_refused(store, tmp_path):
    with connected(store.path) as viewer:
        viewer.execute("SELECT * FROM events").fetchall()
        shutil.copy(store.path, tmp_path / "copy")
        view_from_another_process(store.path)
        with pytest.raises(OSError, match="log was removed while in use"):
            add(store, 1)
    add(store, 2)
    assert counts(store.path) == [0, 2]


def test_a_reader_without_permission_sees_all_and_leaves_nothing(store, monkeypatch):
    with connected(store.path) as viewer:
        viewer.execute("BEGIN")
        viewer.execute("SELECT * FROM events").fetchall()
        add(store, 1)  # The viewer keeps this in the log.
        monkeypatch.setattr(os, "access", lambda path, mode: False)
        assert counts(store.path) == [0, 1]
    store.close()
    assert counts(store.path) == [0, 1] and os.listdir(store.path.parent) == ["j"]


def test_a_backup_replaces_only_an_earlier_one(store, tmp_path, capsys):
    journal, backup = jrto.Journal(store.path), tmp_path / "backup"
    journal.backup(backup)
    add(store, 1)
    app(["journal", str(store.path), "--backup", str(backup)], standalone_mode=False)
    assert counts(backup) == [0, 1] and "Wrote a backup" in capsys.readouterr().out
    assert jrto.Journal(backup).events().equals(journal.events())

    jrto.Journal(backup).exclude(0)  # Now it is a campaign of its own.
    (tmp_path / "log.csv").write_text("time,u")
    before = backup.read_bytes()
    for path in (backup, tmp_path / "log.csv", tmp_path / "plant", store.path, f"{store.path}-wal"):
        with pytest.raises(ValueError, match="would overwrite"):
            journal.backup(path)
    assert backup.read_bytes() == before and (tmp_path / "log.csv").read_text() == "time,u"
    assert sorted(os.listdir(tmp_path)) == ["backup", "log.csv", "plant"]


@pytest.mark.parametrize(
    ("path", "expected", "is_share"),
    [
        (r"C:\Plant data\50% #1?.db", "/C:/Plant data/50% #1?.db", False),
        (r"\\server\share\Süd\j", "//server/share/Süd/j", True),
        (r"\\?\C:\long\j", "//?/C:/long/j", False),
        (r"\\?\UNC\server\share\j", "//?/UNC/server/share/j", True),
    ],
)
def test_windows_paths_become_uris_without_a_host(path, expected, is_share):
    parts = urllib.parse.urlsplit(_connections.file_uri(PureWindowsPath(path)))
    assert (parts.netloc, urllib.parse.unquote(parts.path), parts.query, parts.fragment) == ("", expected, "", "")
    assert _connections.is_on_network(PureWindowsPath(path)) == is_share


@posix
def test_on_a_share_it_does_without_a_log(store, tmp_path, monkeypatch):
    store.close()
    (tmp_path / "mounts").write_text(f"disk / ext4 rw 0 0\nfiles {store.path.parent} nfs4 rw 0 0\n")
    monkeypatch.setattr(_connections, "_MOUNT_TABLE", tmp_path / "mounts")
    assert not _connections.is_on_network(PurePosixPath(f"{store.path.parent}2/j"))
    jrto.Journal(store.path).exclude(0)
    with connected(store.path) as sql:
        assert sql.execute("PRAGMA journal_mode").fetchone() == ("delete",)


def test_only_a_writer_that_is_admitted_migrates(tmp_path):
    path = shutil.copy(OLD, tmp_path / "j")
    with connected(path) as sql:
        sql.execute("""INSERT INTO events VALUES (NULL, '', 'advice', '{"cost": NaN, "u": [-Infinity]}')""")
    journal, before = jrto.Journal(path), path.read_bytes()
    experiments, events = journal.experiments(), journal.events()
    journal.backup(tmp_path / "backup")
    with pytest.raises(ValueError, match="no experiment 99"):
        journal.exclude(99)
    with pytest.raises(ValueError, match="another problem"):
        jrto.SimpleAutopilot(jrto.Problem(lambda x: x, lambda x, y: y[0], lower=0, upper=1), start=0, journal=path)
    with connected(path) as old_writer:
        old_writer.execute("BEGIN IMMEDIATE")
        with pytest.raises(OSError, match="in use by another writer"):
            journal.accept_model()
    assert path.read_bytes() == before

    journal.accept_model()
    assert journal.experiments().equals(experiments)
    assert list(journal.events()["detail"][:-2]) == list(events["detail"])
    assert list(journal.events()["version"].isna()) == [True] * len(events) + [False] * 2
    with connected(path) as sql:
        assert sql.execute("SELECT min(json_valid(detail)) FROM events").fetchone() == (1,)
        assert sql.execute("PRAGMA journal_mode").fetchone() == ("wal",)
    recovered = journal.events()["detail"].iloc[-2]["verdicts"]
    verdicts = [recovered[number]["verdict"] for number in "012345"]
    assert verdicts == ["accepted", "accepted", "suspect", "accepted", "suspect", "changed"]


KILLS = """
import itertools, json, os, random, shutil, signal, sqlite3, sys, time
import numpy as np
import jrto
from jrto._autopilot._blocks._core import Experiment
from jrto._autopilot._journal._history import Step
from jrto._autopilot._journal._store import Store

Journal, old = jrto.Journal, sys.argv[2]
os.chdir(sys.argv[1])
random.seed(0)

def forked(work):
    if not (child := os.fork()):
        try:
            work()
            os._exit(0)
        except BaseException:
            sys.excepthook(*sys.exc_info())
            os._exit(1)
    return child

def summary(path):
    return [(step.status, step.note, step.verdict) for step in Store(path, write=False).steps]

def migrate():
    store = Store("old", write=True)
    store.save(store.steps)
    store.close()

def migrate_until(last_statement):
    connect, statements = sqlite3.connect, itertools.count()
    def doomed(*arguments, **options):
        sql = connect(*arguments, **options)
        sql.set_trace_callback(lambda _: next(statements) == last_statement and os.kill(os.getpid(), signal.SIGKILL))
        return sql
    sqlite3.connect = doomed
    migrate()

for n_migrations in itertools.count():
    shutil.copy(old, "old")
    status = os.waitpid(forked(lambda: migrate_until(n_migrations)), 0)[1]
    assert summary("old") == summary(old)
    migrate()
    assert summary("old") == summary(old) and os.listdir() == ["old"]
    assert [event.kind for event in Store("old", write=False).events].count("migration") == 1
    if not os.WIFSIGNALED(status):
        assert status == 0
        break

def write(pipe):
    store = Store("j", write=True, create=True)
    while True:
        earlier = [*store.steps[:-1], *(step.marked("expired") for step in store.steps[-1:])]
        store.save((*earlier, Step("experiment", Experiment(*np.full(5, len(earlier))), status="used")))
        os.write(pipe, b"%9d" % len(store.steps))

def checked_count(path):
    steps = Store(path, write=False).steps
    assert [step.experiment.time for step in steps] == list(range(len(steps)))
    assert [step.status for step in steps] == ["expired"] * (len(steps) - 1) + ["used"]
    return len(steps)

def watch():
    while os.path.exists("old"):
        count = checked_count("j")
        Journal("j").backup("backup")
        assert checked_count("backup") >= count

for n_kills in range(1, 51):
    reading, writing = os.pipe()
    child = forked(lambda: write(writing))
    os.close(writing)
    with open(reading, "rb") as pipe:
        first = pipe.read(9)
        if n_kills == 1:
            watcher = forked(watch)
        time.sleep(random.uniform(0, 0.02))
        os.kill(child, signal.SIGKILL)
        was_killed = os.WIFSIGNALED(os.waitpid(child, 0)[1])
        acknowledged = int((first + pipe.read())[-9:] or -9)
    if not (was_killed and acknowledged <= checked_count("j") <= acknowledged + 1):
        n_kills = -n_kills
        break
os.remove("old")
watcher_status = os.waitpid(watcher, 0)[1]

# A child that outlives the writer must not keep its claim.
reading, writing = os.pipe()
def die_before_a_child():
    store = Store("j", write=True)
    started, start = os.pipe()
    forked(lambda: (os.close(writing), os.write(start, b"."), os.read(reading, 1)))
    os.read(started, 1)
    os.kill(os.getpid(), signal.SIGKILL)
os.waitpid(forked(die_before_a_child), 0)
Store("j", write=True).close()
print(json.dumps([n_migrations, n_kills, watcher_status, sorted(os.listdir())]))
"""


@posix
def test_kills_in_a_migration_or_beside_a_reader_and_a_backup_lose_nothing(tmp_path):
    (tmp_path / "work").mkdir()
    done = python(KILLS, tmp_path / "work", shutil.copy(OLD, tmp_path))
    assert done.returncode == 0, done.stderr
    n_migrations, *outcome = json.loads(done.stdout)
    assert n_migrations > 30 and outcome == [50, 0, ["backup", "j"]], done.stderr
