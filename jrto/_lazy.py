"""Imports each public name on its first use.

So `jrto --help` need not wait for JAX, nor a run for the autopilot.
"""

import ast
import functools
import gc
import importlib
import importlib.util
from types import ModuleType
from typing import Any

_SUBPACKAGES = ("kernels", "problems")


@functools.cache
def homes() -> dict[str, str]:
    """The module of each public name, as `_api` lists them for type checkers.

    That file is only read, since importing it would import everything.
    """
    spec: Any = importlib.util.find_spec("._api", __package__)
    source = spec.loader.get_source(spec.name)
    modules = {}
    for statement in ast.parse(source).body:
        if isinstance(statement, ast.ImportFrom):
            module = f".{statement.module or ''}"
            for alias in statement.names:
                modules[alias.name] = module
    return modules


def _imported(module: str) -> ModuleType:
    # An import makes many objects and hardly any garbage, so collecting would take a fifth of its
    # time for nothing.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(module, __package__)
    finally:
        if was_collecting:
            gc.enable()


def public_object(name: str) -> object:
    """What `jrto.<name>` stands for."""
    if name in _SUBPACKAGES:
        return _imported(f".{name}")
    if name == "__all__":
        return _imported("._api").__all__
    if name.startswith("_") or name not in homes():
        raise AttributeError(f"module {__package__!r} has no attribute {name!r}")
    module = _imported(homes()[name])
    return getattr(module, name)
