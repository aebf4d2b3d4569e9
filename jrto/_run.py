"""The entry point of a run: checks its arguments."""

from typing import Any

from ._gradients import Exact
from ._loop import Campaign, run_loop
from ._method import Method, checked_tolerance
from ._modifier_methods import KMFCaA
from ._problem import Model, Problem, checked_start, traced, traced_plant
from ._result import Result
from .kernels._arguments import checked_count


def run(
    problem: Problem,
    plant: Model,
    method: Method | None = None,
    *,
    u0: Any = None,
    steps: int = 30,
    tol: Any = None,
    gradients: Exact | None = None,
) -> Result:
    """Steers `plant` to its optimum by correcting the problem's model from measurements.

    The run is one compiled loop, and composes with `jit`, `vmap` and `grad`. Failure is a status, not an exception.

    Args:
        problem: The model, cost and limits.
        plant: Maps `x` to the same outputs as the model.
        method: By default `KMFCaA("I")`.
        u0: The first input, by default the model's optimum.
        steps: The most moves.
        tol: The run has converged when no input wants to move by more than this share of its range.
            By default 1e-8, or 2e-4 in float32.
        gradients: How the plant's gradients are obtained, by default `Exact()`.
    """
    problem = traced(problem)
    method = KMFCaA("I") if method is None else method
    gradients = Exact() if gradients is None else gradients
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jrto.KMFCaA('I'), got {method!r}")
    if not isinstance(gradients, Exact):
        raise TypeError(f"gradients must be jrto.Exact(), got {gradients!r}")
    u0 = None if u0 is None else checked_start(problem, u0)
    tol = checked_tolerance(problem, tol)
    campaign = Campaign(problem, traced_plant(problem, plant), method, gradients, tol)
    return run_loop(campaign, u0, checked_count(steps, "steps", 0))
