"""Goes through the file once, and keeps the cells that the plan needs.

Rows that are no data are set aside on the way: comments, totals, and further headers, which may
put the columns in another order or begin another tag's block.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow

from .. import _words as words
from .._files import CUT_OFF, Block
from .._memory import release_memory
from .._notes import counted, note_skipped, quoted
from ._header import labelled_names, no_header_error
from ._misfits import Misfits, with_rows
from ._records import Plan, one_place_each
from ._rows import CODED, STOP, Rows, coded, fits, is_filled

_COMMENT = r"^(#|//)"
_SUMMARY = (
    r"(?i)^(min|max|minimum|maximum|avg|average|mean|median|sum|(grand |sub)?totals?|count|range|"
    r"std\.? ?(dev)?|standard deviation|summary|mittelwert|summe|moyenne|promedio)[.:]?$"
)
_EDGE_ROWS = 12  # Totals stand among so many first or last rows, unless the first cell says so.
_STOP_TAGS = "$RT_OFF$", "$RT_DIS$", "$RT_ERR$"  # WinCC stopped logging, or lost its connection.
_SHOWN_TAGS = 12


class _Collector:
    """Keeps the rows of one block after the other."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        sources = plan.sources.values()
        self.values = sorted({column.position for source in sources for column in source.values})
        self.time = next(iter(sources)).times[0].position
        used = {column.position for source in sources for part in source for column in part}
        self.needed = used | ({plan.tag.position} if plan.tag else set())
        self.chunks: dict[int, list[pyarrow.Array]] = {
            at: [] for at in used | {column.position for column in plan.watched}
        }
        self.lines: list[np.ndarray] = []
        self.tag_codes: list[np.ndarray] = []
        self.tags: dict[str, int] = {}  # The code of each tag that is or may be wanted.
        self.other_tags: dict[str, None] = {}
        self.n_other_rows = 0
        self.skipped: dict[str, list[int]] = {}
        # Where each column is now. A later header may move it, or leave it out.
        self.order: list[int | None] = list(range(len(plan.table.columns)))
        self.title: list[str] = []  # The cells above the present block of one tag.
        self.is_in_title = True
        self.misfits = Misfits(plan, self.needed)

    def skip(self, lines: Sequence[int], why: str) -> None:
        self.skipped.setdefault(why, []).extend(lines)

    def add(self, block: Block) -> None:
        self.skip(block.overlong_lines, "with more cells than the header")
        if len(block.lines) and block.columns[0][-1].as_py() == CUT_OFF:
            self.skip([block.lines[-1]], "that was only half written when the file ended")
            columns = [column[:-1] for column in block.columns]
            block = block._replace(lines=block.lines[:-1], columns=columns)
        start = 0
        for row in self._rows_of_text(block):
            cells = [column[row].as_py() for column in block.columns]
            if self.plan.table.shape == "blocks":
                self._keep(block, start, row)
                self.title = [*(self.title if self.is_in_title else []), *cells]
                self.is_in_title = True
                self.skip([block.lines[row]], "of titles")
            elif self._is_header(cells):
                self._keep(block, start, row)
                self._follow_header(cells, block.lines[row])
                self.misfits.follow_header(self.order)
                self.skip([block.lines[row]], "with a further header")
            else:
                continue
            start = row + 1
        self._keep(block, start, len(block.lines))

    def _rows_of_text(self, block: Block) -> list[int]:
        """The rows that have words, and neither a time nor a number where those belong."""
        is_text = ~fits(block.columns[self.order[self.time] or 0], words.TIME_LIKE)
        if not is_text.any():
            return []
        has_content = np.logical_or.reduce([is_filled(column) for column in block.columns])
        for at in self.values:
            is_text &= ~fits(block.columns[self.order[at] or 0], f"^{words.NUMBER}( |$)")
        return np.flatnonzero(is_text & has_content).tolist()

    def _is_header(self, cells: list[str]) -> bool:
        """Whether the row has several of the header's names, and in a wide table a signal."""
        table, tags = self.plan.table, self.plan.request.tags.values()
        if table.shape == "wide" and not any(words.matches(tag, cells) for tag in tags):
            return self._repeats_header(cells)
        return sum(bool(words.matches(name, cells)) for name in set(table.names) - {""}) > 1

    def _repeats_header(self, cells: list[str]) -> bool:
        names = self.plan.table.names
        return list(filter(None, cells)) == list(filter(None, names))

    def _follow_header(self, cells: list[str], line: int) -> None:
        names = self.plan.table.names
        if self._repeats_header(cells):
            self.order = list(range(len(self.order)))
            return
        for column in self.plan.table.columns:
            name = names[column.position] if column.position < len(names) else ""
            found = words.matches(name, cells) if name else []
            if not name and not cells[column.position] and column.position == 0:
                found = [0]
            is_clear = len(found) == 1 and (not name or names.count(name) == 1)
            units = {words.stated_unit(name), *(words.stated_unit(cells[at]) for at in found)}
            if column.position in self.needed and (not is_clear or len(units) > 1):
                raise ValueError(
                    f"line {line} has another header, in which the column {column.label} is "
                    "missing, doubled or in another unit; split the file there"
                )
            self.order[column.position] = found[0] if is_clear else None
        unknown = [cell for at, cell in enumerate(cells) if at not in self.order]
        if flags := [
            cell for cell in unknown if words.mentions(cell, words.QUALITY | words.STATUS)
        ]:
            raise ValueError(
                f"line {line} has another header, which adds {quoted(flags)}; split the file there"
            )

    def _keep(self, block: Block, start: int, stop: int) -> None:
        if start == stop:
            return
        lines = block.lines[start:stop]
        blank = pyarrow.repeat("", stop - start)
        columns = [blank if at is None else block.columns[at][start:stop] for at in self.order]
        first_cells = block.columns[0][start:stop]
        if misfits := self.misfits.find(block, start, stop):
            unplaced = sorted(set(misfits) - set(block.overlong_lines))
            self.skip(unplaced, "with more or fewer cells than the other rows")
            lines, (first_cells, *columns) = with_rows(
                lines, [first_cells, *columns], {line: ["", *row] for line, row in misfits.items()}
            )
        kept = np.logical_or.reduce([is_filled(column) for column in columns])
        if not kept.any():
            return
        first = self.plan.table.columns[0]
        is_usual = 2 * sum(cell.startswith(("#", "//")) for cell in first.sample) > len(
            first.sample
        )
        if not is_usual and 0 not in self.values and first != self.plan.tag:
            is_comment = fits(first_cells, _COMMENT)
            self.skip(lines[is_comment].tolist(), "of comments")
            kept &= ~is_comment
        if self.plan.table.shape != "wide":
            codes = self._codes(columns, kept)
            self.n_other_rows += int(np.sum(kept & (codes < 0)))
            kept &= codes >= 0
            self.tag_codes.append(codes[kept])
        self.lines.append(lines[kept].astype(np.int32))
        mask = pyarrow.array(kept)
        for at, chunks in self.chunks.items():
            chunks.extend(coded(columns[at].filter(mask)))

    def _codes(self, columns: list[pyarrow.Array], kept: np.ndarray) -> np.ndarray:
        """The code of each row's tag, or -1 if it is not wanted."""
        if self.plan.tag is None:
            self.is_in_title = False
            named = labelled_names(self.title, self.plan.request)
            tag = self.plan.request.tags[named[0]] if len(named) == 1 else " ".join(self.title)
            return np.full(len(kept), self._code(tag.strip()), np.int16)
        encoded = columns[self.plan.tag.position].dictionary_encode()
        codes = np.array([self._code(tag) for tag in encoded.dictionary.to_pylist()], np.int16)
        return codes[encoded.indices.to_numpy()]

    def _code(self, tag: str) -> int:
        if tag not in self.tags and tag not in self.other_tags:
            sought = self.plan.request.tags.values()
            if tag in _STOP_TAGS or any(words.matches(wanted, [tag]) for wanted in sought):
                self.tags[tag] = len(self.tags)
            else:
                self.other_tags[tag] = None
        return self.tags.get(tag, -1)


def collect(plan: Plan, notes: list[str]) -> Rows:
    table = plan.table
    collector = _Collector(plan)
    width = len(table.columns)
    first_row = 0 if table.shape == "blocks" else table.header_rows.stop
    for block in table.reading.blocks(first_row, width, range(width)):
        collector.add(block)
    n_rows = sum(map(len, collector.lines)) + collector.n_other_rows
    overlong_lines = collector.skipped.get("with more cells than the header", [])
    if len(overlong_lines) > n_rows:
        raise ValueError(
            f"line {overlong_lines[0]} has more cells than the header; "
            "decimal commas need quotes or semicolons"
        )
    if not n_rows:
        raise ValueError("it has a header, but no rows")
    _note_extent(plan, n_rows, notes)
    for why, lines in collector.skipped.items():
        note_skipped(lines, why, notes)
    cells = {at: pyarrow.chunked_array(chunks, CODED) for at, chunks in collector.chunks.items()}
    rows = Rows(np.concatenate(collector.lines), cells)
    if table.shape != "wide":
        rows = _with_signals(rows, collector, notes)
    release_memory()
    return _without_remarks(rows, plan, notes)


def _note_extent(plan: Plan, n_rows: int, notes: list[str]) -> None:
    table = plan.table
    read = f"Read {n_rows:,} rows of {table.reading.description}"
    if table.shape == "blocks":
        notes.append(f"{read}, in a block for each tag.")
        return
    if not table.header_rows:
        notes.append(f"{read}, without a header.")
        return
    head, top = table.reading.head, table.header_rows.start
    last = max(row for row in table.header_rows if any(head[row]))
    where = f"line {top + 1}" if last == top else f"lines {top + 1} to {last + 1}"
    notes.append(f"{read}, below the header in {where}.")
    note_skipped([row + 1 for row in range(top) if any(head[row])], "above the header", notes)


def _with_signals(rows: Rows, collector: _Collector, notes: list[str]) -> Rows:
    """Chooses the best match for each name, now that all the tags are known."""
    plan = collector.plan
    sought = plan.request.tags
    present = [*collector.tags, *collector.other_tags]
    places = {name: words.matches(tag, list(collector.tags)) for name, tag in sought.items()}
    if plan.tag is None and sum(map(bool, places.values())) < 2:
        raise no_header_error([plan.table.reading], plan.request)
    unused = STOP - 1
    signals = np.array([STOP if tag in _STOP_TAGS else unused for tag in collector.tags])
    for index, (name, code) in enumerate(one_place_each(places, sought, "tag", present).items()):
        signals[code] = index
        if words.squeezed(present[code]) != words.squeezed(sought[name]):
            notes.append(f"Took the tag {present[code]!r} for {name}.")
    signal = signals.astype(np.int16)[np.concatenate(collector.tag_codes)]
    others = [tag for tag, index in zip(collector.tags, signals, strict=True) if index == unused]
    if n_rows := collector.n_other_rows + int(np.sum(signal == unused)):
        others += collector.other_tags
        notes.append(
            f"Ignored {counted(n_rows, 'row')} of {counted(len(others), 'other tag')}: "
            f"{quoted(others, _SHOWN_TAGS)}."
        )
    return rows._replace(signal=signal).where(signal != unused)


def _without_remarks(rows: Rows, plan: Plan, notes: list[str]) -> Rows:
    """Drops totals and annotations, which may carry a time like any other row."""
    n_rows = len(rows.lines)
    is_at_edge = np.ones(n_rows, bool)
    is_at_edge[_EDGE_ROWS:-_EDGE_ROWS] = False
    is_summary, is_remark = np.zeros((2, n_rows), bool)
    for column in plan.watched:
        says_summary = rows.fits(column, _SUMMARY)
        if 2 * says_summary.sum() < n_rows:  # Or else it tells which aggregate was exported.
            is_summary |= says_summary & (is_at_edge | (column.position == 0))
        has_text = rows.is_filled([column])
        if 2 * has_text.sum() < n_rows:
            is_remark |= has_text
    if is_remark.any():
        sources = plan.sources.values()
        data = {column for source in sources for column in source.values + source.qualities}
        is_remark &= ~rows.is_filled(list(data)) & ~is_summary
    note_skipped(rows.lines[is_summary], "of totals", notes)
    note_skipped(rows.lines[is_remark], "with nothing but a remark", notes)
    return rows.where(~is_summary & ~is_remark)
