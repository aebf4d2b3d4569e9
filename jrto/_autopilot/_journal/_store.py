"""An open journal: what it holds, and the one way of adding to it.

Each `save` is one transaction, which first checks that the journal still ends as this writer left
it. So no entry is lost or overwritten, even if a second writer has got past the first one's claim.
A new file is made, and an old one migrated, within the first such transaction.
"""

import contextlib
import datetime
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TypeAlias

from jrto._version import __version__

from . import _table as table
from ._claim import Claim
from ._connections import beside, connect, is_on_network, reading, tidy
from ._events import Appraise, Change, Entry, Event, entries_for, steps_from
from ._format_1 import migration_detail
from ._history import Step
from ._json import Detail, encoded
from ._table import FORMAT, NO_FORMAT, Row

FilePath: TypeAlias = str | os.PathLike[str]

_IN_USE = "is in use by another writer; close that first"
_MOST_ATTEMPTS = 20  # At one commit. A second is needed only after a rare coincidence.
_CHECKPOINT_WAIT_MILLISECONDS = 50  # Enough for a reader that does not linger.


class Store:
    """An open journal.

    Attributes:
        path: Its file, with links resolved.
        rows: All that it held when it was opened.
        events: The same, decoded.
        steps: The autopilot's steps, as last saved.
        latest: The detail of the last record of each kind.
    """

    path: Path
    rows: list[Row]
    events: list[Event]
    steps: tuple[Step, ...]
    latest: dict[str, Detail]
    _format: int
    _last_row: Row | None
    _migration: list[Entry]  # The event that the first save of an older file begins with.

    def __init__(self, path: FilePath, *, write: bool, create: bool = False) -> None:
        name = os.fsdecode(path)
        self.path = Path(os.path.realpath(name))
        self._quoted_path = repr(name)
        self._claim: Claim | None = None
        self._check_path(create)
        self._journal_mode = "DELETE" if is_on_network(self.path) else "WAL"
        self._has_lingering_reader = False
        try:
            with self.explained_errors():
                if write:
                    self._claim = Claim(self.path)
                self._read(create)
                self._decode()
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        """Whether it can be written."""
        return self._claim is not None and self._claim.is_held

    def close(self) -> None:
        """Releases the file. What has been read from it stays available."""
        if self._claim is not None and self._claim.is_held:
            self._claim.release()
            tidy(self.path)

    def is_new(self, kind: str, detail: Mapping[str, object]) -> bool:
        """Whether the detail differs from that of the last record of its kind."""
        return encoded(detail) != encoded(self.latest.get(kind))

    def save(
        self,
        steps: tuple[Step, ...],
        n_unchanged: int = 0,
        appraise: Appraise | None = None,
        /,
        **records: Detail,
    ) -> None:
        """Appends an event for each record, and for what is new in the steps: all or nothing.

        The first `n_unchanged` steps are known to be as last saved, and are not looked at.
        """
        if not self.is_open:
            raise ValueError(f"the journal {self._quoted_path} is closed")
        changes = [
            Change(self._numbers[position], self.steps[position], steps[position])
            for position in range(n_unchanged, len(self.steps))
            if steps[position] is not self.steps[position]
        ]
        new_steps = steps[len(self.steps) :]
        entries = [*self._migration, *records.items(), *entries_for(changes, new_steps, appraise)]
        if entries:
            rows = self._as_rows(entries)
            with self.explained_errors():
                self._append(rows)
            self._last_row = rows[-1]
            self._format = FORMAT
            self._migration = []
        self._number(new_steps)
        self.steps = steps
        self.latest = self.latest | records

    @contextlib.contextmanager
    def explained_errors(self) -> Iterator[None]:
        """Turns errors of the file and its contents into ones that name the journal and cause."""
        name = self._quoted_path
        try:
            yield
        except BlockingIOError as error:
            raise OSError(f"the journal {name} {_IN_USE}") from error
        except (sqlite3.OperationalError, OSError) as error:
            cause = f"failed: {error}"
            if "database is locked" in str(error):
                cause = "is held by another program, such as a viewer; close that first"
            raise OSError(f"the journal {name} {cause}") from error
        except (sqlite3.DatabaseError, json.JSONDecodeError, LookupError, TypeError) as error:
            raise ValueError(f"{name} is not a jrto journal, or is damaged: {error}") from error

    # Opening.

    def _check_path(self, create: bool) -> None:
        if self.path.is_file():
            return
        missing = f"there is no journal {self._quoted_path}"
        if not create:
            raise ValueError(missing)
        if not self.path.parent.is_dir() or self.path.exists():
            raise ValueError(f"{missing}, and none can be made there")

    def _read(self, create: bool) -> None:
        self._format, self.rows = NO_FORMAT, []
        if self.path.exists():
            with reading(self.path) as sql:
                self._format = self._checked_format(table.format_of(sql), create)
                self.rows = table.all_rows(sql, self._format)
            if self.is_open and not os.access(self.path, os.W_OK):
                raise PermissionError("there is no permission to write it")
        self._last_row = self.rows[-1] if self.rows else None

    def _checked_format(self, file_format: int | None, create: bool) -> int:
        if file_format is None or (file_format == NO_FORMAT and not create):
            raise ValueError(f"{self._quoted_path} is not a jrto journal")
        if file_format > FORMAT:
            raise ValueError(
                f"the journal {self._quoted_path} has format version {file_format}, "
                f"which is newer than this jrto's {FORMAT}; upgrade jrto"
            )
        return file_format

    def _decode(self) -> None:
        self.events = list(map(_decoded, self.rows))
        self._migration = []
        if self._format not in (NO_FORMAT, FORMAT):
            self._migration = [("migration", migration_detail(self.events))]
        unwritten = map(_decoded, self._as_rows(self._migration))
        self.steps = steps_from([*self.events, *unwritten])
        self.latest = {event.kind: event.detail for event in self.events}
        self._numbers: list[int] = []  # For each step, the number of the last experiment so far.
        self._number(self.steps)

    def _number(self, new_steps: tuple[Step, ...]) -> None:
        for step in new_steps:
            last = self._numbers[-1] if self._numbers else -1
            self._numbers.append(last + 1 if step.kind == "experiment" else last)

    # Writing.

    def _as_rows(self, entries: list[Entry]) -> list[Row]:
        first_id = 1 if self._last_row is None else self._last_row.id + 1
        recorded = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        return [
            Row(row_id, recorded, kind, encoded(detail), __version__)
            for row_id, (kind, detail) in enumerate(entries, first_id)
        ]

    def _append(self, rows: list[Row]) -> None:
        """Commits the rows, and returns only once a new connection has found them.

        Another thread may copy the file during the commit, and so cost it its locks. Another
        process may then remove the log that the commit goes to.
        """
        for _ in range(_MOST_ATTEMPTS):
            with connect(self.path, "rwc" if self._format == NO_FORMAT else "rw") as sql:
                if not self._begin(sql):
                    continue
                file_format = table.format_of(sql)
                if file_format == FORMAT and table.last_row(sql) == rows[-1]:
                    return
                self._check_unchanged(sql, file_format)
                if self._format != FORMAT:
                    table.upgrade(sql, self._format)
                table.insert(sql, rows)
                sql.execute("COMMIT")
                self._checkpoint(sql)
        raise OSError(
            "its log was removed while in use. Close any other connection that this process has "
            "to it, and make copies with Journal.backup"
        )

    def _begin(self, sql: sqlite3.Connection) -> bool:
        """Takes SQLite's lock for writing. False if the log is gone from under the connection."""
        # With this setting, a commit that has returned survives a power cut.
        sql.execute("PRAGMA synchronous = EXTRA")
        if table.format_of(sql) not in (NO_FORMAT, FORMAT):
            _begin_migration(sql)
            return True
        # Where SQLite cannot have that mode, or not yet, it keeps the one it has.
        with contextlib.suppress(sqlite3.OperationalError):
            sql.execute(f"PRAGMA journal_mode = {self._journal_mode}").fetchone()
        sql.execute("BEGIN IMMEDIATE")
        (mode,) = sql.execute("PRAGMA journal_mode").fetchone()
        return mode != "wal" or beside(self.path, "-shm").exists()

    def _check_unchanged(self, sql: sqlite3.Connection, file_format: int | None) -> None:
        if file_format != self._format:
            is_unchanged = False
        elif file_format == FORMAT:
            is_unchanged = table.last_row(sql) == self._last_row
        else:
            is_unchanged = table.all_rows(sql, self._format) == self.rows
        if not is_unchanged:
            raise OSError("another writer has changed it; open it again")

    def _checkpoint(self, sql: sqlite3.Connection) -> None:
        """Brings the file itself up to date, so that a plain copy is whole, if readers allow."""
        wait = 0 if self._has_lingering_reader else _CHECKPOINT_WAIT_MILLISECONDS
        sql.execute(f"PRAGMA busy_timeout = {wait}")
        with contextlib.suppress(sqlite3.OperationalError):  # The commit stands in any case.
            is_blocked, _, _ = sql.execute("PRAGMA wal_checkpoint(FULL)").fetchone()
            self._has_lingering_reader = bool(is_blocked)


def _begin_migration(sql: sqlite3.Connection) -> None:
    """A writer of format 1 holds the lock but for an instant after each commit, so never wait."""
    (usual_wait,) = sql.execute("PRAGMA busy_timeout").fetchone()
    sql.execute("PRAGMA busy_timeout = 0")
    try:
        sql.execute("BEGIN IMMEDIATE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname.startswith("SQLITE_BUSY"):
            raise BlockingIOError from error
        raise
    sql.execute(f"PRAGMA busy_timeout = {usual_wait}")


def _decoded(row: Row) -> Event:
    return Event(row.id, row.recorded, row.kind, json.loads(row.detail), row.version)
