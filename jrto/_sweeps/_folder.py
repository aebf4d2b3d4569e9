"""A sweep's results on disk: one Parquet file per chunk, under a manifest. `docs/sweeps.md` gives the format."""

import contextlib
import dataclasses
import hashlib
import json
import math
import os
import uuid
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from ._layout import rebuild

VERSION = 1
# Parquet readers pass over files whose names begin with an underscore or a dot.
_MANIFEST = "_manifest.json"

Arrays = dict[str, np.ndarray]


def digest(*parts: Any) -> str:
    """Of texts and arrays."""
    total = hashlib.sha256()
    for part in parts:
        is_text = isinstance(part, str)
        total.update(
            f"{len(part)}:{part}".encode()
            if is_text
            else f"{part.dtype}{part.shape}".encode() + part.tobytes()
        )
    return total.hexdigest()


def _write_atomically(path: Path, write: Callable[[IO[bytes]], Any]) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _read_manifest(path: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((path / _MANIFEST).read_bytes())
        if manifest["version"] <= VERSION:
            return {
                key: manifest[key]
                for key in ("version", "count", "chunk", "identity", "columns", "layout")
            }
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{str(path)!r} holds no sweep: it has no {_MANIFEST}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"the manifest of {str(path)!r} is damaged: {error!r}") from error
    raise ValueError(
        f"{str(path)!r} has format version {manifest['version']}, newer than {VERSION}; upgrade jrto"
    )


def _is_native(dtype: np.dtype) -> bool:
    return dtype.kind in "biuf"


class Folder:
    """The chunks under one manifest."""

    def __init__(self, path: Any) -> None:
        self.path = Path(path)
        self.manifest = _read_manifest(self.path)
        self.chunk, self.columns = self.manifest["chunk"], self.manifest["columns"]

    @classmethod
    def claim(cls, path: Any, wanted: dict[str, Any]) -> "Folder":
        """A new folder for this manifest, or one that the same sweep has begun, whose chunk size then holds."""
        path = Path(path)
        if path.exists() and not path.is_dir():
            raise ValueError(f"out must be a folder, but {str(path)!r} is a file")
        path.mkdir(parents=True, exist_ok=True)
        if not (path / _MANIFEST).exists():
            if any(not entry.name.startswith(".") for entry in path.iterdir()):
                raise ValueError(
                    f"{str(path)!r} holds other files and no sweep; choose a new or empty folder"
                )
            text = json.dumps({"version": VERSION, **wanted}, indent=1)
            _write_atomically(path / _MANIFEST, lambda file: file.write(text.encode()))
        folder = cls(path)
        for key, what in (
            ("cases", "other cases"),
            ("computation", "another function, precision or version of jrto or JAX"),
        ):
            if folder.manifest["identity"][key] != wanted["identity"][key]:
                raise ValueError(
                    f"{str(path)!r} belongs to a sweep with {what}; choose another folder"
                )
        return folder

    def spans(self) -> Iterator[range]:
        count = self.manifest["count"]
        return (
            range(start, min(start + self.chunk, count)) for start in range(0, count, self.chunk)
        )

    def _file(self, span: range) -> Path:
        return self.path / f"{span.start:012}.parquet"

    def _checksum(self, span: range, arrays: Mapping[str, np.ndarray]) -> bytes:
        identity = self.manifest["identity"]
        return digest(
            identity["cases"], identity["computation"], str(span.start), *arrays.values()
        ).encode()

    def write(self, span: range, values: list[np.ndarray]) -> None:
        import pyarrow
        import pyarrow.parquet

        arrays, table = (
            dict(zip(self.columns, values, strict=True)),
            {"index": np.arange(span.start, span.stop)},
        )
        for name, array in arrays.items():
            if array.size:
                flat = array.ravel() if _is_native(array.dtype) else array.ravel().view(np.uint8)
                is_scalar = array.ndim == 1 and len(flat) == len(span)
                table[name] = (
                    flat
                    if is_scalar
                    else pyarrow.FixedSizeListArray.from_arrays(flat, len(flat) // len(span))
                )
        content = pyarrow.table(table, metadata={"checksum": self._checksum(span, arrays)})
        _write_atomically(self._file(span), lambda file: pyarrow.parquet.write_table(content, file))

    def read(self, span: range) -> Arrays | None:
        """None if the chunk is missing or damaged."""
        import pyarrow
        import pyarrow.parquet

        arrays = {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, pyarrow.ArrowException):
            with self._file(span).open("rb") as file:
                table = pyarrow.parquet.ParquetFile(file).read(use_threads=False)
            for name, form in self.columns.items():
                column = (
                    table[name].combine_chunks()
                    if math.prod(form["shape"])
                    else pyarrow.array([], "uint8")
                )
                flat = (column.flatten() if hasattr(column, "values") else column).to_numpy(
                    zero_copy_only=False
                )
                arrays[name] = flat.view(form["dtype"]).reshape(len(span), *form["shape"])
            is_whole = table.schema.metadata[b"checksum"] == self._checksum(span, arrays)
            return (
                arrays
                if is_whole and np.array_equal(table["index"], np.arange(span.start, span.stop))
                else None
            )
        return None


@dataclasses.dataclass(frozen=True)
class StoredSweep:
    """What `load_sweep` read, as NumPy arrays.

    Attributes:
        cases: The cases' parameters, stacked. Random keys are their raw numbers.
        results: The outputs, stacked. Classes other than `Result` are dicts of their fields.
        index: Each row's position in the sweep.
        count: How many cases the whole sweep has.
    """

    cases: Any
    results: Any
    index: np.ndarray
    count: int


def load_sweep(path: Any, *, partial: bool = False) -> StoredSweep:
    """Opens what `sweep(..., out=path)` stored. A missing or damaged chunk is an error, unless `partial`."""
    folder = Folder(path)
    chunks = {span: arrays for span in folder.spans() if (arrays := folder.read(span)) is not None}
    index, count = (
        np.concatenate([np.arange(0), *(np.arange(s.start, s.stop) for s in chunks)]),
        folder.manifest["count"],
    )
    if len(index) < count and not partial:
        raise ValueError(
            f"{count - len(index):,} of the {count:,} cases in {str(path)!r} are missing or damaged; "
            "run the sweep again to finish it, or pass partial=True"
        )
    arrays = {
        name: np.concatenate(
            [np.empty((0, *form["shape"]), form["dtype"]), *(c.pop(name) for c in chunks.values())]
        )
        for name, form in folder.columns.items()
    }
    cases, results = (rebuild(folder.manifest["layout"][key], arrays) for key in ("case", "result"))
    return StoredSweep(cases, results, index, count)
