"""Differentiable real-time optimization of steady-state plants."""

import importlib as _importlib
import typing as _typing

from . import _precision

_precision.prefer_float64()

if _typing.TYPE_CHECKING:
    from ._api import *  # noqa: F403
else:
    # JAX takes a second to import, which `jrto --help` should not wait for.
    def __getattr__(name: str) -> object:
        if name in ("kernels", "problems"):
            return _importlib.import_module(f"{__name__}.{name}")
        if name == "__all__" or not name.startswith("_"):
            api = _importlib.import_module(f"{__name__}._api")
            globals().update({public: getattr(api, public) for public in ("__all__", *api.__all__)})
        if name not in globals():
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "problems"]
