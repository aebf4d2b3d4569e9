"""A function of PyTrees as a program on flat arrays."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr
from jax.tree_util import PyTreeDef
from jaxtyping import ArrayLike, PyTree

from jrto.kernels._native._kernel import Kernel

from ._backends import unreported
from ._executable import Executable, without_collecting
from ._fingerprint import Fingerprint, comparable, fingerprint
from ._recent import Recent
from ._snapshot import snapshot
from ._supervising import Callback, callbacks_in

# A native kernel takes a few memory maps. A program of XLA's takes thousands, and Linux allows
# 65,530 in all.
PROGRAMS_KEPT, XLA_PROGRAMS_KEPT = 64, 12
# What JAX reads while it traces.
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
    "jax_random_seed_offset",
    "jax_default_matmul_precision",
    "jax_numpy_rank_promotion",
    "jax_numpy_dtype_promotion",
)

IsArray = Callable[[object], bool]
FlatFunction = Callable[..., list[jax.Array]]  # From flat arrays to flat arrays.

_executables: Recent[Executable] = Recent(PROGRAMS_KEPT)
_xla_programs: Recent[FlatFunction] = Recent(XLA_PROGRAMS_KEPT)


class Skeleton(NamedTuple):
    """A PyTree without its arrays, whose places among the leaves hold None."""

    layout: PyTreeDef
    leaves: tuple[object, ...]

    def filled(self, arrays: Sequence[object]) -> PyTree:
        remaining = iter(arrays)
        leaves = [next(remaining) if leaf is None else leaf for leaf in self.leaves]
        return jax.tree.unflatten(self.layout, leaves)


def split_arrays(tree: PyTree, is_array: IsArray) -> tuple[Skeleton, list[Any]]:
    leaves, layout = jax.tree.flatten(tree)
    fixed = tuple(None if is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, kept in zip(leaves, fixed, strict=True) if kept is None]
    return Skeleton(layout=layout, leaves=fixed), arrays


class Call(NamedTuple):
    """The skeleton of `(function, arguments, keywords)`, and the shapes and types of its arrays."""

    skeleton: Skeleton
    forms: tuple[ShapedArray, ...]


class Signature(NamedTuple):
    """All that the trace of a call depends on."""

    seen: Fingerprint  # The snapshot of the function, and of the arguments that are not traced.
    forms: tuple[ShapedArray, ...]
    settings: tuple[object, ...]
    # Two functions that look alike may still call back to different objects.
    functions: tuple[Hashable, ...]


def signature(call: Call) -> Signature | None:
    """None if only tracing can tell."""
    if (seen := snapshot(call.skeleton)) is None:
        return None
    functions = tuple(comparable(leaf) for leaf in call.skeleton.leaves if callable(leaf))
    settings = tuple(getattr(jax.config, name) for name in _SETTINGS)
    return Signature(seen=seen, forms=call.forms, settings=settings, functions=functions)


def name_of(function: object) -> str:
    return getattr(function, "__name__", type(function).__name__).strip("_")


class Traced:
    """A call that is traced when that is first needed. `outputs` is known from then on."""

    def __init__(
        self, name: str, call: Call, is_output: IsArray, *, for_many_cases: bool = False
    ) -> None:
        self.name = name
        self._call = call
        self._is_output = is_output
        self._for_many_cases = for_many_cases
        self.outputs: Skeleton
        self.saved: Kernel | None = None  # The kernel that is on disk.

    def _flat(self) -> FlatFunction:
        def flat(*arrays: jax.Array) -> list[jax.Array]:
            function, arguments, keywords = self._call.skeleton.filled(arrays)
            with without_collecting(), unreported():
                outputs = function(*arguments, **keywords)
                self.outputs, results = split_arrays(outputs, self._is_output)
            return results

        flat.__name__ = flat.__qualname__ = self.name
        return flat

    @functools.cached_property
    def staged(self) -> FlatFunction:
        """The call as a part of another traced function.

        JAX then traces and derives it once for all its uses.
        """
        return jax.jit(self._flat())

    @functools.cached_property
    def jaxpr(self) -> ClosedJaxpr:
        return jax.make_jaxpr(self._flat())(*self._call.forms)

    @functools.cached_property
    def result_forms(self) -> list[ShapedArray]:
        return self.jaxpr.out_avals

    @functools.cached_property
    def fingerprint(self) -> Fingerprint:
        return fingerprint(self.jaxpr, with_rules=False)

    @functools.cached_property
    def callbacks(self) -> list[Callback]:
        """If there are any, the program must run `supervised`."""
        return callbacks_in(self.fingerprint)

    @functools.cached_property
    def executable(self) -> Executable:
        """It is shared by all calls that trace to the same program."""
        key = self.fingerprint, self._for_many_cases
        return _executables.get(
            key, lambda: Executable(self.name, for_many_cases=self._for_many_cases)
        )

    def trace(self) -> ClosedJaxpr:
        return self.jaxpr

    def on_xla(
        self, variant: Hashable, compile: Callable[[ClosedJaxpr], FlatFunction]
    ) -> FlatFunction:
        """`compile(jaxpr)`, or what it gave before for this program and variant."""
        return _xla_programs.get((self.executable, variant), lambda: compile(self.jaxpr))


def to_device(results: Sequence[np.ndarray], forms: Sequence[ShapedArray]) -> list[jax.Array]:
    """Native results as XLA would have returned them."""

    def prepared(array: np.ndarray, form: ShapedArray) -> ArrayLike:
        if not isinstance(form.dtype, np.dtype):
            words = jax.device_put(array[..., None].view(np.uint32))
            return jax.random.wrap_key_data(words, impl="threefry2x32")
        return array.item() if form.weak_type and not array.ndim else array

    return jax.device_put(list(map(prepared, results, forms)))
