"""Gives each buffer its place.

A call works in one block of scratch memory that the caller provides, and keeps no array on the stack. Buffers that
are never needed at the same time share a place, which keeps the block within the processor's caches. Each element
takes one slot for each lane. Constant tables lie in a second block, once for all lanes and threads.
"""

import collections
import heapq
import itertools
from typing import NamedTuple

from ._program import Buffer, Node, Program, Scope

ALIGNMENT = 64  # Bytes: a cache line, and the widest vector.


class Layout(NamedTuple):
    scratch_bytes: int
    tables: bytes


def _aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def touched_by(node: Node) -> list[Buffer]:
    if node.op == "load":
        return [node.args[0].detail]
    if node.op == "store":
        return [node.detail[0]]
    return [node.detail[0], node.args[0].detail] if node.op == "copy" else []


def _touched_within(node: Node) -> set[Buffer]:
    nodes = node.detail.body.walk() if node.op in ("loop", "when") else [node]
    return {buffer for inner in nodes for buffer in touched_by(inner)}


def _find_homes(scope: Scope, lanes: int, homes: dict[Buffer, Buffer]) -> None:
    """Lets a copy live in its original, if that is not read again before it is overwritten.

    JAX changes one element by making a new array. Without this, filling an array in a loop would take quadratic time.
    """
    moments: dict[Buffer, list[int]] = collections.defaultdict(
        list
    )  # At which each is touched in this scope.
    if any(node.op == "copy" for node in scope.nodes):
        for moment, node in enumerate(scope.nodes):
            for buffer in _touched_within(node):
                moments[buffer].append(moment)

    def is_free(original: Buffer, first: int, last: int) -> bool:
        next_use = min((moment for moment in moments[original] if moment > first), default=None)
        if next_use is None:
            return original.scope is scope
        use = scope.nodes[next_use]
        if (
            use.op != "copy"
            or use.detail[0] is not original
            or homes.get(use.args[0].detail) is original
        ):
            return False
        keeps_idle_lanes = use.detail[1] and lanes > 1
        return last <= next_use and not keeps_idle_lanes

    for moment, node in enumerate(scope.nodes):
        if node.op in ("loop", "when"):
            _find_homes(node.detail.body, lanes, homes)
        elif node.op == "copy":
            copy, source = node.detail[0], node.args[0].detail
            # A buffer of an outer scope stands for itself here, wherever that scope has put it.
            original = homes.get(source, source) if source.scope is scope else source
            is_new = copy.scope is scope and moments[copy][0] == moment
            if (
                is_new
                and original.scope is not None
                and is_free(original, moment, moments[copy][-1])
            ):
                homes[copy] = original
                moments[original] += moments[copy]


def _lifetimes(body: Scope, homes: dict[Buffer, Buffer]) -> list[tuple[Buffer, list[int]]]:
    """The first and the last moment at which each buffer is needed, in order. A loop needs its buffers throughout."""
    lifetimes: dict[Buffer, list[int]] = {}
    clock = itertools.count()

    def visit(scope: Scope) -> list[Buffer]:
        """Returns the buffers of outer scopes that this one touches."""
        outer: dict[Buffer, None] = {}
        for node in scope.nodes:
            began = next(clock)
            touched = visit(node.detail.body) if node.op in ("loop", "when") else touched_by(node)
            for buffer in (_home_of(buffer, homes) for buffer in touched):
                if buffer.scope is scope or scope is body:
                    lifetimes.setdefault(buffer, [began, 0])[1] = next(clock)
                else:
                    outer[buffer] = None
        return list(outer)

    visit(body)
    return sorted(lifetimes.items(), key=lambda item: item[1])


def _home_of(buffer: Buffer, homes: dict[Buffer, Buffer]) -> Buffer:
    while buffer in homes:
        buffer = homes[buffer]
    return buffer


def lay_out(program: Program, lanes: int) -> Layout:
    """Sets every `Buffer.offset`. The first line of scratch memory is left for the flag that stops a call."""
    end, tables = ALIGNMENT, {}

    def size_of(buffer: Buffer) -> int:
        return _aligned(buffer.size * lanes * buffer.type.dtype.itemsize)

    for function in (*program.functions, program.main):
        for buffer in (*function.parameters, *function.results):
            buffer.offset, end = end, end + size_of(buffer)
        free: dict[int, list[int]] = collections.defaultdict(list)  # Offsets, by size.
        in_use: list[tuple[int, int, int]] = []  # The last moment, the size and the offset.
        homes: dict[Buffer, Buffer] = {}
        _find_homes(function.body, lanes, homes)
        for buffer, (first, last) in _lifetimes(function.body, homes):
            if buffer.values is not None:
                tables[buffer] = buffer.values.tobytes()
            if buffer.scope is None:
                continue
            while in_use and in_use[0][0] < first:
                _, size, offset = heapq.heappop(in_use)
                free[size].append(offset)
            size = size_of(buffer)
            if not free[size]:
                free[size].append(end)
                end += size
            buffer.offset = free[size].pop()
            heapq.heappush(in_use, (last, size, buffer.offset))
        for buffer in homes:
            buffer.offset = _home_of(buffer, homes).offset

    joined = bytearray()
    for buffer, contents in tables.items():
        buffer.offset = len(joined)
        joined += contents.ljust(_aligned(len(contents)), b"\0")
    return Layout(end, bytes(joined))
