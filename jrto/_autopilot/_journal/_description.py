"""Describes a setting by its value, as JSON that is the same in every process.

A setting may be a method of the user's own, and hold anything. Numbers and arrays stand for
themselves, and an object is its class and its attributes. A function of the user's is its code and
the values that it refers to. One from a library is only its name, since an upgrade of the library
changes no setting.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import re
import sys
import types
from collections.abc import Mapping

import jax
import numpy as np

from ._json import encoded

_DEEPEST = 20  # Objects within objects. What lies deeper is hardly a setting.
_PACKAGE_FOLDERS = "site-packages", "dist-packages"
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_ARRAYS = np.ndarray, np.generic, jax.Array
# Of the globals that a function names, other kinds tend to be logs and counters.
_CONSTANTS = int, float, str, tuple, types.FunctionType, *_ARRAYS


class Attributes(dict[str, object]):
    """The description of an object, which also knows the defaults of its class's arguments."""

    defaults: dict[str, object]


def described(value: object, within: tuple[int, ...] = ()) -> object:
    """The value as JSON's types. `within` holds the ids of the objects that contain it."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if id(value) in within or len(within) > _DEEPEST:
        return "..."
    within = (*within, id(value))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, _ARRAYS):
        return described(np.asarray(value).tolist(), within)
    if isinstance(value, Mapping):
        return {_key(key): described(item, within) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [described(item, within) for item in value]
    if isinstance(value, set | frozenset):
        return sorted((described(item, within) for item in value), key=encoded)
    return _described_object(value, within)


def defaults_of(kind: type) -> dict[str, object]:
    """The described defaults of a dataclass's arguments."""
    defaults = {}
    for name, argument in inspect.signature(kind).parameters.items():
        if argument.default is not argument.empty:
            defaults[name] = argument.default
    for field in dataclasses.fields(kind):
        if field.default_factory is not dataclasses.MISSING:
            defaults[field.name] = field.default_factory()
    return {name: described(default) for name, default in defaults.items()}


def _described_object(value: object, within: tuple[int, ...]) -> object:
    kind = type(value)
    if isinstance(value, functools.partial):
        return described([value.func, value.args, value.keywords], within)
    if isinstance(value, types.MethodType):
        return described([value.__func__, value.__self__], within)
    if isinstance(value, types.FunctionType) and not _is_from_library(value.__module__):
        return _described_function(value, within)
    if isinstance(value, type | types.ModuleType):
        return value.__name__
    is_record = dataclasses.is_dataclass(kind) or kind is types.SimpleNamespace
    if is_record or not _is_from_library(kind.__module__):
        return _described_attributes(value, within)
    if callable(value) and hasattr(value, "__name__"):
        wrapped = inspect.unwrap(value)  # As by `jax.jit`.
        is_users = not _is_from_library(getattr(wrapped, "__module__", None))
        return described(wrapped, within) if is_users and wrapped is not value else value.__name__
    return _ADDRESS.sub("", repr(value))


def _described_attributes(value: object, within: tuple[int, ...]) -> Attributes:
    kind = type(value)
    is_dataclass = dataclasses.is_dataclass(value)
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        slots = inspect.getmembers(kind, inspect.ismemberdescriptor)
        names = [*getattr(value, "__dict__", ()), *(name for name, _ in slots)]
    # The private fields of jrto's own methods are worked out from the problem.
    hidden = "_" if kind.__module__.startswith("jrto.") else "__"
    attributes = Attributes({"class": kind.__name__})
    for name in names:
        if not name.startswith(hidden):
            attributes[name] = described(getattr(value, name, None), within)
    if not is_dataclass and isinstance(value, int | float | str):
        attributes["value"] = _ADDRESS.sub("", repr(value))
    attributes.defaults = defaults_of(kind) if is_dataclass else {}
    return attributes


def _described_function(function: types.FunctionType, within: tuple[int, ...]) -> object:
    code = function.__code__
    scope = function.__globals__
    variables = {
        name: scope[name] for name in _names_in(code) if isinstance(scope.get(name), _CONSTANTS)
    }
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It is not assigned yet.
            variables[name] = cell.cell_contents
    return {
        "function": function.__name__,
        "python": sys.implementation.cache_tag,
        "bytecode": hashlib.sha256(_code_text(code).encode()).hexdigest(),
        "defaults": described([function.__defaults__, function.__kwdefaults__], within),
        "variables": described(variables, within),
    }


def _names_in(code: types.CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, types.CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names_in(part))]


def _code_text(constant: object) -> str:
    """Code or one of its constants, without the file and the lines where it stands."""
    if not isinstance(constant, types.CodeType):
        return encoded(described(constant))
    return ascii((constant.co_code, constant.co_names, *map(_code_text, constant.co_consts)))


def _key(key: object) -> str:
    return key if isinstance(key, str) else encoded(described(key))


def _is_from_library(module: str | None) -> bool:
    package = str(module).partition(".")[0]
    if package == "__main__":
        return False
    if package == "jrto" or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return any(folder in file for folder in _PACKAGE_FOLDERS)
