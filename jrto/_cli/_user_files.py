"""Objects in the user's own Python files, which the command line names as `file.py:object`."""

import contextlib
import importlib.util
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

# By resolved path. A file is executed once, however many of its objects a command names.
_MODULES: dict[Path, ModuleType] = {}


class Reference(NamedTuple):
    """The two parts of `file.py:object`."""

    path: Path
    attribute: str


def parse_reference(name: str, example: str) -> Reference | None:
    """None if the name points to no file. `example` is the object that an error suggests."""
    if name.endswith(".py"):
        raise ValueError(f"name the object in the file too, as in {name}:{example}")
    if ":" not in name:
        return None
    path, _, attribute = name.rpartition(":")
    return Reference(Path(path), attribute)


def import_file(path: Path) -> ModuleType:
    """Executes the file, unless that has been done. It may import the files beside it."""
    if not path.is_file():
        raise ValueError(f"there is no file {str(path)!r}")
    resolved = path.resolve()
    if resolved in _MODULES:
        return _MODULES[resolved]

    module_name = f"_jrto_user_{path.stem}"
    while module_name in sys.modules:  # Files in different folders may have the same name.
        module_name += "_"
    spec = importlib.util.spec_from_file_location(module_name, path)
    if spec is None or spec.loader is None:
        raise ValueError(f"{str(path)!r} is not a Python file")
    module = importlib.util.module_from_spec(spec)
    sys.modules[module_name] = module
    sys.path.insert(0, str(resolved.parent))
    spec.loader.exec_module(module)
    _MODULES[resolved] = module
    return module


@contextlib.contextmanager
def running_user_code(reference: Reference) -> Iterator[None]:
    """Turns any exception into a `ValueError` that names the line of the user's file.

    What the code prints goes to standard error, so that it cannot spoil the JSON.
    """
    path, attribute = reference
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [
            frame.lineno for frame in frames if Path(frame.filename).resolve() == path.resolve()
        ]
        if not lines and isinstance(error, ValueError):
            raise  # It is jrto's own, and already says what is wrong.
        place = f"{path}, line {lines[-1]}" if lines else f"{path}:{attribute}"
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
