"""A swept function as a program on flat arrays, remembered so that a second sweep does not compile."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import ClosedJaxpr

from ._batching import compile_chunk
from .kernels._compiling import has_tracers

_REMEMBERED = 32


class CaseFunction:
    """A function of one case, traced, with its compiled maps."""

    def __init__(self, fn: Callable[[Any], Any], case: Any) -> None:
        arrays, rest = eqx.partition(case, eqx.is_array)
        self.fn = fn  # Held, so that no other function takes its identity.
        self.program: ClosedJaxpr
        self.program, outputs = jax.make_jaxpr(lambda a: fn(eqx.combine(a, rest)), return_shape=True)(arrays)
        self.outputs = functools.partial(jax.tree.unflatten, jax.tree.structure(outputs))
        self._compiled: dict[tuple[int, bool | None], Callable[..., list[Any]]] = {}

    def map(self, arrays: list[Any], vectorize: bool | None) -> list[Any]:
        key = len(arrays[0]), vectorize
        if key not in self._compiled:
            self._compiled[key] = compile_chunk(self.program, arrays, vectorize)
        return self._compiled[key](*arrays)


_recent: collections.OrderedDict[Any, CaseFunction] = collections.OrderedDict()


def _identity(fn: Callable[[Any], Any]) -> Any:
    try:
        hash(fn)
    except TypeError:  # As for a module that holds arrays.
        return id(fn)
    return fn


def case_function(fn: Callable[[Any], Any], case: Any) -> CaseFunction:
    leaves, layout = jax.tree.flatten(case)
    forms = tuple((leaf.shape, str(leaf.dtype)) if eqx.is_array(leaf) else _identity(leaf) for leaf in leaves)
    key = _identity(fn), layout, forms, jax.config.read("jax_enable_x64")
    result = _recent.pop(key, None) or CaseFunction(fn, case)
    if not has_tracers(result.program.consts):
        _recent[key] = result
    if len(_recent) > _REMEMBERED:
        _recent.popitem(last=False)
    return result
