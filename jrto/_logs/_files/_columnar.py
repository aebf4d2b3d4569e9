"""Parquet and Feather files, whose columns have types.

A null among numbers has two senses. pandas writes NaN as null, so it is mostly a missing value. But
in a log that stores a value only when it changes, it means that the value before still holds. Such
a column is told by its many nulls, between which the values stand alone.
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow
import pyarrow.ipc
import pyarrow.parquet
from pyarrow import types

from ._cells import duration_text, number_text
from ._reading import HEAD_ROWS, Block, Reading, as_mask, compute
from ._source import Allowance, Source, check_size, refusing_damage

PARQUET, FEATHER = b"PAR1", b"ARROW1"
_BATCH_CELLS = 500_000
_LEAST_CELL_BYTES = 4  # What even an empty cell takes once it is text.
# Two tags that are stored in turn leave half of each column null.
_SPARSE_SHARE = 0.4
_UNNAMED_INDEX = r"__index_level_\d+__"


def reading(source: Source, allowance: Allowance) -> Reading:
    kind = "Parquet" if source.read(len(PARQUET)) == PARQUET else "Feather"
    with refusing_damage(f"a {kind} file"):
        table = _load(source, kind, allowance)
        # As in the text that pandas writes, the index comes first.
        index = (table.schema.pandas_metadata or {}).get("index_columns", [])
        names = table.column_names
        table = table.select(sorted(range(len(names)), key=lambda at: names[at] not in index))
        nulls = [_null_text(column) for column in table.columns]

    def text(start: int, count: int, at: int) -> pyarrow.Array:
        if at >= table.num_columns:
            return pyarrow.repeat("", count)
        with refusing_damage(f"a {kind} file"):
            chunks = table.column(at).slice(start, count).chunks
            return pyarrow.concat_arrays([_as_text(chunk) for chunk in chunks]).fill_null(nulls[at])

    def blocks(first_row: int, width: int, positions: Sequence[int]) -> Iterator[Block]:
        if first_row == 0:
            padded = header + [""] * width
            yield Block(np.array([1]), [pyarrow.array([padded[at]]) for at in positions], [])
        size = _BATCH_CELLS // max(len(positions), 1) + 1
        for start in range(max(first_row - 1, 0), len(table), size):
            count = min(size, len(table) - start)
            lines = start + 2 + np.arange(count)  # The names are line 1.
            yield Block(lines, [text(start, count, at) for at in positions], [])

    header = [re.sub(_UNNAMED_INDEX, "", name).strip() for name in table.column_names]
    count = min(HEAD_ROWS - 1, len(table))
    columns = [text(0, count, at).to_pylist() for at in range(len(header)) if count]
    head = [header, *map(list, zip(*columns, strict=True))]
    return Reading(f"a {kind} table", "", head, blocks)


def _load(source: Source, kind: str, allowance: Allowance) -> pyarrow.Table:
    with source.open() as file:
        if kind == "Feather":
            reader = pyarrow.ipc.open_file(file)
            schema = reader.schema
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            metadata = pyarrow.parquet.read_metadata(file)
            groups = map(metadata.row_group, range(metadata.num_row_groups))
            check_size(sum(group.total_byte_size for group in groups), "it unpacks to")
            # As a dictionary, a long text that many rows repeat is measured before it is copied.
            paths = [metadata.schema.column(at).path for at in range(metadata.num_columns)]
            reader = pyarrow.parquet.ParquetFile(file, read_dictionary=paths)
            schema = reader.schema_arrow
            batches = reader.iter_batches(_BATCH_CELLS // max(len(paths), 1) + 1, use_threads=False)
        kept = []
        for batch in batches:
            batch.validate(full=True)
            allowance.spend(sum(map(_size, batch.columns)))
            kept.append(batch)
    return pyarrow.Table.from_batches(kept, schema)


def _size(column: pyarrow.Array) -> int:
    size = column.nbytes
    if types.is_dictionary(column.type):
        lengths = compute.binary_length(_as_text(column.dictionary))
        size = compute.sum(lengths.take(column.indices)).as_py() or 0
    return max(size, _LEAST_CELL_BYTES * len(column))


def _is_number(kind: pyarrow.DataType) -> bool:
    return bool(types.is_floating(kind) or types.is_integer(kind) or types.is_decimal(kind))


def _null_text(column: pyarrow.ChunkedArray) -> str:
    if not column.null_count or column.null_count == len(column):
        return ""
    kind = column.type.value_type if types.is_dictionary(column.type) else column.type
    if types.is_temporal(kind) or not (_is_number(kind) or _holds_numbers(column)):
        return ""
    has_value = as_mask(compute.is_valid(column))
    values_in_runs = np.sum(has_value[1:] & has_value[:-1])
    is_sparse = column.null_count >= _SPARSE_SHARE * len(column)
    return "" if is_sparse and values_in_runs < has_value.sum() / 2 else "NaN"


def _holds_numbers(column: pyarrow.ChunkedArray) -> bool:
    """For a column of text, which is how values are stored if some of them are words."""
    chunk = next(chunk for chunk in column.chunks if chunk.null_count < len(chunk))
    sample = _as_text(chunk.drop_null()[:HEAD_ROWS])
    return bool(as_mask(compute.match_substring_regex(sample, r"^[+-]?[.,]?\d[^:]*$")).any())


def _as_text(column: pyarrow.Array) -> pyarrow.Array:
    """Nulls stay null."""
    kind = column.type
    if types.is_dictionary(kind):
        return _as_text(column.dictionary).take(column.indices)
    if types.is_floating(kind) or (types.is_decimal(kind) and kind.scale > 0):
        return _numbers_as_text(column)
    if types.is_timestamp(kind):
        text = _in_whole_seconds(column.cast(pyarrow.timestamp(kind.unit))).cast(pyarrow.string())
        return compute.binary_join_element_wise(text, "Z", "") if kind.tz else text
    if types.is_duration(kind):
        durations = column.cast(pyarrow.duration("us"), safe=False).to_pylist()
        texts = [None if value is None else duration_text(value) for value in durations]
        return pyarrow.array(texts, pyarrow.string())
    try:
        return compute.utf8_trim_whitespace(column.cast(pyarrow.string()))
    except (pyarrow.ArrowInvalid, pyarrow.ArrowNotImplementedError):  # Lists, raw bytes and such.
        texts = [None if value is None else str(value) for value in column.to_pylist()]
        return pyarrow.array(texts, pyarrow.string())


def _in_whole_seconds(stamps: pyarrow.Array) -> pyarrow.Array:
    try:
        return stamps.cast(pyarrow.timestamp("s"))
    except pyarrow.ArrowInvalid:
        return stamps


def _numbers_as_text(column: pyarrow.Array) -> pyarrow.Array:
    if not types.is_float64(column.type):
        # By way of its shortest decimal, a float32 of 0.1 stays 0.1, and is not 0.100000001.
        column = column.cast(pyarrow.string()).cast(pyarrow.float64())
    distinct = column.dictionary_encode()
    texts = pyarrow.array(map(number_text, distinct.dictionary.to_pylist()), pyarrow.string())
    return texts.take(distinct.indices)
