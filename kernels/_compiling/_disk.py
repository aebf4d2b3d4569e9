"""Keeps native kernels on disk, so that a repeated command need not even trace.

Only the command line turns it on. A file's name is a digest of the call's signature, which covers
the user's traced functions with their constants and rules, and of jrto's source, the versions and
the processor. A cache that cannot be used costs time, and nothing else.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import os
import pickle
import sys
from pathlib import Path

import equinox as eqx
import jax

from jrto.kernels._native._machine import processor

from ._backends import requested_backend
from ._executable import Executable
from ._fingerprint import digest_of
from ._traced import Signature, Traced, split_arrays

_MOST_BYTES = 2**28  # Of all files together. Beyond it, those that were used longest ago go.
_CHECKSUM_BYTES = hashlib.sha256().digest_size  # A file begins with the checksum of its rest.

_folder: Path | None = None


def keep_kernels_in(folder: Path | None) -> None:
    global _folder
    _folder = folder


@functools.cache
def _installation() -> str:
    """A digest of jrto's source, the versions of what it compiles with, and the processor."""
    package = sys.modules[__name__.partition(".")[0]]
    folders = {Path(package.__path__[0]), Path(__file__).parent.parent}
    sources = sorted({source for folder in folders for source in folder.rglob("*.py")})
    versions = (
        sys.version,
        jax.__version__,
        eqx.__version__,
        importlib.metadata.version("llvmlite"),
        processor(),
    )
    parts = [repr(versions).encode(), *map(Path.read_bytes, sources)]
    return digest_of(b"".join(parts))


def _path(key: Signature | None) -> Path | None:
    if _folder is None or key is None or key.seen.objects or requested_backend() == "xla":
        return None
    identity = key.seen, key.forms, key.settings, _installation()
    digest = digest_of(repr(identity).encode())
    return _folder / f"program-{digest}"


def restore(key: Signature | None, traced: Traced) -> bool:
    """Gives `traced` its kernel and the form of its results, if they are on disk and whole."""
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return False
        data = path.read_bytes()
        checksum, pickled = data[:_CHECKSUM_BYTES], data[_CHECKSUM_BYTES:]
        if hashlib.sha256(pickled).digest() != checksum:
            return False
        kernel, break_even, results = pickle.loads(pickled)
        outputs, forms = split_arrays(results, lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct))
        executable = Executable(traced.name, for_many_cases=False)
        executable.restore(kernel, break_even)
        traced.outputs = outputs
        traced.result_forms = forms
        traced.executable = executable
        traced.saved = kernel
        with contextlib.suppress(OSError):
            path.touch()  # The files that were used last are kept.
        return True
    return False


def save(key: Signature | None, traced: Traced) -> None:
    kernel = traced.executable.kernel
    if _folder is None or kernel is None or kernel is traced.saved:
        return
    traced.saved = kernel
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return
        forms = [
            jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type)
            for x in traced.result_forms
        ]
        results = traced.outputs.filled(forms)
        data = pickle.dumps((kernel, traced.executable.break_even, results))
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(hashlib.sha256(data).digest() + data)
        partial.replace(path)
        _drop_oldest(path.parent)


def _drop_oldest(folder: Path) -> None:
    total = 0
    for path in sorted(folder.glob("program-*"), key=lambda path: -path.stat().st_mtime):
        total += path.stat().st_size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)
