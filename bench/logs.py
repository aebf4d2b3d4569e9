"""python -m bench.logs: `jrto advise` on long logs, and an autopilot that is killed fifty times."""

import multiprocessing
import os
import runpy
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import jrto

_EXAMPLE = Path(__file__).parent.parent / "examples" / "make_plant_log.py"


def _write_log(points: np.ndarray, path: Path) -> int:
    (table := runpy.run_path(str(_EXAMPLE))["plant_log"](points, seconds=30)).to_csv(path, index=False)
    return len(table)


def _long_logs(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for days, cache in ((365, "cold"), (365, "warm"), (91, "warm"), (4, "warm")):
        points = np.round(rng.uniform((14, -1), (19, 1), (days * 24 // 18, 2)), 2)
        # A child inherits its parent's peak memory, so the parent must never hold the table.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            rows = pool.submit(_write_log, points, folder / "log.csv").result()
        command = [sys.executable, "-m", "jrto", "advise", "williams-otto-plant", folder / "log.csv"]
        started = time.perf_counter()
        with subprocess.Popen(command, env=os.environ | {"XDG_CACHE_HOME": str(folder)}, stdout=subprocess.PIPE) as run:
            found = next(line for line in run.stdout.read().decode().splitlines() if line.startswith("Steady"))
            memory = os.wait4(run.pid, 0)[2].ru_maxrss / 1e3
        print(f"{rows:,} rows, {len(points)} holds, {cache} cache: ", end="")
        print(f"{time.perf_counter() - started:.0f} s, {memory:.0f} MB. {found}", flush=True)


def _autopilot(journal: Path | str | None) -> jrto.Autopilot:
    problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=-2, upper=2)
    settings = {"model_error": 2, "acceptable_loss": 1e-3, "small_step": 0.01, "noise": 0.01, "lengthscales": 3}
    return jrto.Autopilot(problem, capacity=12, refit=False, journal=journal, **settings)


def _tell(autopilot: jrto.Autopilot, number: int) -> None:
    u = np.sin(number)
    autopilot.tell([u], [(u - 0.3) ** 2 + number // 40 % 2 + np.random.default_rng(number).normal(0, 0.01)])


def _tell_for_ever(journal: str) -> None:
    autopilot = _autopilot(journal)
    for number in range(len(autopilot.experiments()), 10**6):
        _tell(autopilot, number)
        print(number + 1, flush=True)


def _kills(folder: Path) -> None:
    rng, command = np.random.default_rng(0), [sys.executable, "-m", "bench.logs", folder / "journal"]
    cache = {"JAX_COMPILATION_CACHE_DIR": str(folder), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for _ in range(50):
        with subprocess.Popen(command, env=os.environ | cache, stdout=subprocess.PIPE) as run:
            first = run.stdout.readline()
            time.sleep(rng.uniform(0, 0.03))
            run.kill()
            acknowledged = int((first + run.stdout.read()).split()[-1])
        stored = len(jrto.Journal(folder / "journal").experiments())
        assert acknowledged <= stored <= acknowledged + 1
    uninterrupted = _autopilot(None)
    for number in range(stored):
        _tell(uninterrupted, number)
    assert np.array_equal(_autopilot(folder / "journal").ask().u, uninterrupted.ask().u)
    print(f"50 kills lost none of {stored} experiments, and the advice is that of an uninterrupted run")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        _tell_for_ever(sys.argv[1])
    with tempfile.TemporaryDirectory() as name:
        _long_logs(Path(name))
        _kills(Path(name))
