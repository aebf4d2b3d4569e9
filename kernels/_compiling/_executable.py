"""A traced program, compiled on demand by the back end that serves it best.

Native code is first compiled without optimisation, which is quick. Once it has run for as long as
optimising would take, or is about to, it is compiled again. Both versions give the same digits, so
only the clock can tell them apart.
"""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jrto.kernels._native._expand import expand
from jrto.kernels._native._grouping import similar_together
from jrto.kernels._native._kernel import Argument, Kernel, build_kernel
from jrto.kernels._native._machine import host_lanes
from jrto.kernels._native._nests import share_outside_nests
from jrto.kernels._native._program import Program, UnsupportedError
from jrto.kernels._native._prune import prune
from jrto.kernels._native._survey import FOR_MANY_CASES, FOR_ONE_CASE, Survey

from ._backends import Backend, report, requested_backend

_log = logging.getLogger("jrto")

Trace = Callable[[], ClosedJaxpr]  # Gives the program, and traces it if that has not been done.

# Sizes of a program, in instructions:
# Nearly twice Tennessee Eastman's gradient, which compiles in some twenty seconds.
_LARGEST_EXPANSION = 1_500_000
# Beyond it a sweep gains less from being written out further than its compilation loses.
_LARGEST_WRITTEN_OUT = 100_000
# A light program waits on its own results, so two registers of cases keep the processor busier.
_LIGHT_PROGRAM = 1500
# A case of a heavy program takes long enough to repay the microsecond that sorting it costs.
_HEAVY_PROGRAM = 8000

# Sizes of one equation, in operations:
# On larger arrays XLA's threads and tuned products are the quicker.
_HEAVIEST_EQUATION = 30_000_000
# Larger arrays fill the lanes by themselves, and a copy for each lane would overflow the caches.
_HEAVIEST_IN_LANES = 100_000
# With no loop to wait in, `vmap` turns many such cases into one product of matrices, which is
# XLA's strength.
_HEAVIEST_WITHOUT_LOOPS = 30_000

# In elements. In lanes, an array that a `while` carries is copied in each pass, where one case
# changes it in place.
_LONGEST_MASKED_COPY = 2000
_OPTIMISING_SECONDS = 1e-4  # For each instruction.
_MANY_CASES = 2000  # With so many cases, optimising pays even for the lightest solver.

NATIVE = Backend("native", "they are the quicker for small arrays on a CPU")
_FORCED = {
    "native": Backend("native", "they were asked for"),
    "xla": Backend("xla", "it was asked for"),
}


@contextlib.contextmanager
def without_collecting() -> Iterator[None]:
    """Pauses the garbage collector.

    Tracing and expanding make millions of objects that stay alive, so its search would be wasted.
    """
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


def _drawback_of(survey: Survey, for_many_cases: bool) -> str | None:
    """Why XLA would serve the program better, if it would."""
    if survey.size > _LARGEST_EXPANSION:
        return f"it would expand to about {survey.size:,} instructions"
    suits_vmap = for_many_cases and not survey.main.has_loops
    heaviest = survey.main.heaviest
    if heaviest > (_HEAVIEST_WITHOUT_LOOPS if suits_vmap else _HEAVIEST_EQUATION):
        return f"it works on large arrays, with {heaviest:,} operations in one step"
    return None


def _longest_masked_copy(program: Program) -> int:
    copies = (node.detail for node in program.walk() if node.op == "copy")
    return max((target.size for target, is_masked in copies if is_masked), default=0)


def _lanes_for(survey: Survey, program: Program) -> int:
    if survey.main.heaviest > _HEAVIEST_IN_LANES:
        return 1
    if _longest_masked_copy(program) > _LONGEST_MASKED_COPY:
        return 1
    registers = 2 if survey.size < _LIGHT_PROGRAM else 1
    return registers * host_lanes()


class Executable:
    """One program, with the choice of its back end and its native kernel."""

    def __init__(self, name: str, *, for_many_cases: bool) -> None:
        self.name = name
        self._for_many_cases = for_many_cases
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
        self.kernel = kernel
        self.break_even = break_even
        self._is_surveyed = True

    def backend(self, trace: Trace) -> Backend:
        """Chooses, and reports, the back end for the next call."""
        requested = requested_backend()
        obstacle = None
        if requested != "xla":
            obstacle = _outside_obstacle() or self._own_obstacle(trace, requested)
        if obstacle and requested == "native":
            raise ValueError(
                f"{self.name} cannot run on native kernels, since {obstacle}; "
                "use the back end 'auto'"
            )
        reason = obstacle or self.drawback
        backend = _FORCED.get(requested) or (Backend("xla", reason) if reason else NATIVE)
        if backend != self._last_backend:
            self._last_backend = backend
            _log.info("%s runs on %s.", self.name, backend)
        report(backend)
        return backend

    def _own_obstacle(self, trace: Trace, requested: str) -> str | None:
        is_forced = requested == "native"
        with self._lock:
            # A program with a drawback is not expanded until native kernels are asked for.
            was_passed_over = not (self.kernel or self._program or self.obstacle)
            if not self._is_surveyed or (is_forced and was_passed_over):
                jaxpr = trace()
                try:
                    self._prepare(jaxpr, despite_drawback=is_forced)
                except UnsupportedError as error:
                    self.obstacle = str(error)
                except Exception as error:
                    # As when a new JAX has changed a primitive. XLA still gives the answer.
                    _log.info("The native back end failed on %s.", self.name, exc_info=error)
                    cause = f"{type(error).__name__}: {error}"
                    self.obstacle = f"the native back end failed on it ({cause})"
                self._is_surveyed = True
        return self.obstacle

    def _prepare(self, jaxpr: ClosedJaxpr, *, despite_drawback: bool) -> None:
        host_lanes()  # It fails if LLVM is missing.
        with without_collecting():
            survey = Survey(jaxpr, FOR_MANY_CASES if self._for_many_cases else FOR_ONE_CASE)
            if self._for_many_cases and survey.size > _LARGEST_WRITTEN_OUT:
                survey = Survey(jaxpr, FOR_ONE_CASE)
            self.drawback = _drawback_of(survey, self._for_many_cases)
            if self.drawback and not despite_drawback:
                return
            program = prune(expand(survey))
            self._size = survey.size
            self._program = program
            self._lanes = _lanes_for(survey, program) if self._for_many_cases else 1
            optimising_seconds = _OPTIMISING_SECONDS * survey.size
            self.break_even = optimising_seconds / share_outside_nests(program)

    def _compiled(self, trace: Trace, lanes: int, *, optimise: bool) -> Kernel:
        with self._lock, without_collecting():
            kernel = self.kernel
            if kernel is not None:
                is_as_asked = kernel.is_optimised and kernel.lanes == lanes
                if is_as_asked or not optimise:
                    return kernel
            started = time.perf_counter()
            if self._program is None:
                self._prepare(trace(), despite_drawback=True)
            assert self._program is not None
            kernel = self.kernel = build_kernel(self._program, lanes, optimise=optimise)
            if optimise:
                self._program = None
            manner = f"optimised, {lanes} at a time" if optimise else "in haste"
            seconds = time.perf_counter() - started
            _log.info("Compiled %s to a native kernel in %.2f s (%s).", self.name, seconds, manner)
            return kernel

    def _is_worth_optimising(self, seconds_ahead: float = 0.0) -> bool:
        return self._seconds_run + seconds_ahead > self.break_even

    def call(self, trace: Trace, arguments: Sequence[Argument]) -> list[np.ndarray]:
        """The native results of one case."""
        kernel = self._compiled(trace, 1, optimise=self._is_worth_optimising())
        started = time.perf_counter()
        results = kernel(*arguments)
        self._seconds_run += time.perf_counter() - started
        return results

    def map(
        self,
        trace: Trace,
        arguments: Sequence[Argument],
        *,
        expected: int,
        threads: int,
        in_lanes: bool,
    ) -> list[np.ndarray]:
        """The native results for each row of the arguments, which are some of `expected` cases."""
        lanes = self._lanes if in_lanes else 1
        is_optimised = self.kernel is not None and self.kernel.is_optimised
        optimise = is_optimised or (expected >= _MANY_CASES and lanes > 1)
        if not optimise:
            seconds_ahead = self._time_first_case(trace, arguments) * expected / threads
            optimise = self._is_worth_optimising(seconds_ahead)
        kernel = self._compiled(trace, lanes if optimise else 1, optimise=optimise)
        started = time.perf_counter()
        if kernel.lanes > 1 and self._size >= _HEAVY_PROGRAM:
            results = _map_similar_together(kernel, arguments, threads)
        else:
            results = kernel.map(arguments, threads)
        self._seconds_run += time.perf_counter() - started
        return results

    def _time_first_case(self, trace: Trace, arguments: Sequence[Argument]) -> float:
        """The seconds that it takes without optimisation."""
        kernel = self._compiled(trace, 1, optimise=False)
        started = time.perf_counter()
        kernel.map([argument[:1] for argument in arguments], threads=1)
        return time.perf_counter() - started


def _map_similar_together(
    kernel: Kernel, arguments: Sequence[Argument], threads: int
) -> list[np.ndarray]:
    """`kernel.map`, with the cases in an order in which the lanes wait less for each other."""
    order = similar_together(arguments, kernel.lanes)
    if order is None:
        return kernel.map(arguments, threads)
    places = np.argsort(order)
    results = kernel.map([rows[order] for rows in arguments], threads)
    return [result[places] for result in results]
