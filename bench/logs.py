"""python -m bench.logs: `jrto advise` on long logs, wide and with one row per value."""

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

_EXAMPLE = Path(__file__).parent.parent / "examples" / "make_plant_log.py"
_HOURS_PER_HOLD = 18
# The first run compiles, and fills the cache for the others.
_RUNS = (
    (365, "wide"),
    (365, "wide"),
    (365, "tall"),
    (365, "tall by tag"),
    (91, "wide"),
    (91, "tall"),
    (4, "wide"),
)


def _write_log(days: int, layout: str, path: Path) -> int:
    n_holds = days * 24 // _HOURS_PER_HOLD
    points = np.round(np.random.default_rng(0).uniform((14, -1), (19, 1), (n_holds, 2)), 2)
    table = runpy.run_path(str(_EXAMPLE))["plant_log"](points, _HOURS_PER_HOLD, seconds=30)
    if layout != "wide":
        table = table.melt("time", var_name="tag").assign(quality=192)
    if layout == "tall":
        table = table.sort_values("time", kind="stable")
    table.to_csv(path, index=False)
    return len(table)


def _advise(days: int, layout: str, folder: Path) -> str:
    path = folder / "log.csv"
    # A child inherits its parent's peak memory, so the parent must never hold the table.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        rows = pool.submit(_write_log, days, layout, path).result()
    command = [sys.executable, "-m", "jrto", "advise", "williams-otto-plant", str(path)]
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)}
    started = time.perf_counter()
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as run:
        found = next(line for line in run.stdout.readlines() if line.startswith("Steady"))
        memory = os.wait4(run.pid, 0)[2].ru_maxrss / 1e3
    seconds = time.perf_counter() - started
    size = f"{rows:,} rows, {path.stat().st_size / 1e6:.0f} MB"
    return f"{days} days, {layout} ({size}): {seconds:.0f} s, {memory:.0f} MB. {found.strip()}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        for days, layout in _RUNS:
            print(_advise(days, layout, Path(name)), flush=True)
