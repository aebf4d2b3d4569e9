"""Finds the loops over large arrays, in which a single case spends most of its time.

Each such nest becomes a function of its own. Being small, it can go through LLVM's whole optimiser,
whose vectoriser spreads its elements over the lanes that one case leaves idle. The long rest of the
program is spared that cost.
"""

import functools
from typing import NamedTuple

import numpy as np

from ._memory import touched_by
from ._program import Buffer, Function, Node, Program, Scope

# In operations of one pass through the nest. Optimising a nest takes as long as running some
# millions of them unoptimised.
_LEAST_WORK = 30_000
_NEST_SPEED = 10  # How many times as fast as unoptimised code a nest runs.


class Nest(NamedTuple):
    """What a nest needs from outside."""

    buffers: list[Buffer]
    scalars: list[Node]


def _work(node: Node) -> float:
    """The operations that a node takes; NaN if it holds anything but plain counted loops."""
    if node.op == "loop":
        block = node.detail
        if block.count is not None and not block.is_interruptible:
            return block.count * sum(map(_work, block.body.nodes))
    if node.op in ("loop", "when", "copy", "call"):
        return float("nan")
    return len(node.detail.body.nodes) if node.op == "formula" else 1


def as_nest(loop: Node) -> Nest | None:
    """None unless the loop is worth a function. It must have no result but what it stores."""
    if not _work(loop) >= _LEAST_WORK:  # True for NaN as well.
        return None
    nodes = list(loop.detail.body.walk())
    inside = {loop, *nodes}
    buffers = (buffer for node in nodes for buffer in touched_by(node))
    scalars = (
        arg
        for node in nodes
        for arg in node.args
        if arg not in inside and arg.op not in ("constant", "memory")
    )
    return Nest(buffers=list(dict.fromkeys(buffers)), scalars=list(dict.fromkeys(scalars)))


def share_outside_nests(program: Program) -> float:
    """A guess at the share of an unoptimised program's time in which optimising would help."""

    @functools.cache
    def in_function(function: Function) -> np.ndarray:
        return in_scope(function.body)

    def in_scope(scope: Scope) -> np.ndarray:
        """The operations outside nests and inside them. A loop of unknown length counts once."""
        work = np.array([len(scope.nodes), 0.0])
        for node in scope.nodes:
            if node.op == "call":
                work += in_function(node.detail[0])
            elif node.op == "loop" and _work(node) >= _LEAST_WORK:
                work[1] += _work(node)
            elif node.op in ("loop", "when"):
                work += (node.detail.count or 1) * in_scope(node.detail.body)
        return work

    outside, inside = in_function(program.main)
    return (outside + 1) / (outside + 1 + inside / _NEST_SPEED)
