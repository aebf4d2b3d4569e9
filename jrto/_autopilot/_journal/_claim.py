"""Lets one autopilot at a time have a journal.

SQLite's transactions keep every entry safe, but they are short, and a campaign lasts for months.
So a writer also *claims* the journal, by locking an empty file beside it. The system ends that lock
with the process, however it dies, so a file that is left behind claims nothing.

The lock belongs to one open file (`flock`). The kind that SQLite uses belongs to the process, and
is dropped when any part of that closes the file, as copying the folder does.
"""

import contextlib
import os
import sys
import weakref
from pathlib import Path

_held: "weakref.WeakSet[Claim]" = weakref.WeakSet()


def lock_file(journal: Path) -> Path:
    return journal.with_name(f"{journal.name}-lock")


class Claim:
    """The sole right to write a journal, given by its resolved path.

    Raises:
        BlockingIOError: If another writer has it, in this process or any other.
    """

    def __init__(self, journal: Path) -> None:
        path = lock_file(journal)
        self._descriptor = _locked_descriptor(path)
        self._finalizer = weakref.finalize(self, _remove, path, self._descriptor)
        _held.add(self)

    @property
    def is_held(self) -> bool:
        return self._finalizer.alive

    def release(self) -> None:
        self._finalizer()

    def leave_to_parent(self) -> None:
        """For a forked process, which would otherwise keep the lock after its parent's death."""
        if self._finalizer.detach():
            os.close(self._descriptor)


def _locked_descriptor(path: Path) -> int:
    while True:
        descriptor = _opened(path)
        try:
            _lock(descriptor)
        except BaseException:
            os.close(descriptor)
            raise
        if _is_still_at(path, descriptor):
            return descriptor
        os.close(descriptor)  # The last writer removed the file just after it was opened here.


def _opened(path: Path) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    except PermissionError:
        if not path.exists():
            raise
        return os.open(path, os.O_RDONLY)  # It is another user's, and can be locked all the same.


def _is_still_at(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False


if sys.platform == "win32":
    import msvcrt

    # Windows lets nobody read a locked byte, so this one lies beyond the reach of a copy.
    _LOCKED_BYTE = 2**30

    def _lock(descriptor: int) -> None:
        os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError as error:
            raise BlockingIOError from error

    def _remove(path: Path, descriptor: int) -> None:
        with contextlib.suppress(OSError):
            msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)
        os.close(descriptor)
        with contextlib.suppress(OSError):  # It fails if the next writer has opened the file.
            path.unlink()

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _remove(path: Path, descriptor: int) -> None:
        # While the lock is held, the file cannot be the next writer's.
        with contextlib.suppress(OSError):
            if _is_still_at(path, descriptor):
                path.unlink()
        os.close(descriptor)

    def _leave_claims_to_parent() -> None:
        for claim in list(_held):
            claim.leave_to_parent()

    os.register_at_fork(after_in_child=_leave_claims_to_parent)
