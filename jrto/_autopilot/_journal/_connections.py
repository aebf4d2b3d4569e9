"""Connections to a journal's file, each of which lives for one transaction.

The file is in SQLite's WAL mode. A commit goes to a *write-ahead log* beside it, so that readers
and the writer do not wait for each other, and a *checkpoint* then copies it into the file. The last
connection to close removes the log.

SQLite knows that it is the last by POSIX locks, and a process loses those whenever any part of it
closes the file, as `shutil.copy` does. A connection that was kept open could then have its log
removed by another process, and go on writing to a file that nobody else sees.
"""

import contextlib
import os
import sqlite3
import tempfile
import time
import urllib.parse
from collections.abc import Iterator
from pathlib import Path, PurePath, PurePosixPath

from ._claim import lock_file

WAIT_SECONDS = 10  # For another connection's transaction to end.

_MOUNT_TABLE = Path("/proc/mounts")
# WAL mode needs memory that all connections share, which machines on a network do not have.
_NETWORK_FILE_SYSTEMS = frozenset(
    ("9p", "afs", "ceph", "cifs", "fuse.glusterfs", "fuse.sshfs", "lustre", "nfs", "nfs4", "smb3")
)
_PARTS = "", "-wal", "-journal"  # The endings of the files that may hold a database's contents.
_NO_PERMISSION = "SQLITE_READONLY", "SQLITE_CANTOPEN"


def connect(path: Path, mode: str) -> contextlib.closing[sqlite3.Connection]:
    """A connection for a `with` block, whose end rolls back what was not committed.

    `mode` is "ro" to read, "rw" to write too, or "rwc" to create the file if need be.
    """
    uri = f"{file_uri(path)}?mode={mode}"
    sql = sqlite3.connect(uri, uri=True, timeout=WAIT_SECONDS, isolation_level=None)
    return contextlib.closing(sql)


def file_uri(path: PurePath) -> str:
    """An absolute path as SQLite takes it: with no host, even if the path names a server."""
    text = path.as_posix()
    rooted = text if text.startswith("/") else f"/{text}"  # It may begin with a drive.
    return "file://" + urllib.parse.quote(os.fsencode(rooted), safe="/:")


def beside(path: Path, ending: str) -> Path:
    """One of the files that SQLite keeps beside a database."""
    return path.with_name(path.name + ending)


def is_on_network(path: PurePath) -> bool:
    """Whether a resolved path is on a share. On macOS, SQLite finds that out by itself."""
    if path.drive:
        drive = path.drive.removeprefix("\\\\?\\")
        return not drive.endswith(":")
    try:
        mounts = os.fsdecode(_MOUNT_TABLE.read_bytes())
    except OSError:
        return False
    file_systems = {}
    for line in mounts.splitlines():
        _, folder, file_system, *_ = line.split(" ")
        file_systems[PurePosixPath(folder.replace("\\040", " "))] = file_system
    folders = PurePosixPath(path).parents
    nearest = next((file_systems[folder] for folder in folders if folder in file_systems), None)
    return nearest in _NETWORK_FILE_SYSTEMS


@contextlib.contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that sees the file as of one moment. It needs no permission to write."""
    with contextlib.ExitStack() as stack:
        sql = _reader_in_place(path, stack)
        if sql is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            sql = stack.enter_context(connect(_private_copy(path, folder), "rw"))
        yield sql


def tidy(path: Path) -> None:
    """Has SQLite take in and remove a log that was left behind, unless it is still in use."""
    if beside(path, "-wal").exists():
        with contextlib.suppress(sqlite3.Error), connect(path, "rw") as sql:
            sql.execute("PRAGMA user_version").fetchone()


def _reader_in_place(path: Path, stack: contextlib.ExitStack) -> sqlite3.Connection | None:
    """None for a user who may not write: SQLite would fail, or make a log that bars the owner."""
    if not (os.access(path, os.W_OK) and os.access(path.parent, os.W_OK)):
        return None
    # A connection that may write undoes what a killed writer has left half done, and removes the
    # log after itself. But the log of a running campaign is left to its writer.
    is_running = lock_file(path).exists() and beside(path, "-wal").exists()
    try:
        sql = stack.enter_context(connect(path, "ro" if is_running else "rw"))
        sql.execute("BEGIN")
        sql.execute("PRAGMA user_version").fetchone()  # The first read fixes the moment.
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname.startswith(_NO_PERMISSION):
            return None
        raise
    return sql


def _private_copy(path: Path, folder: Path) -> Path:
    """A copy in that folder. It is of one moment if two readings in a row agree."""
    deadline = time.monotonic() + WAIT_SECONDS
    earlier, contents = _contents(path), _contents(path)
    while contents != earlier:
        if time.monotonic() > deadline:
            raise TimeoutError("it changes too fast to be read without permission to write")
        earlier, contents = contents, _contents(path)
    copy = folder / "journal"
    for ending, content in contents.items():
        beside(copy, ending).write_bytes(content)
    return copy


def _contents(path: Path) -> dict[str, bytes]:
    contents = {}
    for ending in _PARTS:
        with contextlib.suppress(FileNotFoundError):
            contents[ending] = beside(path, ending).read_bytes()
    return contents
