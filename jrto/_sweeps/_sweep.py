"""Maps a function over many cases, a chunk at a time.

The function is traced once, for one case. The cases are cut into chunks, each of which is computed
here or on an executor, or read from the folder of an earlier attempt. The chunks' outputs are then
stacked, or reduced to sums.
"""

import contextlib
import functools
import logging
import math
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jrto.kernels._arguments import checked_count
from jrto.kernels._compiling import has_tracers, is_staging
from jrto.kernels._compiling._backends import TRANSFORMED, report, requested_backend
from jrto.kernels._compiling._ctrl_c import heeding_ctrl_c
from jrto.kernels._native._threads import count_cores

from ._batching import map_in_blocks, map_in_turn, padded_positions, round_up, runs_in_turn
from ._case_function import CaseFunction, SweptFunction, case_function
from ._case_list import CaseList
from ._cases import arrays_of, chunk_spans, on_host
from ._collecting import reduced, stacked
from ._executors import DaskClient, Pool, checked_pool, computed_on
from ._folder import Folder, FolderPath
from ._grid import Grid
from ._jobs import Chunks, Job, Task, computed_here
from ._manifest import manifest_of
from ._reductions import Reduction, chunk_sums, reductions_by_output

# The cases in a chunk, for each device.
_CPU_CHUNK = 2048  # Enough to hide Python's share of the time, yet within the cache.
_ACCELERATOR_CHUNK = 65536  # Enough to fill the device.
# For each core. A native case can take under a microsecond, so hiding Python's share takes more.
_NATIVE_CHUNK = 32768
_NATIVE_CHUNK_BYTES = 2**23  # Large cases come fewer at a time, to bound the memory.
_CHUNKS_PER_WORKER = 4  # At least, so that workers of unequal speed end at about the same time.

_EXECUTOR_UNUSED = (
    "An external plant takes one experiment at a time, so this sweep runs in the calling process "
    "and not on its executor. If the plant's calls are independent, use jrto.external_simulator."
)

_log = logging.getLogger("jrto")


def sweep(
    fn: SweptFunction,
    cases: Grid | PyTree,
    *,
    chunk: int | None = None,
    out: FolderPath | None = None,
    executor: Executor | DaskClient | None = None,
    progress: bool | None = None,
    reduce: PyTree = None,
    vectorize: bool | None = None,
) -> PyTree:
    """Applies `fn` to every case, a compiled chunk at a time, and stacks the outputs in order.

    On a CPU it uses every core. `fn` must be pure; it is traced again whenever something that it
    reads has changed. Under `jit` or `grad` the sweep becomes part of that computation, and shows
    no progress.

    Args:
        fn: Maps one case to a PyTree of arrays. Return only what you need: the rest is never
            stored.
        cases: A `grid`, a DataFrame, or a PyTree whose leading axis runs over the cases.
        chunk: How many cases run together, split over the cores or the devices.
        out: A folder that keeps each finished chunk. Running again resumes, and `load_sweep`
            opens it.
        executor: A `concurrent.futures.Executor` or a Dask client, to compute the chunks. A sweep
            on an `external` plant does not use it, unless that is an `external_simulator`.
        progress: Whether to show a progress bar; by default, on a terminal.
        reduce: `Mean()`, `Histogram(edges)` or `StatusCounts()`, one for all outputs or laid out
            like them. Their results are returned in place of the outputs, which are never all in
            memory.
        vectorize: Whether cases run side by side, in vector lanes or under `vmap`, or one after
            another. By default jrto takes the quicker.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of one case, got {fn!r}")
    case_list = CaseList(cases)
    pool = None if executor is None else checked_pool(executor)
    if chunk is not None:
        chunk = min(case_list.count, checked_count(chunk, "chunk", 1))
    function = case_function(fn, case_list.select(0))

    if is_staging() or has_tracers((function.program.consts, case_list.values)):
        if any(option is not None for option in (out, executor, reduce)):
            raise ValueError("out, executor and reduce cannot be used under jit, vmap or grad")
        report(TRANSFORMED)
        return function.as_outputs(_traced_sweep(function, case_list, chunk, vectorize))

    reductions = None if reduce is None else reductions_by_output(reduce, function.output_shapes)
    runner = _Runner(fn, function, case_list, pool=pool, vectorize=vectorize)
    outputs = functools.partial(runner.outputs, chunk, out, reductions, progress)
    return function.as_outputs(heeding_ctrl_c(outputs) if function.callbacks else outputs())


def _traced_sweep(
    function: CaseFunction, cases: CaseList, chunk: int | None, vectorize: bool | None
) -> list[Array]:
    """The sweep as a loop within a computation that JAX is tracing."""
    program, count = function.program, cases.count
    if runs_in_turn(program, vectorize):
        all_cases = cases.select(np.arange(count))
        return map_in_turn(program, arrays_of(all_cases))

    chunk = chunk or _default_chunk(count, pool=None)
    padded_cases = cases.select(padded_positions(count, round_up(count, chunk)))
    outputs = map_in_blocks(program, arrays_of(padded_cases), chunk)
    return [output[:count] for output in outputs]


class _Runner:
    """Computes one sweep. A chunk gives its outputs, or with reductions the sums of those."""

    def __init__(
        self,
        fn: SweptFunction,
        function: CaseFunction,
        cases: CaseList,
        *,
        pool: Pool | None,
        vectorize: bool | None,
    ) -> None:
        if pool is not None and function.calls_a_plant:
            _log.warning(_EXECUTOR_UNUSED)
            pool = None
        self.fn = fn
        self.function = function
        self.cases = cases
        self.pool = pool
        self.vectorize = vectorize
        self.runs_natively_here = pool is None and function.runs_natively()

    def outputs(
        self,
        chunk: int | None,
        out: FolderPath | None,
        reductions: list[Reduction] | None,
        progress: bool | None,
    ) -> Sequence[object]:
        if out is None:
            chunks = self._chunks_in_memory(chunk, reductions)
        else:
            chunks = self._chunks_through_folder(out, chunk, reductions)
        if reductions:
            return reduced(chunks, reductions, self.cases.count, progress)
        return stacked(chunks, self.function.program, self.cases.count, progress)

    def _chunks_in_memory(self, chunk: int | None, reductions: list[Reduction] | None) -> Chunks:
        count = self.cases.count
        if chunk is None and self.runs_natively_here:
            chunk = _native_chunk(count, self.function)
        chunk = chunk or _default_chunk(count, self.pool)
        return self._computed(chunk_spans(count, chunk), chunk, reductions)

    def _chunks_through_folder(
        self, out: FolderPath, chunk: int | None, reductions: list[Reduction] | None
    ) -> Chunks:
        if chunk is None and self.function.calls_a_plant and self.function.program.effects:
            chunk = 1  # A run on a real plant is too costly to lose with the rest of a chunk.
        chunk = chunk or _default_chunk(self.cases.count, self.pool)
        folder = Folder.create_or_resume(out, manifest_of(self.function, self.cases, chunk))
        chunks = self._stored(folder)
        # The folder keeps whole outputs, so they are summed here and not by the workers.
        return _summed(chunks, reductions) if reductions else chunks

    def _stored(self, folder: Folder) -> Chunks:
        """The chunks that the folder holds whole, and then the others, each once it is stored."""
        result_columns = [name for name in folder.columns if name.startswith("result")]
        missing = []
        for span in folder.spans():
            arrays = folder.read(span)
            if arrays is None:
                missing.append(span)
            else:
                yield span, [arrays[name] for name in result_columns]

        for span, outputs in self._computed(missing, folder.chunk, reductions=None):
            case_arrays = map(on_host, self.cases.arrays_in(span))
            folder.write(span, [*case_arrays, *outputs])
            yield span, outputs

    def _computed(
        self, spans: Iterable[range], chunk: int, reductions: list[Reduction] | None
    ) -> Chunks:
        job = Job(
            fn=self.fn,
            first_case=self.cases.select(0),
            traced=self.function,
            grid=self.cases.grid,
            count=self.cases.count,
            chunk=chunk,
            vectorize=self.vectorize,
            reductions=reductions,
            backend=requested_backend(),
            threads=count_cores() if self.pool is None else 1,
        )
        tasks = map(self._task, spans)
        if self.pool is not None:
            return computed_on(self.pool, job, tasks)
        # Neither a native kernel nor a program with callbacks runs in the background, and effects
        # must come in order.
        function = self.function
        one_at_a_time = self.runs_natively_here or function.callbacks or function.program.effects
        return computed_here(job, tasks, overlap=not one_at_a_time)

    def _task(self, span: range) -> Task:
        """A grid's cases are built where they are computed, so they need not be sent."""
        arrays = self.cases.arrays_in(span) if self.cases.grid is None else None
        return Task(span=span, arrays=arrays)


def _summed(chunks: Chunks, reductions: list[Reduction]) -> Chunks:
    with contextlib.closing(chunks):
        for span, outputs in chunks:
            yield span, chunk_sums(reductions, outputs)


def _default_chunk(count: int, pool: Pool | None) -> int:
    on_cpu = jax.default_backend() == "cpu"
    per_device = _CPU_CHUNK if on_cpu else _ACCELERATOR_CHUNK
    if pool is None or pool.n_workers == 0:
        return min(count, per_device * jax.local_device_count())
    n_chunks = _CHUNKS_PER_WORKER * pool.n_workers
    return min(per_device, math.ceil(count / n_chunks))


def _native_chunk(count: int, function: CaseFunction) -> int:
    program = function.program
    inputs_and_outputs = [*program.in_avals, *program.out_avals]
    case_bytes = sum(aval.size * aval.dtype.itemsize for aval in inputs_and_outputs)
    within_memory = 1 + _NATIVE_CHUNK_BYTES // max(case_bytes, 1)
    per_core = min(_NATIVE_CHUNK, within_memory)
    return min(count, per_core * count_cores())
