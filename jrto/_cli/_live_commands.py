"""The commands for a live plant, and their options. `_app.py` adds them to the others."""

from pathlib import Path
from typing import Annotated

import typer

from ._command import command
from ._options import Backend, JournalFile, Name, Report, Seed, Verbose
from ._rule_options import MaxMove, Resolution, RuleOptions, UnitStructure


def _file(help_text: str) -> typer.models.OptionInfo:
    return typer.Option(help=help_text, metavar="FILE")


def _node(help_text: str) -> typer.models.OptionInfo:
    return typer.Option(help=help_text, metavar="NODE_ID")


def watch(
    name: Name,
    url: Annotated[
        str, typer.Argument(help="The server, as opc.tcp://HOST:PORT.", show_default=False)
    ],
    node: Annotated[
        list[str] | None,
        typer.Option(
            help="Where a signal is read, as 'feed=ns=2;s=FC101.SP'. NAME.write gives an input "
            "another node to be written to. Repeatable.",
            metavar="NAME=NODE_ID",
        ),
    ] = None,
    nodes: Annotated[Path | None, _file("A file with a line NAME=NODE_ID for each node.")] = None,
    interval: Annotated[float, typer.Option(help="Between two samples.", metavar="SECONDS")] = 10,
    journal: JournalFile = None,
    report: Report = None,
    write: Annotated[
        bool, typer.Option("--write", help="Write the advice to the set-points.")
    ] = False,
    permit: Annotated[str | None, _node("No set-point is written unless this is on.")] = None,
    heartbeat: Annotated[str | None, _node("Is toggled or counted up while jrto runs.")] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Write again after an override or a failed write.")
    ] = False,
    max_age: Annotated[
        float | None,
        typer.Option(help="A measurement with an older source time is stale.", metavar="SECONDS"),
    ] = None,
    trust: Annotated[Path | None, _file("The server's certificate.")] = None,
    certificate: Annotated[Path | None, _file("The client's; by default jrto's own.")] = None,
    key: Annotated[Path | None, _file("The private key of --certificate.")] = None,
    user: Annotated[
        str | None,
        typer.Option(
            help="The password comes from JRTO_OPCUA_PASSWORD or a prompt.", metavar="NAME"
        ),
    ] = None,
    insecure: Annotated[
        bool, typer.Option("--insecure", help="Do without encryption and certificates.")
    ] = False,
    max_move: MaxMove = None,
    resolution: Resolution = None,
    structure: UnitStructure = None,
    backend: Backend = None,
    verbose: Verbose = False,
) -> None:
    """Advise a running plant over OPC UA, and with --write steer it."""
    with command(backend=backend, verbose=verbose, report=report):
        from jrto._live._link import Access
        from jrto._live._loop import Options

        from ._live import print_now, watch_plant

        options = Options(
            interval=interval,
            on_message=print_now,
            write=write,
            resume=resume,
            max_age=max_age,
            report=report,
            journal=journal,
        )
        watch_plant(
            name,
            Access(url, trust, certificate, key, user, insecure),
            options,
            pairs=node or [],
            file=nodes,
            optional_nodes={"permit": permit, "heartbeat": heartbeat},
            rules=RuleOptions(max_move, resolution, structure),
        )


def serve(
    name: Name = "williams-otto-constrained",
    port: Annotated[int, typer.Option(help="0 takes any free one.", min=0, max=65535)] = 4840,
    time_constant: Annotated[
        float, typer.Option(help="The lag of the outputs.", metavar="SECONDS", min=0)
    ] = 0.2,
    seed: Seed = 0,
    insecure: Annotated[bool, typer.Option("--insecure", help="Offer no security.")] = False,
) -> None:
    """Simulate a plant behind an OPC UA server, on this computer only."""
    with command():
        from ._live import serve_plant

        serve_plant(name, port=port, time_constant=time_constant, seed=seed, insecure=insecure)


def certificate() -> None:
    """Show jrto's OPC UA client certificate, which is made if need be."""
    with command():
        from ._live import show_certificate

        show_certificate()
