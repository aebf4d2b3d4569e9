"""PyTrees of cases, in which the leading axis of every array runs over the cases."""

from collections.abc import Iterator
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jrto.kernels._compiling import has_tracers

CaseArray: TypeAlias = np.ndarray | Array
Positions: TypeAlias = int | slice | np.ndarray  # Of one case, or of several.

_NUMBER_TYPES = (bool, int, float, np.number)
_NUMERIC_KINDS = "biufc"  # NumPy's codes for Booleans, integers, floats and complex numbers.


def as_cases(cases: PyTree, name: str) -> PyTree:
    """The tree with its arrays on the host, where slicing is cheap. `name` is for messages.

    Lists of numbers become arrays. Traced arrays, random keys and functions stay as they are.
    """
    is_dataframe = hasattr(cases, "iloc") and cases.ndim == 2  # Without importing pandas.
    if is_dataframe:
        cases = dict(cases.items())

    def is_leaf(node: object) -> bool:
        return _is_list_of_numbers(node) and node != ()

    return jax.tree.map(lambda leaf: _converted(leaf, name), cases, is_leaf=is_leaf)


def _converted(leaf: object, name: str) -> object:
    if _is_random_key(leaf) or callable(leaf):
        return leaf
    if has_tracers(leaf):
        return jnp.asarray(leaf)
    if np.ma.is_masked(leaf):
        raise ValueError(f"{name} has masked entries; drop them, or fill them with NaN")
    array = np.asarray(leaf)
    if array.dtype.kind not in _NUMERIC_KINDS:
        raise TypeError(
            f"{name} must hold numbers, got {leaf!r}; loop in Python over anything else"
        )
    return array


def _is_list_of_numbers(node: PyTree) -> bool:
    """Whether a node spells out one array. Tuples and ranges can too, but only lists may nest."""
    if type(node) is list:
        return all(_is_number(item) or _is_list_of_numbers(item) for item in node)
    if type(node) in (tuple, range):
        return all(_is_number(item) for item in node)
    return False


def _is_number(node: PyTree) -> bool:
    if eqx.is_array(node):
        return node.ndim == 0
    return isinstance(node, _NUMBER_TYPES)


def _is_random_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def count_cases(cases: PyTree, name: str) -> int:
    """The length of the leading axis, which all arrays must share. `name` is for messages."""
    arrays = jax.tree_util.tree_leaves_with_path(eqx.filter(cases, eqx.is_array))
    shapes = {jax.tree_util.keystr(path): array.shape for path, array in arrays}
    leading_axes = {shape[:1] for shape in shapes.values()}
    if len(leading_axes) != 1 or () in leading_axes:
        found = shapes.get("", shapes)  # A bare array has an empty path.
        raise ValueError(
            f"{name} needs arrays with one leading axis of the same length, got shapes {found}"
        )
    (count,) = leading_axes.pop()
    if count == 0:
        raise ValueError(f"{name} is empty")
    return count


def take(cases: PyTree, positions: Positions) -> PyTree:
    """One case, or several stacked."""

    def take_from(leaf: PyTree) -> PyTree:
        return leaf[positions] if eqx.is_array(leaf) else leaf

    return jax.tree.map(take_from, cases)


def arrays_of(cases: PyTree) -> list[CaseArray]:
    return [leaf for leaf in jax.tree.leaves(cases) if eqx.is_array(leaf)]


def on_host(array: CaseArray) -> np.ndarray:
    """As plain numbers, which a random key is not."""
    if _is_random_key(array):
        array = jax.random.key_data(array)
    return np.asarray(array)


def chunk_spans(count: int, chunk: int) -> Iterator[range]:
    """The positions of the cases in each chunk. The last chunk may be short."""
    for start in range(0, count, chunk):
        yield range(start, min(start + chunk, count))
