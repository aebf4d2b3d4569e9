"""Maps a function over many cases, a chunk at a time."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from ._batching import map_in_blocks, runs_in_turn
from ._case_function import case_function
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
    that changes between two calls goes unnoticed. Put whatever varies in `cases`. Under `jit` or `grad`
    the sweep becomes part of that computation, and shows no progress.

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

    case = case_function(fn, select(0))
    if is_staging() or has_tracers((case.program.consts, cases.axes if isinstance(cases, Grid) else cases)):
        one = jaxpr_as_fun(case.program)
        if runs_in_turn(case.program, vectorize, least_depth=3):
            return case.outputs(lax.map(lambda row: one(*row), arrays_at(np.arange(count))))
        padded = np.minimum(np.arange(-(-count // chunk) * chunk), count - 1)
        return case.outputs([output[:count] for output in map_in_blocks(one, chunk, *arrays_at(padded))])

    results = [np.empty((count, *shape.shape), shape.dtype) for shape in case.program.out_avals]
    with progress_bar("Sweeping", count, progress) as advance:
        for start in range(0, count, chunk):
            # The last chunk is padded with its last case, so that it has the compiled shape.
            size = min(chunk, count - start)
            positions = np.minimum(np.arange(start, start + chunk), count - 1)
            # Padding would repeat an external plant's experiments.
            outputs = case.map(arrays_at(positions[:size] if case.program.effects else positions), vectorize)
            for result, output in zip(results, outputs, strict=True):
                result[start : start + size] = np.asarray(output)[:size]
            advance(size)
    return case.outputs([jax.device_put(results.pop(0)) for _ in case.program.out_avals])
