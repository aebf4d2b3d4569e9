"""The connection to an OPC UA server.

What this relies on in asyncua, and what it does in its place:

- Each request fails after the client's time-out. Its background probe waits only for as long as its
  own interval, one second by default, so that is raised to the same time-out.
- Its own reconnection stays off. That would hide the gap, and could hold a write back for a minute
  and then send it. A new client is made for each connection.
- It sends any number of nodes in one request, so the server's limits are applied here.
- Its `read` and `write` raise only if the whole request fails. Each node has a status of its own.
- If a server refuses a channel with a service fault, it drops the status and fails an assert.
- It renews the secure channel by itself, after three quarters of the time that the server grants.
- A session lasts an hour by default, and a killed client would hold one of a PLC's few for so long.
"""

import asyncio
import concurrent.futures
import contextlib
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from typing import Self, TypeVar

import numpy as np
from asyncua import Client, ua
from asyncua.common.ua_utils import data_type_to_variant_type

from jrto._live._link import Access, LinkLost, NodeInfo, Reading

from . import _values as values
from ._node_ids import resolved
from ._security import Security, checked_url
from ._thread import event_loop

_Result = TypeVar("_Result")

_TIMEOUT_SECONDS = 5.0
_FAREWELL_SECONDS = 1.0  # For closing the session, on a link that may be dead.
_SESSION_MILLISECONDS = 60_000
_FAILURES = OSError, TimeoutError, ua.UaError, concurrent.futures.CancelledError
_IDS = ua.ObjectIds
_STATE, _TIME = _IDS.Server_ServerStatus_State, _IDS.Server_ServerStatus_CurrentTime
_LIMITS = {
    "read": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": _IDS.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}
_NO_NODE = ua.NodeId()  # Stands in for one whose namespace is gone. No server has it.


class OpcUaLink:
    """A `Link`, for use in a `with` block."""

    def __init__(self, access: Access) -> None:
        self._url = checked_url(access.url)
        self._security = Security(access)
        self._client: Client | None = None
        self._first_namespaces: list[str] | None = None
        self._namespaces: list[str] = []
        self._ids: dict[str, ua.NodeId] = {}
        self._most_nodes: dict[str, float] = {}  # In one request, by service.
        self._exits = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._loop = self._exits.enter_context(event_loop())
        self._exits.callback(self.disconnect)
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()

    def connect(self) -> str:
        try:
            return f"Connected to {self._url}, {self._run(self._connect())}."
        except LinkLost as error:
            refusal = self._security.explained(error.__cause__ or error)
            raise refusal or LinkLost(f"cannot connect to {self._url}: {error}") from None

    def disconnect(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            self._loop.post(_disconnect(client))

    def describe(self, nodes: Sequence[str]) -> list[NodeInfo]:
        return self._run(self._describe([self._id(node) for node in nodes]))

    def read(self, nodes: Sequence[str]) -> list[Reading]:
        ids = [_standard(_STATE), _standard(_TIME), *map(self._id, nodes)]
        state, time, *found = self._run(self._read(ids))
        # A server that is starting, suspended or cut off from its devices may serve old values.
        if values.content(state) not in (ua.ServerState.Running, None):
            return [Reading(math.nan, "is from a server that is not running")] * len(nodes)
        return [values.reading(data, values.content(time)) for data in found]

    def write(self, new_values: Mapping[str, np.generic]) -> dict[str, str]:
        return self._run(self._write(new_values))

    def _run(self, coroutine: Coroutine[None, None, _Result]) -> _Result:
        try:
            return self._loop.post(coroutine)
        except _FAILURES as error:
            raise LinkLost(_cause(error)) from error

    @property
    def _connected(self) -> Client:
        if self._client is None:
            raise ConnectionError("there is no connection")
        return self._client

    def _id(self, node: str) -> ua.NodeId:
        if node not in self._ids:
            found = resolved(node, self._first_namespaces or [], self._namespaces)
            self._ids[node] = _NO_NODE if found is None else found
        return self._ids[node]

    async def _connect(self) -> str:
        endpoints = await self._new_client().connect_and_get_server_endpoints()
        self._client = client = self._new_client()
        security = await self._security.apply(client, endpoints)
        try:
            await client.connect(auto_reconnect=False)
        except (ConnectionError, AssertionError) as error:
            # It has just answered, and some servers hang up on a stranger without a word.
            remedy = self._security.remedy
            hint = f". It may not trust jrto's certificate. {remedy}" if remedy else ""
            raise ConnectionError(f"the server hung up{hint}") from error

        self._most_nodes = dict.fromkeys(_LIMITS, math.inf)
        wanted = [_IDS.Server_NamespaceArray, *_LIMITS.values()]
        namespaces, *limits = map(values.content, await self._read(list(map(_standard, wanted))))
        for service, limit in zip(_LIMITS, limits, strict=True):
            if isinstance(limit, int) and limit > 0:  # Zero means that there is none.
                self._most_nodes[service] = limit
        self._namespaces = namespaces if isinstance(namespaces, list) else []
        self._first_namespaces = self._first_namespaces or self._namespaces
        self._ids = {}
        return security

    def _new_client(self) -> Client:
        client = Client(self._url, timeout=_TIMEOUT_SECONDS, watchdog_intervall=_TIMEOUT_SECONDS)
        client.name = client.description = "jrto"
        client.application_uri = client.product_uri = "urn:jrto"
        client.session_timeout = _SESSION_MILLISECONDS
        return client

    async def _read(
        self, ids: list[ua.NodeId], attribute: ua.AttributeIds = ua.AttributeIds.Value
    ) -> list[ua.DataValue]:
        session = self._connected.uaclient
        found: list[ua.DataValue] = []
        while remaining := ids[len(found) :]:
            found += await self._batch(
                "read", remaining, lambda some: session.read_attributes(some, attribute)
            )
        return found

    async def _write(self, new_values: Mapping[str, np.generic]) -> dict[str, str]:
        """No further request is sent once a node has been refused."""
        session = self._connected.uaclient
        data = {self._id(node): values.data_value(value) for node, value in new_values.items()}

        def send(some: list[ua.NodeId]) -> Awaitable[list[ua.StatusCode]]:
            return session.write_attributes(some, [data[node] for node in some])

        statuses: list[ua.StatusCode] = []
        while (remaining := list(data)[len(statuses) :]) and all(map(_is_good, statuses)):
            try:
                statuses += await self._batch("write", remaining, send)
            except ua.UaStatusCodeError as error:
                statuses.append(ua.StatusCode(error.code))
        outcomes = dict(zip(new_values, statuses, strict=False))
        return {
            node: values.status_name(outcomes[node]) if node in outcomes else "not sent"
            for node in new_values
            if node not in outcomes or not _is_good(outcomes[node])
        }

    async def _batch(
        self,
        service: str,
        ids: list[ua.NodeId],
        send: Callable[[list[ua.NodeId]], Awaitable[list[_Result]]],
    ) -> list[_Result]:
        """The results for as many of the first nodes as the server takes in one request."""
        while True:
            count = int(min(len(ids), self._most_nodes[service]))
            try:
                results = await send(ids[:count])
            except ua.UaStatusCodeError as error:
                if error.code != ua.StatusCodes.BadTooManyOperations or count == 1:
                    raise
                self._most_nodes[service] = count // 2  # It has a limit that it does not state.
                continue
            if len(results or ()) != count:
                raise ConnectionError("the server's answer is incomplete")
            return results

    async def _describe(self, ids: list[ua.NodeId]) -> list[NodeInfo]:
        by_attribute = [await self._read(ids, attribute) for attribute in values.ATTRIBUTES]
        infos = []
        for node, *found in zip(ids, *by_attribute, strict=True):
            attributes = dict(zip(values.ATTRIBUTES, found, strict=True))
            declared = await self._built_in_type(attributes[ua.AttributeIds.DataType])
            info = values.node_info(attributes, declared)
            infos.append(info._replace(server_id=node.to_string()))
        return infos

    async def _built_in_type(self, data_type: ua.DataValue) -> ua.VariantType | None:
        """A maker's own type, such as a PLC's REAL, is a subtype of a built-in one."""
        node = values.content(data_type)
        if not isinstance(node, ua.NodeId):
            return None
        try:
            return await data_type_to_variant_type(self._connected.get_node(node))
        except (ua.UaError, ValueError):
            return None


async def _disconnect(client: Client) -> None:
    protocol = client.uaclient.protocol
    with contextlib.suppress(*_FAILURES):
        await asyncio.wait_for(client.disconnect(), _FAREWELL_SECONDS)
    # asyncua leaves the socket open once its probe has failed, with any write that is still unsent.
    if protocol is not None and protocol.transport is not None:
        protocol.transport.abort()


def _standard(number: int) -> ua.NodeId:
    return ua.NodeId(ua.Int32(number))


def _is_good(status: ua.StatusCode) -> bool:
    return status.is_good()


def _cause(error: BaseException) -> str:
    if isinstance(error, ua.UaStatusCodeError):
        return f"the server answered {ua.StatusCode(error.code).name}"
    if isinstance(error, TimeoutError):
        return f"the server did not answer within {_TIMEOUT_SECONDS:g} s"
    if isinstance(error, ConnectionRefusedError):
        return "no server is listening there"
    return str(error) or "the connection was closed"
