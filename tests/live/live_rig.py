"""The simulated plant's real server, with handles for faults, and a watch that runs beside the test.

The plant makes one scan for each sample that the client reads, so nothing here depends on the computer's speed.
"""

import contextlib
import dataclasses
import itertools
import threading
import time

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.callback import CallbackType
from asyncua.common.utils import ServiceError

import jrto
from bench.live import MOST_IMPURITY, NODES, NOISE, SETTINGS, START, benchmark, plant, problem
from jrto._live._opcua._server import HEARTBEAT, PERMIT, PlantServer, _id, node_of
from jrto._live._sampler import Clock

PERMIT_NODE, HEARTBEAT_NODE = node_of(PERMIT), node_of(HEARTBEAT)
PATIENCE_SECONDS = 120
LONG = 250  # Samples, in which a loop that was free to would have written again.


def autopilot(journal=None, changes=None, **settings):
    return jrto.Autopilot(problem(**changes or {}), **SETTINGS | {"noise": NOISE, "journal": journal} | settings)


def wait_for(condition, check=lambda: None):
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        check()
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)


def details(journal, kind):
    events = jrto.Journal(journal).events()
    return list(events.detail[events.kind == kind])


def after_first_move(rig, action):
    """Runs the action once the first write has been read back."""

    def schedule():
        rig.after_write, due = None, rig.samples + 1
        rig.before_sample = lambda: action() if rig.samples == due else None

    rig.after_write = schedule


class Rig(PlantServer):
    """`types` gives nodes other variant types than Double, and `extra` adds nodes with these values."""

    def __init__(self, start=START, types=None, extra=None, noise=NOISE, insecure=True, setup=None, **options):
        case = dataclasses.replace(benchmark(), autopilot={"start": start}, noise=noise)
        super().__init__(case, scan=1e9, insecure=insecure, **options)
        self.types, self.extra, self.setup = types or {}, extra or {}, setup
        self.samples, self.writes = 0, []  # Each write is a name and a variant.
        self.visited = [self._x]
        self.statuses, self.frozen = {}, set()
        self.before_sample = self.before_write = self.after_write = None
        self.most_nodes = np.inf

    @property
    def u(self):
        return np.array([self.get("u1"), self.get("u2")], float)

    @property
    def moves(self):
        return [write for write in self.writes if write[0] != HEARTBEAT]

    def assert_safe(self):
        assert max(plant(u)[1] for u in [*self.visited, self.u]) < MOST_IMPURITY + NOISE[1]

    def get(self, name):
        return self._server.read_attribute_value(_id(name)).Value.Value

    def set(self, name, value, status="Good", attribute=ua.AttributeIds.Value):
        """As an operator or the controller would, from any thread."""
        variant_type = ua.VariantType.Byte if attribute != ua.AttributeIds.Value else self.types.get(name)
        data = ua.DataValue(ua.Variant(value, variant_type), ua.StatusCode(status), SourceTimestamp=ua.DateTime.now())
        self._server.iserver.aspace[_id(name)].attributes[attribute].value = data

    def lock(self, name, is_locked=True):
        self.set(name, 1 if is_locked else 3, attribute=ua.AttributeIds.UserAccessLevel)

    async def _prepare(self):
        if self.setup:
            await self.setup(self._server)
        await super()._prepare()
        for name, value in self.extra.items():
            node = await self._server.nodes.objects.add_variable(_id(name), name, value)
            await node.set_writable()
        for name, variant_type in self.types.items():
            is_whole = variant_type not in (ua.VariantType.Float, ua.VariantType.Double)
            self.set(name, round(self.get(name)) if is_whole else self.get(name))
            data_type = ua.DataValue(ua.NodeId(variant_type.value))
            await self._server.write_attribute_value(_id(name), data_type, ua.AttributeIds.DataType)
        self._server.subscribe_server_callback(CallbackType.PreRead, self._on_read)
        self._server.subscribe_server_callback(CallbackType.PreWrite, self._on_write)
        self._server.subscribe_server_callback(CallbackType.PostWrite, self._on_written)

    async def _on_read(self, event, _):
        wanted = event.request_params.NodesToRead
        if event.is_external and len(wanted) > self.most_nodes:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        if event.is_external and any(one.NodeId == _id("cost") and one.AttributeId == 13 for one in wanted):
            self.samples += 1
            if self.before_sample:
                self.before_sample()
            await self.scan(1.0)
            if not np.array_equal(self._x, self.visited[-1]):
                self.visited.append(self._x)

    async def _on_write(self, event, _):
        if event.is_external:
            if len(event.request_params.NodesToWrite) > self.most_nodes:
                raise ServiceError(ua.StatusCodes.BadTooManyOperations)
            if self.before_write:
                self.before_write()
            self.writes += [(one.NodeId.Identifier, one.Value.Value) for one in event.request_params.NodesToWrite]

    async def _on_written(self, event, _):
        if event.is_external and self.after_write:
            self.after_write()

    async def _publish(self, name, value):
        if name not in self.frozen:
            self.set(name, value, self.statuses.get(name, "Good"))


class Watch(contextlib.AbstractContextManager):
    """`jrto.watch` on a thread. It writes if the autopilot has a journal, which it closes at the end."""

    def __init__(self, rig, pilot, nodes=NODES, **options):
        self.rig, self.autopilot, self.messages, self.advices, self.error = rig, pilot, [], [], None
        self.stop = threading.Event()
        options = {"interval": 1e-4, "insecure": True, "write": pilot._store is not None} | options
        options = {"stop": self.stop, "on_message": self.messages.append, "on_advice": self.advices.append} | options
        self._thread = threading.Thread(target=self._run, args=(nodes, options), daemon=True)
        self._thread.start()

    def _run(self, nodes, options):
        try:
            jrto.watch(self.autopilot, self.rig.url, nodes, **options)
        except BaseException as error:
            self.error = error

    def __exit__(self, kind, *_):
        self.stop.set()
        self._thread.join()
        self.autopilot.close()
        if kind is None:
            self._check()
        else:
            print(*self.messages, sep="\n")

    def _check(self):
        if self.error:
            raise self.error

    def said(self, words):
        return any(words in message for message in self.messages)

    def until(self, condition):
        wait_for((lambda: self.said(condition)) if isinstance(condition, str) else condition, self._check)

    def for_samples(self, count):
        last = self.rig.samples + count
        self.until(lambda: self.rig.samples >= last)


@pytest.fixture(autouse=True)
def steady_clock(monkeypatch, tmp_path):
    """A second for each sample, or at this pace any pause of the computer would be an outage."""
    seconds = itertools.count(time.time() - 1e6)
    monkeypatch.setattr(Clock, "__call__", lambda _: next(seconds))
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path / "config"))
