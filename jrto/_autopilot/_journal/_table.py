"""The journal's one table, `events`, to which rows are only ever added.

Format 1 had no column `version`, rewrote rows in place, and let Python's NaN into its JSON.
"""

import sqlite3
from typing import NamedTuple

from ._json import made_valid

FORMAT = 2
NO_FORMAT = 0  # Of a file that is still empty.

_APPLICATION_ID = int.from_bytes(b"jrto")  # In the file's header, it marks a journal.
_COLUMNS = (
    "id INTEGER PRIMARY KEY, recorded TEXT NOT NULL, kind TEXT NOT NULL, detail TEXT NOT NULL, "
    "version TEXT"
)
_REFUSED = {
    "no_update": "UPDATE ON events",
    "no_delete": "DELETE ON events",
    # INSERT OR REPLACE would delete a row without setting off the trigger above.
    "no_replace": "INSERT ON events WHEN EXISTS (SELECT 1 FROM events WHERE id = NEW.id)",
}


class Row(NamedTuple):
    """An event as it is stored."""

    id: int
    recorded: str
    kind: str
    detail: str  # JSON.
    version: str | None  # Of the jrto that wrote it. Format 1 did not say.


def format_of(sql: sqlite3.Connection) -> int | None:
    """The journal's format, or None if the database is another program's."""
    (application_id,) = sql.execute("PRAGMA application_id").fetchone()
    if application_id == _APPLICATION_ID:
        return sql.execute("PRAGMA user_version").fetchone()[0]
    (n_entries,) = sql.execute("SELECT count(*) FROM sqlite_master").fetchone()
    return None if application_id or n_entries else NO_FORMAT


def all_rows(sql: sqlite3.Connection, file_format: int) -> list[Row]:
    """The rows, as they stand in the present format or will after the upgrade."""
    if file_format == NO_FORMAT:
        return []
    if file_format == FORMAT:
        return list(map(Row._make, sql.execute("SELECT * FROM events ORDER BY id")))
    old_rows = sql.execute("SELECT id, recorded, kind, detail FROM events ORDER BY id")
    return [
        Row(row_id, recorded, kind, made_valid(detail), version=None)
        for row_id, recorded, kind, detail in old_rows
    ]


def last_row(sql: sqlite3.Connection) -> Row | None:
    values = sql.execute("SELECT * FROM events ORDER BY id DESC LIMIT 1").fetchone()
    return None if values is None else Row._make(values)


def insert(sql: sqlite3.Connection, rows: list[Row]) -> None:
    sql.executemany("INSERT INTO events VALUES (?, ?, ?, ?, ?)", rows)


def upgrade(sql: sqlite3.Connection, file_format: int) -> None:
    """Brings an empty or older file to the present format, within the caller's transaction."""
    if file_format == NO_FORMAT:
        sql.execute(f"CREATE TABLE events ({_COLUMNS})")
        sql.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    else:
        valid_details = [(row.detail, row.id) for row in all_rows(sql, file_format)]
        sql.executemany("UPDATE events SET detail = ? WHERE id = ?", valid_details)
        sql.execute("ALTER TABLE events ADD COLUMN version TEXT")
    for name, action in _REFUSED.items():
        sql.execute(
            f"CREATE TRIGGER {name} BEFORE {action} "
            "BEGIN SELECT RAISE(ABORT, 'a jrto journal only appends'); END"
        )
    sql.execute(f"PRAGMA user_version = {FORMAT}")
