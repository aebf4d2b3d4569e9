"""L-BFGS from jaxopt, which is no longer maintained. Only this module imports it, and lazily."""

import warnings
from collections.abc import Callable
from typing import Any


def lbfgs(function: Callable[..., object], *, bounded: bool = False, **options: object) -> Any:
    """jaxopt's solver for that function: L-BFGS-B if `bounded`, and else L-BFGS."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    solver: Callable[..., object] = jaxopt.LBFGSB if bounded else jaxopt.LBFGS
    return solver(function, implicit_diff=False, **options)
