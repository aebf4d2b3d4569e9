"""Maps a function over many cases, a chunk at a time."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jrto._progress import progress_bar
from jrto.kernels._arguments import checked_count
from jrto.kernels._compiling import has_tracers, is_staging
from jrto.kernels._compiling._backends import TRANSFORMED, report, requested_backend
from jrto.kernels._native._threads import count_cores

from ._batching import map_in_blocks, runs_in_turn
from ._case_function import CaseFunction, case_function
from ._cases import arrays_of, as_cases, count_cases, on_host, take
from ._folder import Folder, digest
from ._grid import Grid
from ._jobs import Chunks, Job, checked_executor, computed_here, computed_on, summed
from ._layout import describe
from ._reductions import by_output

# Per device. On a CPU: enough to hide Python's share, yet within the cache. Elsewhere: enough to fill the device.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2048, 65536
# Per core. A native case can take under a microsecond, so it takes more to hide Python's share.
_NATIVE_CHUNK, _NATIVE_CHUNK_BYTES = 32768, 2**23


def sweep(
    fn: Callable[[Any], Any],
    cases: Any,
    *,
    chunk: int | None = None,
    out: Any = None,
    executor: Any = None,
    progress: bool | None = None,
    reduce: Any = None,
    vectorize: bool | None = None,
) -> Any:
    """Applies `fn` to every case, a compiled chunk at a time, and returns the outputs stacked in order.

    On a CPU it uses every core. `fn` must be pure; it is traced again whenever something that it reads has changed.
    Under `jit` or `grad` the sweep becomes part of that computation, and shows no progress.

    Args:
        fn: Maps one case to a PyTree of arrays. Return only what you need: the rest is never stored.
        cases: A `grid`, a DataFrame, or a PyTree whose leading axis runs over the cases.
        chunk: How many cases run together, split over the cores or the devices.
        out: A folder that keeps each finished chunk. Running again resumes, and `load_sweep` opens it.
        executor: A `concurrent.futures.Executor` or a Dask client, to compute the chunks.
        progress: Whether to show a progress bar; by default, on a terminal.
        reduce: `Mean()`, `Histogram(edges)` or `StatusCounts()`, one for all outputs or laid out like them.
            Their results are returned in place of the outputs, which are never all in memory.
        vectorize: Whether cases run side by side, in vector lanes or under `vmap`, or one after another. By
            default jrto takes the quicker.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one case, got {fn!r}")
    grid, cases = (cases, cases) if isinstance(cases, Grid) else (None, as_cases(cases, "cases"))
    count = len(grid) if grid else count_cases(cases, "cases")
    pool, workers = (None, 0) if executor is None else checked_executor(executor)
    chunk = None if chunk is None else min(count, checked_count(chunk, "chunk", 1))
    select = cases.__getitem__ if grid else functools.partial(take, cases)
    case = case_function(fn, select(0))
    if is_staging() or has_tracers((case.program.consts, grid.axes if grid else cases)):
        if any(option is not None for option in (out, executor, reduce)):
            raise ValueError("out, executor and reduce cannot be used under jit, vmap or grad")
        report(TRANSFORMED)
        return _staged(case, select, count, chunk or _default_chunk(count, workers), vectorize)

    reductions = None if reduce is None else by_output(reduce, case.example)
    runs_natively_here = pool is None and case.runs_natively()
    chunk = chunk or (
        _native_chunk(case, count)
        if runs_natively_here and out is None
        else _default_chunk(count, workers)
    )
    folder = (
        None if out is None else Folder.claim(out, _manifest(case, cases, select, count, chunk))
    )
    job = Job(
        fn=fn,
        example=select(0),
        grid=grid,
        count=count,
        chunk=folder.chunk if folder else chunk,
        vectorize=vectorize,
        reductions=None if folder else reductions,
        backend=requested_backend(),
        threads=count_cores() if pool is None else 1,
    )

    def arrays_in(span: range) -> list[Any]:
        return arrays_of(select(slice(span.start, span.stop)))

    def compute(spans: Iterator[range]) -> Chunks:
        tasks = ((span, None if grid else arrays_in(span)) for span in spans)
        if pool is not None:
            return computed_on(pool, workers, job, tasks)
        return computed_here(job, tasks, overlap=not (runs_natively_here or case.program.effects))

    spans = (range(start, min(start + chunk, count)) for start in range(0, count, chunk))
    chunks = compute(spans) if folder is None else _through(folder, compute, arrays_in)
    totals: list[Any] = [
        0 if reductions else np.empty((count, *a.shape), a.dtype) for a in case.program.out_avals
    ]
    with progress_bar("Sweeping", count, progress) as advance, contextlib.closing(chunks):  # type: ignore[type-var]
        for span, outputs in chunks:
            for index, output in enumerate(
                summed(reductions, outputs) if reductions and folder else outputs
            ):
                if reductions:
                    totals[index] = totals[index] + output
                else:
                    totals[index][span.start : span.stop] = output
            advance(len(span))
    if reductions:
        return case.outputs(
            [reduction._finish(sums) for reduction, sums in zip(reductions, totals, strict=True)]
        )
    return case.outputs([jax.device_put(totals.pop(0)) for _ in case.program.out_avals])


def _default_chunk(count: int, workers: int) -> int:
    per_device = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    return (
        min(per_device, -(-count // (4 * workers)))
        if workers
        else min(count, per_device * jax.local_device_count())
    )


def _native_chunk(case: CaseFunction, count: int) -> int:
    case_bytes = sum(
        aval.size * aval.dtype.itemsize
        for aval in (*case.program.in_avals, *case.program.out_avals)
    )
    per_core = min(_NATIVE_CHUNK, 1 + _NATIVE_CHUNK_BYTES // max(case_bytes, 1))
    return min(count, per_core * count_cores())


def _staged(
    case: CaseFunction, select: Callable[[Any], Any], count: int, chunk: int, vectorize: bool | None
) -> Any:
    one = jaxpr_as_fun(case.program)
    if runs_in_turn(case.program, vectorize):
        return case.outputs(lax.map(lambda row: one(*row), arrays_of(select(np.arange(count)))))
    padded = np.minimum(np.arange(-(-count // chunk) * chunk), count - 1)
    return case.outputs(
        [output[:count] for output in map_in_blocks(one, chunk, *arrays_of(select(padded)))]
    )


def _manifest(
    case: CaseFunction, cases: Any, select: Callable[[Any], Any], count: int, chunk: int
) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    first = jax.tree.map(
        lambda leaf: on_host(leaf)[0] if eqx.is_array(leaf) else None, select(slice(1))
    )
    layout = {
        "case": describe(first, "case", columns),
        "result": describe(case.example, "result", columns),
    }
    axes = list(cases.axes.values()) if isinstance(cases, Grid) else cases
    program = (
        jax.jit(jaxpr_as_fun(case.program))
        .trace(*arrays_of(select(0)))
        .lower(lowering_platforms=("cpu",))
    )
    identity = {
        "cases": digest(
            str(layout["case"]),
            str(cases) if isinstance(cases, Grid) else "",
            *map(on_host, arrays_of(axes)),
        ),
        "computation": digest(
            str(layout["result"]), program.as_text(), *map(on_host, case.program.consts)
        ),
    }
    return {
        "count": count,
        "chunk": chunk,
        "identity": identity,
        "columns": columns,
        "layout": layout,
    }


def _through(
    folder: Folder,
    compute: Callable[[Iterator[range]], Chunks],
    arrays_in: Callable[[range], list[Any]],
) -> Chunks:
    """The chunks that the folder holds whole, and then the others, each once it is stored."""
    missing = []
    for span in folder.spans():
        if (arrays := folder.read(span)) is None:
            missing.append(span)
        else:
            yield span, [array for name, array in arrays.items() if name.startswith("result")]
    for span, outputs in compute(iter(missing)):
        folder.write(span, [*map(on_host, arrays_in(span)), *outputs])
        yield span, outputs
