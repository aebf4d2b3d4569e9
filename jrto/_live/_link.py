"""What the live loop needs of a connection. `_opcua/` provides it, and alone imports asyncua."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jrto._autopilot._journal._store import FilePath


class LinkLost(ConnectionError):
    """The server cannot be reached, or has stopped answering. Trying again may help."""


class ServerNotReady(ValueError):
    """Something on the server must change. One that has just restarted may yet see to it."""


class Access(NamedTuple):
    """Where the server is and how to be let in, as for `jrto.watch`."""

    url: str
    trust: FilePath | None = None
    certificate: FilePath | None = None
    key: FilePath | None = None
    user: str | None = None
    insecure: bool = False


class Reading(NamedTuple):
    """A node's value, which is NaN if there is a `fault`."""

    value: float
    fault: str | None = None  # The rest of a sentence about the node, as in "is not a number".
    age: float = np.nan  # Seconds from its source time to the server's present time.
    is_forced: bool = False  # Whether somebody has put it in place of the measurement.


class NodeInfo(NamedTuple):
    """What the server says of a node."""

    fault: str | None  # Why it can be no signal at all.
    dtype: np.dtype | None = None  # NumPy's equivalent of its data type.
    is_writable: bool = False
    server_id: str = ""  # The same, however the user has spelt the node.


class Link(Protocol):
    """Nodes go by their ids. Any method may raise `LinkLost`."""

    def connect(self) -> str:
        """Returns a sentence on the server and the security."""

    def disconnect(self) -> None: ...

    def describe(self, nodes: Sequence[str]) -> list[NodeInfo]: ...

    def read(self, nodes: Sequence[str]) -> list[Reading]: ...

    def write(self, new_values: Mapping[str, np.generic]) -> dict[str, str]:
        """Returns the reason for each value that was not written."""
