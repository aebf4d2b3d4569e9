"""Keeps compiled programs on disk, so that a repeated command starts quickly."""

import os
import warnings
from pathlib import Path

import jax

from jrto.kernels._compiling._disk import keep_kernels_in


def use_compilation_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        jax.config.update("jax_compilation_cache_dir", str(home / "jrto"))
    keep_kernels_in(Path(jax.config.values["jax_compilation_cache_dir"]))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    # A cache that cannot be used costs time, and nothing else.
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
