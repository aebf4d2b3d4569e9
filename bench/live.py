"""python -m bench.live: how soon `jrto watch --write` brings a small plant near its optimum.

The plant is behind a real OPC UA server on loopback, and is read at an interval of 0.05 s.
"""

import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jrto

NOISE, START, MOST_IMPURITY = np.array([0.1, 0.03]), np.array([2.0, 2.0]), 5
SETTINGS = {"model_error": [10, 1], "acceptable_loss": 0.3, "small_step": 0.1, "start": START}
NODES = {name: f"ns=2;s={name}" for name in ("u1", "u2", "cost", "impurity")}
GOOD_COST = 7.2
_REFERENCE = f"{__file__}:benchmark"


def model(x):
    return jnp.array([((x[0] - 8) ** 2 + (x[1] - 7) ** 2) / 2, 0.45 * x[0] + 0.4 * x[1]])


def plant(x):
    a, b = np.asarray(x)
    return np.array(
        [0.5 * (a - 8.5) ** 2 + 0.6 * (b - 6.5) ** 2 + np.sin(a / 3), 0.5 * a + 0.35 * b + 0.4 * np.sin(b / 3)]
    )


def problem(model=model, **changes):
    arguments = {"lower": [0, 0], "upper": [10, 10], "output_names": ["cost", "impurity"]} | changes
    return jrto.Problem(model, lambda x, y: y[0], constraints=lambda x, y: y[1:] - MOST_IMPURITY, **arguments)


def benchmark():
    return jrto.Benchmark(problem(), plant, START, noise=NOISE, autopilot=SETTINGS)


def _jrto(*arguments, folder):
    environment = os.environ | {"XDG_CONFIG_HOME": folder, "XDG_CACHE_HOME": folder}
    command = [sys.executable, "-P", "-m", "jrto", *arguments]  # Or the folder of settings would shadow the package.
    return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)


def _served(folder, seed=0):
    """The server's process, its address, and its certificate."""
    server = _jrto("serve", _REFERENCE, "--port", "0", "--time-constant", "0", "--seed", str(seed), folder=folder)
    url = re.search(r"opc\.tcp://[\d.:]+", server.stdout.readline())[0]
    return server, url, str(Path(folder, "jrto", "simulated-plant.der"))


def campaign(seeds=3, duration=180):
    """Each run is encrypted, and starts with nothing compiled."""
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            server, url, certificate = _served(folder, seed)
            nodes = [f"--node={name}={node}" for name, node in NODES.items()]
            flags = ["--interval=0.05", "--write", "--report=page.html", f"--trust={certificate}"]
            started, moves = time.perf_counter(), []
            watch = _jrto("watch", _REFERENCE, url, *nodes, *flags, folder=folder)
            threading.Timer(duration, watch.terminate).start()
            for line in watch.stdout:
                if written := re.search(r"Wrote u1 = (\S+), u2 = (\S+)\.$", line):
                    moves.append([time.perf_counter() - started, *plant(np.array(written.groups(), float))])
            server.terminate()
            server.communicate()
        seconds, costs, impurities = np.transpose(moves)
        print(
            f"Seed {seed}: under {GOOD_COST} after {min(seconds[costs < GOOD_COST], default=np.inf):.0f} s, and at "
            f"{costs[-1]:.2f} after {duration} s and {len(moves)} moves; impurity up to {impurities.max():.3f}",
            flush=True,
        )


if __name__ == "__main__":
    campaign()
