"""A PyTree's structure as JSON, so that stored results open without the code that made them."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jrto._loop._result import Result
from jrto._problem._names import Names


def describe(tree: Any, name: str, columns: dict[str, Any]) -> Any:
    """The structure. Each array adds its column's type and shape to `columns`, in the order of the leaves."""
    if hasattr(tree, "shape") and hasattr(tree, "dtype"):
        while name in columns:
            name += "_"
        columns[name] = {"dtype": np.dtype(tree.dtype).name, "shape": list(tree.shape)}
        return {"kind": "array", "column": name}
    children = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)[0]
    if tree is None or (children and not children[0][0]):
        return {"kind": "none"}
    keys = [jax.tree_util.keystr(path, simple=True) for path, _ in children]
    parts = [
        describe(child, f"{name}.{key}", columns)
        for key, (_, child) in zip(keys, children, strict=True)
    ]
    if type(tree) in (list, tuple):
        return {"kind": type(tree).__name__, "parts": parts}
    names = (
        {"kind": "result", "names": dataclasses.asdict(tree.names)}
        if isinstance(tree, Result)
        else {}
    )
    return {"kind": "dict", "keys": keys, "parts": parts} | names


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def rebuild(layout: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Classes other than `Result` come back as dicts of their fields."""
    if layout["kind"] in ("array", "none"):
        return arrays[layout["column"]] if "column" in layout else None
    parts: Iterator[Any] = (rebuild(part, arrays) for part in layout["parts"])
    if "keys" not in layout:
        return list(parts) if layout["kind"] == "list" else tuple(parts)
    fields = dict(zip(layout["keys"], parts, strict=True))
    if layout["kind"] == "dict":
        return fields
    return Result(
        **fields, names=Names(**{key: _tuples(value) for key, value in layout["names"].items()})
    )
