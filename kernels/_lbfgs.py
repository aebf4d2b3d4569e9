"""Bounded L-BFGS from jaxopt. That library is no longer maintained, so only this module imports it, lazily."""

import warnings
from collections.abc import Callable
from typing import Any


def bounded_lbfgs(function: Callable[..., Any], **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    return jaxopt.LBFGSB(function, implicit_diff=False, **options)
