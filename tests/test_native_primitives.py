"""Primitives of the native back end against XLA."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from native_helpers import Native, Route, UnsupportedError, assert_same, on_xla

ROUTES = Route("scalars"), Route("unrolled", 8, True), Route("loops", 1, True), Route("calls", 4)


def assert_agree(function, *cases):
    expected = on_xla(function, cases)
    for route in ROUTES:
        assert_same(Native.for_rows(function, cases, route).map(cases), expected, note=route)


def test_an_idle_lane_does_not_divide_by_zero():
    def guarded(a, b):
        signed = b.astype("int32")
        unsigned_branch = lambda: lax.div(a, b) + lax.rem(a, b)
        signed_branch = lambda: lax.div(np.arange(9, dtype="int32"), signed)
        zeros = lambda: jnp.zeros(9, "int32")
        return lax.cond(b == 0, lambda: a, unsigned_branch), lax.cond(signed == 0, zeros, signed_branch)

    assert_agree(guarded, np.arange(72, dtype="uint32").reshape(8, 9), np.arange(8, dtype="uint32") % 3)


def test_keys_gathered_out_of_range():
    def gathered(index):
        keys = jax.random.split(jax.random.key(0), 3)
        return [jax.random.key_data(keys.at[index].get(mode="fill", fill_value=value)) for value in (None, 5)]

    assert_agree(gathered, np.array([[0, 3], [-9, 2]]))


def test_a_product_with_a_narrower_result():
    products = lambda a, b: [lax.dot(a, b, preferred_element_type=dtype) for dtype in ("float32", "int32")]
    left = np.array([[1e8 + 1, -1e8], [1.5, 2.5], [2.0**200, 0]])
    assert_agree(products, left, np.array([[1, 1], [1, 1], [2.0**-199, 0]]))


def test_erf_inv_where_its_corrections_would_be_subnormal():
    y = np.geomspace(3e-308, 1e-290, 50)
    got = Native.for_rows(lax.erf_inv, [y], Route("scalars")).map([y])
    assert_same(got, y * (np.sqrt(np.pi) / 2), ulps=2)


def test_a_sum_of_constant_zeros():
    assert_agree(lambda _: (lax.add(-0.0, 0.0), lax.add(0.0, -0.0), lax.add(-0.0, -0.0)), np.zeros(1))


def test_a_long_chain_of_views():
    def shortened(x):
        for _ in range(300):
            x = jnp.flip(x[1:])
        return x

    assert_agree(shortened, np.arange(620.0).reshape(2, 310))


def test_random_bits_with_one_result_or_a_list_of_them():
    def draws(seed, **settings):
        return jax.random.bits(jax.random.key(seed), (1, 2), "uint32", **settings)

    assert_agree(draws, np.arange(3))
    if "num_streams" in inspect.signature(jax.random.bits).parameters:
        with pytest.raises(UnsupportedError, match="several streams"):
            Native(lambda seed: draws(seed, num_streams=2), [0], Route("scalars"))
