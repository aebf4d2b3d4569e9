"""Which node of the server holds which signal, as the user gives it."""

import difflib
import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from jrto._problem._names import Names

WRITE_SUFFIX = ".write"
_OPTIONAL_KEYS = "permit", "heartbeat"
_LARGEST_FILE = 1_000_000  # Bytes. Thousands of nodes take less.
_QUOTES = "\"'"
_EXAMPLE = "NAME=NODE_ID, as in feed=ns=2;s=FC101.SP"


class NodeMap(NamedTuple):
    """Node ids, in their standard spelling."""

    signals: dict[str, str]  # Where to read the inputs, the disturbances and the outputs.
    set_points: dict[str, str]  # Where to write the inputs.
    permit: str | None
    heartbeat: str | None

    def by_role(self) -> dict[str, str]:
        """Each node once, under the key that the user gave it."""
        written_elsewhere = {
            name + WRITE_SUFFIX: node
            for name, node in self.set_points.items()
            if node != self.signals[name]
        }
        optional = {"the permit": self.permit, "the heartbeat": self.heartbeat}
        given = {role: node for role, node in optional.items() if node is not None}
        return self.signals | written_elsewhere | given


def node_map(
    names: Names,
    nodes: Mapping[str, str],
    optional: Mapping[str, str | None],
    standardised: Callable[[str], str],
) -> NodeMap:
    """Checks that each signal has a node, and that no node has two roles.

    Args:
        names: The problem's.
        nodes: By the names of the signals, `NAME.write`, `permit` and `heartbeat`.
        optional: The permit and the heartbeat, where they were given by themselves.
        standardised: Spells a node id in one way, or raises `ValueError`.
    """
    signal_names = names.inputs + names.disturbances + names.outputs
    _check_keys(nodes, signal_names, [name + WRITE_SUFFIX for name in names.inputs])
    ids = {key: _checked_id(key, node, standardised) for key, node in nodes.items()}
    extras = {key: ids.get(key) if key not in signal_names else None for key in _OPTIONAL_KEYS}
    for key, node in optional.items():
        if node is not None and extras[key] is not None:
            raise ValueError(f"the {key} is given twice")
        if node is not None:
            extras[key] = _checked_id(key, node, standardised)
    found = NodeMap(
        signals={name: ids[name] for name in signal_names},
        set_points={name: ids.get(name + WRITE_SUFFIX, ids[name]) for name in names.inputs},
        **extras,
    )
    roles: dict[str, str] = {}
    for role, node in found.by_role().items():
        if roles.setdefault(node, role) != role:
            raise ValueError(f"{roles[node]} and {role} have the same node, {node}")
    return found


def _check_keys(nodes: Mapping[str, str], required: tuple[str, ...], others: list[str]) -> None:
    known = [*required, *others, *_OPTIONAL_KEYS]
    for key in nodes:
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {close[0]!r}? " if close else ""
            raise ValueError(
                f"a node is given for {key!r}, which is unknown; {hint}The signals are "
                f"{', '.join(required)}, and an input may also have NAME{WRITE_SUFFIX}"
            )
    if missing := [name for name in required if name not in nodes]:
        raise ValueError(f"no node is given for {', '.join(missing)}; give each as {_EXAMPLE}")


def _checked_id(key: str, node: object, standardised: Callable[[str], str]) -> str:
    try:
        return standardised(str(node))
    except ValueError:
        raise ValueError(
            f"the node of {key}, {node!r}, is no node id such as ns=2;s=FC101.SP or ns=3;i=1001. "
            "In a shell, put it in quotes, or the semicolon ends the command"
        ) from None


def parsed_pairs(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    """Each pair is where a text stands, and that text, which is `NAME=NODE_ID`."""
    nodes: dict[str, str] = {}
    for place, text in pairs:
        key, equals, node = map(_unquoted, text.partition("="))
        if not (key and equals and node):
            raise ValueError(f"{place} needs {_EXAMPLE}, got {text[:80]!r}")
        if key in nodes:
            raise ValueError(f"{place} gives {key!r} a second node")
        nodes[key] = node
    return nodes


def pairs_in_file(path: Path) -> list[tuple[str, str]]:
    """The lines of a text file, less those that are blank or begin with `#`."""
    from jrto._logs._files._source import Source
    from jrto._logs._files._text import encodings

    name = repr(str(path))
    if not path.is_file():
        raise ValueError(f"there is no file of nodes {name}")
    content = Source(path).read(_LARGEST_FILE + 1)
    if len(content) > _LARGEST_FILE:
        raise ValueError(f"{name} is too large to be a file of nodes")
    # A wrong guess at a code page gives names that the problem or the server does not know.
    encoding = encodings(Source(content), None)[0]
    lines = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")
    texts = (line.lstrip("\ufeff").strip() for line in lines)
    return [
        (f"line {number} of {name}", text)
        for number, text in enumerate(texts, 1)
        if text and not text.startswith("#")
    ]


def _unquoted(text: str) -> str:
    """Siemens's ids have quotes inside, as in ns=3;s="DB1"."Flow", and these stay."""
    text = text.strip()
    is_quoted = len(text) > 1 and text[0] in _QUOTES and text[-1] == text[0]
    return text[1:-1] if is_quoted else text
