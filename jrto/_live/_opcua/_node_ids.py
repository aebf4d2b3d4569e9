"""Node ids, as text and as a server knows them.

A server may number its namespaces differently after a restart, and `ns=2;i=7` would then be another
node. So each number is tied to the namespace that it stood for at the first connection.
"""

import re
from collections.abc import Sequence

from asyncua import ua

# asyncua skips the parts that it does not know, so it would take "sn=2;i=7" for "i=7".
_NODE_ID = re.compile(r"(ns=\d+;|nsu=[^;]+;)?(i=\d+|[gb]=[^;]+|s=.+)", re.DOTALL)
_SPACED_NAMESPACE = re.compile(r"^(nsu?=[^;]+?)\s*;\s*")
_MOST_NAMESPACES = 2**16
_LARGEST_NUMBER = 2**32 - 1


def standardised(text: str) -> str:
    """One spelling for each node. Raises `ValueError` if the text is no node id."""
    text = _SPACED_NAMESPACE.sub(r"\1;", text)
    if not _NODE_ID.fullmatch(text):
        raise ValueError(text)
    try:
        node = ua.NodeId.from_string(text)
    except ua.UaError:
        raise ValueError(text) from None
    is_out_of_range = (
        isinstance(node.Identifier, int) and not 0 <= node.Identifier <= _LARGEST_NUMBER
    )
    if is_out_of_range or node.NamespaceIndex >= _MOST_NAMESPACES:
        raise ValueError(text)
    if text.startswith("nsu="):
        return text
    return node.to_string()


def resolved(text: str, first: Sequence[str], present: Sequence[str]) -> ua.NodeId | None:
    """The node, given the server's namespaces at first and now. None if its namespace is gone."""
    node = ua.NodeId.from_string(text)
    index = node.NamespaceIndex
    uri = getattr(node, "NamespaceUri", None)
    # Namespaces 0 and 1 are the standard's and the server's own, and some servers list no others.
    if uri is None and 1 < index < len(first) and present[index : index + 1] != [first[index]]:
        uri = first[index]
    if uri is None:
        return node
    if uri not in present:
        return None
    return ua.NodeId(node.Identifier, ua.Int16(present.index(uri)), node.NodeIdType)
