"""Maps a function of one case over a chunk with XLA, wherever native kernels do not serve.

`vmap` makes every case wait for the slowest in each nested loop. On a CPU, a function whose solvers
nest deeply therefore runs case by case. Everything else is vectorised.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from jrto.kernels._compiling import compiler_options

from ._cases import CaseArray

FlatFunction: TypeAlias = Callable[..., list[Array]]  # From arrays to a list of arrays.

# With so many loops of unknown length inside each other, waiting costs more than `vmap` gains.
_DEEP_NESTING = 3


def runs_in_turn(program: ClosedJaxpr, vectorize: bool | None) -> bool:
    """Whether to loop over the cases: by default, on a CPU if their own loops nest deeply."""
    if vectorize is not None:
        return not vectorize
    if program.effects:  # Effects, such as an external plant's experiments, must come in order.
        return True
    return jax.default_backend() == "cpu" and _loop_depth(program.jaxpr) >= _DEEP_NESTING


def _loop_depth(jaxpr: Jaxpr) -> int:
    """How deeply loops of unknown length nest."""

    @functools.cache  # Many equations may call one jaxpr.
    def depth(outer: Jaxpr) -> int:
        deepest = 0
        for equation in outer.eqns:
            own_depth = 1 if equation.primitive.name == "while" else 0
            for inner in _inner_jaxprs(equation):
                deepest = max(deepest, own_depth + depth(inner))
        return deepest

    return depth(jaxpr)


def _inner_jaxprs(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies, branches and called functions of an equation."""
    for parameter in equation.params.values():
        candidates = parameter if isinstance(parameter, tuple) else [parameter]
        for candidate in candidates:
            unwrapped = getattr(candidate, "jaxpr", candidate)
            if isinstance(unwrapped, Jaxpr):
                yield unwrapped


def round_up(count: int, multiple: int) -> int:
    """The least multiple that holds `count`."""
    return (count + multiple - 1) // multiple * multiple


def padded_positions(count: int, padded_count: int) -> np.ndarray:
    """The positions of all cases, and then that of the last one again, up to `padded_count`."""
    return np.minimum(np.arange(padded_count), count - 1)


def map_in_turn(program: ClosedJaxpr, arrays: Sequence[CaseArray]) -> list[Array]:
    """A loop over the cases."""
    one_case = jaxpr_as_fun(program)
    return lax.map(lambda case: one_case(*case), arrays)


def map_in_blocks(program: ClosedJaxpr, arrays: Sequence[CaseArray], block: int) -> list[Array]:
    """A loop over blocks of cases, with `vmap` inside each. `block` must divide their number."""
    count = len(arrays[0])
    n_blocks = count // block
    one_block = jax.vmap(jaxpr_as_fun(program))
    blocks = [array.reshape(n_blocks, block, *array.shape[1:]) for array in arrays]
    outputs = lax.map(lambda cases: one_block(*cases), blocks)
    return [output.reshape(count, *output.shape[2:]) for output in outputs]


def compile_chunk(
    program: ClosedJaxpr, arrays: Sequence[CaseArray], vectorize: bool | None, n_shards: int
) -> FlatFunction:
    """The map of one case's program over chunks shaped like `arrays`, compiled.

    The number of cases must be a multiple of `n_shards`, the devices that share them.
    """

    def serial(*cases: Array) -> list[Array]:
        return map_in_turn(program, cases)

    mapped = serial if runs_in_turn(program, vectorize) else jax.vmap(jaxpr_as_fun(program))
    lowered = _jit_sharded(mapped, n_shards).lower(*arrays)
    return lowered.compile(compiler_options(optimise=True))


def _jit_sharded(function: FlatFunction, n_shards: int) -> jax.stages.Wrapped:
    """The function under `jit`, with the cases split evenly over so many devices."""
    if n_shards == 1:
        return jax.jit(function)
    mesh = Mesh(jax.local_devices()[:n_shards], ("cases",))
    by_case = PartitionSpec("cases")
    sharded = jax.shard_map(
        function, mesh=mesh, in_specs=by_case, out_specs=by_case, check_vma=False
    )
    return jax.jit(sharded, in_shardings=NamedSharding(mesh, by_case))
