"""The journal's file: one SQLite table of events, written by one connection at a time.

Each event has an id, the time at which it was recorded, a kind, and its detail as JSON. There are
two sorts. The *steps* are those of the autopilot's history, and are updated in place when their
status changes or their steady period grows. The *records* are only ever added: the problem, the
settings, each advice, and each change of a status.

A writer begins its next transaction as soon as it has committed one. So it always holds SQLite's
reserved lock, which lets others read but not write, and which ends with the process.
"""

import contextlib
import datetime
import json
import os
import sqlite3
import weakref
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jrto._autopilot._blocks._core import Experiment

from ._history import Step

FilePath: TypeAlias = str | os.PathLike[str]
Detail: TypeAlias = dict[str, Any]  # A JSON object, whose keys depend on the event's kind.

VERSION = 1
_APPLICATION_ID = int.from_bytes(b"jrto")  # In the file's header, it marks a journal.
_SCHEMA = (
    "CREATE TABLE events "
    "(id INTEGER PRIMARY KEY, recorded TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL)"
)
_STEP_KINDS = "experiment", "expire", "restart", "emergency"
_WAIT_SECONDS = 10  # For a reader to finish before a commit, or for a commit before reading.


class Event(NamedTuple):
    """A row of the table."""

    id: int
    recorded: str
    kind: str
    detail: Detail


class Store:
    """An open journal.

    Attributes:
        path: Its file.
        events: All that it held when it was opened.
        steps: The autopilot's steps, as last saved.
        latest: The detail of the last record of each kind.
    """

    path: Path
    events: list[Event]
    steps: tuple[Step, ...]
    latest: dict[str, Detail]
    _step_ids: list[int]  # Of the steps' events.

    def __init__(self, path: FilePath, *, write: bool, create: bool = False) -> None:
        self.path = Path(os.fsdecode(path))
        self._quoted_path = repr(str(self.path))
        self._check_path(create)
        with self._explained_errors():
            self._sql = _connect(self.path, create)
        self._finalizer = weakref.finalize(self, self._sql.close)
        try:
            with self._explained_errors():
                if write:
                    self._lock()
                if create and self._is_empty():
                    self._create_table()
                self._check_format()
                self._load()
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        return self._finalizer.alive

    def close(self) -> None:
        """Releases the file. What has been read from it stays available."""
        self._finalizer()

    def is_new(self, kind: str, detail: Mapping[str, object]) -> bool:
        """Whether the detail differs from that of the last record of its kind."""
        return _encoded(detail) != _encoded(self.latest.get(kind))

    def save(self, steps: Sequence[Step], **records: Detail) -> None:
        """Commits the steps as they stand, and an event for each record: all or nothing."""
        with self._explained_errors():
            self._check_sole_writer()
            try:
                for kind, detail in records.items():
                    self._insert(kind, detail)
                self._update_saved_steps(steps)
                new_steps = steps[len(self._step_ids) :]
                new_ids = [self._insert(step.kind, _detail_of(step)) for step in new_steps]
                self._sql.execute("COMMIT")
            except BaseException:
                self._sql.rollback()
                raise
        self._step_ids = self._step_ids + new_ids
        self.steps = tuple(steps)
        self.latest = self.latest | records
        # If another writer has taken the lock in this instant, the next save reports it.
        with contextlib.suppress(sqlite3.OperationalError):
            self._sql.execute("BEGIN IMMEDIATE")

    @contextlib.contextmanager
    def _explained_errors(self) -> Iterator[None]:
        """Turns the errors of SQLite and JSON into ones that name the journal and the cause."""
        name = self._quoted_path
        try:
            yield
        except sqlite3.ProgrammingError as error:
            raise ValueError(f"the journal {name} is closed") from error
        except sqlite3.OperationalError as error:
            if "locked" in str(error):
                cause = "is in use by another writer; close that first"
            else:
                cause = f"failed: {error}"
            raise OSError(f"the journal {name} {cause}") from error
        except (sqlite3.DatabaseError, json.JSONDecodeError, KeyError) as error:
            raise ValueError(f"{name} is not a jrto journal, or is damaged: {error}") from error

    def _pragma(self, name: str) -> int:
        return self._sql.execute(f"PRAGMA {name}").fetchone()[0]

    def _check_path(self, create: bool) -> None:
        if self.path.is_file():
            return
        missing = f"there is no journal {self._quoted_path}"
        if not create:
            raise ValueError(missing)
        if not self.path.parent.is_dir() or self.path.exists():
            raise ValueError(f"{missing}, and none can be made there")

    def _lock(self) -> None:
        # With this setting, a commit that has returned survives a power cut.
        self._sql.execute("PRAGMA synchronous = EXTRA")
        # Waiting for the lock would let this writer slip in between two commits of another.
        self._sql.executescript(
            "PRAGMA busy_timeout = 0; BEGIN IMMEDIATE; "
            f"PRAGMA busy_timeout = {1000 * _WAIT_SECONDS}"
        )

    def _is_empty(self) -> bool:
        """Whether the file has no tables, and no program has marked it as its own."""
        (n_entries,) = self._sql.execute("SELECT count(*) FROM sqlite_master").fetchone()
        return not n_entries and not self._pragma("application_id")

    def _create_table(self) -> None:
        self._sql.execute(_SCHEMA)
        self._sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
        self._sql.execute(f"PRAGMA user_version = {VERSION}")

    def _check_format(self) -> None:
        if self._pragma("application_id") != _APPLICATION_ID:
            raise ValueError(f"{self._quoted_path} is not a jrto journal")
        version = self._pragma("user_version")
        if version > VERSION:
            raise ValueError(
                f"the journal {self._quoted_path} has format version {version}, "
                f"which is newer than this jrto's {VERSION}; upgrade jrto"
            )

    def _load(self) -> None:
        # SQLite changes this number whenever another connection commits.
        self._data_version = self._pragma("data_version")
        rows = self._sql.execute("SELECT id, recorded, kind, detail FROM events ORDER BY id")
        self.events = [
            Event(id=event_id, recorded=recorded, kind=kind, detail=json.loads(text))
            for event_id, recorded, kind, text in rows
        ]
        step_events = [event for event in self.events if event.kind in _STEP_KINDS]
        self._step_ids = [event.id for event in step_events]
        self.steps = tuple(_step_from(event) for event in step_events)
        self.latest = {event.kind: event.detail for event in self.events}

    def _check_sole_writer(self) -> None:
        """Takes the lock again if it was lost, and checks that nobody has written meanwhile."""
        if not self._sql.in_transaction:
            self._sql.execute("BEGIN IMMEDIATE")
        if self._pragma("data_version") != self._data_version:
            raise OSError(
                f"another writer has changed the journal {self._quoted_path}; open it again"
            )

    def _insert(self, kind: str, detail: Mapping[str, object]) -> int:
        """Adds an event, and returns its id."""
        recorded = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        row = recorded, kind, _encoded(detail)
        cursor = self._sql.execute("INSERT INTO events VALUES (NULL, ?, ?, ?)", row)
        return cursor.lastrowid or 0

    def _update_saved_steps(self, steps: Sequence[Step]) -> None:
        """Rewrites those that have changed, and records the new statuses by experiment number."""
        number = -1
        new_statuses = {}
        for event_id, old, new in zip(self._step_ids, self.steps, steps, strict=False):
            if old.kind == "experiment":
                number += 1
            if new is old:
                continue
            text = _encoded(_detail_of(new))
            self._sql.execute("UPDATE events SET detail = ? WHERE id = ?", (text, event_id))
            if new.status != old.status:
                new_statuses[str(number)] = new.status
        if new_statuses:
            self._insert("status", new_statuses)


def _connect(path: Path, create: bool) -> sqlite3.Connection:
    # Even a reader opens it for writing, to roll back what a killed writer has left half done.
    mode = "rwc" if create else "rw"
    return sqlite3.connect(
        f"{path.absolute().as_uri()}?mode={mode}",
        uri=True,
        timeout=_WAIT_SECONDS,
        isolation_level=None,  # `Store` begins and ends the transactions itself.
        check_same_thread=False,
    )


def _encoded(detail: object) -> str:
    """As JSON, with arrays as lists."""
    return json.dumps(detail, default=lambda array: np.asarray(array).tolist())


def _detail_of(step: Step) -> Detail:
    if step.experiment is None:
        return {}
    return step.experiment._asdict() | {
        "start": step.start,
        "dated": step.dated,
        "status": step.status,
        "note": step.note,
    }


def _step_from(event: Event) -> Step:
    """The inverse of `_detail_of`."""
    detail = dict(event.detail)
    if not detail:
        return Step(event.kind)
    arrays = [np.array(detail.pop(field), float) for field in Experiment._fields]
    return Step(event.kind, Experiment._make(arrays), **detail)
