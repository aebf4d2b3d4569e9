"""Computes a sweep's chunks, here or on an executor. Each comes with the range of cases that it holds."""

import concurrent.futures
import dataclasses
import functools
import os
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

from jrto.kernels._compiling import use_backend
from jrto.kernels._native._threads import cancelled_by

from ._case_function import CaseFunction, case_function
from ._cases import arrays_of
from ._grid import Grid
from ._reductions import Reduction

Chunks = Iterator[tuple[range, list[np.ndarray]]]

_REMEMBERED = 8
_known: dict[str, "Job"] = {}  # In a worker, the latest jobs.
_LOCK = threading.Lock()


@dataclasses.dataclass(frozen=True)
class Job:
    """All that a worker needs, but for the cases themselves if they are no grid."""

    fn: Callable[[Any], Any]
    example: Any
    grid: Grid | None
    count: int
    chunk: int
    vectorize: bool | None
    reductions: list[Reduction] | None
    backend: str  # As asked for. A worker chooses for its own hardware.
    threads: int

    @functools.cached_property
    def _function(self) -> CaseFunction:
        return case_function(self.fn, self.example)

    @functools.cached_property
    def cancelled(self) -> threading.Event:
        """It reaches the workers that share this process."""
        return threading.Event()

    def start(self, span: range, arrays: list[Any] | None) -> Callable[[], list[np.ndarray]]:
        if arrays is None:
            assert self.grid is not None
            arrays = arrays_of(self.grid[span.start : span.stop])
        with use_backend(self.backend):
            runs_natively = self._function.runs_natively()
        if runs_natively:
            with cancelled_by(self.cancelled):
                outputs = self._function.map_natively(
                    arrays, self.count, self.threads, self.vectorize
                )
            wait = lambda: outputs
        else:
            wait = self._function.start_on_xla(arrays, self.chunk, self.vectorize)
        return wait if self.reductions is None else lambda: summed(self.reductions or [], wait())


def summed(reductions: list[Reduction], outputs: list[np.ndarray]) -> list[np.ndarray]:
    return [reduction._sums(values) for reduction, values in zip(reductions, outputs, strict=True)]


def computed_here(job: Job, tasks: Iterable[tuple[range, Any]], overlap: bool) -> Chunks:
    """With `overlap`, the devices work on one chunk while Python deals with the one before."""
    running: list[tuple[range, Callable[[], list[np.ndarray]]]] = []
    for span, arrays in tasks:
        running.append((span, job.start(span, arrays)))
        while len(running) > overlap:
            span, wait = running.pop(0)
            yield span, wait()
    yield from ((span, wait()) for span, wait in running)


def _work(
    key: str, float64: bool, span: range, arrays: bytes | None, pickled: bytes | None
) -> list[np.ndarray] | None:
    """Runs in a worker. It answers None if it has not met the job, which is then sent along."""
    import cloudpickle

    with jax.enable_x64(float64):
        with _LOCK:
            if key not in _known and pickled is not None:
                _known[key] = cloudpickle.loads(pickled)
                for old in list(_known)[:-_REMEMBERED]:
                    del _known[old]
            job = _known.get(key)
        return (
            None
            if job is None
            else job.start(span, None if arrays is None else cloudpickle.loads(arrays))()
        )


def checked_executor(executor: Any) -> tuple[concurrent.futures.Executor, int]:
    """The executor, and how many tasks it can run at once."""
    if hasattr(executor, "get_executor"):  # A Dask client.
        return executor.get_executor(pure=False), sum(executor.nthreads().values())
    if not isinstance(executor, concurrent.futures.Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor or a Dask client, got {executor!r}"
        )
    if (context := getattr(executor, "_mp_context", None)) and context.get_start_method() == "fork":
        raise ValueError(
            "JAX deadlocks in a forked process; give the executor mp_context=multiprocessing.get_context('spawn')"
        )
    return executor, getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def computed_on(
    pool: concurrent.futures.Executor, workers: int, job: Job, tasks: Iterable[tuple[range, Any]]
) -> Chunks:
    import cloudpickle

    key, float64, waiting = uuid.uuid4().hex, jax.enable_x64.value, iter(tasks)
    pickled = functools.cache(lambda: cloudpickle.dumps(dataclasses.replace(job)))
    running: dict[concurrent.futures.Future, tuple[range, bytes | None]] = {}
    _known[key] = job  # Threads need no copy.
    try:
        while True:
            while len(running) < 2 * max(workers, 2) and (task := next(waiting, None)):
                task = task[0], None if task[1] is None else cloudpickle.dumps(task[1])
                running[pool.submit(_work, key, float64, *task, None)] = task
            if not running:
                return
            for future in concurrent.futures.wait(running, return_when="FIRST_COMPLETED").done:
                task = running.pop(future)
                if (outputs := future.result()) is None:
                    running[pool.submit(_work, key, float64, *task, pickled())] = task
                else:
                    yield task[0], outputs
    finally:
        _known.pop(key, None)
        job.cancelled.set()
        for future in running:
            future.cancel()
