"""Maps a function over many cases, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._cases import as_cases, count_cases, take
from ._grid import Grid
from ._progress import progress_bar
from ._run import checked_count

# A batch waits for its slowest member, and a small one stays in the processor's cache.
_CHUNK = 512


def sweep(
    fn: Callable[[Any], Any], cases: Any, *, chunk: int | None = None, progress: bool | None = None
) -> Any:
    """Applies `fn` to every case, with `vmap` over chunks, and returns the outputs stacked in order.

    Like `jax.jit`, it compiles once for each function and size of chunk, so `fn` must be pure: a global
    that changes between two calls goes unnoticed. Put whatever varies in `cases`.

    Args:
        fn: Maps one case to a PyTree of arrays. Return only what you need: the rest is never stored.
        cases: A `grid`, or a PyTree whose leading axis runs over the cases.
        chunk: How many cases run together.
        progress: Whether to show a progress bar; by default, on a terminal.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one case, got {fn!r}")
    if not isinstance(cases, Grid):
        cases = as_cases(cases, "cases")
    count = len(cases) if isinstance(cases, Grid) else count_cases(cases, "cases")
    chunk = min(count, _CHUNK if chunk is None else checked_count(chunk, "chunk", 1))

    results = None
    with progress_bar("Sweeping", count, progress) as advance:
        for start in range(0, count, chunk):
            # The last chunk is padded with its last case, so that it has the compiled shape.
            positions = np.minimum(np.arange(start, start + chunk), count - 1)
            outputs = _map_chunk(fn, cases[positions] if isinstance(cases, Grid) else take(cases, positions))
            leaves, layout = jax.tree.flatten(outputs)
            if results is None:
                results = [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
            size = min(chunk, count - start)
            for result, leaf in zip(results, leaves, strict=True):
                result[start : start + size] = np.asarray(leaf)[:size]
            advance(size)
    assert results is not None
    return jax.tree.unflatten(layout, [jnp.asarray(results.pop(0)) for _ in leaves])


@eqx.filter_jit
def _map_chunk(fn: Callable[[Any], Any], cases: Any) -> Any:
    arrays, rest = eqx.partition(cases, eqx.is_array)
    return jax.vmap(lambda case: fn(eqx.combine(case, rest)))(arrays)
