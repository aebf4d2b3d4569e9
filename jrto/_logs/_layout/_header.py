"""Finds the header, and with it the right reading of the file and the shape of its table."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .. import _words as words
from .._files import Reading
from .._times import names_time, zone_in_header
from ._records import Column, Request, Table, missing_error, positions

_AGGREGATES = words.AVERAGE | words.EXTREME
_ROLE_WORDS = words.VALUE | words.QUALITY | words.STATUS | words.UNIT | _AGGREGATES
_LABEL = re.compile(r"^[^:=]{0,20}[:=]\s*|^\[(?=.*\]$)|\]$")  # As in "Tag: F_B" and "[F_B]".
_ZONE = re.compile(r"\b(UTC|GMT)\b")
_STATES_ZONE = re.compile(
    r"(?i)(time[ _]?zone|\btz\b|zeitzone|fuseau horaire|zona horaria|time(stamp)?s (are )?in\b)"
    r"[\s:=]*(?P<zone>.+)"
)
_MOST_BLOCK_COLUMNS = 6  # A time in parts, a value, its quality and its unit.
_NO_HEADER = -1  # In place of its row.
_TELLING_ROWS = 20  # So many rows show how wide the table is.


class _Candidate(NamedTuple):
    merit: tuple[int, ...]
    reading: Reading
    shape: str
    row: int


def is_data(cells: Sequence[str]) -> bool:
    return any(re.search(words.TIME_LIKE, cell) and not _is_time_heading(cell) for cell in cells)


def _is_time_heading(cell: str) -> bool:
    """As "Time (UTC+01:00)", whose digits are too few for a date and a clock."""
    return cell[0].isalpha() and sum(map(str.isdigit, cell)) <= 4 and names_time(cell)


def labelled_names(cells: Sequence[str], request: Request) -> list[str]:
    """The signals that a row above a block names."""
    texts = [*cells, *(_LABEL.sub("", cell) for cell in cells)]
    return [name for name, tag in request.tags.items() if words.matches(tag, texts)]


def _count_signals(cells: Sequence[str], request: Request) -> int:
    tags = request.tags.values()
    if not any(map(words.is_number, tags)):  # Most cells are numbers, and matching takes time.
        cells = ["" if words.is_number(cell) else cell for cell in cells]
    return sum(bool(positions(tag, cells)) for tag in tags)


def _has_role(cells: Sequence[str], role: str, request: Request) -> bool:
    if heading := request.chosen.get(("", role)):
        return bool(positions(heading, cells))
    if role == "time":
        return any(map(names_time, cells))
    return any(words.says(cell, words.TAG if role == "tag" else words.VALUE) for cell in cells)


def _candidates(reading: Reading, request: Request) -> Iterator[_Candidate]:
    head = reading.head
    counts = [_count_signals(cells, request) for cells in head]
    has_data = [is_data(cells) for cells in head]
    tagged_rows = [row for row in range(len(head)) if has_data[row] and counts[row] == 1]
    for row, cells in enumerate(head):
        is_complete = counts[row] == len(request.tags)
        if len(cells) < 2 or (has_data[row] and not is_complete):
            continue
        has_time, has_tag, has_value = (
            _has_role(cells, role, request) for role in ("time", "tag", "value")
        )
        is_above_data = any(has_data[row + 1 : row + 2])
        tags_follow = sum(below > row for below in tagged_rows) > 1
        n_roles = has_time + has_tag + has_value
        if is_complete:
            yield _Candidate((3, has_time, is_above_data), reading, "wide", row)
        elif len(cells) > 2 and not counts[row]:
            is_plain = n_roles == 3 or (has_tag and has_value and is_above_data)
            if is_plain or (tags_follow and (n_roles > 1 or is_above_data)):
                # It beats a list of the tags in a title, but not a wide header with a time.
                yield _Candidate((3, 0, 1 + n_roles + tags_follow), reading, "tall", row)
            elif has_time and has_value and not any(counts[:row]):
                yield _Candidate((1, 0, 0), reading, "tall", row)
    if len(tagged_rows) > 1 and has_data[0] and len(head[0]) > 2:
        yield _Candidate((2, 0, 1), reading, "tall", _NO_HEADER)
    yield from _block_candidates(reading, request, has_data)


def _block_candidates(
    reading: Reading, request: Request, has_data: Sequence[bool]
) -> Iterator[_Candidate]:
    """A narrow table of one value, below a title that names at most one of the signals."""
    head = reading.head
    for row, cells in enumerate(head):
        filled = [cell for cell in cells if cell]
        if row and has_data[row] and len(filled) > 1 and any(map(words.is_number, filled)):
            titles = [cells for cells, data in zip(head, has_data, strict=True) if not data]
            named = [labelled_names(cells, request) for cells in titles]
            is_narrow = len(filled) <= _MOST_BLOCK_COLUMNS
            # A second number may be a quality, unless the table is a wide one that lacks a signal.
            most_numbers = 1 if _count_signals(head[row - 1][1:], request) else 2
            has_one_value = sum(map(words.is_number, filled)) <= most_numbers
            if is_narrow and has_one_value and max(map(len, named), default=0) == 1:
                yield _Candidate((2, 0, 0), reading, "blocks", row - 1)
            return


def find_table(readings: Sequence[Reading], request: Request) -> Table:
    if not any(reading.head for reading in readings):
        raise ValueError("the file is empty")
    candidates = [found for reading in readings for found in _candidates(reading, request)]
    if not candidates:
        raise no_header_error(readings, request)
    best = max(candidates, key=lambda found: found.merit)
    rivals = {
        found.reading.part: found.reading.description
        for found in reversed(candidates)
        if found.merit[:2] == best.merit[:2] and found.shape == best.shape
    }
    if len(rivals) > 1:
        raise ValueError(
            f"{' and '.join(sorted(rivals.values()))} all have the columns; "
            f"choose one with --sheet: {', '.join(map(repr, sorted(rivals)))}"
        )
    return _table(best.reading, best.shape, best.row)


def no_header_error(readings: Sequence[Reading], request: Request) -> ValueError:
    """Shows the row that comes nearest to a header, or else the widest."""

    def merit(cells: list[str]) -> tuple[int, int]:
        count = _count_signals(cells, request) + (len(cells) > 1 and any(map(names_time, cells)))
        return count, 0 if count else len(cells)

    cells = max((cells for reading in readings for cells in reading.head), key=merit)
    missing = {name: tag for name, tag in request.tags.items() if not positions(tag, cells)}
    return missing_error(missing or request.tags, "column", cells)


def _table(reading: Reading, shape: str, row: int) -> Table:
    head = reading.head
    first_data = next((at for at in range(row + 1, len(head)) if is_data(head[at])), row + 1)
    body = [cells for cells in head[first_data:] if is_data(cells)]
    names = [""] * len(head[0]) if row == _NO_HEADER else list(head[row])
    above = head[row - 1] if row else []
    below = [cells for cells in head[row + 1 : first_data] if any(cells)]
    top = max(row, 0)
    if shape == "blocks":
        width = max(map(len, body[:_TELLING_ROWS]))
        names = names if sum(map(bool, names)) > 1 else []
        names += [""] * (width - len(names))
    elif _has_row_names(names, body):
        names.insert(0, "")
    headings, units = names, [""] * len(names)
    if shape == "wide":
        if _gives_roles(above) and not is_data(above) and len(above) >= len(names):
            below, top = [above, *below], row - 1
        headings, units = _merged(names, below)
    rows = [cells + [""] * (len(headings) - len(cells)) for cells in body]
    columns = [
        Column(at, heading, tuple(cells[at] for cells in rows if cells[at]), unit)
        for at, (heading, unit) in enumerate(zip(headings, units, strict=True))
    ]
    return Table(reading, shape, range(top, first_data), names, columns, _title_zone(head[:top]))


def _title_zone(titles: Sequence[Sequence[str]]) -> str:
    """The zone that a line above the header gives, as in "Time zone: UTC+02:00"."""
    for cells in titles:
        if found := _STATES_ZONE.search(" ".join(filter(None, cells))):
            return zone_in_header(f"({found['zone'].strip()})") or ""
    return ""


def _has_row_names(names: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """Whether each row begins with a name or number of its own that has no heading, as in R."""
    if not body or any(len(cells) != len(names) + 1 for cells in body[:_TELLING_ROWS]):
        return False
    firsts = [cells[0] for cells in body]
    if len(set(firsts)) < len(firsts) or not any(cells[-1] for cells in body):
        return False
    time_places = [at for at, name in enumerate(names) if names_time(name)]
    if not time_places:
        return not any(map(words.is_number, firsts))  # The rows are named by their times.
    # Decimal commas make rows too long as well, but leave the time below its heading.
    shifted_time = body[0][time_places[0] + 1]
    is_dated = is_data([shifted_time]) and not words.is_number(shifted_time)
    is_counted = firsts == [str(number + 1) for number in range(len(firsts))]
    return all(map(str.isdigit, firsts)) and (is_dated or (is_counted and len(shifted_time) > 8))


def _gives_roles(cells: Sequence[str]) -> bool:
    """Whether a row of the header says "Value", "Quality" and the like."""
    return sum(words.says(cell, words.VALUE) for cell in cells) > 1


def _spans_aggregates(names: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether a name stands above several columns such as "Min", "Avg" and "Max"."""
    is_spanned = lambda at: at >= len(names) or names[at] in ("", names[at - 1])
    return any(words.says(cells[at], _AGGREGATES) and is_spanned(at) for at in range(2, len(cells)))


def _merged(names: list[str], others: Sequence[list[str]]) -> tuple[list[str], list[str]]:
    """One heading and one unit for each column, from a header of several rows."""
    roles = next((row for row in others if _gives_roles(row) or _spans_aggregates(names, row)), [])
    width = max(len(names), len(roles))
    padded = lambda cells: (cells + [""] * width)[:width]
    rest = [padded(cells) for cells in others if cells is not roles]
    headings, units = [], []
    owner = ""
    for at, (name, role) in enumerate(zip(padded(names), padded(roles), strict=True)):
        extras = [cells[at] for cells in rest if cells[at]]
        owner = name or owner  # A name spans the columns up to the next, as a merged cell does.
        if words.says(role, words.AVERAGE):
            name = owner
        elif role and role != name:
            is_owned = name or words.says(role, _ROLE_WORDS)
            name = f"{owner} {role}".strip() if is_owned else role
        name = name or next(filter(names_time, extras), "")
        if zone := next(filter(_ZONE.search, extras), ""):
            name = name if zone == name else f"{name} {zone}".strip()
        headings.append(name)
        units.append(next((cell.strip("[]()") for cell in extras if _may_be_unit(cell)), ""))
    return headings, units


def _may_be_unit(cell: str) -> bool:
    """Descriptions are longer, or have spaces."""
    return len(cell) <= 10 and " " not in cell and not words.says(cell, _ROLE_WORDS)
