"""Tells whether an autopilot's settings are those that its journal holds.

They are compared by value, to within rounding. A setting that the journal does not hold counts as
having been at its default, so a release that adds one changes no campaign. For that, a new field
of a `Core` or argument of a method must declare its default, or be None when it is not given.
"""

import ast
import json
import math
import re
from collections.abc import Mapping

import numpy as np

from jrto._autopilot._blocks._core import Core
from jrto.kernels._tolerance import Tolerance

from ._description import Attributes, defaults_of, described
from ._json import Detail, encoded

# Some defaults come from a solver, and repeat only to its tolerance.
_SAME_SETTING = Tolerance(0.45)
# Values of the inputs may well be zero, so their rounding is judged by the inputs' scale.
_INPUT_SETTINGS = "start", "lower", "upper"


def settings_records(
    core: Core, others: Mapping[str, object], latest: Mapping[str, Detail]
) -> dict[str, Detail]:
    """What is to be recorded: the `settings` if they have changed, and usually nothing.

    Format 1 held a method as text, which hid most of its numbers. If it agrees as far as that text
    tells, the `method` is recorded by value, so that its next change is noticed.

    Args:
        core: The autopilot's core.
        others: The autopilot's settings that the core does not hold.
        latest: The journal's last record of each kind.
    """
    values = core.settings() | dict(others)
    settings = Attributes({name: described(value) for name, value in values.items()})
    settings.defaults = defaults_of(type(core))
    if "settings" not in latest:
        return {"settings": settings}

    stored = _as_stored(latest["settings"])
    tolerance = _SAME_SETTING.of(core.scale)
    records: dict[str, Detail] = {}
    method = settings.get("method")
    if isinstance(stored.get("method"), str) and isinstance(method, Attributes):
        if "method" in latest:
            stored["method"] = latest["method"]
        elif _text_agrees(stored["method"], values["method"], method, tolerance):
            stored["method"] = records["method"] = method
    rounding = tolerance * np.asarray(core.scale)
    for name in _INPUT_SETTINGS:
        if np.allclose(stored[name], np.asarray(values[name]), rtol=0, atol=rounding):
            stored[name] = settings[name]
    return records if _agree(stored, settings, tolerance) else {"settings": settings}


def _as_stored(value: object) -> Detail:
    return json.loads(encoded(value))


def _agree(stored: object, value: object, tolerance: float) -> bool:
    """Whether a stored description and a present one are of the same value."""
    if isinstance(stored, dict) and isinstance(value, dict):
        return _entries_agree(stored, value, tolerance)
    if isinstance(stored, list) and isinstance(value, list):
        pairs = zip(stored, value, strict=False)
        return len(stored) == len(value) and all(_agree(*pair, tolerance) for pair in pairs)
    if isinstance(stored, int | float) and isinstance(value, int | float):
        are_whole = isinstance(stored, int) and isinstance(value, int)
        if not are_whole and not math.isnan(value):
            return math.isclose(stored, value, rel_tol=tolerance)
    return encoded(stored) == encoded(value)


def _entries_agree(stored: Detail, value: Detail, tolerance: float) -> bool:
    if "bytecode" in value and stored.get("python") != value.get("python"):
        # Another version of Python compiles the same function differently.
        stored = stored | {name: value[name] for name in ("python", "bytecode")}
    if not stored.keys() <= value.keys():
        return False
    return all(
        _agree(stored[name], item, tolerance)
        if name in stored
        else _is_at_default(value, name, tolerance)
        for name, item in value.items()
    )


def _is_at_default(owner: Detail, name: str, tolerance: float) -> bool:
    if not isinstance(owner, Attributes):
        return False
    default = owner.defaults.get(name)

    def holds_default(value: object) -> bool:
        if _agree(default, value, tolerance):
            return True
        # One default may stand for each of the inputs or outputs.
        return isinstance(value, list) and all(map(holds_default, value))

    return owner[name] is None or holds_default(owner[name])


def _text_agrees(text: str, method: object, description: Attributes, tolerance: float) -> bool:
    """Whether a `repr` such as `MA(gain=f64[], convexify=False)` may be that of this method."""
    if text == repr(method):
        return True
    if not text.startswith(f"{description['class']}("):
        return False
    for name, value in description.items():
        shown = re.findall(rf"\b{name}=('[^']*'|[^,()\s]+)", text)
        is_plain = isinstance(getattr(method, name, None), bool | int | float | str)
        if not is_plain:
            continue
        # The text leaves out a field that is at its default.
        if not shown and not _is_at_default(description, name, tolerance):
            return False
        if shown and not any(_literal_agrees(literal, value, tolerance) for literal in shown):
            return False
    return True


def _literal_agrees(literal: str, value: object, tolerance: float) -> bool:
    try:
        return _agree(ast.literal_eval(literal), value, tolerance)
    except (ValueError, SyntaxError):
        return True  # It does not show the value.
