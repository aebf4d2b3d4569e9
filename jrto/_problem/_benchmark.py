"""A problem together with its plant."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jrto.kernels._types import Numbers

from ._problem import Model, Problem


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """What the command line runs: a shipped problem, or your own as `file.py:object`.

    Attributes:
        problem: The model, cost and limits.
        plant: The simulated plant.
        u0: The start; None stands for the model's optimum.
        description: One line that says what the benchmark is.
        noise: The standard deviation of each output's measurement, where the benchmark states one.
        autopilot: The keyword arguments of an `Autopilot` for it, other than `noise`.
    """

    problem: Problem
    plant: Model
    u0: Numbers | None = None
    description: str = ""
    noise: Numbers | None = None
    autopilot: Mapping[str, Any] | None = None
