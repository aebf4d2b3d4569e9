"""The code and the numbers that an external function leads to, for comparing two processes.

A traced program shows only that it calls such a function. A worker imports the function's module
for itself, and so may hold other code or constants than the caller. Some differences are proper: a
worker has its own counters, logs, paths and connections. So only code and numbers count, and not
those that the code itself changes, nor those of installed packages.
"""

import contextlib
import dis
import functools
import inspect
import numbers
import sys
import types
from collections.abc import Iterator

import jax
import numpy as np

from jrto._measuring._external import External

from ._manifest import digest

_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
_CHANGING_METHODS = frozenset(
    ("add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update")
)
_CONSTRUCTORS = ("__init__", "__post_init__")
_NAMED_LOADS = ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR", "LOAD_METHOD")
_NAMED_STORES = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
_DEEPEST = 50  # Steps from the function. It keeps the walk well within Python's recursion limit.


def python_facts(function: object) -> dict[str, str]:
    """A digest of each function and number, by the path that leads to it, as `rig.PRICE`."""
    walk = _Walk()
    name = getattr(function, "__name__", type(function).__name__)
    # An attribute is followed once some code names it, and it may lead to more code.
    while True:
        n_names = len(walk.used) + len(walk.changed)
        walk.seen.clear()
        facts = dict(walk.facts(function, name, depth=0))
        if len(walk.used) + len(walk.changed) == n_names:
            return facts


class _Walk:
    def __init__(self) -> None:
        self.used = {"__call__", *_CONSTRUCTORS}  # And the names in the code that has been met.
        self.changed: set[str] = set()  # Those of them that it assigns to or alters.
        self.seen: dict[int, object] = {}

    def facts(self, item: object, path: str, depth: int) -> Iterator[tuple[str, str]]:
        if _is_numeric(item):
            yield path, digest(np.asarray(item))
            return
        if id(item) in self.seen or depth > _DEEPEST:
            return
        self.seen[id(item)] = item
        if isinstance(item, types.FunctionType) and not _is_installed(item.__module__):
            yield path, digest(self._read_code(item.__code__))
        for step, part in self._parts(item).items():
            yield from self.facts(part, path + step, depth + 1)

    def _read_code(self, constant: object) -> str:
        """Code or one of its constants as a text, without line numbers. It notes the names too."""
        if isinstance(constant, frozenset):  # Its order differs between processes.
            return repr(sorted(map(repr, constant)))
        if not isinstance(constant, types.CodeType):
            return repr(constant)
        self.used.update(constant.co_names, constant.co_freevars)
        if constant.co_name not in _CONSTRUCTORS:  # What they assign may be constant ever after.
            self.changed.update(_names_changed_by(constant))
        inner = [self._read_code(part) for part in constant.co_consts]
        return repr((constant.co_code, constant.co_names, inner))

    def _parts(self, item: object) -> dict[str, object]:
        """What the item leads to, by the step that is added to its path."""
        if isinstance(item, dict):
            return {f"[{key!r}]": part for key, part in item.items() if isinstance(key, str | int)}
        if isinstance(item, list | tuple):
            return {f"[{index}]": part for index, part in enumerate(item)}
        if isinstance(item, External):
            return {"": item._function}
        if isinstance(item, types.MethodType):
            return {"": item.__func__, ".self": item.__self__}
        if isinstance(item, functools.partial):
            return {"": item.func, ".args": item.args, ".keywords": item.keywords}
        if isinstance(item, property):
            return {"": item.fget}

        named = _attributes(item)
        followed = (self.used - self.changed) & named.keys()
        parts = {f".{name}": named[name] for name in sorted(followed)}
        if isinstance(item, types.FunctionType):
            parts |= {".defaults": item.__defaults__, ".keyword_defaults": item.__kwdefaults__}
        # As under `staticmethod` or `functools.cache`.
        return parts | {".wrapped": inspect.getattr_static(item, "__wrapped__", None)}


def _attributes(item: object) -> dict[str, object]:
    """What a function sees, or a module, a class or an object holds. No property is evaluated."""
    if isinstance(item, types.ModuleType):
        return {} if _is_installed(item.__name__) else vars(item)
    if isinstance(item, types.FunctionType):
        return {} if _is_installed(item.__module__) else _variables_of(item)
    kind = item if isinstance(item, type) else type(item)
    if _is_installed(kind.__module__) and kind is not types.SimpleNamespace:
        return {}
    attributes: dict[str, object] = {}
    for owner in (*reversed(kind.__mro__), item):
        attributes |= getattr(owner, "__dict__", {})
    return attributes


def _variables_of(function: types.FunctionType) -> dict[str, object]:
    """The globals that its code names, and its closure."""
    codes = [function.__code__]
    for code in codes:
        codes += [inner for inner in code.co_consts if isinstance(inner, types.CodeType)]
    scope = function.__globals__
    variables = {name: scope[name] for code in codes for name in code.co_names if name in scope}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            variables[name] = cell.cell_contents
    return variables


def _names_changed_by(code: types.CodeType) -> Iterator[str]:
    """As `n` in `n += 1`, `self.n += 1`, `n[0] += 1` and `n.append(x)`."""
    # The last name loaded by the expression that begins at each line and column.
    loaded: dict[object, str] = {}
    for step in dis.get_instructions(code):
        start = step.positions and (step.positions.lineno, step.positions.col_offset)
        is_load = step.opname in _NAMED_LOADS
        alters = step.opname == "STORE_SUBSCR" or (is_load and step.argval in _CHANGING_METHODS)
        if step.opname in _NAMED_STORES:
            yield step.argval
        elif alters and start in loaded:
            yield loaded[start]
        elif is_load:
            loaded[start] = step.argval


def _is_numeric(item: object) -> bool:
    if isinstance(item, list | tuple):  # A long table is one fact.
        return all(isinstance(entry, float) for entry in item)
    if isinstance(item, np.ndarray | np.generic | jax.Array):
        return isinstance(item.dtype, np.dtype) and item.dtype.kind in "biufc"
    return isinstance(item, numbers.Number) and np.asarray(item).dtype.kind != "O"


def _is_installed(module_name: str | None) -> bool:
    package = str(module_name).partition(".")[0]
    if package == "jrto" or (package in sys.stdlib_module_names and package != "__main__"):
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    # A worker's `__main__` is Dask's, whatever the caller's was.
    return package != "__main__" and any(folder in file for folder in _PACKAGE_FOLDERS)
