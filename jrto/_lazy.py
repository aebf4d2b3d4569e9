"""Imports each public name on its first use. `jrto --help` need not wait for JAX, nor a run for the autopilot."""

import ast
import functools
import gc
import importlib
import importlib.util
from typing import Any


@functools.cache
def homes() -> dict[str, str]:
    """The module of each public name, as `_api` lists them for type checkers."""
    spec: Any = importlib.util.find_spec("._api", __package__)
    statements = ast.parse(spec.loader.get_source(spec.name)).body
    imports = [statement for statement in statements if isinstance(statement, ast.ImportFrom)]
    return {
        alias.name: f".{statement.module or ''}"
        for statement in imports
        for alias in statement.names
    }


def _imported(module: str) -> Any:
    # An import makes many objects and hardly any garbage, so collecting would take a fifth of its time for nothing.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(module, __package__)
    finally:
        if was_collecting:
            gc.enable()


def public_object(name: str) -> object:
    if name in ("kernels", "problems"):
        return _imported(f".{name}")
    if name == "__all__":
        return _imported("._api").__all__
    if name.startswith("_") or name not in homes():
        raise AttributeError(f"module {__package__!r} has no attribute {name!r}")
    return getattr(_imported(homes()[name]), name)
