"""Maps a function of one case over a chunk with XLA, on an accelerator or where native kernels do not serve.

`vmap` makes every case wait for the slowest in each nested loop. On a CPU, a function whose solvers nest deeply
therefore runs case by case. Everything else is vectorised.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jrto.kernels._compiling import compiler_options

_DEEP_NESTING = 3  # Loops of unknown length.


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


def map_in_blocks(function: Callable[..., list[Any]], block: int, *arrays: Any) -> list[Any]:
    """A loop over blocks, with `vmap` inside each. `block` must divide the arrays' length."""
    size = len(arrays[0])
    blocks = [array.reshape(size // block, block, *array.shape[1:]) for array in arrays]
    return [
        out.reshape(size, *out.shape[2:])
        for out in lax.map(lambda rows: jax.vmap(function)(*rows), blocks)
    ]


def runs_in_turn(case: ClosedJaxpr, vectorize: bool | None) -> bool:
    """Whether to loop over the cases: by default, on a CPU if their own loops nest deeply."""
    if vectorize is None:
        # Effects, such as an external plant's experiments, must come in order.
        return bool(case.effects) or (
            jax.default_backend() == "cpu" and _loop_depth(case.jaxpr) >= _DEEP_NESTING
        )
    return not vectorize


def count_shards(case: ClosedJaxpr, size: int) -> int:
    """Over how many devices a chunk is split. Effects must come in order, so they stay on one."""
    return 1 if case.effects else min(jax.local_device_count(), size)


def _jit_sharded(function: Callable[..., list[Any]], shards: int) -> Any:
    if shards == 1:
        return jax.jit(function)
    mesh, by_case = Mesh(jax.local_devices()[:shards], ("cases",)), PartitionSpec("cases")
    mapped = jax.shard_map(
        function, mesh=mesh, in_specs=by_case, out_specs=by_case, check_vma=False
    )
    return jax.jit(mapped, in_shardings=NamedSharding(mesh, by_case))


def compile_chunk(
    case: ClosedJaxpr, chunk: list[Any], vectorize: bool | None
) -> Callable[..., list[Any]]:
    """The compiled map of `case` over the leading axis of arrays like those in `chunk`, which its shards divide."""
    one = jaxpr_as_fun(case)

    def serial(*arrays: Any) -> list[Any]:
        return lax.map(lambda row: one(*row), arrays)

    mapped = serial if runs_in_turn(case, vectorize) else jax.vmap(one)
    sharded = _jit_sharded(mapped, count_shards(case, len(chunk[0])))
    return sharded.lower(*chunk).compile(compiler_options(optimise=True))
