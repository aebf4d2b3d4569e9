"""Gathers the chunks of a sweep into its result, under a progress bar.

The chunks are closed on the way out, so that an error or Ctrl-C cancels those that still run.
"""

import contextlib

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from jrto._progress import progress_bar

from ._jobs import Chunks
from ._reductions import Reduction

_TITLE = "Sweeping"


def stacked(chunks: Chunks, program: ClosedJaxpr, count: int, progress: bool | None) -> list[Array]:
    """Each output of the program, for all `count` cases in their order."""
    stacks = [np.empty((count, *aval.shape), aval.dtype) for aval in program.out_avals]
    with progress_bar(_TITLE, count, progress) as advance, contextlib.closing(chunks):
        for span, outputs in chunks:
            for index, output in enumerate(outputs):
                stacks[index][span.start : span.stop] = output
            advance(len(span))
    # Each stack is let go once the device has it, so that only one at a time is held twice.
    return [jax.device_put(stacks.pop(0)) for _ in program.out_avals]


def reduced(
    chunks: Chunks, reductions: list[Reduction], count: int, progress: bool | None
) -> list[object]:
    """The result of each reduction, from chunks that hold its sums."""
    totals = [np.zeros((), int) for _ in reductions]
    with progress_bar(_TITLE, count, progress) as advance, contextlib.closing(chunks):
        for span, sums in chunks:
            for index, addition in enumerate(sums):
                totals[index] = totals[index] + addition
            advance(len(span))
    pairs = zip(reductions, totals, strict=True)
    return [reduction._finish(total) for reduction, total in pairs]
