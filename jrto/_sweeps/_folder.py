"""A sweep's results on disk: one Parquet file for each chunk, and a manifest.

`docs/sweeps.md` gives the format. A file appears whole or not at all, and carries a checksum, so a
sweep that was cut short can tell which chunks it still has to compute.
"""

import contextlib
import dataclasses
import json
import math
import os
import uuid
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import IO, TYPE_CHECKING, TypeAlias

import numpy as np
from jaxtyping import PyTree

from ._cases import chunk_spans
from ._layout import Column, rebuild
from ._manifest import VERSION, Identity, Manifest, digest

if TYPE_CHECKING:
    import pyarrow

FolderPath: TypeAlias = str | os.PathLike[str]
ArraysByColumn: TypeAlias = dict[str, np.ndarray]

# Parquet readers pass over files whose names begin with an underscore or a dot.
_MANIFEST_FILE = "_manifest.json"
# NumPy's codes for the types that Parquet has. Others, such as complex numbers, are kept as bytes.
_PARQUET_KINDS = "biuf"


class Folder:
    """The chunks under one manifest."""

    def __init__(self, path: FolderPath) -> None:
        self.path = Path(path)
        self.manifest = _read_manifest(self.path)
        self.count = self.manifest["count"]
        self.chunk = self.manifest["chunk"]
        self.columns = self.manifest["columns"]

    @classmethod
    def create_or_resume(cls, path: FolderPath, manifest: Manifest) -> "Folder":
        """A new folder, or one that the same sweep has begun, whose chunk size then holds."""
        path = Path(path)
        if path.exists() and not path.is_dir():
            raise ValueError(f"out must be a folder, but {str(path)!r} is a file")
        path.mkdir(parents=True, exist_ok=True)
        if not (path / _MANIFEST_FILE).exists():
            _write_manifest(path, manifest)
        folder = cls(path)
        folder._refuse_other_sweep(manifest["identity"])
        return folder

    def _refuse_other_sweep(self, wanted: Identity) -> None:
        found = self.manifest["identity"]
        if found["cases"] != wanted["cases"]:
            difference = "other cases"
        elif found["computation"] != wanted["computation"]:
            difference = "another function, precision or version of jrto or JAX"
        else:
            return
        raise ValueError(
            f"{str(self.path)!r} belongs to a sweep with {difference}; choose another folder"
        )

    def spans(self) -> Iterator[range]:
        return chunk_spans(self.count, self.chunk)

    def write(self, span: range, values: list[np.ndarray]) -> None:
        """Stores a chunk, given one array for each column."""
        import pyarrow
        import pyarrow.parquet

        arrays = dict(zip(self.columns, values, strict=True))
        content = {"index": _index(span)}
        for name, array in arrays.items():
            if array.size:  # An empty array has no column in the file.
                content[name] = _to_parquet_column(array)
        checksum = self._checksum(span, arrays)
        table = pyarrow.table(content, metadata={"checksum": checksum})
        with _open_atomically(self._file(span)) as file:
            pyarrow.parquet.write_table(table, file)

    def read(self, span: range) -> ArraysByColumn | None:
        """A chunk's arrays, or None if it is missing or damaged."""
        import pyarrow
        import pyarrow.parquet

        try:
            with self._file(span).open("rb") as file:
                table = pyarrow.parquet.ParquetFile(file).read(use_threads=False)
            arrays = {
                name: _from_parquet_column(table, name, column, len(span))
                for name, column in self.columns.items()
            }
            stored_checksum = table.schema.metadata[b"checksum"]
            if stored_checksum != self._checksum(span, arrays):
                return None
            if not np.array_equal(table["index"], _index(span)):
                return None
        except (OSError, ValueError, KeyError, TypeError, pyarrow.ArrowException):
            return None
        return arrays

    def _file(self, span: range) -> Path:
        return self.path / f"{span.start:012}.parquet"

    def _checksum(self, span: range, arrays: Mapping[str, np.ndarray]) -> bytes:
        """It covers the sweep and the position too, so a file copied from elsewhere fails it."""
        identity = self.manifest["identity"]
        origin = identity["cases"], identity["computation"], str(span.start)
        return digest(*origin, *arrays.values()).encode()


def _index(span: range) -> np.ndarray:
    return np.arange(span.start, span.stop)


def _to_parquet_column(array: np.ndarray) -> "np.ndarray | pyarrow.Array":
    """One number for each case, or else one flat list."""
    import pyarrow

    flat = array.ravel()
    if array.dtype.kind not in _PARQUET_KINDS:
        flat = flat.view(np.uint8)
    entries_per_case = len(flat) // len(array)
    if array.ndim == 1 and entries_per_case == 1:
        return flat
    return pyarrow.FixedSizeListArray.from_arrays(flat, entries_per_case)


def _from_parquet_column(
    table: "pyarrow.Table", name: str, column: Column, n_cases: int
) -> np.ndarray:
    shape = (n_cases, *column["shape"])
    if math.prod(shape) == 0:
        return np.empty(shape, column["dtype"])
    stored = table[name].combine_chunks()
    if hasattr(stored, "values"):  # A list for each case.
        stored = stored.flatten()
    flat = stored.to_numpy(zero_copy_only=False)
    return flat.view(column["dtype"]).reshape(shape)


@contextlib.contextmanager
def _open_atomically(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes its name only once all of it is on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _write_manifest(path: Path, manifest: Manifest) -> None:
    """Begins a sweep in a folder, which may hold only hidden files."""
    if any(not entry.name.startswith(".") for entry in path.iterdir()):
        raise ValueError(
            f"{str(path)!r} holds other files and no sweep; choose a new or empty folder"
        )
    text = json.dumps(manifest, indent=1)
    with _open_atomically(path / _MANIFEST_FILE) as file:
        file.write(text.encode())


def _read_manifest(path: Path) -> Manifest:
    shown = repr(str(path))
    try:
        stored = json.loads((path / _MANIFEST_FILE).read_bytes())
        version = stored["version"]
        if version <= VERSION:
            return Manifest(
                version=version,
                count=stored["count"],
                chunk=stored["chunk"],
                identity=stored["identity"],
                columns=stored["columns"],
                layout=stored["layout"],
            )
    except (FileNotFoundError, NotADirectoryError):
        raise ValueError(f"{shown} holds no sweep: it has no {_MANIFEST_FILE}") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"the manifest of {shown} is damaged: {error!r}") from error
    raise ValueError(f"{shown} has format version {version}, newer than {VERSION}; upgrade jrto")


@dataclasses.dataclass(frozen=True)
class StoredSweep:
    """What `load_sweep` read, as NumPy arrays.

    Attributes:
        cases: The cases' parameters, stacked. Random keys are their raw numbers.
        results: The outputs, stacked. Classes other than `Result` are dicts of their fields.
        index: Each row's position in the sweep.
        count: How many cases the whole sweep has.
    """

    cases: PyTree
    results: PyTree
    index: np.ndarray
    count: int


def load_sweep(path: FolderPath, *, partial: bool = False) -> StoredSweep:
    """Opens what `sweep(..., out=path)` stored.

    Args:
        path: The folder.
        partial: Whether to leave out chunks that are missing or damaged. If not, they are an error.
    """
    folder = Folder(path)
    indices = [np.arange(0)]
    chunks = []
    for span in folder.spans():
        chunk = folder.read(span)
        if chunk is not None:
            indices.append(_index(span))
            chunks.append(chunk)

    index = np.concatenate(indices)
    n_missing = folder.count - len(index)
    if n_missing > 0 and not partial:
        raise ValueError(
            f"{n_missing:,} of the {folder.count:,} cases in {str(path)!r} are missing or damaged; "
            "run the sweep again to finish it, or pass partial=True"
        )
    arrays = _joined(chunks, folder.columns)
    layouts = folder.manifest["layout"]
    return StoredSweep(
        cases=rebuild(layouts["case"], arrays),
        results=rebuild(layouts["result"], arrays),
        index=index,
        count=folder.count,
    )


def _joined(chunks: Collection[ArraysByColumn], columns: Mapping[str, Column]) -> ArraysByColumn:
    """The chunks end to end. It empties them as it goes, so that the data are not held twice."""
    arrays = {}
    for name, column in columns.items():
        no_cases = np.empty((0, *column["shape"]), column["dtype"])
        parts = [chunk.pop(name) for chunk in chunks]
        arrays[name] = np.concatenate([no_cases, *parts])
    return arrays
