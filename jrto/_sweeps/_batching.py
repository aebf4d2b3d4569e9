"""Compiles a function of one case into a function of a chunk of cases.

`vmap` makes every case wait for the slowest in each nested loop, and on a CPU every small operation is a
task of its own. A function with loops therefore runs case by case there, the whole chunk as one machine-code
kernel: up to ten times faster. Everything else, and everything on an accelerator, is vectorised.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..kernels._closures import program_length
from ..kernels._compiling import compiler_options

# XLA runs these through its own library, which a single kernel cannot call.
_NEEDS_RUNTIME = ("custom_call", "sort", "fft", "scatter", "convolution", "cholesky", "triangular_solve", "all_")
# Shallow loops end at about the same time, so a few cases can share the processor's vector lanes.
_LANES = 16
# In equations. A kernel's compile time grows faster than its length: a large flowsheet's would take many minutes.
_LONGEST_KERNEL = 30_000


def _loop_depth(jaxpr: Jaxpr) -> int:
    """How deeply loops of unknown length nest."""

    @functools.cache
    def depth(program: Jaxpr) -> int:
        deepest = 0
        for equation in program.eqns:
            for parameter in equation.params.values():
                for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                    if isinstance(inner := getattr(inner, "jaxpr", inner), Jaxpr):
                        deepest = max(deepest, depth(inner) + (equation.primitive.name == "while"))
        return deepest

    return depth(jaxpr)


def _as_one_kernel(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def call(*arguments: Any) -> list[Any]:
        first, *rest = jax.jit(function)(*arguments)
        # The mark that XLA gives to a small loop, which it then compiles whole.
        return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]

    return call


def map_in_blocks(function: Callable[..., list[Any]], block: int, *arrays: Any) -> list[Any]:
    """A loop over blocks, with `vmap` inside each. `block` must divide the arrays' length."""
    size = len(arrays[0])
    blocks = [array.reshape(size // block, block, *array.shape[1:]) for array in arrays]
    return [out.reshape(size, *out.shape[2:]) for out in lax.map(lambda rows: jax.vmap(function)(*rows), blocks)]


def runs_in_turn(case: ClosedJaxpr, vectorize: bool | None, least_depth: int = 1) -> bool:
    """Whether to loop over the cases: by default, on a CPU if their own loops nest that deeply."""
    if vectorize is None:
        # Effects, such as an external plant's experiments, must come in order.
        return bool(case.effects) or (jax.default_backend() == "cpu" and _loop_depth(case.jaxpr) >= least_depth)
    return not vectorize


def count_shards(case: ClosedJaxpr, size: int) -> int:
    """Over how many devices a chunk is split. Effects must come in order, so they stay on one."""
    return 1 if case.effects else min(jax.local_device_count(), size)


def _jit_sharded(function: Callable[..., list[Any]], shards: int) -> Any:
    if shards == 1:
        return jax.jit(function)
    mesh, by_case = Mesh(jax.local_devices()[:shards], ("cases",)), PartitionSpec("cases")
    mapped = jax.shard_map(function, mesh=mesh, in_specs=by_case, out_specs=by_case, check_vma=False)
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, by_case))


def compile_chunk(case: ClosedJaxpr, chunk: list[Any], vectorize: bool | None) -> Callable[..., list[Any]]:
    """The compiled map of `case` over the leading axis of arrays like those in `chunk`, which its shards divide."""
    options = compiler_options(optimise=True)
    one = jaxpr_as_fun(case)

    def serial(*arrays: Any) -> list[Any]:
        return lax.map(lambda row: one(*row), arrays)

    shards = count_shards(case, len(chunk[0]))
    size, depth = len(chunk[0]) // shards, _loop_depth(case.jaxpr)
    in_lanes = vectorize is None and not case.effects and depth <= 2 and size >= 1024 and size % _LANES == 0
    looped = functools.partial(map_in_blocks, one, _LANES) if in_lanes else serial

    fits = bool(case.out_avals) and program_length(case.jaxpr) <= _LONGEST_KERNEL
    if jax.default_backend() == "cpu" and fits and runs_in_turn(case, vectorize):
        lowered = _jit_sharded(_as_one_kernel(looped), shards).lower(*chunk)
        text = lowered.as_text()
        if not any(f"stablehlo.{name}" in text for name in _NEEDS_RUNTIME):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
    mapped = serial if runs_in_turn(case, vectorize, least_depth=3) else jax.vmap(one)
    return _jit_sharded(mapped, shards).lower(*chunk).compile(options)
