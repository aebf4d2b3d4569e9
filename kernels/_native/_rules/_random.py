"""Random numbers.

JAX's own generator is traced, so the same key gives the same numbers on either back end.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import Index, Value
from jrto.kernels._native._program import UINT32, UINT64, Node, UnsupportedError

from ._context import Context, Rule, forms, result_form
from ._elementwise import bitcast

# Threefry-2x32 with 20 rounds: Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as
# 1, 2, 3" (2011).
_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = 0x1BD11BDA
_GROUPS = 5  # Of four rounds each. The key is added again after each group.
_WORD_BITS = 32


def _rotated_left(code: Arithmetic, word: Node, by: int) -> Node:
    high = code.binary("shift_left", word, by)
    low = code.binary("shift_right", word, _WORD_BITS - by)
    return code.binary("or", high, low)


def _threefry(code: Arithmetic, first_key: Node, second_key: Node, x: Node, y: Node) -> Node:
    """Both words of the result in one integer, the first in the high half."""
    both_keys = code.binary("xor", first_key, second_key)
    keys = first_key, second_key, code.binary("xor", both_keys, _PARITY)
    x = code.add(x, first_key)
    y = code.add(y, second_key)
    for group in range(1, _GROUPS + 1):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = code.add(x, y)
            y = code.binary("xor", _rotated_left(code, y, rotation), x)
        x = code.add(x, keys[group % 3])
        y = code.add(y, keys[(group + 1) % 3])
        y = code.add(y, group)
    high = code.binary("shift_left", code.convert(x, UINT64), _WORD_BITS)
    return code.binary("or", high, code.convert(y, UINT64))


def _words(context: Context, both: Value) -> list[Value]:
    """The high words and the low ones."""
    code, arrays = context.code, context.arrays
    both = arrays.materialised(both)

    def high_word(node: Node) -> Node:
        return code.convert(code.binary("shift_right", node, _WORD_BITS), UINT32)

    high = arrays.map(high_word, UINT32, both.shape, both)
    return [high, arrays.converted(both, UINT32)]


def _hash(context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    shape, _ = result_form(equation)
    threefry = functools.partial(context.code.formula, _threefry)
    return _words(context, context.arrays.map(threefry, UINT64, shape, *operands))


def _counts(context: Context, equation: JaxprEqn) -> list[Value]:
    code, arrays = context.code, context.arrays
    shape, _ = result_form(equation)

    def count(index: Index) -> Node:
        return code.convert(code.add(*arrays.address(index, shape)), UINT64)

    return _words(context, arrays.generate(shape, UINT64, count))


def _generator() -> Any:
    from jax.extend.random import threefry_prng_impl

    return threefry_prng_impl


def _data(key: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(key, jnp.uint32)


def _key(data: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(data, jnp.uint64)


def _traced(
    context: Context, equation: JaxprEqn, function: Callable[..., jax.Array], *operands: Value
) -> Value:
    """`function` of one element of each operand, which may have no axes or axes of length one."""
    arrays, operand_forms = context.arrays, forms(equation.invars)
    shape = jnp.broadcast_shapes(*(shape for shape, _ in operand_forms))
    count = math.prod(shape)
    flat = [
        arrays.reshape(arrays.broadcast(x, shape, range(len(x.shape))), (count,)) for x in operands
    ]
    with jax.enable_x64(True):
        examples = [jax.ShapeDtypeStruct((count,), type.dtype) for _, type in operand_forms]
        jaxpr = jax.make_jaxpr(jax.vmap(function))(*examples)
    return arrays.reshape(context.call(jaxpr, flat)[0], result_form(equation)[0])


def _seed(context: Context, equation: JaxprEqn, seeds: Value) -> Value:
    return _traced(context, equation, lambda seed: _key(_generator().seed(seed)), seeds)


def _split(context: Context, equation: JaxprEqn, keys: Value) -> Value:
    shape = equation.params["shape"]
    return _traced(context, equation, lambda key: _key(_generator().split(_data(key), shape)), keys)


def _fold_in(context: Context, equation: JaxprEqn, keys: Value, data: Value) -> Value:
    def folded_in(key: jax.Array, number: jax.Array) -> jax.Array:
        return _key(_generator().fold_in(_data(key), number))

    return _traced(context, equation, folded_in, keys, data)


def _bits(context: Context, equation: JaxprEqn, keys: Value) -> Value | list[Value]:
    width, shape = equation.params["bit_width"], equation.params["shape"]
    if len(equation.outvars) > 1:  # In jax 0.12 it returns a list, with one array for each stream.
        raise UnsupportedError("it draws several streams of random bits at once")

    def draw(key: jax.Array) -> jax.Array:
        return _generator().random_bits(_data(key), width, shape)

    bits = _traced(context, equation, draw, keys)
    return [bits] if equation.primitive.multiple_results else bits


RULES: dict[str, Rule] = {
    "threefry2x32": _hash,
    "iota_2x32_shape": _counts,
    "random_wrap": bitcast,
    "random_unwrap": bitcast,
    "random_seed": _seed,
    "random_split": _split,
    "random_fold_in": _fold_in,
    "random_bits": _bits,
}
