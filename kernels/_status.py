"""How a solve or a run ended."""

import enum
from typing import Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ._types import StatusCode


class Status(enum.IntEnum):
    """The outcome of one solve or run.

    Results hold it as an integer array, so `==` works on a batch.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    NONFINITE = 3
    SOLVER_FAILED = 4
    RUNNING = 5
    INCONSISTENT = 6
    STALLED = 7
    UNRESOLVED = 8

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The optimality conditions hold, to the tolerance or to within the noise.",
    Status.MAX_STEPS: (
        "The steps ran out before convergence. Allow more steps or a looser tolerance; "
        "if the iterates cycle, try another method, structure or gain. "
        "If a plant's readings are noisy or rounded, say so with `noise`."
    ),
    Status.INFEASIBLE: (
        "No point within reach seems to meet every limit, "
        "so the search went toward least violation. "
        "Check the limits and bounds for a contradiction, or start elsewhere. "
        "If a plant's readings are noisy or rounded, say so with `noise`."
    ),
    Status.NONFINITE: (
        "A function or its derivative gave NaN or infinity, so the last good point was kept. "
        "So does a steady state that is not found from its guess, "
        "and an external function that raises. "
        "Narrow the bounds to where every function is defined, improve the guess, "
        "or start elsewhere."
    ),
    Status.SOLVER_FAILED: (
        "An inner solver found no solution, so the last good point was kept. "
        "Check that the problem is smooth and bounded below, give finite bounds, "
        "or start elsewhere."
    ),
    Status.INCONSISTENT: (
        "A corrected submodel cannot match the plant: "
        "its outputs move in a way that its inputs do not explain, or its postprocess alters them. "
        "Give it the missing input, merge it with a neighbour, or use structure A or I."
    ),
    Status.STALLED: (
        "The method has come to rest, but it does not match all the plant's gradients, "
        "so this need not be the plant's optimum. Use a method that does, such as QNMA."
    ),
    Status.UNRESOLVED: (
        "An output did not respond to any probe, though the model says that it should. "
        "Its readings may be rounded: give `noise`, about 0.3 of their last digit, "
        "or a longer finite-difference `step`."
    ),
    Status.RUNNING: "The iteration has not ended. Apply the next input and take another step.",
}


def first_status(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> StatusCode:
    """The status of the first `(condition, status)` pair whose condition holds."""
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, status in reversed(cases):
        code = jnp.asarray(status, jnp.int32)
        result = jnp.where(condition, code, result)
    return result


class _HasStatus(Protocol):
    @property
    def status(self) -> ArrayLike: ...


def describe_batch(record: _HasStatus, noun: str) -> str | None:
    """How a traced or batched record prints; None for a single one, which describes itself."""
    status = record.status
    is_traced = isinstance(status, jax.core.Tracer)
    if is_traced or not isinstance(status, jax.Array | np.ndarray | np.generic):
        return eqx.tree_pformat(vars(record))
    if not np.issubdtype(status.dtype, np.integer):  # As in a derivative or a mean.
        return eqx.tree_pformat(vars(record), short_arrays=False)
    if status.ndim == 0:
        return None
    codes, counts = np.unique(status, return_counts=True)
    names = [Status(code).name for code in codes]
    tally = [f"{count} {name}" for count, name in zip(counts, names, strict=True)]
    return f"{status.size} {noun}: {', '.join(tally)}"
