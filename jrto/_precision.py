"""Turns on float64: at once if JAX is loaded, and else as soon as it is."""

import importlib.machinery
import os
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import Any


class _Float64Hook:
    """An import hook that turns on float64 as soon as JAX has been loaded.

    Setting `JAX_ENABLE_X64` instead would also change the programs that this one starts.
    """

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != "jax":
            return None
        for finder in sys.meta_path:
            if finder is self:
                continue
            if spec := finder.find_spec(name, path):
                _switch_after_loading(spec)
                return spec
        return None


def _switch_after_loading(spec: importlib.machinery.ModuleSpec) -> None:
    loader: Any = spec.loader  # Type checkers do not allow a method to be replaced.
    load = loader.exec_module

    def load_and_switch(module: ModuleType) -> None:
        load(module)
        if module.__name__ == "jax":  # The loader may serve other modules too.
            prefer_float64()

    loader.exec_module = load_and_switch


def prefer_float64() -> None:
    """Turns on float64, unless the user has chosen a precision with `JAX_ENABLE_X64`."""
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _Float64Hook())
