"""Keeps compiled programs on disk, so that a repeated command starts quickly."""

import contextlib
import hashlib
import os
import pickle
import platform
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable

import jrto
from jrto import problems
from jrto.kernels._compiling import compiler_options


def use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jrto"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # A cache that cannot be used costs time, and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _fingerprint(key: Any) -> str:
    flags = [(name, value) for name, value in sorted(os.environ.items()) if name.startswith(("XLA_", "JAX_"))]
    digest = hashlib.sha256(repr((key, jax.__version__, jax.devices(), platform.uname(), flags)).encode())
    for package in (jrto, jrto.kernels, problems):
        for source in sorted(Path(package.__path__[0]).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def call_cached(key: Any, function: Callable[..., dict[str, Any]], *arrays: Any) -> dict[str, Any]:
    """`function(*arrays)`, for a function that `key` and the package's own source determine.

    JAX's cache spares the compilation but not the tracing, which takes seconds. This spares both.
    """
    folder = jax.config.values["jax_compilation_cache_dir"]
    path = Path(folder or "", f"program-{_fingerprint(key)}")
    with contextlib.suppress(Exception):
        return serialize_executable.deserialize_and_load(*pickle.loads(path.read_bytes()))(*arrays)

    lowered = jax.jit(function).lower(*arrays)
    # A program that came out of JAX's cache cannot be saved again.
    with _without_jax_cache():
        program = lowered.compile(compiler_options(optimise=False))
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        partial.write_bytes(pickle.dumps(serialize_executable.serialize(program)))
        partial.replace(path)
    return program(*arrays)


@contextlib.contextmanager
def _without_jax_cache() -> Any:
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = getattr(jax.config, setting)
    jax.config.update(setting, float("inf"))
    try:
        yield
    finally:
        jax.config.update(setting, before)
