"""Computes the chunks of a sweep in this process.

A *job* is what all chunks share: the function and the settings. A *task* is one chunk to compute.
"""

import collections
import dataclasses
import functools
import threading
from collections.abc import Generator, Iterable
from typing import NamedTuple, TypeAlias

from jaxtyping import PyTree

from jrto.kernels._compiling import use_backend
from jrto.kernels._native._threads import cancelled_by

from ._agreement import Description, description_of, refuse_other_function
from ._case_function import CaseFunction, Outputs, PendingOutputs, SweptFunction, case_function
from ._cases import CaseArray, arrays_of
from ._grid import Grid
from ._reductions import Reduction, chunk_sums

# Finished chunks, in any order: the positions of each one's cases, and its outputs or their sums.
Chunks: TypeAlias = Generator[tuple[range, Outputs], None, None]


class Task(NamedTuple):
    span: range  # The positions of the chunk's cases.
    arrays: list[CaseArray] | None  # Those cases, or None if the job's grid gives them.


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """All that a worker needs, but for the cases themselves if they are no grid."""

    fn: SweptFunction
    first_case: PyTree
    traced: CaseFunction | None  # `fn` as this process traced it. Another process traces it anew.
    grid: Grid | None
    count: int
    chunk: int
    vectorize: bool | None
    reductions: list[Reduction] | None  # If given, a chunk yields their sums, not its outputs.
    backend: str  # As asked for. A worker chooses for its own hardware.
    threads: int
    expected: Description | None = None  # For another process, what its own trace must match.

    @functools.cached_property
    def _function(self) -> CaseFunction:
        if self.traced is not None:
            return self.traced
        assert self.expected is not None
        function = case_function(self.fn, self.first_case)
        refuse_other_function(function, self.first_case, self.expected)
        return function

    @functools.cached_property
    def cancelled(self) -> threading.Event:
        """Setting it stops the kernels and external calls of the workers in this process."""
        return threading.Event()

    def for_other_process(self) -> "Job":
        """A copy that can be pickled, as it has neither the trace nor the cached properties."""
        expected = description_of(self._function, self.first_case)
        return dataclasses.replace(self, traced=None, expected=expected)

    def start(self, task: Task) -> PendingOutputs:
        """Starts on a chunk, and returns a function that waits for its outputs or their sums."""
        wait = self._start_on_backend(self._arrays_of(task))
        reductions = self.reductions
        if reductions is None:
            return wait
        return lambda: chunk_sums(reductions, wait())

    def _arrays_of(self, task: Task) -> list[CaseArray]:
        if task.arrays is not None:
            return task.arrays
        assert self.grid is not None
        return arrays_of(self.grid[task.span.start : task.span.stop])

    def _start_on_backend(self, arrays: list[CaseArray]) -> PendingOutputs:
        """XLA works in the background, whereas a native kernel has finished on return."""
        function = self._function
        with use_backend(self.backend):
            runs_natively = function.runs_natively()
        with cancelled_by(self.cancelled):
            if not runs_natively:
                return function.start_on_xla(arrays, chunk=self.chunk, vectorize=self.vectorize)
            outputs = function.map_natively(
                arrays, total_count=self.count, threads=self.threads, vectorize=self.vectorize
            )
        return lambda: outputs


def computed_here(job: Job, tasks: Iterable[Task], *, overlap: bool) -> Chunks:
    """With `overlap`, the devices work on one chunk while Python deals with the one before."""
    n_left_running = 1 if overlap else 0
    running: collections.deque[tuple[range, PendingOutputs]] = collections.deque()
    for task in tasks:
        running.append((task.span, job.start(task)))
        if len(running) > n_left_running:
            span, wait = running.popleft()
            yield span, wait()
    for span, wait in running:
        yield span, wait()
