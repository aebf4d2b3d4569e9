"""A swept function as a program on flat arrays, remembered so that a second sweep does not compile."""

import collections
import functools
import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from .._tracing import refuse_untraceable
from ..kernels._compiling import has_tracers
from ._batching import compile_chunk, count_shards

_REMEMBERED = 32
_LOCK = threading.RLock()  # So that an executor's threads compile once between them.


class CaseFunction:
    """A function of one case, traced, with its compiled maps."""

    def __init__(self, fn: Callable[[Any], Any], case: Any) -> None:
        arrays, rest = eqx.partition(case, eqx.is_array)
        self.fn = fn  # Held, so that no other function takes its identity.
        self.program: ClosedJaxpr
        try:
            self.program, outputs = jax.make_jaxpr(lambda a: fn(eqx.combine(a, rest)), return_shape=True)(arrays)
        except (TypeError, IndexError) as error:
            refuse_untraceable("the swept function", error)
            raise
        self.example = outputs
        self.outputs = functools.partial(jax.tree.unflatten, jax.tree.structure(outputs))
        self._compiled: dict[tuple[int, bool | None], Callable[..., list[Any]]] = {}

    def start(self, arrays: list[Any], chunk: int, vectorize: bool | None) -> Callable[[], list[np.ndarray]]:
        """Starts on at most `chunk` cases, and returns a function that waits for their outputs."""
        size, shards = len(arrays[0]), count_shards(self.program, chunk)
        # Padding with the last case keeps the compiled shape, but would repeat an external plant's experiments.
        padded = size if self.program.effects else -(-chunk // shards) * shards
        if padded > size:
            arrays = [array[np.minimum(np.arange(padded), size - 1)] for array in arrays]
        with _LOCK:
            if (padded, vectorize) not in self._compiled:
                self._compiled[padded, vectorize] = compile_chunk(self.program, arrays, vectorize)
        outputs = self._compiled[padded, vectorize](*arrays)
        return lambda: [np.asarray(output)[:size] for output in outputs]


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
    key = _identity(fn), layout, forms, jax.enable_x64.value
    with _LOCK:
        result = _recent.pop(key, None) or CaseFunction(fn, case)
        if not has_tracers(result.program.consts):
            _recent[key] = result
        if len(_recent) > _REMEMBERED:
            _recent.popitem(last=False)
    return result
