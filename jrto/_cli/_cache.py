"""Keeps compiled programs on disk, so that a repeated command starts quickly."""

import os
import warnings
from pathlib import Path

import jax

from jrto.kernels._compiling._disk import keep_kernels_in

_FOLDER_SETTING = "jax_compilation_cache_dir"
_SHORTEST_CACHED_COMPILE = 0.2  # Seconds. What compiles faster is not worth a file.


def use_compilation_cache() -> None:
    if jax.config.values[_FOLDER_SETTING] is None:
        caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        jax.config.update(_FOLDER_SETTING, str(Path(caches, "jrto")))
    folder = jax.config.values[_FOLDER_SETTING]
    keep_kernels_in(Path(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", _SHORTEST_CACHED_COMPILE)
    # A cache that cannot be used costs time, and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
