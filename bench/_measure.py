"""Times one contender, in a process of its own so that its peak memory is its own."""

import dataclasses
import importlib
import importlib.metadata
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

_COMPARED = 1000
_REPEAT_FOR = 8.0  # seconds


@dataclasses.dataclass(frozen=True)
class Measurement:
    """Times are those of the best repeat. `compile` is the set-up, plus what the first call took beyond that."""

    cases: int
    failed: int
    cpu: float
    wall: float
    compile: float
    peak_mb: float
    answers: np.ndarray

    @property
    def cpu_per_case(self) -> float:
        return self.cpu / self.cases

    def figures(self) -> dict[str, float]:
        return {key: value for key, value in vars(self).items() if key != "answers"}


def _measure(contender: str, cases: int, *arguments: Any) -> Measurement:
    """`contender` names a function that sets up, and returns a function that gives (answers, converged)."""
    module, _, function = contender.partition(":")
    prepare = getattr(importlib.import_module(f".{module}", __package__), function)
    started = time.perf_counter()
    work = prepare(cases, *arguments)
    answers, converged = map(np.asarray, work()[:2])
    first, failed = time.perf_counter() - started, int(np.count_nonzero(~converged))
    answers = np.where(converged[:_COMPARED, None], answers[:_COMPARED], np.nan)
    del converged
    times: list[tuple[float, float]] = []
    while sum(wall for _, wall in times) < _REPEAT_FOR and len(times) < 7:
        cpu, wall = time.process_time(), time.perf_counter()
        np.asarray(work()[0])
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    cpu, wall = min(times)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Measurement(cases, failed, cpu, wall, max(first - wall, 0), peak, answers)


def measure_apart(contender: str, cases: int, *arguments: Any) -> Measurement:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, contender, cases, *arguments).result()


def describe_machine() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "casadi", "scipy"))
    return f"{named[1] if named else platform.processor()}, {os.cpu_count()} cores; {versions}"
