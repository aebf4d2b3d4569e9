"""The commands and their options."""

from pathlib import Path
from typing import Annotated

import typer

from ._shell import command

app = typer.Typer(
    help="Real-time optimization of steady-state plants.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Name = Annotated[str, typer.Argument(help="A benchmark (see `jrto list`), or file.py:object.", show_default=False)]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Plot = Annotated[Path | None, typer.Option(help="Save a figure to this file.", metavar="FILE")]
Structure = Annotated[
    str, typer.Option(help="Where the model is corrected: D, I, A, B, or A and B by submodel, as in ABB.")
]
Steps = Annotated[int, typer.Option(help="The most iterations.", min=0)]


@app.command("list")
def list_benchmarks(json: Json = False) -> None:
    """List the benchmarks."""
    with command():
        from ._list import show_benchmarks

        show_benchmarks(json)


@app.command()
def run(
    name: Name,
    method: Annotated[str, typer.Option(help="ISO, MA, MFCA, KMFCA or KMFCaA.")] = "KMFCaA",
    structure: Structure = "I",
    steps: Steps = 30,
    gain: Annotated[float | None, typer.Option(help="The fixed gain of MA.")] = None,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Steer a plant to its optimum. The exit code is 1 unless the run converges."""
    with command(plot):
        from ._run import show_run

        converged = show_run(name, method, structure, steps, gain, json, plot)
    raise typer.Exit(0 if converged else 1)


@app.command()
def study(
    name: Annotated[str, typer.Argument(help="1, 2, 3, 4, or file.py:object.", show_default=False)],
    quick: Annotated[bool, typer.Option("--quick", help="Use a coarse grid of models.")] = False,
    json: Json = False,
    plot: Plot = None,
) -> None:
    """Compare the correction structures over many models."""
    with command(plot):
        from ._study import show_study

        show_study(name, quick, json, plot)


def main() -> None:
    app(prog_name="jrto")
