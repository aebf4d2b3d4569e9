"""The arguments and flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

Name = Annotated[
    str,
    typer.Argument(help="A benchmark (see `jrto list`), or file.py:object.", show_default=False),
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]
Plot = Annotated[Path | None, typer.Option(help="Save a figure to this file.", metavar="FILE")]
Structure = Annotated[
    str | None,
    typer.Option(
        help="Where the model is corrected: D, I, A, B, or A and B by submodel, as in ABB. "
        "By default I, or what your own method sets."
    ),
]
Steps = Annotated[int, typer.Option(help="The most iterations.", min=0)]
Gradients = Annotated[
    str | None, typer.Option(help="exact, forward or central; by default exact where possible.")
]
Noisy = Annotated[
    bool, typer.Option("--noisy", help="Simulate the noise that the benchmark states.")
]
Seed = Annotated[int, typer.Option(help="The seed of the simulated noise.", min=0, max=2**31 - 1)]
Backend = Annotated[
    str | None,
    typer.Option(help="auto, native or xla; by default native wherever it is the quicker."),
]
Verbose = Annotated[
    bool, typer.Option("--verbose", help="Say on standard error which back end runs, and why.")
]
JournalFile = Annotated[
    Path | None, typer.Option(help="Keep the campaign in this file.", metavar="FILE")
]
Report = Annotated[
    Path | None, typer.Option(help="Write an HTML page for the operators.", metavar="FILE")
]
