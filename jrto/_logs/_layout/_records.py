"""What the user asks of a table, and what is found in it."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .._files import Reading
from .._notes import quoted
from .._words import is_number, matches

_ROLES_IN_FILE = "time", "quality", "tag", "value"
_ROLES_OF_SIGNAL = "time", "quality"
_SHOWN_CELLS = 30  # In an error message.


class Request(NamedTuple):
    """The signals that are sought, and what the user has said of the columns."""

    tags: dict[str, str]  # What each of the problem's names is called in the file.
    chosen: dict[tuple[str, str], str]  # Headings by name and role. The name "" is for all.
    ignored: Sequence[str]


class Column(NamedTuple):
    """A column, as the head of the file shows it."""

    position: int
    heading: str
    sample: tuple[str, ...] = ()  # Its first cells that are not blank.
    unit: str = ""  # From a row of units.

    @property
    def label(self) -> str:
        return repr(self.heading) if self.heading else f"#{self.position + 1}"

    @property
    def option(self) -> str:
        """How to name it on the command line."""
        return f'"{self.heading or self.label}"'

    @property
    def is_numeric(self) -> bool:
        return 2 * sum(map(is_number, self.sample)) > len(self.sample)


class Table(NamedTuple):
    """A reading of the file, with its header."""

    reading: Reading
    shape: str  # "wide", "tall" for one row per value, or "blocks" for one tag below the other.
    header_rows: range
    names: list[str]  # The row of the header that a later header would repeat.
    columns: list[Column]
    zone: str  # That of the times, if a title gives it.


class Source(NamedTuple):
    """The columns that give one signal."""

    values: tuple[Column, ...]  # In each row, the first that is filled.
    times: tuple[Column, ...]
    qualities: tuple[Column, ...]
    units: tuple[Column, ...]


class Plan(NamedTuple):
    """The part that each column plays."""

    table: Table
    request: Request
    sources: dict[str, Source]
    tag: Column | None  # In a tall table.
    watched: list[Column]  # They seem not to matter, which the rest of the file must bear out.
    chosen_times: Sequence[Column] = ()  # By the user.


def make_request(
    names: Sequence[str], columns: Mapping[str, str], ignored: Sequence[str]
) -> Request:
    tags = {name: name for name in names}
    chosen = {}
    for key, heading in columns.items():
        owner, _, role = key.rpartition(".")
        role = role.strip().casefold()
        found = matches(key, names)
        owners = matches(owner, names)
        if len(found) == 1 and (owner or role not in _ROLES_IN_FILE or key in names):
            tags[names[found[0]]] = heading
        elif not owner and role in _ROLES_IN_FILE:
            chosen["", role] = heading
        elif len(owners) == 1 and role in _ROLES_OF_SIGNAL:
            chosen[names[owners[0]], role] = heading
        else:
            raise ValueError(
                f"--column names {key!r}, which is none of time, {', '.join(names)}, "
                "quality, tag, value, NAME.time and NAME.quality"
            )
    return Request(tags=tags, chosen=chosen, ignored=ignored)


def positions(heading: str, cells: Sequence[str]) -> list[int]:
    """Where the heading is. "#3" stands for the third column."""
    numbered = re.fullmatch(r"#([1-9]\d*)", heading)
    if numbered and heading not in cells:
        return [int(numbered[1]) - 1] if int(numbered[1]) <= len(cells) else []
    return matches(heading, cells)


def missing_error(missing: Mapping[str, str], what: str, found: Sequence[str]) -> ValueError:
    """`missing` holds what was sought, by the name that `--column` gives it."""
    return ValueError(
        f"no {what} matches {', '.join(map(repr, missing.values()))}; "
        f"it has {quoted(found, _SHOWN_CELLS)}. "
        f"Name the right one with --column {next(iter(missing))}=TAG"
    )


def one_place_each(
    places: Mapping[str, list[int]], tags: Mapping[str, str], what: str, cells: Sequence[str]
) -> dict[str, int]:
    """Refuses a name that matches no cell or several, and a cell that matches two names."""
    if missing := {name: tags[name] for name, found in places.items() if not found}:
        raise missing_error(missing, what, cells)
    for name, found in places.items():
        headings = [cells[at] for at in found]
        if len(found) > 1:
            raise ValueError(
                f"several {what}s match {tags[name]!r}: {headings}. "
                "Rename one, or give the exact one with --column NAME=TAG"
            )
        if others := [other for other in places if other != name and places[other] == found]:
            raise ValueError(
                f"{what} {headings[0]!r} matches both {name!r} and {others[0]!r}; "
                "settle it by --column"
            )
    return {name: found[0] for name, found in places.items()}
