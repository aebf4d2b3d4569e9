"""`jit` on the quicker back end, for jrto's own programs and for users' functions."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import ArrayLike, PyTree

from jrto.kernels._native._kernel import Argument

from . import _disk
from ._backends import TRANSFORMED, Backend, report
from ._fingerprint import Same
from ._recent import Recent
from ._supervising import supervised
from ._traced import (
    PROGRAMS_KEPT,
    XLA_PROGRAMS_KEPT,
    Call,
    FlatFunction,
    IsArray,
    Signature,
    Traced,
    name_of,
    signature,
    split_arrays,
    to_device,
)
from ._xla import compiler_options

Function = TypeVar("Function", bound=Callable[..., Any])

_plain: Recent[Traced] = Recent(PROGRAMS_KEPT)  # The calls that run at once.
_staged: Recent[Traced] = Recent(PROGRAMS_KEPT)  # Those that are part of another trace.
# Under `grad` or `vmap` without `jit`, XLA compiles each of these, and keeps the code for as long
# as they live.
_transformed: Recent[Traced] = Recent(XLA_PROGRAMS_KEPT)


def is_staging() -> bool:
    """Whether operations are recorded rather than run, as under `jit` or in a loop's body."""
    return isinstance(jax.device_put(0), jax.core.Tracer)


def has_tracers(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


class _Kind(NamedTuple):
    """How a function is compiled."""

    is_array: IsArray  # Which leaves of the arguments are traced.
    runs_long: bool
    # Only of jrto's own functions is it certain that another process would trace the same.
    is_own: bool


def _cache_for(arrays: Sequence[ArrayLike]) -> Recent[Traced]:
    if is_staging():
        return _staged
    return _transformed if has_tracers(arrays) else _plain


def _call(
    function: Callable[..., PyTree],
    arguments: Sequence[PyTree],
    keywords: Mapping[str, PyTree],
    kind: _Kind,
) -> PyTree:
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        report(Backend("xla", "jax_disable_jit is set"))
        return function(*arguments, **keywords)
    skeleton, arrays = split_arrays((function, arguments, keywords), kind.is_array)
    call = Call(skeleton=skeleton, forms=tuple(map(jax.typeof, arrays)))
    known = _cache_for(arrays)
    key = signature(call)
    found = known.find(key)
    traced = found or Traced(name_of(function), call, kind.is_array)
    disk_key = key if kind.is_own and known is _plain else None
    is_compiled = found is not None or _disk.restore(disk_key, traced)

    def remember() -> None:
        if found is not None:
            return
        # The key is taken afresh, since tracing may change what the function sees, as when it
        # counts its calls.
        after = signature(call)
        if after is not None and (known is _plain or not _sees_tracers(after)):
            known.keep(after, traced)

    if known is not _plain:
        results = traced.staged(*arrays)
        remember()
        report(TRANSFORMED)
    elif not is_compiled and has_tracers(traced.jaxpr.consts):
        # It closes over a value that is being differentiated.
        results = jax.jit(jaxpr_as_fun(traced.jaxpr))(*arrays)
        report(TRANSFORMED)
    else:
        remember()  # Before it runs, since a callback may change what it sees.
        outputs = _run(traced, arrays, call.forms, kind.runs_long)
        _disk.save(disk_key, traced)
        return outputs
    return traced.outputs.filled(results)


def _sees_tracers(key: Signature) -> bool:
    """Such a call must not outlive the trace that it is part of."""
    return any(
        isinstance(held, Same) and isinstance(held.item, jax.core.Tracer)
        for held in key.seen.objects
    )


def _run(
    traced: Traced, arrays: Sequence[Argument], forms: Sequence[ShapedArray], runs_long: bool
) -> PyTree:
    if traced.executable.backend(traced.trace).name == "native":
        numbers = [
            x if eqx.is_array(x) else np.asarray(x, form.dtype)
            for x, form in zip(arrays, forms, strict=True)
        ]
        results = traced.executable.call(traced.trace, numbers)
        return traced.outputs.filled(to_device(results, traced.result_forms))

    def compile(jaxpr: ClosedJaxpr) -> FlatFunction:
        options = compiler_options(optimise=runs_long)
        return jax.jit(jaxpr_as_fun(jaxpr), compiler_options=options)

    program = traced.on_xla(runs_long, compile)
    if traced.callbacks:
        return supervised(lambda: traced.outputs.filled(program(*arrays)), traced.callbacks)
    return traced.outputs.filled(program(*arrays))


def compiled(function: Function, *, runs_long: bool = False) -> Function:
    """`jit` for jrto's own programs, in which all but arrays is fixed.

    XLA optimises only one that `runs_long`.
    """

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        kind = _Kind(is_array=eqx.is_array, runs_long=runs_long, is_own=True)
        return _call(function, arguments, keywords, kind)

    return cast(Function, call)


def jit(fn: Function) -> Function:
    """Like `jax.jit`, but on native kernels wherever they are the quicker.

    It may stand around other transformations, as in `jrto.jit(jax.grad(loss))`.

    Arrays and numbers among the arguments are traced, and anything else is held fixed. Unlike
    `jax.jit`, it notices when a global, a closure or an attribute that `fn` reads has changed, and
    then traces it again.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}")

    @functools.wraps(fn, updated=())
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        kind = _Kind(is_array=eqx.is_array_like, runs_long=False, is_own=False)
        return _call(fn, arguments, keywords, kind)

    return cast(Function, call)
