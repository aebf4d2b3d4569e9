"""Copies a journal as of one moment, even while an autopilot writes to it."""

import contextlib
import os
import secrets
import sqlite3
from pathlib import Path

from ._claim import lock_file
from ._connections import beside, connect, reading
from ._store import FilePath, Store

_SIDE_ENDINGS = "-wal", "-shm", "-journal"


def write_backup(journal: Path, path: FilePath) -> None:
    """The backup appears whole or not at all."""
    name = repr(os.fsdecode(path))
    target = Path(os.path.realpath(os.fsdecode(path)))
    if not target.parent.is_dir():
        raise ValueError(f"the backup {name} cannot be made: there is no such folder")
    own_files = [journal, lock_file(journal), *(beside(journal, end) for end in _SIDE_ENDINGS)]
    if target in own_files or (target.exists() and target.samefile(journal)):
        raise ValueError(f"the backup would overwrite {name}, which is the journal's own file")

    draft = beside(target, f".{secrets.token_hex(4)}.part")
    try:
        with reading(journal) as source, connect(draft, "rwc") as copy:
            source.backup(copy)
        _put_in_place(draft, target, name)
    except sqlite3.Error as error:
        raise OSError(f"the backup {name} failed: {error}") from error
    finally:
        draft.unlink(missing_ok=True)


def _put_in_place(draft: Path, target: Path, name: str) -> None:
    refusal = f"the backup would overwrite {name}, which is no earlier backup of this journal"
    if target.exists() and not target.is_file():
        raise ValueError(refusal)
    try:
        # Its claim keeps an autopilot from taking the target between the check and the change.
        earlier = Store(target, write=True, create=True)
    except ValueError as error:
        raise ValueError(refusal) from error
    with contextlib.closing(earlier):
        rows = Store(draft, write=False).rows
        if earlier.rows != rows[: len(earlier.rows)]:
            raise ValueError(refusal)
        # SQLite would apply the log of the old file to the new one.
        for ending in _SIDE_ENDINGS:
            if beside(target, ending).exists():
                raise OSError(
                    f"the backup {name} is open in another program, or was not closed: "
                    f"{target.name + ending!r} lies beside it. Close it, or take another name"
                )
        os.replace(draft, target)
