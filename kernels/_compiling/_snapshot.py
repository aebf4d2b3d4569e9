"""All that a function can see, so that it need not be traced again while none of that has changed.

That is its code, its closure, the globals that it names, and so on through every function, class
and object that those lead to. Pickling walks such a graph quickly and knows the state of most
objects, so the snapshot is the digest of a pickle that is never loaded. A function that reads
files, or leads to something that cannot be pickled, is traced every time.
"""

import dis
import functools
import hashlib
import pickle
import re
import sys
import types
from typing import Any, NamedTuple

import jax

from ._fingerprint import Fingerprint, Same

# Their code and globals are taken to stay as they are. A closure or an object of theirs may still
# hold the user's.
_LIBRARIES = frozenset(
    (
        "jrto",
        "jax",
        "jaxlib",
        "jaxopt",
        "jaxtyping",
        "numpy",
        "equinox",
        "optax",
        *sys.stdlib_module_names,
    )
)
# In bytes. Beyond this, tracing again is about as quick.
_LARGEST = 2**25
_MOST_OBJECTS = 5000  # Likewise, in functions, classes and other objects of the user's.
# Names by which code reads what no snapshot holds: files, the environment, or whatever a string
# names.
_READER = re.compile(
    r"open|input|eval|exec|globals|modules|import_module|__import__|environ|getenv"
    r"|load\w*|read\w*|genfromtxt|fromfile"
)
# The classes of what `jax.jit` and `functools.cache` return.
_WRAPPERS = type(jax.jit(abs)), type(functools.cache(abs))


class _UnknowableError(Exception):
    """Only tracing can tell whether the function has changed."""


def _is_library(module_name: object) -> bool:
    return str(module_name).partition(".")[0] in _LIBRARIES


class _Names(NamedTuple):
    of_globals: tuple[str, ...]
    of_imports: tuple[str, ...]
    reads_outside: bool


@functools.lru_cache(1024)
def _names_in(code: types.CodeType) -> _Names:
    """Those that the code uses, with the functions inside it."""
    inner = [
        _names_in(constant) for constant in code.co_consts if isinstance(constant, types.CodeType)
    ]
    instructions = list(dis.get_instructions(code))
    of_globals = [
        step.argval for step in instructions if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
    ]
    of_imports = [step.argval for step in instructions if step.opname == "IMPORT_NAME"]
    reads_outside = any(map(_READER.fullmatch, code.co_names))
    for names in inner:
        of_globals += names.of_globals
        of_imports += names.of_imports
        reads_outside |= names.reads_outside
    return _Names(
        of_globals=tuple(of_globals), of_imports=tuple(of_imports), reads_outside=reads_outside
    )


def _contents(cell: types.CellType) -> list[object]:
    try:
        return [cell.cell_contents]
    except ValueError:  # Not assigned yet.
        return []


def _function_state(function: types.FunctionType) -> tuple[object, ...]:
    code, scope = function.__code__, function.__globals__
    closure = list(map(_contents, function.__closure__ or ()))
    own = function.__defaults__, function.__kwdefaults__, closure
    if _is_library(scope.get("__name__")):
        return scope["__name__"], code.co_qualname, code.co_firstlineno, own
    names = _names_in(code)
    if names.reads_outside:
        raise _UnknowableError
    named = {name: scope[name] for name in names.of_globals if name in scope}
    imported = [sys.modules[name] for name in names.of_imports]
    return code, own, vars(function), named, imported


def _members(owner: type | types.ModuleType) -> dict[str, object]:
    """Those of a class or a module, without the bookkeeping of Python itself."""
    return {
        name: value
        for name, value in vars(owner).items()
        if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }


def _pickles_in_its_own_way(kind: type) -> bool:
    if _is_library(kind.__module__):
        return False
    hooks = "__reduce__", "__reduce_ex__", "__getstate__"
    return any(getattr(kind, hook) is not getattr(object, hook) for hook in hooks)


class _Digest:
    """A file for pickle to write to, which keeps only the hash."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        self._size = 0

    def write(self, data: bytes | pickle.PickleBuffer) -> None:
        self._size += memoryview(data).nbytes
        if self._size > _LARGEST:
            raise _UnknowableError
        self.hash.update(data.raw() if isinstance(data, pickle.PickleBuffer) else data)


class _Walker(pickle.Pickler):
    def __init__(self, digest: _Digest) -> None:
        super().__init__(digest, pickle.HIGHEST_PROTOCOL)
        # Or equal strings would be written differently if they were the same object.
        self.fast = True
        self.objects: list[object] = []
        self._seen: dict[Same, int] = {}

    def reducer_override(self, item: object) -> Any:
        if isinstance(item, type) and _is_library(item.__module__):
            return NotImplemented
        holds_code = isinstance(item, types.FunctionType | types.ModuleType | type)
        if holds_code or not _is_library(type(item).__module__):
            if (key := Same(item)) in self._seen:
                return int, (self._seen[key],)
            self._seen[key] = len(self._seen)
            if len(self._seen) > _MOST_OBJECTS:
                raise _UnknowableError
        state = self._state(item)
        return NotImplemented if state is None else (tuple, (state,))

    def _state(self, item: object) -> tuple[object, ...] | None:
        """What stands for an item that pickle would refuse, or would store by its name alone."""
        if isinstance(item, types.FunctionType):
            return _function_state(item)
        if isinstance(item, types.CodeType):
            return (
                item.co_code,
                item.co_consts,
                item.co_names,
                item.co_varnames,
                item.co_exceptiontable,
            )
        if isinstance(item, types.MethodType):
            return item.__func__, item.__self__
        if isinstance(item, types.ModuleType):
            return (item.__name__,) if _is_library(item.__name__) else (_members(item),)
        if isinstance(item, type):
            self.objects.append(item)  # Results hold their class, so an equal one will not do.
            return item.__bases__, _members(item)
        if isinstance(item, jax.Array):  # It cannot change.
            self.objects.append(Same(item))
            return ()
        if isinstance(item, (*_WRAPPERS, staticmethod, classmethod)):
            return (item.__wrapped__,)  # type: ignore[union-attr]
        if isinstance(item, property):
            return (item.fget,)
        if isinstance(item, functools.cached_property):
            return (item.func,)
        known = getattr(item, "__dict__", {}).get("_fingerprint")
        if isinstance(known, Fingerprint):
            self.objects += known.objects
            return (known.digest,)
        if _pickles_in_its_own_way(type(item)):  # That may leave attributes out.
            return (
                type(item),
                item.__reduce_ex__(pickle.HIGHEST_PROTOCOL),
                object.__getstate__(item),
            )
        return None


def snapshot(item: object) -> Fingerprint | None:
    """Equal for two items only if they lead to the same code and data; None if that is unknown."""
    digest = _Digest()
    walker = _Walker(digest)
    try:
        walker.dump(item)
    except Exception:  # Pickling runs other people's code, which may raise anything.
        return None
    return Fingerprint(digest.hash.hexdigest(), tuple(walker.objects))
