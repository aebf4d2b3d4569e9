"""Gives each buffer its place.

A call works in one block of scratch memory that the caller provides, and keeps no array on the
stack. Buffers that are never needed at the same time share a place, which keeps the block within
the processor's caches. Each element takes one slot for each lane. Constant tables lie in a second
block, once for all lanes and threads.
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


# For a copy that is made in place, the buffer whose memory it takes over.
_Originals = dict[Buffer, Buffer]


def _aligned(size: int) -> int:
    return -(-size // ALIGNMENT) * ALIGNMENT


def touched_by(node: Node) -> list[Buffer]:
    if node.op == "load":
        return [node.args[0].detail]
    if node.op == "store":
        return [node.detail[0]]
    if node.op == "copy":
        return [node.detail[0], node.args[0].detail]
    return []


def _touched_within(node: Node) -> set[Buffer]:
    nodes = node.detail.body.walk() if node.op in ("loop", "when") else [node]
    return {buffer for inner in nodes for buffer in touched_by(inner)}


def _uses_in(scope: Scope) -> dict[Buffer, list[int]]:
    """For each buffer, the positions of the scope's nodes that touch it."""
    uses = collections.defaultdict(list)
    for position, node in enumerate(scope.nodes):
        for buffer in _touched_within(node):
            uses[buffer].append(position)
    return uses


def _find_copies_in_place(scope: Scope, lanes: int, originals: _Originals) -> None:
    """Lets a copy take its original's memory, if that is not read again before it is overwritten.

    JAX changes one element by making a new array. Without this, filling an array in a loop would
    take quadratic time.
    """
    has_copies = any(node.op == "copy" for node in scope.nodes)
    uses = _uses_in(scope) if has_copies else {}

    def is_free(original: Buffer, first: int, last: int) -> bool:
        """Whether the original's memory may be changed from one position to the other."""
        later_uses = (position for position in uses[original] if position > first)
        next_use = min(later_uses, default=None)
        if next_use is None:
            return original.scope is scope
        use = scope.nodes[next_use]
        if use.op != "copy":
            return False
        target, is_masked = use.detail
        source = use.args[0].detail
        is_overwritten = target is original and originals.get(source) is not original
        keeps_idle_lanes = is_masked and lanes > 1
        return is_overwritten and last <= next_use and not keeps_idle_lanes

    for position, node in enumerate(scope.nodes):
        if node.op in ("loop", "when"):
            _find_copies_in_place(node.detail.body, lanes, originals)
        elif node.op == "copy":
            copy, _ = node.detail
            source = node.args[0].detail
            # A buffer of an outer scope stands for itself here, wherever that scope has put it.
            original = originals.get(source, source) if source.scope is scope else source
            is_new = copy.scope is scope and uses[copy][0] == position
            is_temporary = original.scope is not None
            if is_new and is_temporary and is_free(original, position, uses[copy][-1]):
                originals[copy] = original
                uses[original] += uses[copy]


def _original_of(buffer: Buffer, originals: _Originals) -> Buffer:
    while buffer in originals:
        buffer = originals[buffer]
    return buffer


def _lifetimes(body: Scope, originals: _Originals) -> list[tuple[Buffer, list[int]]]:
    """The first and the last moment at which each buffer is needed, in order.

    A loop needs its buffers throughout.
    """
    lifetimes: dict[Buffer, list[int]] = {}
    clock = itertools.count()

    def visit(scope: Scope) -> list[Buffer]:
        """Returns the buffers of outer scopes that this one touches."""
        outer: dict[Buffer, None] = {}
        for node in scope.nodes:
            began = next(clock)
            has_body = node.op in ("loop", "when")
            for touched in visit(node.detail.body) if has_body else touched_by(node):
                buffer = _original_of(touched, originals)
                if buffer.scope is scope or scope is body:
                    lifetime = lifetimes.setdefault(buffer, [began, 0])
                    lifetime[1] = next(clock)
                else:
                    outer[buffer] = None
        return list(outer)

    visit(body)
    return sorted(lifetimes.items(), key=lambda item: item[1])


def _bytes_of(buffer: Buffer, lanes: int) -> int:
    return _aligned(buffer.size * lanes * buffer.type.dtype.itemsize)


def _place_temporaries(lifetimes: list[tuple[Buffer, list[int]]], lanes: int, end: int) -> int:
    """Places one function's buffers from the offset `end` on, and returns the new end.

    A buffer takes the place of an earlier one of its size, once that is no longer needed.
    """
    free: dict[int, list[int]] = collections.defaultdict(list)  # Offsets, by size.
    in_use: list[tuple[int, int, int]] = []  # A heap of the last moment, the size and the offset.
    for buffer, (first, last) in lifetimes:
        if buffer.scope is None:
            continue
        while in_use and in_use[0][0] < first:
            _, size, offset = heapq.heappop(in_use)
            free[size].append(offset)
        size = _bytes_of(buffer, lanes)
        if free[size]:
            buffer.offset = free[size].pop()
        else:
            buffer.offset = end
            end += size
        heapq.heappush(in_use, (last, size, buffer.offset))
    return end


def _place_tables(tables: dict[Buffer, bytes]) -> bytes:
    """Places the tables one after another, and returns the block that holds them."""
    block = bytearray()
    for buffer, contents in tables.items():
        buffer.offset = len(block)
        block += contents.ljust(_aligned(len(contents)), b"\0")
    return bytes(block)


def lay_out(program: Program, lanes: int) -> Layout:
    """Sets every `Buffer.offset`."""
    end = ALIGNMENT  # The first cache line is left for the flag that stops a call.
    tables = {}
    for function in (*program.functions, program.main):
        for buffer in (*function.parameters, *function.results):
            buffer.offset = end
            end += _bytes_of(buffer, lanes)
        originals: _Originals = {}
        _find_copies_in_place(function.body, lanes, originals)
        lifetimes = _lifetimes(function.body, originals)
        end = _place_temporaries(lifetimes, lanes, end)
        for copy in originals:
            copy.offset = _original_of(copy, originals).offset
        for buffer, _ in lifetimes:
            if buffer.values is not None:
                tables[buffer] = buffer.values.tobytes()
    return Layout(scratch_bytes=end, tables=_place_tables(tables))
