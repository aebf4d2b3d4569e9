"""python -m bench.live_soak [SAMPLES]: the memory and the time per sample of `jrto.watch`, over a million samples.

The loop runs as fast as it can, encrypted, with writing, a heartbeat, a journal and the page. It is not left in peace:
a measured disturbance keeps stepping, a sensor fails now and then, and the server drops the connection.

The server has a process of its own, and does the same work for each sample. So its time shows how the machine's speed
varies, and the ratio of the two is what must stay flat. The clock advances by a second for each sample, since at this
pace every pause of the computer would be an outage. It needs Linux.
"""

import collections
import multiprocessing
import os
import sys
import tempfile
import threading
import time
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from asyncua.common.callback import CallbackType

import jrto
from jrto._live import _sampler
from jrto._live._opcua._server import HEARTBEAT, PlantServer, _id, node_of

from . import live

# In samples. They share no factor, so that the faults strike in every phase of a campaign.
STEP_EVERY, SENSOR_FAILS_EVERY, SENSOR_FAILS_FOR, DROP_EVERY = 2_503, 10_007, 50, 25_013
N_REPORTS = 10
COUNTED = {"Wrote": "moves", "connection is lost": "lost connections", "Data are missing": "spells of bad data"}


def _with_load(function):
    """The load, from -1 to 1, adds to the impurity."""
    return lambda x: function(x[:2]) + x[2] * jnp.array([0, 0.4])


def _problem():
    return live.problem(_with_load(live.model), disturbances=[0.0], disturbance_names=["load"])


class TroubledPlant(PlantServer):
    """It makes one scan for each sample, and keeps its CPU time in `cpu_seconds`."""

    def __init__(self, cpu_seconds):
        benchmark = jrto.Benchmark(_problem(), _with_load(live.plant), live.START, noise=live.NOISE)
        super().__init__(benchmark, scan=1e9)
        self._cpu_seconds, self._count = cpu_seconds, 0

    async def _prepare(self):
        await super()._prepare()
        self._server.subscribe_server_callback(CallbackType.PreRead, self._before_read)

    async def _before_read(self, event, _):
        if not any(one.NodeId == _id("cost") for one in event.request_params.NodesToRead):
            return
        self._count += 1
        if self._count % STEP_EVERY == 0:
            await self._publish("load", self._rng.uniform(-1, 1))
        await self.scan(1.0)
        if self._count % SENSOR_FAILS_EVERY >= SENSOR_FAILS_EVERY - SENSOR_FAILS_FOR:
            await self._publish("impurity", np.nan)
        if self._count % DROP_EVERY == 0:
            for transport in list(self._server.iserver.asyncio_transports):
                transport.abort()
        self._cpu_seconds.value = time.process_time()


def _serve(pipe, cpu_seconds):
    with TroubledPlant(cpu_seconds) as server:
        pipe.send((server.url, server.nodes, server.certificate))
        pipe.recv()


class Meter:
    """It stands in for the loop's clock, which is read once for each sample, and reports now and then."""

    def __init__(self, n_samples, server_seconds):
        self.stop = threading.Event()
        self._n_samples, self._server_seconds, self._count = n_samples, server_seconds, 0
        self._first_second = time.time() - 2 * n_samples
        self._last_times = self._cpu_times()

    def __call__(self):
        self._count += 1
        if self._count % (self._n_samples // N_REPORTS) == 0:
            self._report()
        if self._count >= self._n_samples:
            self.stop.set()
        return self._first_second + self._count

    def _cpu_times(self):
        return np.array([time.process_time(), self._server_seconds.value])

    def _report(self):
        times = self._cpu_times()
        loop, server = 1e3 * (times - self._last_times) / (self._n_samples // N_REPORTS)
        self._last_times = times
        megabytes = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGESIZE") / 1e6
        print(
            f"{self._count:9,} samples: {loop:.2f} ms of CPU time each, {loop / server:.2f} times the server's; "
            f"{megabytes:.1f} MB, {len(os.listdir('/proc/self/task'))} threads, "
            f"{len(os.listdir('/proc/self/fd'))} open files",
            flush=True,
        )


def _watch(folder, url, nodes, certificate, meter):
    journal, page, counts = Path(folder, "journal"), Path(folder, "page.html"), collections.Counter()
    _sampler.Clock = lambda: meter
    with jrto.Autopilot(_problem(), noise=live.NOISE, journal=journal, **live.SETTINGS) as autopilot:
        jrto.watch(
            autopilot,
            url,
            nodes,
            interval=1e-6,
            write=True,
            heartbeat=node_of(HEARTBEAT),
            report=page,
            trust=certificate,
            stop=meter.stop,
            on_message=lambda message: counts.update(name for words, name in COUNTED.items() if words in message),
        )
        counts["experiments"] = len(autopilot.experiments())
    print(", ".join(f"{count} {name}" for name, count in counts.items()))
    print(f"The journal has {journal.stat().st_size / 1e6:.2f} MB, and the page {page.stat().st_size / 1e6:.2f} MB")


def soak(n_samples=1_000_000):
    processes = multiprocessing.get_context("spawn")
    pipe, servers_end = processes.Pipe()
    server_seconds = processes.RawValue("d")
    with tempfile.TemporaryDirectory() as folder:
        os.environ["XDG_CONFIG_HOME"] = folder  # For the certificates.
        server = processes.Process(target=_serve, args=(servers_end, server_seconds), daemon=True)
        server.start()
        servers_end.close()  # Or a server that fails would be waited for without end.
        _watch(folder, *pipe.recv(), Meter(n_samples, server_seconds))
        pipe.send("stop")
        server.join()


if __name__ == "__main__":
    soak(*map(int, sys.argv[1:]))
