"""`watch`: the live loop over OPC UA, as users call it."""

import functools
import importlib.util
import math
import os
import threading
from collections.abc import Callable, Mapping
from pathlib import Path

from jrto._autopilot._base import AutopilotBase
from jrto._autopilot._blocks._advice import Advice
from jrto._autopilot._journal._store import FilePath
from jrto._report._page import checked_page_path

from ._link import Access
from ._loop import Loop, Options
from ._nodes import node_map, pairs_in_file, parsed_pairs
from ._stop import Stop


def watch(
    autopilot: AutopilotBase,
    url: str,
    nodes: Mapping[str, str] | FilePath,
    *,
    interval: float = 10.0,
    write: bool = False,
    report: FilePath | None = None,
    permit: str | None = None,
    heartbeat: str | None = None,
    resume: bool = False,
    max_age: float | None = None,
    trust: FilePath | None = None,
    certificate: FilePath | None = None,
    key: FilePath | None = None,
    user: str | None = None,
    insecure: bool = False,
    stop: threading.Event | None = None,
    on_advice: Callable[[Advice], None] | None = None,
    on_message: Callable[[str], None] | None = None,
) -> Advice | None:
    """Feeds an autopilot from an OPC UA server, until SIGTERM, Ctrl-C or `stop`.

    It needs the extra `opcua`. It is no safety system.

    Args:
        autopilot: Its times are dates, so `settling_time` and `drift_time` are in hours.
        url: The server, as in `"opc.tcp://plant:4840"`.
        nodes: The node id of each input, disturbance and output by name, or a file with a line
            `NAME=NODE_ID` for each. `"NAME.write"` gives an input another node to be written to.
        interval: The seconds between two samples.
        write: Whether to write the advice to the set-points. The autopilot then needs a journal.
        report: An HTML page for the operators, which is kept up to date.
        permit: A node that must be true, or positive, for any set-point to be written.
        heartbeat: A node that is toggled, or counted from 1 to 100, while the loop runs.
        resume: Whether to go on writing after an override or a failed write had stopped that.
        max_age: The seconds after which a measurement's source time makes it stale. Give it only
            if the server renews that time for values that have not changed.
        trust: The server's certificate, in DER or PEM. No other is accepted.
        certificate: The client's certificate; by default one that jrto makes and keeps.
        key: Its private key.
        user: A user name. The password comes from `JRTO_OPCUA_PASSWORD`, or else from a prompt.
        insecure: Whether to do without encryption and, unless `trust` is given, without checking
            who the server is.
        stop: Setting it ends the loop.
        on_advice: Called with each new advice, before that is written.
        on_message: Called with each message; by default they are printed.

    Returns:
        The last advice, or None if there was none.
    """
    if not isinstance(autopilot, AutopilotBase):
        raise TypeError(f"autopilot must be a jrto.Autopilot, got {type(autopilot).__name__}")
    if isinstance(nodes, str | os.PathLike):
        nodes = parsed_pairs(pairs_in_file(Path(nodes)))
    options = Options(
        interval=interval,
        on_message=on_message or functools.partial(print, flush=True),
        write=write,
        resume=resume,
        max_age=max_age,
        report=report,
        on_advice=on_advice,
    )
    access = Access(url, trust, certificate, key, user, insecure)
    optional_nodes = {"permit": permit, "heartbeat": heartbeat}
    return run_watch(autopilot, access, nodes, optional_nodes, options, Stop(stop))


def run_watch(
    autopilot: AutopilotBase,
    access: Access,
    nodes: Mapping[str, str],
    optional_nodes: Mapping[str, str | None],
    options: Options,
    stop: Stop,
) -> Advice | None:
    require_asyncua()
    from ._opcua._client import OpcUaLink
    from ._opcua._node_ids import standardised

    mapping = node_map(autopilot.problem.names, nodes, optional_nodes, standardised)
    _check_options(options, has_heartbeat=mapping.heartbeat is not None)
    if options.write and autopilot._store is None and options.journal is None:
        raise ValueError("write needs an autopilot with a journal, which records each write first")
    with OpcUaLink(access) as link, stop.on_signals():
        return Loop(autopilot, link, mapping, options, stop).run()


def require_asyncua() -> None:
    if importlib.util.find_spec("asyncua") is None:
        raise ModuleNotFoundError(
            'OPC UA needs the extra "opcua": in a clone of jrto, run pip install ".[opcua]"',
            name="asyncua",
        )


def _check_options(options: Options, has_heartbeat: bool) -> None:
    for name, seconds in {"interval": options.interval, "max_age": options.max_age}.items():
        is_positive = isinstance(seconds, int | float) and 0 < seconds < math.inf
        if not is_positive and (name, seconds) != ("max_age", None):
            raise ValueError(f"{name} must be a positive number of seconds, got {seconds!r}")
    # Or the text "no", from a file of settings, would allow writing.
    for name, flag in {"write": options.write, "resume": options.resume}.items():
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if not options.write and has_heartbeat:
        raise ValueError("a heartbeat is written to the server, so it needs --write")
    if not options.write and options.resume:
        raise ValueError("--resume needs --write")
    if options.report is not None:
        checked_page_path(options.report)
