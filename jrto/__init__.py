"""Differentiable real-time optimization of steady-state plants."""

import typing as _typing

from . import _lazy, _precision
from ._version import __version__ as __version__

_precision.prefer_float64()

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        globals()[name] = value = _lazy.public_object(name)
        return value

    def __dir__() -> list[str]:
        return [*_lazy.homes(), "problems"]
