"""A simulated plant behind a real OPC UA server, which listens on loopback only.

The outputs follow the benchmark's plant with a first-order lag, and get fresh noise at each scan.
Like many real servers, it leaves the source time of a set-point alone until that is written.
"""

import asyncio
import contextlib
import datetime
import math
import time
from pathlib import Path
from typing import Self

import numpy as np
from asyncua import Server, ua

from jrto._problem._benchmark import Benchmark
from jrto._problem._problem import centre, traced
from jrto.kernels._arguments import on_device

from . import _values as values
from ._certificates import as_der, own_identity
from ._thread import event_loop

_HOST = "127.0.0.1"
_NAMESPACE = "urn:jrto:simulated-plant"
_NAMESPACE_INDEX = 2  # The first after the standard's and the server's own.
PERMIT, HEARTBEAT = "jrto.permit", "jrto.heartbeat"


def node_of(name: str) -> str:
    return f"ns={_NAMESPACE_INDEX};s={name}"


class PlantServer:
    """It serves within a `with` block.

    Args:
        benchmark: The plant, its noise and its start.
        port: 0 stands for any free one.
        time_constant: Of the outputs, in seconds.
        scan: The seconds between two updates of the outputs.
        seed: Of the noise.
        insecure: Whether to offer no security, in place of signing and encryption.
    """

    def __init__(
        self,
        benchmark: Benchmark,
        *,
        port: int = 0,
        time_constant: float = 0.0,
        scan: float = 0.02,
        seed: int = 0,
        insecure: bool = False,
    ) -> None:
        problem = traced(benchmark.problem)
        self.port = port
        self.names = problem.names
        self._plant = benchmark.plant
        self._noise = np.asarray(0.0 if benchmark.noise is None else benchmark.noise)
        self._time_constant, self._scan_seconds = time_constant, scan
        self._rng = np.random.default_rng(seed)
        self._identity = None if insecure else own_identity("simulated-plant")

        start = (benchmark.autopilot or {}).get("start", benchmark.u0)
        u = np.asarray(centre(problem) if start is None else start, float)
        self._x = np.append(u, problem.disturbances)
        self._steady = self._y = self._steady_state(self._x)
        self._exits = contextlib.ExitStack()

    @property
    def url(self) -> str:
        return f"opc.tcp://{_HOST}:{self.port}"

    @property
    def certificate(self) -> Path | None:
        return None if self._identity is None else self._identity.path

    @property
    def nodes(self) -> dict[str, str]:
        names = self.names
        return {name: node_of(name) for name in names.inputs + names.disturbances + names.outputs}

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as exits:
            self._loop = exits.enter_context(event_loop())
            self._loop.post(self._start())
            exits.callback(lambda: self._loop.post(self._stop()))
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def check(self) -> None:
        """Raises whatever has ended the simulation."""
        if self._scanning.done():
            self._scanning.result()

    async def _start(self) -> None:
        self._server = server = Server()
        await server.init()
        server.set_endpoint(self.url)
        server.set_server_name("jrto's simulated plant")
        server.allow_remote_admin(False)
        policy = ua.SecurityPolicyType.NoSecurity
        if self._identity is not None:
            policy = ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt
            await server.set_application_uri(self._identity.uri)
            await server.load_certificate(as_der(self._identity.certificate))
            await server.load_private_key(self._identity.key_bytes)
        server.set_security_policy([policy])
        await self._prepare()
        await server.start()
        assert server.bserver is not None
        self.port = server.bserver.port
        self._scanning = asyncio.create_task(self._scan_for_ever())

    async def _stop(self) -> None:
        self._scanning.cancel()
        await self._server.stop()

    async def _prepare(self) -> None:
        """Adds the nodes, as the last step before the server listens."""
        await self._server.register_namespace(_NAMESPACE)
        folder = await self._server.nodes.objects.add_folder(_NAMESPACE_INDEX, "Plant")
        signals = dict(zip(self.nodes, np.append(self._x, self._y).tolist(), strict=True))
        for name, value in (signals | {PERMIT: True, HEARTBEAT: 0}).items():
            label = ua.QualifiedName(name, _NAMESPACE_INDEX)
            node = await folder.add_variable(_id(name), label, value)
            await node.set_writable(name not in self.names.outputs)

    async def _scan_for_ever(self) -> None:
        last_scan = time.monotonic()
        while True:
            await asyncio.sleep(self._scan_seconds)
            now = time.monotonic()
            await self.scan(now - last_scan)
            last_scan = now

    async def scan(self, seconds: float) -> None:
        """Lets that time pass, and updates the outputs."""
        self._advance(seconds)
        measured = self._y + self._noise * self._rng.standard_normal(self._y.size)
        for name, value in zip(self.names.outputs, measured.tolist(), strict=True):
            await self._publish(name, value)

    def _advance(self, seconds: float) -> None:
        names = self.names.inputs + self.names.disturbances
        x = np.array(
            [values.content(self._server.read_attribute_value(_id(name))) for name in names], float
        )
        if np.isfinite(x).all() and not np.array_equal(x, self._x):
            self._x, self._steady = x, self._steady_state(x)
        remaining = math.exp(-seconds / self._time_constant) if self._time_constant else 0.0
        self._y = self._steady + remaining * np.nan_to_num(self._y - self._steady)

    async def _publish(self, name: str, value: float) -> None:
        status = ua.StatusCodes.Good if math.isfinite(value) else ua.StatusCodes.BadDeviceFailure
        data = ua.DataValue(
            ua.Variant(value, ua.VariantType.Double),
            ua.StatusCode(ua.UInt32(status)),
            SourceTimestamp=ua.DateTime.now(datetime.UTC),
        )
        await self._server.write_attribute_value(_id(name), data)

    def _steady_state(self, x: np.ndarray) -> np.ndarray:
        y = np.asarray(self._plant(on_device(x)), float).ravel()
        if y.size != len(self.names.outputs):
            raise ValueError(f"the plant must give {len(self.names.outputs)} outputs, got {y.size}")
        return y


def _id(name: str) -> ua.NodeId:
    return ua.NodeId(ua.String(name), ua.Int16(_NAMESPACE_INDEX))
