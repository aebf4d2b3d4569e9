"""L-BFGS from jaxopt. That library is no longer maintained, so only this module imports it, lazily."""

import warnings
from collections.abc import Callable
from typing import Any


def lbfgs(function: Callable[..., Any], *, bounded: bool = False, **options: Any) -> Any:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
        import jaxopt

    return (jaxopt.LBFGSB if bounded else jaxopt.LBFGS)(function, implicit_diff=False, **options)
