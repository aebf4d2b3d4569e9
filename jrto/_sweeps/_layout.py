"""A PyTree's structure as JSON, so that stored results open without the code that made them.

Each array of the tree is a *column* of the stored table. The *layout* is a tree of dicts that says
where each column belongs. A node's `kind` tells what else it holds:

    array          `column`, the column's name
    none           nothing; it stands for None and for any leaf that is no array
    list, tuple    `parts`, the layouts of the children
    dict           `keys` and `parts`; it also stands for any other class
    result         the same, and the `names` of a `Result`
"""

import dataclasses
from collections.abc import Mapping
from typing import Literal, NotRequired, TypedDict

import jax
import numpy as np
from jaxtyping import PyTree

from jrto._loop._result import Result
from jrto._problem._names import Names


class Column(TypedDict):
    """The type and the shape of one case's array."""

    dtype: str
    shape: list[int]


class Layout(TypedDict):
    kind: Literal["array", "none", "list", "tuple", "dict", "result"]
    column: NotRequired[str]
    keys: NotRequired[list[str]]
    parts: NotRequired[list["Layout"]]
    names: NotRequired[dict[str, PyTree]]


def describe(tree: PyTree, name: str, columns: dict[str, Column]) -> Layout:
    """The tree's layout. Each array is added to `columns`, in the order of the leaves."""
    if hasattr(tree, "shape") and hasattr(tree, "dtype"):
        while name in columns:
            name += "_"
        columns[name] = Column(dtype=np.dtype(tree.dtype).name, shape=list(tree.shape))
        return Layout(kind="array", column=name)

    children, _ = jax.tree_util.tree_flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    is_leaf = any(not path for path, _ in children)  # A leaf is its own child, at an empty path.
    if tree is None or is_leaf:
        return Layout(kind="none")

    keys, parts = [], []
    for path, child in children:
        key = jax.tree_util.keystr(path, simple=True)
        keys.append(key)
        parts.append(describe(child, f"{name}.{key}", columns))

    # The order of the entries counts, since a layout's text is part of a sweep's identity.
    if type(tree) is list:
        return Layout(kind="list", parts=parts)
    if type(tree) is tuple:
        return Layout(kind="tuple", parts=parts)
    if isinstance(tree, Result):
        return Layout(kind="result", keys=keys, parts=parts, names=dataclasses.asdict(tree.names))
    return Layout(kind="dict", keys=keys, parts=parts)


def rebuild(layout: Layout, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """The tree, from its columns. Classes other than `Result` become dicts of their fields."""
    kind = layout["kind"]
    if kind == "array":
        return arrays[layout["column"]]
    if kind == "none":
        return None

    parts = [rebuild(part, arrays) for part in layout["parts"]]
    if kind == "list":
        return parts
    if kind == "tuple":
        return tuple(parts)

    fields = dict(zip(layout["keys"], parts, strict=True))
    if kind == "dict":
        return fields
    names = {key: _with_tuples(value) for key, value in layout["names"].items()}
    return Result(**fields, names=Names(**names))


def _with_tuples(value: PyTree) -> PyTree:
    """The value with the tuples that JSON turned into lists."""
    if isinstance(value, list):
        return tuple(map(_with_tuples, value))
    return value
