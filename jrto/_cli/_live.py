"""`jrto watch`, `jrto serve` and `jrto certificate`."""

import dataclasses
import math
import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jrto._live._link import Access
from jrto._live._loop import Options
from jrto._live._nodes import pairs_in_file, parsed_pairs
from jrto._live._stop import Stop
from jrto._live._watch import require_asyncua, run_watch
from jrto._report._facts import now

from ._loading import load_autopilot, load_benchmark
from ._output import plain
from ._rule_options import RuleOptions

if TYPE_CHECKING:
    from jrto._live._opcua._server import PlantServer

_DEMO_INTERVAL = 0.1  # Seconds, so that a newcomer sees a whole campaign in a minute or two.


def print_now(text: str) -> None:
    """A pipe or a service's log would otherwise get it hours later."""
    print(plain(text), flush=True)


def watch_plant(
    name: str,
    access: Access,
    options: Options,
    *,
    pairs: Sequence[str],
    file: Path | None,
    optional_nodes: Mapping[str, str | None],
    rules: RuleOptions,
) -> None:
    from_file = [] if file is None else pairs_in_file(file)
    nodes = parsed_pairs([*from_file, *(("--node", pair) for pair in pairs)])
    if options.write and options.journal is None:
        # A new one, since an old campaign must never be taken up unasked.
        options = dataclasses.replace(options, journal=f"jrto-{now():%Y%m%d-%H%M%S-%f}.sqlite")
        print_now(f"Writes go into a new journal. To go on later, give --journal {options.journal}")
    with load_autopilot(name) as autopilot:
        autopilot._amend(rules.settings())
        run_watch(autopilot, access, nodes, optional_nodes, options, Stop())


def serve_plant(name: str, *, port: int, time_constant: float, seed: int, insecure: bool) -> None:
    require_asyncua()
    from jrto._live._opcua._server import PlantServer

    benchmark = load_benchmark(name)
    server = PlantServer(
        benchmark, port=port, time_constant=time_constant, seed=seed, insecure=insecure
    )
    stop = Stop()
    with stop.on_signals(), server:
        watched = name if benchmark.autopilot else "FILE.py:autopilot"
        print_now(
            f"The plant is running at {server.url}, until Ctrl-C. In another terminal, run:\n"
        )
        print_now(_watch_command(watched, server))
        print_now("\nOpen plant.html in a browser. Without --write, jrto only advises.")
        for _ in stop.naps(until=math.inf):
            server.check()


def _watch_command(name: str, server: "PlantServer") -> str:
    security = (
        ["--insecure"] if server.certificate is None else ["--trust", str(server.certificate)]
    )
    lines = [
        ["jrto", "watch", name, server.url, *security],
        *(["--node", f"{signal}={node}"] for signal, node in server.nodes.items()),
        ["--interval", str(_DEMO_INTERVAL), "--report", "plant.html", "--write"],
    ]
    return " \\\n    ".join(map(shlex.join, lines))


def show_certificate() -> None:
    require_asyncua()
    from jrto._live._opcua._certificates import own_identity, thumbprint

    identity = own_identity()
    print_now(
        f"File:        {identity.path}\n"
        f"Thumbprint:  {thumbprint(identity.certificate)}\n"
        f"Application: {identity.uri}\n"
        f"Valid until: {identity.certificate.not_valid_after_utc:%Y-%m-%d}"
    )
