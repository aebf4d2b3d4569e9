"""Bytes to be read, on disk or unpacked from an archive, and the limit on their size."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

MOST_BYTES = 200_000_000
_PIECE_BYTES = 1 << 20
_REMEDY = "Export fewer columns, or split it by time and feed the parts to one journal"


class Source(NamedTuple):
    """A file, or the content of one."""

    content: Path | bytes

    def open(self) -> IO[bytes]:
        if isinstance(self.content, Path):
            return self.content.open("rb")
        return io.BytesIO(self.content)

    def read(self, size: int = -1) -> bytes:
        with self.open() as file:
            return file.read(size)


class NoTable(ValueError):
    """Of a file that is passed over if it lies in an archive beside others."""


def check_size(size: int, what: str) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{what} {size / 1e6:,.0f} MB, over the limit of {MOST_BYTES / 1e6:.0f} MB. {_REMEDY}"
        )


class Allowance:
    """Counts what one file really unpacks to, through all its members and layers."""

    def __init__(self) -> None:
        self._spent = 0

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > MOST_BYTES:
            check_size(self._spent, "it unpacks to more than")

    def unpack(self, stream: io.BufferedIOBase | IO[bytes]) -> bytes:
        unpacked = io.BytesIO()
        while piece := stream.read(_PIECE_BYTES):
            self.spend(len(piece))
            unpacked.write(piece)
        return unpacked.getvalue()

    def refund(self, size: int) -> None:
        """For an inner archive, which is dropped once its own content is unpacked."""
        self._spent -= size


@contextlib.contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Turns whatever a format's parser raises on a damaged file into a ValueError."""
    try:
        yield
    except BaseException as error:
        # A panic in a library written in Rust is no Exception, and its class cannot be imported.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        if isinstance(error, NoTable) or (type(error) is ValueError and _was_raised_here(error)):
            raise
        cause = str(error) or type(error).__name__
        raise ValueError(
            f"it is not {kind} that can be read, and may be damaged or cut short: {cause}"
        ) from error


def _was_raised_here(error: BaseException) -> bool:
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    return trace is not None and trace.tb_frame.f_globals.get("__package__") == __package__
