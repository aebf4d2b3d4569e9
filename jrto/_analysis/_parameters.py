"""A PyTree of parameters as one flat vector with bounds, which is what an optimiser works on."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from jrto.kernels._types import Vector


class Bounds(NamedTuple):
    lower: Vector
    upper: Vector


class FlatParameters:
    """The tuned numbers of a PyTree.

    Attributes:
        start: Their values, as a vector.
        bounds: On that vector.
        tuned_tree: Turns such a vector into the PyTree, with None for all that is not tuned.
    """

    def __init__(self, params: PyTree, lower: PyTree, upper: PyTree) -> None:
        tuned, self._untuned = eqx.partition(_with_arrays(params), eqx.is_inexact_array)
        self.start, self.tuned_tree = ravel_pytree(tuned)
        if not self.start.size:
            raise ValueError(f"params holds no number to tune, got {params!r}")
        self.bounds = Bounds(
            lower=_flat_bound(-np.inf if lower is None else lower, "lower", tuned),
            upper=_flat_bound(np.inf if upper is None else upper, "upper", tuned),
        )
        _check_within(self.start, self.bounds)

    def whole_tree(self, x: Vector) -> PyTree:
        """The parameters as the loss takes them."""
        return eqx.combine(self.tuned_tree(x), self._untuned)


def flatten(tree: PyTree) -> Vector:
    vector, _ = ravel_pytree(tree)
    return vector


def _check_within(start: Vector, bounds: Bounds) -> None:
    values = np.asarray(start)
    lower, upper = bounds
    if not np.all((lower <= values) & (values <= upper)):
        raise ValueError(
            f"params must be finite and within the bounds, got {start} for [{lower}, {upper}]"
        )


def _flat_bound(bound: PyTree, name: str, tuned: PyTree) -> Vector:
    """One bound for each tuned number. A leaf of `bound` may stand for a whole subtree."""

    def spread_over(limit: Array, subtree: PyTree) -> PyTree:
        def like(leaf: Array) -> Array:
            return jnp.broadcast_to(limit, leaf.shape).astype(leaf.dtype)

        return jax.tree.map(like, subtree)

    limits = eqx.filter(_with_arrays(bound), eqx.is_array)
    try:
        spread = jax.tree.map(spread_over, limits, tuned)
    except ValueError as error:
        raise ValueError(
            f"{name} must be one number, or have the structure and shapes of params: {error}"
        ) from None
    return jax.device_get(flatten(spread))


def _with_arrays(params: PyTree) -> PyTree:
    """Python's numbers, and lists of them, become floating arrays. A module's integers do not."""

    def float_as_array(leaf: object) -> object:
        return jnp.asarray(leaf) if isinstance(leaf, float) else leaf

    def converted(node: object) -> object:
        if isinstance(node, eqx.Module):
            return jax.tree.map(float_as_array, node)
        return jnp.asarray(node, float) if _is_numbers(node) else node

    def is_leaf(node: object) -> bool:
        return isinstance(node, eqx.Module) or _is_numbers(node)

    return jax.tree.map(converted, params, is_leaf=is_leaf)


def _is_numbers(node: object) -> bool:
    """Whether it is one of Python's numbers, or nested lists of them, none of which is empty."""
    if type(node) is list:
        return bool(node) and all(map(_is_numbers, node))
    return type(node) in (int, float)
