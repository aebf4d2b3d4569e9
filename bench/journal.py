"""python -m bench.journal: an autopilot killed fifty times, and the cost of a call as the journal grows."""

import contextlib
import os
import sqlite3
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import jrto

_KILLS = 50
_LENGTHS = 100, 1_000, 10_000  # Of the journal, in experiments.
_TIMED_CALLS = 100


def _autopilot(journal: Path | str | None) -> jrto.Autopilot:
    problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=-2, upper=2)
    settings = {"model_error": 2, "acceptable_loss": 1e-3, "small_step": 0.01, "noise": 0.01, "lengthscales": 3}
    return jrto.Autopilot(problem, capacity=12, refit=False, journal=journal, **settings)


def _tell(autopilot: jrto.Autopilot, number: int) -> None:
    """The plant changes at every fortieth experiment."""
    u = np.sin(number)
    autopilot.tell([u], [(u - 0.3) ** 2 + number // 40 % 2 + np.random.default_rng(number).normal(0, 0.01)])


def _tell_for_ever(journal: str) -> None:
    autopilot = _autopilot(journal)
    for number in range(len(autopilot.experiments()), 10**6):
        _tell(autopilot, number)
        print(number + 1, flush=True)


def _read_and_back_up(journal: Path, stop: threading.Event) -> int:
    """Returns how many backups it made, each while a viewer held a transaction."""
    backup = journal.with_name("backup")
    count = 0
    while not stop.wait(0.02):
        with contextlib.closing(sqlite3.connect(journal)) as viewer:
            viewer.execute("BEGIN")
            (seen,) = viewer.execute("SELECT count(*) FROM events").fetchone()
            jrto.Journal(journal).backup(backup)
        assert len(jrto.Journal(backup).events()) >= seen
        count += 1
    return count


def _kill_once(journal: Path, delay: float) -> None:
    command = [sys.executable, "-m", "bench.journal", journal]
    cache = {"JAX_COMPILATION_CACHE_DIR": str(journal.parent), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    with subprocess.Popen(command, env=os.environ | cache, stdout=subprocess.PIPE) as run:
        first = run.stdout.readline()
        time.sleep(delay)
        run.kill()
        acknowledged = int((first + run.stdout.read()).split()[-1])
    assert acknowledged <= len(jrto.Journal(journal).experiments()) <= acknowledged + 1


def _kills(journal: Path) -> None:
    _autopilot(journal).close()
    stop = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        backups = pool.submit(_read_and_back_up, journal, stop)
        try:
            for delay in np.random.default_rng(0).uniform(0, 0.03, _KILLS):
                _kill_once(journal, delay)
        finally:
            stop.set()
    with _autopilot(journal) as restored, _autopilot(None) as uninterrupted:
        stored = len(restored.experiments())
        for number in range(stored):
            _tell(uninterrupted, number)
        assert np.array_equal(restored.ask().u, uninterrupted.ask().u)
    print(f"{_KILLS} kills beside a viewer and {backups.result()} backups lost none of {stored} experiments,")
    print("and the advice is that of an uninterrupted run", flush=True)


def _growth(journal: Path) -> None:
    with _autopilot(journal) as autopilot:
        for length in _LENGTHS:
            for number in range(len(autopilot.experiments()), length):
                _tell(autopilot, number)
            seconds = []
            for number in range(length, length + _TIMED_CALLS):
                started = time.perf_counter()
                _tell(autopilot, number)
                told = time.perf_counter()
                autopilot.ask()
                seconds.append((told - started, time.perf_counter() - told))
            tell, ask = 1e3 * np.median(seconds, axis=0)
            print(f"after {length:,} experiments: tell {tell:.1f} ms, ask {ask:.1f} ms", flush=True)
    started = time.perf_counter()
    _autopilot(journal).close()
    print(f"opening it again: {time.perf_counter() - started:.1f} s")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _tell_for_ever(sys.argv[1])
    with tempfile.TemporaryDirectory() as name:
        _kills(Path(name) / "killed")
        _growth(Path(name) / "long")
