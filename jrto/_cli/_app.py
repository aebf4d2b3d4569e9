"""The commands and their options.

Each command imports its module only when it runs, so that `jrto --help` need not wait for JAX.
"""

import gc
from pathlib import Path
from typing import Annotated

import typer

from . import _live_commands
from ._command import command
from ._options import (
    Backend,
    Gradients,
    JournalFile,
    Json,
    Name,
    Noisy,
    Plot,
    Report,
    Seed,
    Steps,
    Structure,
    Verbose,
)
from ._rule_options import MaxMove, Resolution, RuleOptions, UnitStructure

app = typer.Typer(
    help="Real-time optimization of steady-state plants.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

_METHODS = "QNMA, KMFCaA, KMFCA, MFCA, MA, ISO, ConvexMA, ISOPE, TwoStep, ConstraintAdaptation"
_OWN_METHOD = (
    "your own as file.py:object, which is a jrto.Method, or a class or function that builds one"
)


@app.command("list")
def list_benchmarks(json: Json = False) -> None:
    """List the benchmarks."""
    with command():
        from ._list import show_benchmarks

        show_benchmarks(json)


@app.command()
def run(
    name: Name,
    method: Annotated[str, typer.Option(help=f"One of {_METHODS}; or {_OWN_METHOD}.")] = "QNMA",
    structure: Structure = None,
    steps: Steps = 30,
    gain: Annotated[
        float | None,
        typer.Option(
            help="The fixed gain of MA, of the classical methods, "
            "or of your own class or function with a parameter `gain`."
        ),
    ] = None,
    gradients: Gradients = None,
    noisy: Noisy = False,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    backend: Backend = None,
    verbose: Verbose = False,
) -> None:
    """Steer a plant to its optimum. The exit code is 1 unless the run converges."""
    with command(plot, backend, verbose):
        from ._loading import load_benchmark
        from ._methods import load_method
        from ._run import show_run
        from ._run_options import run_options

        chosen = load_method(method, structure, gain)
        benchmark = load_benchmark(name)
        options = run_options(benchmark, steps=steps, gradients=gradients, noisy=noisy, seed=seed)
        converged = show_run(benchmark, chosen, options, name=name, as_json=json, plot=plot)
    raise typer.Exit(0 if converged else 1)


@app.command()
def compare(
    name: Name,
    methods: Annotated[
        str | None,
        typer.Option(
            help=f"A comma-separated choice of {_METHODS}; by default all. "
            f"An entry may also be {_OWN_METHOD}."
        ),
    ] = None,
    structures: Annotated[
        str | None,
        typer.Option(
            help="A comma-separated list, such as D,I,A,B. "
            "By default I, or what your own method sets."
        ),
    ] = None,
    steps: Steps = 30,
    gradients: Gradients = None,
    noisy: Noisy = False,
    seed: Seed = 0,
    json: Json = False,
    plot: Plot = None,
    backend: Backend = None,
    verbose: Verbose = False,
) -> None:
    """Run the methods side by side on one plant."""
    with command(plot, backend, verbose):
        from ._compare import show_comparison
        from ._loading import load_benchmark
        from ._run_options import run_options

        benchmark = load_benchmark(name)
        options = run_options(benchmark, steps=steps, gradients=gradients, noisy=noisy, seed=seed)
        show_comparison(
            benchmark, options, names=methods, structures=structures, as_json=json, plot=plot
        )


@app.command()
def study(
    name: Annotated[str, typer.Argument(help="1, 2, 3, 4, or file.py:object.", show_default=False)],
    quick: Annotated[bool, typer.Option("--quick", help="Use a coarse grid of models.")] = False,
    out: Annotated[
        Path | None, typer.Option(help="Keep results here, and resume from them.", metavar="DIR")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(help="Compute on this Dask cluster.", metavar="ADDRESS")
    ] = None,
    float32: Annotated[
        bool, typer.Option("--float32", help="Compute in single precision.")
    ] = False,
    json: Json = False,
    plot: Plot = None,
    backend: Backend = None,
    verbose: Verbose = False,
) -> None:
    """Compare the correction structures over many models."""
    with command(plot, backend, verbose):
        from ._study import show_study

        show_study(
            name,
            quick=quick,
            out=out,
            scheduler=scheduler,
            float32=float32,
            as_json=json,
            plot=plot,
        )


@app.command()
def simulate(
    name: Annotated[
        str, typer.Argument(help="A campaign or benchmark (see `jrto list`), or file.py:object.")
    ],
    steps: Annotated[
        int | None, typer.Option(help="The periods to simulate on a benchmark.", min=1)
    ] = None,
    seed: Seed = 0,
    max_move: MaxMove = None,
    resolution: Resolution = None,
    structure: UnitStructure = None,
    json: Json = False,
    plot: Plot = None,
    backend: Backend = None,
    verbose: Verbose = False,
) -> None:
    """Let an autopilot steer a simulated plant."""
    with command(plot, backend, verbose):
        from ._simulate import show_simulation

        rules = RuleOptions(max_move, resolution, structure)
        show_simulation(name, seed=seed, steps=steps, rules=rules, as_json=json, plot=plot)


@app.command()
def advise(
    name: Name,
    log: Annotated[
        Path,
        typer.Argument(help="A historian's export, as text or a workbook.", show_default=False),
    ],
    journal: JournalFile = None,
    column: Annotated[
        list[str] | None,
        typer.Option(
            help="The column for a name, or for time, quality, tag, value, "
            "NAME.time or NAME.quality. Repeatable.",
            metavar="NAME=TAG",
        ),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(help="dmy, mdy or ymd, for dates such as 03/04/2026.")
    ] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark: . or ,")] = None,
    timezone: Annotated[
        str | None, typer.Option(help="That of times without an offset, as Europe/Zurich.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The text's encoding, as cp1250.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The workbook's sheet.")] = None,
    numeric_time: Annotated[
        str | None, typer.Option(help="What a numeric time means, as unix-ms, excel or plain.")
    ] = None,
    ignore_column: Annotated[
        list[str] | None,
        typer.Option(help="A column that does not matter. Repeatable.", metavar="COLUMN"),
    ] = None,
    good_quality: Annotated[
        list[str] | None,
        typer.Option(help="A flag or code that marks a good value. Repeatable.", metavar="FLAG"),
    ] = None,
    sentinel: Annotated[
        list[str] | None,
        typer.Option(help="A number that means no value, or none. Repeatable.", metavar="NUMBER"),
    ] = None,
    max_move: MaxMove = None,
    resolution: Resolution = None,
    structure: UnitStructure = None,
    json: Json = False,
    plot: Plot = None,
    backend: Backend = None,
    verbose: Verbose = False,
    report: Report = None,
) -> None:
    """Find the steady periods in a log, and advise where to move next."""
    with command(plot, backend, verbose, report):
        from ._advise import LogOptions, show_advice

        options = LogOptions(
            columns=column or [],
            date_order=date_order,
            decimal=decimal,
            timezone=timezone,
            encoding=encoding,
            sheet=sheet,
            numeric_time=numeric_time,
            ignore_columns=ignore_column or [],
            good_quality=good_quality or [],
            sentinels=sentinel or None,
        )
        rules = RuleOptions(max_move, resolution, structure)
        show_advice(
            name, log, options, rules=rules, journal=journal, as_json=json, plot=plot, report=report
        )


@app.command()
def journal(
    file: Annotated[Path, typer.Argument(help="An autopilot's journal.", show_default=False)],
    events: Annotated[
        bool, typer.Option("--events", help="Every event, rather than the experiments.")
    ] = False,
    export: Annotated[
        Path | None, typer.Option(help="Write the list to this CSV file.", metavar="FILE")
    ] = None,
    exclude: Annotated[
        list[int] | None, typer.Option(help="Take this experiment out of use.", metavar="N")
    ] = None,
    include: Annotated[
        list[int] | None, typer.Option(help="Undo an exclusion.", metavar="N")
    ] = None,
    note: Annotated[str, typer.Option(help="Why, for --exclude or --include.")] = "",
    accept_model: Annotated[
        bool, typer.Option("--accept-model", help="Admit a new model of the plant.")
    ] = False,
    json: Json = False,
    backup: Annotated[
        Path | None,
        typer.Option(help="Copy the journal to this file, even while in use.", metavar="FILE"),
    ] = None,
    report: Report = None,
) -> None:
    """List, export, back up or amend a journal, or show it as a page."""
    with command(report=report):
        from ._journal import amend_journal, show_journal

        amended = amend_journal(
            file, exclude=exclude or [], include=include or [], note=note, accept_model=accept_model
        )
        show_journal(
            amended, events=events, export=export, backup=backup, report=report, as_json=json
        )


app.command()(_live_commands.watch)
app.command()(_live_commands.serve)
app.command()(_live_commands.certificate)


def main() -> None:
    try:
        app(prog_name="jrto")
    finally:
        # Or Python would search all that was traced for garbage, several times, on its way out.
        gc.freeze()
