"""A traced program, compiled on demand by the back end that serves it best.

Native code is first compiled in haste. Once it has run for as long as optimising would take, or is about to, it is
compiled again. Both versions give the same digits, so only the clock can tell them apart.
"""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jrto.kernels._native._expand import expand
from jrto.kernels._native._grouping import similar_together
from jrto.kernels._native._kernel import Kernel, build_kernel
from jrto.kernels._native._machine import host_lanes
from jrto.kernels._native._nests import share_outside_nests
from jrto.kernels._native._program import Program, UnsupportedError
from jrto.kernels._native._prune import prune
from jrto.kernels._native._survey import FOR_MANY_CASES, FOR_ONE_CASE, Survey

from ._backends import Backend, report, requested_backend

_log = logging.getLogger("jrto")

# In instructions. Nearly twice Tennessee Eastman's gradient, which compiles in some twenty seconds.
_LARGEST_EXPANSION = 1_500_000
# In instructions. Beyond it a sweep gains less from being written out further than its compilation loses.
_LARGEST_WRITTEN_OUT = 100_000
# In operations of one equation. On larger arrays XLA's threads and tuned products are the quicker.
_HEAVIEST_EQUATION = 30_000_000
# Likewise. Larger arrays fill the lanes by themselves, and a copy for each lane would overflow the caches.
_HEAVIEST_IN_LANES = 100_000
# Likewise. With no loop to wait in, `vmap` turns many such cases into one product of matrices, which is XLA's strength.
_HEAVIEST_WITHOUT_LOOPS = 30_000
# In elements. In lanes, an array that a `while` carries is copied in each pass, where one case changes it in place.
_LONGEST_MASKED_COPY = 2000
_OPTIMISING_SECONDS = 1e-4  # For each instruction.
# With so many cases, optimising pays even for the lightest solver.
_MANY_CASES = 2000
# In instructions. A light program waits on its own results, so two registers of cases keep the processor busier.
_LIGHT_PROGRAM = 1500
# In instructions. A case of a heavy program takes long enough to repay the microsecond that sorting it costs.
_HEAVY_PROGRAM = 8000

NATIVE = Backend("native", "they are the quicker for small arrays on a CPU")
_FORCED = {
    "native": Backend("native", "they were asked for"),
    "xla": Backend("xla", "it was asked for"),
}


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Tracing and expanding make millions of objects that stay alive. Looking for garbage among them is wasted."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _outside_obstacle() -> str | None:
    if jax.default_backend() != "cpu":
        return f"the device is a {jax.default_backend().upper()}"
    debugging = (name for name in ("jax_debug_nans", "jax_debug_infs") if getattr(jax.config, name))
    return next((f"{name} is set" for name in debugging), None)


def _lanes_for(survey: Survey, program: Program) -> int:
    nodes = (
        node for function in (program.main, *program.functions) for node in function.body.walk()
    )
    masked_copies = (node.detail[0].size for node in nodes if node.op == "copy" and node.detail[1])
    if (
        survey.main.heaviest > _HEAVIEST_IN_LANES
        or max(masked_copies, default=0) > _LONGEST_MASKED_COPY
    ):
        return 1
    return host_lanes() * (2 if survey.size < _LIGHT_PROGRAM else 1)


class Executable:
    """Each method that may compile takes `trace`, which gives the closed jaxpr."""

    def __init__(self, name: str, *, for_many_cases: bool) -> None:
        self.name, self._for_many_cases = name, for_many_cases
        self.kernel: Kernel | None = None
        self.obstacle: str | None = None  # Why it cannot be a native kernel.
        self.drawback: str | None = None  # Why it should not.
        self.break_even = 0.0  # The seconds of running after which optimising would have paid.
        self._size = 0
        self._lanes = 1  # For many cases.
        self._last_backend: Backend | None = None
        self._is_surveyed = False
        self._program: Program | None = None
        self._seconds_run = 0.0
        self._lock = threading.RLock()

    def restore(self, kernel: Kernel, break_even: float) -> None:
        """Takes a kernel that an earlier process compiled."""
        self.kernel, self.break_even, self._is_surveyed = kernel, break_even, True

    def backend(self, trace: Callable[[], Any]) -> Backend:
        """Chooses, and reports, the back end for the next call."""
        requested = requested_backend()
        obstacle = (
            None
            if requested == "xla"
            else _outside_obstacle() or self._own_obstacle(trace, requested)
        )
        if obstacle and requested == "native":
            raise ValueError(
                f"{self.name} cannot run on native kernels, since {obstacle}; use the back end 'auto'"
            )
        reason = obstacle or self.drawback
        backend = _FORCED.get(requested) or (Backend("xla", reason) if reason else NATIVE)
        if backend != self._last_backend:
            self._last_backend = backend
            _log.info("%s runs on %s.", self.name, backend)
        report(backend)
        return backend

    def _own_obstacle(self, trace: Callable[[], Any], requested: str) -> str | None:
        with self._lock:
            is_forced_at_last = requested == "native" and not (
                self.kernel or self._program or self.obstacle
            )
            if not self._is_surveyed or is_forced_at_last:
                jaxpr = trace()
                try:
                    self._prepare(jaxpr, despite_drawback=requested == "native")
                except UnsupportedError as error:
                    self.obstacle = str(error)
                except Exception as error:  # As when a new JAX has changed a primitive. XLA still gives the answer.
                    _log.info("The native back end failed on %s.", self.name, exc_info=error)
                    self.obstacle = (
                        f"the native back end failed on it ({type(error).__name__}: {error})"
                    )
                self._is_surveyed = True
        return self.obstacle

    def _prepare(self, jaxpr: Any, *, despite_drawback: bool) -> None:
        host_lanes()  # It fails if LLVM is missing.
        with without_collecting():
            survey = Survey(jaxpr, FOR_MANY_CASES if self._for_many_cases else FOR_ONE_CASE)
            if self._for_many_cases and survey.size > _LARGEST_WRITTEN_OUT:
                survey = Survey(jaxpr, FOR_ONE_CASE)
            suits_vmap = self._for_many_cases and not survey.main.has_loops
            if survey.size > _LARGEST_EXPANSION:
                self.drawback = f"it would expand to about {survey.size:,} instructions"
            elif survey.main.heaviest > (
                _HEAVIEST_WITHOUT_LOOPS if suits_vmap else _HEAVIEST_EQUATION
            ):
                self.drawback = f"it works on large arrays, with {survey.main.heaviest:,} operations in one step"
            if despite_drawback or not self.drawback:
                self._size, self._program = survey.size, prune(expand(survey))
                self._lanes = _lanes_for(survey, self._program) if self._for_many_cases else 1
                self.break_even = (
                    _OPTIMISING_SECONDS * survey.size / share_outside_nests(self._program)
                )

    def _compiled(self, trace: Callable[[], Any], lanes: int, *, optimise: bool) -> Kernel:
        with self._lock, without_collecting():
            kernel = self.kernel
            if kernel is None or (optimise and (not kernel.is_optimised or kernel.lanes != lanes)):
                started = time.perf_counter()
                if self._program is None:
                    self._prepare(trace(), despite_drawback=True)
                assert self._program is not None
                kernel = self.kernel = build_kernel(self._program, lanes, optimise=optimise)
                if optimise:
                    self._program = None
                manner = f"optimised, {lanes} at a time" if optimise else "in haste"
                _log.info(
                    "Compiled %s to a native kernel in %.2f s (%s).",
                    self.name,
                    time.perf_counter() - started,
                    manner,
                )
            return kernel

    def _is_worth_optimising(self, seconds_ahead: float = 0.0) -> bool:
        return self._seconds_run + seconds_ahead > self.break_even

    def call(self, trace: Callable[[], Any], arguments: Sequence[Any]) -> list[np.ndarray]:
        """The native results of one case."""
        kernel = self._compiled(trace, 1, optimise=self._is_worth_optimising())
        started = time.perf_counter()
        results = kernel(*arguments)
        self._seconds_run += time.perf_counter() - started
        return results

    def map(
        self,
        trace: Callable[[], Any],
        arguments: Sequence[Any],
        *,
        expected: int,
        threads: int,
        in_lanes: bool,
    ) -> list[np.ndarray]:
        """The native results for each row of the arguments, which are some of `expected` cases in all."""
        lanes = self._lanes if in_lanes else 1
        optimise = (expected >= _MANY_CASES and lanes > 1) or (
            self.kernel is not None and self.kernel.is_optimised
        )
        if not optimise:
            hasty = self._compiled(trace, 1, optimise=False)
            started = time.perf_counter()
            hasty.map([argument[:1] for argument in arguments], 1)
            optimise = self._is_worth_optimising(
                (time.perf_counter() - started) * expected / threads
            )
        kernel = self._compiled(trace, lanes if optimise else 1, optimise=optimise)
        started = time.perf_counter()
        order = (
            similar_together(arguments, kernel.lanes)
            if kernel.lanes > 1 and self._size >= _HEAVY_PROGRAM
            else None
        )
        if order is None:
            results = kernel.map(arguments, threads)
        else:
            places = np.argsort(order)
            results = [
                result[places]
                for result in kernel.map([rows[order] for rows in arguments], threads)
            ]
        self._seconds_run += time.perf_counter() - started
        return results
