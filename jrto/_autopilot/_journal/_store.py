"""The journal's file: one SQLite table of events, written by one connection at a time."""

import contextlib
import datetime
import json
import os
import sqlite3
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jrto._autopilot._blocks._core import Experiment

from ._history import Step

VERSION = 1
_APPLICATION = int.from_bytes(b"jrto")
_STEPS = "experiment", "expire", "restart", "emergency"
_SCHEMA = "CREATE TABLE events (id INTEGER PRIMARY KEY, recorded TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL)"


class Event(NamedTuple):
    id: int
    recorded: str
    kind: str
    detail: dict[str, Any]


def _encoded(detail: Any) -> str:
    return json.dumps(detail, default=lambda value: np.asarray(value).tolist())


def _detail(step: Step) -> dict[str, Any]:
    if step.experiment is None:
        return {}
    return step.experiment._asdict() | {
        key: getattr(step, key) for key in ("start", "dated", "status", "note")
    }


def _step(event: Event) -> Step:
    detail = dict(event.detail)
    numbers = [np.array(detail.pop(key), float) for key in Experiment._fields] if detail else None
    return Step(event.kind, numbers and Experiment(*numbers), **detail)  # type: ignore[arg-type]


class Store:
    """A writer holds SQLite's reserved lock between commits: others can read, and it ends with the process."""

    def __init__(self, path: Any, *, write: bool, create: bool = False) -> None:
        self.path, self._writes = Path(os.fsdecode(path)), write
        if not (
            self.path.is_file() or (create and self.path.parent.is_dir() and not self.path.exists())
        ):
            raise ValueError(
                f"there is no journal {str(self.path)!r}" + ", and none can be made there" * create
            )
        with self._explained():
            uri = f"{self.path.absolute().as_uri()}?mode={'rwc' if create else 'rw'}"
            self._sql = sqlite3.connect(
                uri, uri=True, timeout=10, isolation_level=None, check_same_thread=False
            )
        self.close = weakref.finalize(self, self._sql.close)
        try:
            with self._explained():
                self._open(create)
        except BaseException:
            self.close()
            raise

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.ProgrammingError as error:
            raise ValueError(f"the journal {str(self.path)!r} is closed") from error
        except sqlite3.OperationalError as error:
            cause = (
                "is in use by another writer; close that first"
                if "locked" in str(error)
                else f"failed: {error}"
            )
            raise OSError(f"the journal {str(self.path)!r} {cause}") from error
        except (sqlite3.DatabaseError, json.JSONDecodeError, KeyError) as error:
            raise ValueError(
                f"{str(self.path)!r} is not a jrto journal, or is damaged: {error}"
            ) from error

    def _pragma(self, name: str) -> int:
        return self._sql.execute(f"PRAGMA {name}").fetchone()[0]

    def _open(self, create: bool) -> None:
        if self._writes:
            self._sql.execute("PRAGMA synchronous = EXTRA")
            # Waiting would let this writer slip in between two commits of another.
            self._sql.executescript(
                "PRAGMA busy_timeout = 0; BEGIN IMMEDIATE; PRAGMA busy_timeout = 10000"
            )
        is_new = (
            create and not self._sql.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]
        )
        if is_new and not self._pragma("application_id"):
            for statement in (
                _SCHEMA,
                f"PRAGMA application_id = {_APPLICATION}",
                f"PRAGMA user_version = {VERSION}",
            ):
                self._sql.execute(statement)
        if self._pragma("application_id") != _APPLICATION:
            raise ValueError(f"{str(self.path)!r} is not a jrto journal")
        if (version := self._pragma("user_version")) > VERSION:
            raise ValueError(
                f"the journal {str(self.path)!r} has format version {version}, which is newer than this jrto's "
                f"{VERSION}; upgrade jrto"
            )
        self._generation = self._pragma("data_version")
        rows = self._sql.execute("SELECT id, recorded, kind, detail FROM events ORDER BY id")
        self.events = [
            Event(number, recorded, kind, json.loads(detail))
            for number, recorded, kind, detail in rows
        ]
        self._rows = [event.id for event in self.events if event.kind in _STEPS]
        self.steps = tuple(_step(event) for event in self.events if event.kind in _STEPS)
        self.latest = {event.kind: event.detail for event in self.events}

    def _insert(self, kind: str, detail: dict[str, Any]) -> int:
        row = (
            datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            kind,
            _encoded(detail),
        )
        return self._sql.execute("INSERT INTO events VALUES (NULL, ?, ?, ?)", row).lastrowid or 0

    def is_new(self, kind: str, detail: dict[str, Any]) -> bool:
        """Whether it differs from the last event of its kind."""
        return _encoded(detail) != _encoded(self.latest.get(kind))

    def save(self, steps: Sequence[Step], **records: dict[str, Any]) -> None:
        """Commits the steps as they now stand, and an event for each record: all or nothing."""
        with self._explained():
            if not self._sql.in_transaction:
                self._sql.execute("BEGIN IMMEDIATE")
            if self._pragma("data_version") != self._generation:
                raise OSError(
                    f"another writer has changed the journal {str(self.path)!r}; open it again"
                )
            try:
                for kind, detail in records.items():
                    self._insert(kind, detail)
                self._update(steps)
                rows = [self._insert(step.kind, _detail(step)) for step in steps[len(self._rows) :]]
                self._sql.execute("COMMIT")
            except BaseException:
                self._sql.rollback()
                raise
        self._rows, self.steps, self.latest = self._rows + rows, tuple(steps), self.latest | records
        with contextlib.suppress(
            sqlite3.OperationalError
        ):  # The next save then reports the intruder.
            self._sql.execute("BEGIN IMMEDIATE")

    def _update(self, steps: Sequence[Step]) -> None:
        number, changed = -1, {}
        for row, old, new in zip(self._rows, self.steps, steps, strict=False):
            number += old.kind == "experiment"
            if new is not old:
                self._sql.execute(
                    "UPDATE events SET detail = ? WHERE id = ?", (_encoded(_detail(new)), row)
                )
                if new.status != old.status:
                    changed[str(number)] = new.status
        if changed:
            self._insert("status", changed)
