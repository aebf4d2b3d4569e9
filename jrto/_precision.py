"""Turns on float64: at once if JAX is loaded, and else as soon as it is."""

import importlib.machinery
import os
import sys
from types import ModuleType
from typing import Any


class _AfterJax:
    """An import hook. Setting `JAX_ENABLE_X64` instead would also change the programs that this one starts."""

    def find_spec(
        self, name: str, path: Any = None, target: Any = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name != "jax":
            return None
        others = (finder.find_spec(name, path) for finder in sys.meta_path if finder is not self)
        spec: Any = next(filter(None, others), None)
        if spec is not None:
            load = spec.loader.exec_module

            def load_and_switch(module: ModuleType) -> None:
                load(module)
                if module.__name__ == "jax":
                    prefer_float64()

            spec.loader.exec_module = load_and_switch
        return spec


def prefer_float64() -> None:
    if "JAX_ENABLE_X64" in os.environ:
        return
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        sys.meta_path.insert(0, _AfterJax())
