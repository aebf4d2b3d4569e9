"""Finds which values may differ between the cases that run side by side.

Those become vectors, with one lane for each case. The rest, such as counters and the addresses that
follow from them, stay scalars. A loop or a branch whose condition differs runs under a mask of the
lanes that want it.
"""

from ._program import Node, Scope


def mark_varying(body: Scope, lanes: int) -> None:
    """Sets every `Node.varies`: scratch memory varies, and so does all that depends on it."""
    has_lanes = lanes > 1
    uniform: list[Node] = []
    for node in body.walk():
        node.varies = has_lanes and node.op == "memory" and node.detail.values is None
        if has_lanes and not node.varies:
            uniform.append(node)
    # A carried value depends on what comes later in its loop, so one pass is not enough.
    while uniform:
        still_uniform = []
        for node in uniform:
            node.varies = any(arg.varies for arg in node.args)
            if not node.varies:
                still_uniform.append(node)
        if len(still_uniform) == len(uniform):
            break
        uniform = still_uniform
