"""Finds which values may differ between the cases that run side by side.

Those become vectors, with one lane for each case. The rest, such as counters and the addresses that follow from
them, stay scalars. A loop or a branch whose condition differs runs under a mask of the lanes that want it.
"""

from ._program import Node, Scope


def mark_varying(body: Scope, lanes: int) -> None:
    steady: list[Node] = []
    for node in body.walk():
        node.varies = lanes > 1 and node.op == "memory" and node.detail.values is None
        if lanes > 1 and not node.varies:
            steady.append(node)
    # A carried value depends on what comes later in its loop, so one pass is not enough.
    while steady:
        remaining = []
        for node in steady:
            node.varies = any(arg.varies for arg in node.args)
            if not node.varies:
                remaining.append(node)
        steady = remaining if len(remaining) < len(steady) else []
