"""Maps a function over many cases, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from ._batching import compile_chunk
from ._cases import as_cases, count_cases, take
from ._grid import Grid
from ._progress import progress_bar
from .kernels._arguments import checked_count
from .kernels._compiling import has_tracers, is_staging

# Large enough to hide Python's share, and small enough to stay in the processor's cache.
_CHUNK = 2048


def sweep(
    fn: Callable[[Any], Any],
    cases: Any,
    *,
    chunk: int | None = None,
    progress: bool | None = None,
    vectorize: bool | None = None,
) -> Any:
    """Applies `fn` to every case, a compiled chunk at a time, and returns the outputs stacked in order.

    Like `jax.jit`, it compiles once for each function and size of chunk, so `fn` must be pure: a global
    that changes between two calls goes unnoticed. Put whatever varies in `cases`.

    Args:
        fn: Maps one case to a PyTree of arrays. Return only what you need: the rest is never stored.
        cases: A `grid`, or a PyTree whose leading axis runs over the cases.
        chunk: How many cases run together.
        progress: Whether to show a progress bar; by default, on a terminal.
        vectorize: Whether a chunk runs under `vmap`, or case by case in one compiled loop. By default the
            loop is used on a CPU for a function that iterates, where it is faster.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one case, got {fn!r}")
    if not isinstance(cases, Grid):
        cases = as_cases(cases, "cases")
    count = len(cases) if isinstance(cases, Grid) else count_cases(cases, "cases")
    chunk = min(count, _CHUNK if chunk is None else checked_count(chunk, "chunk", 1))

    select = cases.__getitem__ if isinstance(cases, Grid) else functools.partial(take, cases)

    def arrays_at(positions: Any) -> list[Any]:
        return [leaf for leaf in jax.tree.leaves(select(positions)) if eqx.is_array(leaf)]

    case = _trace_case(fn, select(0))
    if is_staging() or has_tracers((case.program.consts, cases.axes if isinstance(cases, Grid) else cases)):
        one = jaxpr_as_fun(case.program)
        return case.outputs(lax.map(lambda row: one(*row), arrays_at(np.arange(count)), batch_size=chunk))

    results = [np.empty((count, *shape.shape), shape.dtype) for shape in case.program.out_avals]
    with progress_bar("Sweeping", count, progress) as advance:
        for start in range(0, count, chunk):
            # The last chunk is padded with its last case, so that it has the compiled shape.
            outputs = case.map(arrays_at(np.minimum(np.arange(start, start + chunk), count - 1)), vectorize)
            size = min(chunk, count - start)
            for result, output in zip(results, outputs, strict=True):
                result[start : start + size] = np.asarray(output)[:size]
            advance(size)
    return case.outputs([jax.device_put(results.pop(0)) for _ in case.program.out_avals])


class _TracedCase:
    """A function of one case, as a program on flat arrays, with its compiled maps."""

    def __init__(self, fn: Callable[[Any], Any], layout: Any, fixed: tuple[Any, ...], shapes: tuple[Any, ...]) -> None:
        def flat(*arrays: Any) -> Any:
            remaining = iter(arrays)
            return fn(jax.tree.unflatten(layout, [next(remaining) if leaf is None else leaf for leaf in fixed]))

        self.program: ClosedJaxpr
        self.program, outputs = jax.make_jaxpr(flat, return_shape=True)(*shapes)
        self.outputs = functools.partial(jax.tree.unflatten, jax.tree.structure(outputs))
        self._compiled: dict[tuple[int, bool | None], Callable[..., list[Any]]] = {}

    def map(self, arrays: list[Any], vectorize: bool | None) -> list[Any]:
        key = len(arrays[0]), vectorize
        if key not in self._compiled:
            self._compiled[key] = compile_chunk(self.program, arrays, vectorize)
        return self._compiled[key](*arrays)


@functools.lru_cache(maxsize=32)
def _remembered(x64: bool, *arguments: Any) -> _TracedCase:
    return _TracedCase(*arguments)


def _trace_case(fn: Callable[[Any], Any], case: Any) -> _TracedCase:
    leaves, layout = jax.tree.flatten(case)
    fixed = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves if eqx.is_array(leaf))
    # A module that holds arrays has no hash, so it is known by its identity.
    key = _Identity(fn) if any(map(eqx.is_array, jax.tree.leaves(fn))) or fn.__hash__ is None else fn
    return _remembered(jax.config.read("jax_enable_x64"), key, layout, fixed, shapes)


class _Identity:
    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self.fn = fn

    def __call__(self, case: Any) -> Any:
        return self.fn(case)

    def __hash__(self) -> int:
        return id(self.fn)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.fn is self.fn
