"""Builds the methods that the command line names: the shipped ones, and the user's own.

A user's method is named as `file.py:object`. The object is a `jrto.Method`, which is used as it
is, or else a subclass or a function, which is called. It is passed `structure=` and `gain=` where
the command line gives them, and a flag that it cannot honour is an error.
"""

import collections
import contextlib
import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeGuard

import jrto
from jrto._corrections._structures import Structure

from ._output import plain
from ._rule_options import parse_structure
from ._user_files import Reference, import_file, parse_reference, running_user_code

_STRUCTURED = jrto.QNMA, jrto.KMFCaA, jrto.KMFCA, jrto.MFCA, jrto.MA, jrto.ISO
# These have a structure of their own, and ignore the one that is asked for.
_CLASSICAL = jrto.ConvexMA, jrto.ISOPE, jrto.TwoStep, jrto.ConstraintAdaptation
SHIPPED_METHODS: dict[str, type[jrto.Method]] = {
    kind.__name__: kind for kind in (*_STRUCTURED, *_CLASSICAL)
}
_DEFAULT_STRUCTURE = "I"


class _Factory(NamedTuple):
    """How to build one named method."""

    name: str  # That of the shipped class, or of the object in its file.
    full_name: str  # With the file, if there is one.
    file: Path | None  # Resolved. None for a shipped method.
    build: Callable[..., jrto.Method]
    takes_structure: bool
    default_structure: Structure | None  # What to pass if none is asked for.
    gain_error: str | None  # Why `--gain` does not apply, if it does not.


def load_method(name: str, structure: str | None, gain: float | None = None) -> jrto.Method:
    """The named method. `structure` and `gain` are None where the command line gives none."""
    factory = _find(name)
    wanted = None if structure is None else parse_structure(structure)
    method = _build(factory, wanted, gain)
    if _misses_structure(factory, method, [wanted]):
        raise ValueError(_structure_message("--structure", factory, method))
    return method


def load_labelled_methods(
    names: Sequence[str], structures: Sequence[str] | None
) -> dict[str, jrto.Method]:
    """The rows of a comparison: each method, once for each structure if it takes one.

    Where different methods have the same name, the user's are labelled with their files too. A
    user's method with a fixed structure may stand beside others that follow `structures`, and a
    note says so. If none follows them, that is an error.
    """
    factories = _without_repeats([_find(name) for name in names])
    name_counts = collections.Counter(factory.name for factory in factories)
    any_takes_structure = any(factory.takes_structure for factory in factories)
    wanted: Sequence[Structure | None] = [None]
    if structures is not None:
        wanted = [parse_structure(text.strip()) for text in structures]

    methods = {}
    for factory in factories:
        label = factory.name if name_counts[factory.name] == 1 else factory.full_name
        if factory.takes_structure:
            for structure in wanted:
                method = _build(factory, structure)
                letters = "".join(structure or method.structure)
                methods[f"{label} {letters}"] = method
            continue

        method = methods[label] = factory.build()
        if _misses_structure(factory, method, wanted):
            message = _structure_message("--structures", factory, method)
            if not any_takes_structure:
                raise ValueError(message)
            print(plain(f"Note: {message}."), file=sys.stderr)
    return methods


def _without_repeats(factories: Sequence[_Factory]) -> list[_Factory]:
    """Keeps the first mention of each method, however its file is spelt."""
    distinct: dict[tuple[Path | None, str], _Factory] = {}
    for factory in factories:
        distinct.setdefault((factory.file, factory.name), factory)
    return list(distinct.values())


def _build(
    factory: _Factory, structure: Structure | None, gain: float | None = None
) -> jrto.Method:
    arguments: dict[str, object] = {}
    if structure is None:
        structure = factory.default_structure
    if factory.takes_structure and structure is not None:
        arguments["structure"] = structure
    if gain is not None:
        if factory.gain_error is not None:
            raise ValueError(factory.gain_error)
        arguments["gain"] = gain
    return factory.build(**arguments)


def _misses_structure(
    factory: _Factory, method: jrto.Method, wanted: Sequence[Structure | None]
) -> bool:
    """Whether a user's method was asked for a structure that it neither takes nor has."""
    if factory.file is None or factory.takes_structure:
        return False
    return any(structure not in (None, method.structure) for structure in wanted)


def _structure_message(flag: str, factory: _Factory, method: jrto.Method) -> str:
    letters = "".join(method.structure)
    return (
        f"{flag} does not apply to {factory.full_name}, "
        f"which takes no `structure=` and always has structure {letters}"
    )


def _find(name: str) -> _Factory:
    reference = parse_reference(name.strip(), example="method")
    return _shipped_factory(name) if reference is None else _user_factory(reference)


def _shipped_factory(name: str) -> _Factory:
    by_lower_case = {key.lower(): kind for key, kind in SHIPPED_METHODS.items()}
    kind = by_lower_case.get(name.strip().lower())
    if kind is None:
        known = ", ".join(SHIPPED_METHODS)
        raise ValueError(f"unknown method {name!r}: expected one of {known}, or file.py:object")

    gain_error = None
    if kind is jrto.ISO or not issubclass(kind, jrto.MA):
        gain_error = (
            f"--gain applies to methods with a fixed gain, such as MA, and not to {kind.__name__}"
        )
    return _Factory(
        name=kind.__name__,
        full_name=kind.__name__,
        file=None,
        build=kind,
        takes_structure=kind in _STRUCTURED,
        default_structure=_DEFAULT_STRUCTURE,
        gain_error=gain_error,
    )


def _user_factory(reference: Reference) -> _Factory:
    full_name = f"{reference.path}:{reference.attribute}"
    with _one_line_errors(), running_user_code(reference):
        found = _object_in_file(reference)

    make: Callable[..., object]
    if isinstance(found, jrto.Method):
        make = lambda: found
        no_gain = "which is already built; set its gain in the file"
    elif _may_build_method(found):
        make = found
        no_gain = "which has no parameter `gain`"
    else:
        got = f"the class {found.__name__}" if inspect.isclass(found) else type(found).__name__
        raise ValueError(
            f"{full_name} must be a jrto.Method, a subclass of it, "
            f"or a function that returns one, got {got}"
        )

    def build(**arguments: object) -> jrto.Method:
        with _one_line_errors(), running_user_code(reference):
            method = make(**arguments)
        if not isinstance(method, jrto.Method):
            raise ValueError(f"{full_name} must return a jrto.Method, got {type(method).__name__}")
        return method

    signature = inspect.signature(make)
    structure = signature.parameters.get("structure")
    needs_structure = structure is not None and structure.default is structure.empty
    gain_error = f"--gain does not apply to {full_name}, {no_gain}"
    return _Factory(
        name=reference.attribute,
        full_name=full_name,
        file=reference.path.resolve(),
        build=build,
        takes_structure=_accepts(signature, "structure"),
        default_structure=_DEFAULT_STRUCTURE if needs_structure else None,
        gain_error=None if _accepts(signature, "gain") else gain_error,
    )


def _accepts(signature: inspect.Signature, keyword: str) -> bool:
    """Whether a call may have that keyword, for a parameter of its name or for `**options`."""
    try:
        signature.bind_partial(**{keyword: None})
    except TypeError:
        return False
    return True


def _object_in_file(reference: Reference) -> object:
    path, attribute = reference
    if not attribute.isidentifier():
        raise ValueError(f"name the object in the file too, as in {path}:method")
    module = import_file(path)
    if not hasattr(module, attribute):
        raise ValueError(
            f"{path} has no object {attribute!r}; "
            f"its methods and functions are {_candidates(module) or 'none'}"
        )
    return getattr(module, attribute)


def _may_build_method(value: object) -> TypeGuard[Callable[..., object]]:
    """What a function returns shows only when it is called."""
    return issubclass(value, jrto.Method) if inspect.isclass(value) else callable(value)


def _candidates(module: ModuleType) -> list[str]:
    """The names that the user may have meant. Imported classes and functions are left out."""
    names = []
    for name, value in vars(module).items():
        is_defined_here = getattr(value, "__module__", None) == module.__name__
        if isinstance(value, jrto.Method) or (is_defined_here and _may_build_method(value)):
            names.append(name)
    return names


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    """Joins the lines of a message, of which those from JAX and Equinox have many."""
    try:
        yield
    except ValueError as error:
        raise ValueError(" ".join(str(error).split())) from error
