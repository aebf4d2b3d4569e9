"""PyTrees of cases, whose leading axis runs over the cases."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jrto.kernels._compiling import has_tracers

_NUMBERS = (bool, int, float, np.number)


def _is_number(item: Any) -> bool:
    return isinstance(item, _NUMBERS) or (eqx.is_array(item) and item.ndim == 0)


def _is_listed(node: Any) -> bool:
    """Whether a node spells out an array, as a list of numbers does, rather than holding arrays."""
    if type(node) not in (list, tuple, range):
        return False
    return all(_is_number(item) or (type(node) is list and _is_listed(item)) for item in node)


def as_cases(cases: Any, name: str) -> Any:
    """The tree with its arrays on the host, where slicing is cheap. Traced arrays and keys stay as they are."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if callable(leaf):
            return leaf
        if has_tracers(leaf):
            return jnp.asarray(leaf)
        if np.ma.is_masked(leaf):
            raise ValueError(f"{name} has masked entries; drop them, or fill them with NaN")
        array = np.asarray(leaf)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} must hold numbers, got {leaf!r}; loop in Python over anything else"
            )
        return array

    if hasattr(cases, "iloc") and cases.ndim == 2:  # A DataFrame, without importing pandas.
        cases = dict(cases.items())
    return jax.tree.map(convert, cases, is_leaf=lambda node: _is_listed(node) and node != ())


def count_cases(cases: Any, name: str) -> int:
    arrays = jax.tree_util.tree_leaves_with_path(eqx.filter(cases, eqx.is_array))
    shapes = {jax.tree_util.keystr(path): leaf.shape for path, leaf in arrays}
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) != 1 or () in lengths:
        found = shapes.get("", shapes)
        raise ValueError(
            f"{name} needs arrays with one leading axis of the same length, got shapes {found}"
        )
    if (count := lengths.pop()[0]) == 0:
        raise ValueError(f"{name} is empty")
    return count


def take(cases: Any, positions: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[positions] if eqx.is_array(leaf) else leaf, cases)


def arrays_of(cases: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(cases) if eqx.is_array(leaf)]


def on_host(array: Any) -> np.ndarray:
    """As plain numbers, which a random key is not."""
    is_key = isinstance(array, jax.Array) and jax.dtypes.issubdtype(
        array.dtype, jax.dtypes.prng_key
    )
    return np.asarray(jax.random.key_data(array) if is_key else array)
