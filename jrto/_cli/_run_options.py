"""Turns the flags that `jrto run` and `jrto compare` share into options of `jrto.run`."""

from typing import NotRequired, TypedDict

import jrto
from jrto._measuring._external import External
from jrto.kernels._types import Numbers


class RunOptions(TypedDict):
    """Keyword arguments of `jrto.run`. One that is left out keeps its default."""

    steps: int
    gradients: NotRequired[jrto.Exact | jrto.FiniteDifferences]
    noise: NotRequired[Numbers | None]
    key: NotRequired[int]


def run_options(
    benchmark: jrto.Benchmark, *, steps: int, gradients: str | None, noisy: bool, seed: int
) -> RunOptions:
    """How long the run is, and how the plant is measured."""
    options = RunOptions(steps=steps)
    if gradients is None and noisy:
        gradients = "forward"
    if gradients is not None:
        options["gradients"] = _gradient_source(gradients)

    if noisy:
        if benchmark.noise is None:
            raise ValueError(
                "--noisy needs a benchmark that states its noise, "
                "as in jrto.Benchmark(..., noise=0.01)"
            )
        options["noise"] = benchmark.noise
        options["key"] = seed
    elif isinstance(benchmark.plant, External):
        # Such a plant brings its own noise. Without a key, none is simulated on top of it.
        options["noise"] = benchmark.noise
    return options


def _gradient_source(name: str) -> jrto.Exact | jrto.FiniteDifferences:
    sources: dict[str, jrto.Exact | jrto.FiniteDifferences] = {
        "exact": jrto.Exact(),
        "forward": jrto.FiniteDifferences(),
        "central": jrto.FiniteDifferences(central=True),
    }
    if name not in sources:
        raise ValueError(f"--gradients must be one of {', '.join(sources)}, got {name!r}")
    return sources[name]
