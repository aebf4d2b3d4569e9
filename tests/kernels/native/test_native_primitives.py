"""Every primitive of the native back end against XLA.

A group packs many operations into one function, since compiling takes the time. Each group runs as scalars and as
loops, at one lane and at several, and with its operands as constants, which are folded by other code.
"""

import functools
import gc
import inspect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import Primitive
from jax.extend.random import threefry_2x32, threefry_prng_impl
from native_helpers import RULES, Native, Route, UnsupportedError, assert_same, on_xla, primitives_in, stack_rows

FLOATS = "float32", "float64"
INTEGERS = tuple(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64))
TYPES = "bool", *INTEGERS, *FLOATS
ROUTES = Route("scalars"), Route("unrolled", 8, True), Route("loops", 1, True), Route("calls", 4)
PRIMITIVES = {x.name: x for x in gc.get_objects() if issubclass(type(x), Primitive)}  # Those of this version of JAX.


class Group(NamedTuple):
    function: Callable
    cases: list  # One array for each argument, with a row for each case.
    reference: Callable | None  # Of all rows at once, where XLA will not do.
    tolerance: dict


GROUPS = {}


def group(cases, dtypes=(None,), reference=None, **tolerance):
    def register(function):
        for dtype in dtypes:
            name = f"{function.__name__}-{dtype}" if dtype else function.__name__
            GROUPS[name] = Group(jax.jit(function), cases(dtype) if dtype else cases, reference, tolerance)
        return function

    return register


def specials(dtype):
    if dtype == "bool":
        return np.array([False, True])
    if dtype in FLOATS:
        limits = np.finfo(dtype)
        return np.array([np.nan, np.inf, -np.inf, 0.0, -0.0, 1, -1, 0.5, -2.5, 3, 0.1, limits.max, -limits.tiny], dtype)
    limits = np.iinfo(dtype)
    values = [0, 1, 2, 7, limits.bits - 1, limits.bits, limits.max, limits.max // 2 + 1]
    return np.array(values + ([-1, -7, limits.min] if limits.min else []), dtype)


def in_rows(values, width=3):
    return np.resize(values, (-(-len(values) // width), width))


def singles(dtype):
    values = specials(dtype)
    if dtype in FLOATS:
        edges = [
            sign * 2.0**bits + step for bits in (7, 8, 15, 16, 31, 32, 63, 64) for sign, step in [(1, 0), (-1, -1)]
        ]
        halves = [-0.5, 1.5, 2.5, -0.3, 0.7, np.nextafter(*np.array([0.5, 0], dtype)), 2.0**23 + 1, 2.0**52 + 1]
        values = np.append(values, np.array(edges + halves, dtype))
    elif dtype.endswith("64"):
        values = np.append(values, np.array([2**60 + 2**36 + 1], dtype))  # By way of a double it would round twice.
    return [in_rows(values)]


def pairs(dtype):
    return [in_rows(x.ravel()) for x in np.meshgrid(specials(dtype), specials(dtype))]


def drawn(values, *shapes, count=5):
    generator = np.random.default_rng(0)
    return [generator.choice(values, (count, *shape)) for shape in shapes]


def numbered(*shapes, count=3, dtype="float64"):
    """Arrays in which every element differs from the others."""
    generator = np.random.default_rng(0)
    return [generator.permutation(count * int(np.prod(s))).reshape(count, *s).astype(dtype) + 1 for s in shapes]


def applied(names, *operands):
    """Each of these primitives that this version of JAX has."""
    bound = lambda name: getattr(lax, name, None) or PRIMITIVES[name].bind
    return {name: bound(name)(*operands) for name in names.split() if name in PRIMITIVES}


def flushed(tree):
    """Subnormal results become zero at run time, but not when constants are folded, here or in XLA."""
    flush = lambda x: np.where(np.abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x) if x.dtype.kind == "f" else x
    return jax.tree.map(flush, tree)


# Elementwise


@group(pairs, TYPES)
def binary(x, y):
    results = applied("max min eq ne lt le gt ge", x, y) | {"select": lax.select(x < y, x, y)}
    if x.dtype.kind != "f":
        results |= applied("and or xor", x, y)
    if x.dtype.kind != "b":
        results |= applied("add sub mul div rem", x, y) | {"clamp": lax.clamp(y, x, jnp.flip(y))}
        results |= {"clamp to scalars": lax.clamp(y[0], x, y[1]), "scalar operand": lax.sub(x[0], y)}
    if x.dtype.kind in "iu":
        results |= applied("shift_left shift_right_logical shift_right_arithmetic", x, y)
    if x.dtype.kind == "f":
        results |= applied("eq_to lt_to le_to", x, y)
        results |= {"largest size": lax.max(abs(x), abs(y)), "size and any": lax.max(abs(-x), y)}
    return results


@group(singles, TYPES)
def unary(x):
    results = {f"to {dtype}": lax.convert_element_type(x, dtype) for dtype in TYPES}
    if x.dtype.kind != "f":
        results |= applied("not", x)
    if x.dtype.kind != "b":
        results |= applied("neg sign square", x) | {f"power {n}": lax.integer_pow(x, n) for n in (0, 1, 2, 3)}
    if x.dtype.kind in "if":
        results |= applied("abs", x)
    if x.dtype.kind == "f":
        results |= applied("floor ceil sqrt is_finite", x) | {"reciprocal": lax.integer_pow(x, -1)}
        results |= {method.name: lax.round(x, method) for method in lax.RoundingMethod}
        results["all the precision"] = lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, jnp.finfo(x.dtype).nmant)
    return results


@group(lambda dtype: drawn(specials(dtype), (8,)), ("int8", "uint16", "int32", "uint64", *FLOATS))
def bitcasts(x):
    results = {
        dtype: lax.bitcast_convert_type(x.reshape(-1, max(1, np.dtype(dtype).itemsize // x.itemsize)).squeeze(), dtype)
        for dtype in INTEGERS
    }
    return results | {"back": lax.bitcast_convert_type(results["uint8"], x.dtype)}


@group(pairs, FLOATS)
def next_after(x, y):
    return lax.nextafter(x, y)


@group([*drawn(np.arange(3, dtype="int32"), (4,)), *numbered((4,), (4,), count=5)])
def selections(which, x, y):
    return lax.select_n(which, x, y, -x), lax.select_n(which[0], x, y, -x), lax.select_n(which[0] > 0, x, y)


_ANGULAR = "sin", "cos", "tan", "sinh", "cosh", "tanh"
_IN_DOUBLE = {
    **{name: getattr(np, name) for name in (*_ANGULAR, "exp", "exp2", "expm1", "log", "log2", "log1p", "cbrt")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _ANGULAR},
    "erf": scipy.special.erf,
    "erfc": scipy.special.erfc,
    "erf_inv": lambda x: np.copysign(scipy.special.erfinv(x), x),  # SciPy loses the sign of zero.
    "lgamma": lambda x: np.where(np.isinf(x), np.inf, scipy.special.gammaln(x)),
    "logistic": scipy.special.expit,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}


def with_scipy(x):
    functions = {name: function for name, function in _IN_DOUBLE.items() if name in PRIMITIVES}
    return {name: function(x.astype(float)).astype(x.dtype) for name, function in functions.items()}


# No library rounds these correctly. XLA's own versions err by up to hundreds of ulps, so SciPy is the reference.
@group(singles, FLOATS, with_scipy, ulps=16)
def transcendental(x):
    return applied(" ".join(_IN_DOUBLE), x)


# The same functions against XLA, where it is accurate: this shows that each name means the same on both sides.
@group(lambda dtype: [np.array([[0.3, -0.6, 0.9], [1.7, -2.4, 5.2]], dtype)], FLOATS, ulps=32, floor=1)
def transcendental_as_in_xla(x):
    return applied(" ".join(_IN_DOUBLE), x)


# Powers and angles are not correctly rounded, and XLA multiplies in another order.
@group(pairs, FLOATS, ulps=4)
def powers(x, y):
    whole = {f"power {n}": lax.integer_pow(x, n) for n in (-3, -2, 4, 7)}
    return applied("pow atan2", x, y) | whole | {"whole exponent": lax.pow(x, jnp.clip(y, -3, 3).astype("int32"))}


# Reductions. The terms are such that neither their order nor FMA changes a result.


def terms(dtype):
    if dtype not in FLOATS:
        return drawn(specials(dtype), (2, 3, 5))
    (x,) = drawn(np.array([0.0, -0.0, 1, -1, 2, 0.5, -4], dtype), (2, 3, 5), count=6)
    x[0], x[1, 0, 1, 2:4], x[2, 1, :2, 0], x[3, 0] = -0.0, np.nan, (np.inf, -np.inf), -np.inf
    return [x]


@group(terms, ("bool", "int8", "uint16", "int64", "uint64", *FLOATS))
def reductions(x):
    names = {"b": "max min and or xor", "f": "sum prod max min"}.get(x.dtype.kind, "sum prod max min and or xor")
    results = {}
    for name in names.split():
        reduce = getattr(lax, f"reduce_{name}")
        results |= {f"{name} {axes}": reduce(x, axes) for axes in [(1,), (2, 0)]}
        results[f"{name} of none"] = reduce(x[0], ())
        if name not in ("max", "min"):
            results[f"{name} of empty"] = reduce(x[0, :, :0], (1,)), reduce(x[0, :, :0], (0,))
    for function, axis in itertools.product([lax.argmax, lax.argmin], [0, 2]):
        results[f"{function.__name__} {axis}"] = function(x, axis, "int32" if axis else "uint8")
    if x.dtype.kind != "b":
        for function in lax.cumsum, lax.cumprod, lax.cummax, lax.cummin:
            results[function.__name__] = function(x[0], 1), function(x[1], 0, reverse=True), function(x[:, :0], 1)
    return results


@group(numbered((150,), dtype="float32"))
def long_reductions(x):
    return x.sum(), x.cumsum(), x.max(), x.argmin(), (x % 8) @ x, x.reshape(2, 75).sum(1)


def factors(dtype):
    return drawn(np.array([0, 1, 2, 3, 100, -5]).astype(dtype), (2, 3, 5), (5, 2, 3), count=3)


# Whether a sum of products starts from 0.0 depends on which of its kernels XLA picks.
@group(factors, ("bool", "int8", "uint32", *FLOATS), signed_zeros=False)
def products(a, b):
    wide = {"b": "int32", "i": "int32", "u": "uint64", "f": "float64"}[a.dtype.kind]
    return {
        "vectors": lax.dot(a[0, 0], b[:, 0, 0]),
        "matrices": lax.dot(a[0], b[:, 0]),
        "outer": lax.dot_general(a[0, 0], b[0, 0], (((), ()), ((), ()))),
        "batched": lax.dot_general(a, b, (((2,), (0,)), ((0,), (1,)))),
        "two batch axes": lax.dot_general(a, b, (((2,), (0,)), ((1, 0), (2, 1)))),
        "two summed axes": lax.dot_general(a, b, (((2, 1), (0, 2)), ((), ()))),
        "wider": lax.dot(a[0], b[:, 0], preferred_element_type=wide),
        "empty": (lax.dot(a[0, :, :0], b[:0, 0]), lax.dot(a[0, :0], b[:, 0])),
    }


@group([np.array([[1, np.inf, 0], [np.nan, 1, 2], [3, 4, 5]])])
def products_with_zeros(x):
    return x @ np.eye(3), x * 0.0, x - x, x / x, *applied("fmuladd", x, x, x).values()


# Shapes


@group(lambda dtype: drawn(specials(dtype), (2, 3, 4), count=3), ("bool", "int16", "float64"))
def rearrangements(x):
    paddings = [(1, 2, 0), (0, 0, 2), (-1, 2, 1), (2, -3, 1), (-1, -1, 0), (-5, 4, 0), (3, -4, 0), (-2, -1, 0)]
    filler, empty = x[1, 2, 3], x[0, :0]
    return {
        "slice": (x[1:, ::2, 1:4:2], lax.slice(x, (0, 1, 1), (2, 3, 4), (1, 1, 2)), empty),
        "reshape": (x.reshape(4, 6), lax.reshape(x, (6, 4), (2, 0, 1)), x.T.reshape(4, 1, 3, 2), empty.reshape(2, 0)),
        "squeeze": lax.squeeze(x[:1, :, 1:2], (0, 2)),
        "broadcast": (lax.broadcast_in_dim(x[0, :, :1], (2, 3, 2), (1, 2)), lax.broadcast(filler, (0, 2))),
        "transpose": (x.transpose(1, 2, 0), x[:, :2, :2].transpose(2, 0, 1), empty.T),
        "rev": (lax.rev(x, (0, 2)), lax.rev(empty, (0, 1)), jnp.flip(x[:, 1:].T)),
        "concatenate": (lax.concatenate([x[0], empty, x[1, :1]], 0), lax.concatenate([x[0, 0, :1]] * 5, 0)[::-1]),
        "stack": (jnp.stack([x[0], x[1]], 1), jnp.stack([filler, x[0, 0, 0]]), jnp.stack([empty, empty])),
        "split": (lax.split(x, (1, 0, 3), 2), jnp.unstack(x, axis=1), jnp.unstack(x[0, 0])),
        "tile": (jnp.tile(x[0], (2, 2)), jnp.tile(x[0, :1], (3, 1)), jnp.tile(x[0], (0, 1))),
        "pad": [lax.pad(x[0], filler, [padding, paddings[k - 1]]) for k, padding in enumerate(paddings)],
        "pad empty": (lax.pad(empty, filler, [(1, 1, 2), (0, -1, 1)]), lax.pad(filler, filler, [])),
    }


@group(numbered((3,)))
def sources_and_markers(x):
    results = {
        "iota": [lax.broadcasted_iota(dtype, (2, 3), k % 2) for k, dtype in enumerate(["uint8", "int32", *FLOATS])],
        "iota that wraps": lax.iota("int8", 130),
        "empty": lax.empty((2, 3), "int32") & 0,  # Its contents are left open.
        "platform": lax.platform_dependent(x, tpu=jnp.negative, cpu=jnp.square, default=jnp.abs),
        "markers": (jnp.copy(x), lax.stop_gradient(x), checkpoint_name(x, "x"), jax.device_put(x)),
        "barrier": lax.optimization_barrier((x, -x)),
    }
    anything = PRIMITIVES["empty2"].bind(dtype=np.dtype("int32"), memory_space=jax.memory.Space.Device)
    return (
        results | {"empty2": anything & 0, "stop_gradient": PRIMITIVES["stop_gradient"].bind(x)} | applied("stage", x)
    )


# Indexing


def with_indices(dtype):
    limits = np.iinfo(dtype)
    inside = np.array([0, 1, 2, 3], dtype)
    outside = np.array([4, 5, limits.max, limits.max // 2 + 1, *([-1, -4, limits.min] if limits.min else [])], dtype)
    return [*numbered((4, 5), (3, 5), count=12), *drawn(np.concatenate([inside, inside, outside]), (3, 2), count=12)]


@group(with_indices, ("int8", "uint8", "int32", "int64", "uint64"))
def dynamic_slices(x, update, k):
    exact = {"allow_negative_indices": False}
    return {
        "slice": [lax.dynamic_slice(x, k[0], size, **exact) for size in [(1, 1), (2, 3), (4, 5), (0, 2)]],
        "from the end": lax.dynamic_slice(x, k[1], (2, 2)),
        "of a table": lax.dynamic_slice(np.arange(40.0) ** 2, k[0, :1], (2,)),
        "of flags": lax.dynamic_slice(x % 2 == 0, k[2], (2, 2)),
        "update": [lax.dynamic_update_slice(x, u, k[0], **exact) for u in (update, update[:2, :1], update[:0])],
        "update of flags": lax.dynamic_update_slice(x % 2 == 0, update[:2, :2] % 2 == 0, k[1]),
    }


@group(with_indices, ("int32", "uint8", "int64"))
def gathers(x, _, k):
    if k.dtype == "int64":
        k = k.clip(-(2**31), 2**31 - 1)  # To fill, JAX cuts indices to 32 bits, and so takes 2**32 for 0.
    numbers = lax.GatherDimensionNumbers
    results = {}
    for mode in "clip", "fill", "promise_in_bounds":
        gather = functools.partial(lax.gather, mode=mode)
        results[mode] = {
            "elements": gather(x, k, numbers((), (0, 1), (0, 1)), (1, 1)),
            "windows": gather(x, k, numbers((0, 2), (), (1, 0)), (2, 3)),
            "columns": gather(x.astype("int16"), k[:, :1], numbers((0,), (1,), (1,)), (4, 1)),
            "flags": gather(x % 2 == 0, k[:, :1], numbers((1,), (0,), (0,)), (1, 2)),
            "batched": jax.vmap(lambda row, i, mode=mode: row.at[i].get(mode=mode, fill_value=-0.0), (1, 0))(
                x[:, :3], k
            ),
            "batched windows": gather(x[:3], k.T[..., None], numbers((1,), (), (1,), (0,), (1,)), (1, 2)),
            "none": gather(x, k[:0], numbers((), (0, 1), (0, 1)), (1, 1)),
        }
    return results | {"batched slices": jax.vmap(lambda i: lax.dynamic_slice(x, i, (2, 2)))(k)}


@group(with_indices, ("int32", "uint8", "int64"))
def scatters(x, update, k):
    numbers = lax.ScatterDimensionNumbers
    results = {}
    for mode in "clip", "drop", "promise_in_bounds":
        combined = lax.scatter_add, lax.scatter_sub, lax.scatter_mul, lax.scatter_min, lax.scatter_max
        rows = numbers((1,), (0,), (0,))
        results[mode] = {
            **{
                f.__name__: f(x, k[:, :1], update, rows, mode=mode)
                for f in (combined if mode == "drop" else combined[:1])
            },
            # Which of several updates to one element wins is left open, so each of these has only one.
            "window": lax.scatter(x, k[0], update[:2, :3], numbers((0, 1), (), (1, 0)), mode=mode),
            "batched": jax.vmap(lambda row, i, u, mode=mode: row.at[i].set(u, mode=mode))(x[:3], k[:, 0], update[:, 0]),
            "batched sums": jax.vmap(lambda row, i, mode=mode: row.at[i].add(1.0, mode=mode), (1, 0))(x[:, :3], k),
        }
    return results | {
        "applied": x.at[k[0, 0]].apply(jnp.negative),
        "flags": ((x % 2 == 0).at[k[:, 0], k[:, 1]].max(True), (x % 2 == 0).at[k[:, 0]].min(update % 2 == 0)),
        "none": (x.at[k[:0, 0]].add(update[:0]), x[:, :0].at[k[:, 0]].add(1.0)),
        "gradient": jax.grad(lambda x: (x[k[:, 0]] * update).sum())(x),
    }


# Random numbers


SEEDS = [np.array([0, 1, -1, 2**32 + 5, -(2**63)]), np.array([0, 7, 2**32 - 1, 1, 2], "uint32")]


@group(SEEDS)
def random_bits(seed, number):
    key, data = jax.random.key(seed), jax.random.key_data
    keys = jax.random.split(key, 3)
    return {
        "seed": (data(key), data(jax.random.key(seed.astype("int32"))), data(jax.random.key(number))),
        "split": (data(keys), data(jax.random.split(key, (2, 2)))),
        "fold_in": data(jax.vmap(jax.random.fold_in, (0, None))(keys, number)),
        "fold_in many": data(jax.vmap(jax.random.fold_in, (None, 0))(key, number + jnp.arange(2, dtype="uint32"))),
        "bits": [jax.random.bits(key, (3,), f"uint{bits}") for bits in (8, 16, 32, 64)],
        "no bits": jax.random.bits(key, (0, 2)),
        "uniform": [jax.random.uniform(key, (2, 2), dtype) for dtype in FLOATS],
        "raw key": jax.random.bits(jax.random.PRNGKey(seed)),
        "moved": data(jnp.where(number > 1, keys[::-1], keys)[number % 3]),
        "gathered": data(keys[jnp.stack([number % 3, number % 2])]),
        "generator": threefry_prng_impl.split(data(key), (2, 3)),
        "hash": threefry_2x32(data(key), number + jnp.arange(3, dtype="uint32")),
    }


# XLA's `erf_inv` is a polynomial, which is less accurate.
@group(SEEDS[:1], ulps=64)
def random_normals(seed):
    return [jax.random.normal(jax.random.key(seed), (5,), dtype) for dtype in FLOATS]


# Calls and control flow, which `test_native_programs` takes much further.


@group([*numbered((3,), count=5), np.array([0, 1, 2, -1, 7], "int32")])
def calls(x, n):
    double = lambda x: 2 * x
    with_jvp, with_vjp, with_vmap = (
        jax.custom_jvp(double),
        jax.custom_vjp(double),
        jax.custom_batching.custom_vmap(double),
    )
    with_jvp.defjvps(lambda tangent, *_: 3 * tangent)
    with_vjp.defvjp(lambda x: (2 * x, None), lambda _, cotangent: (5 * cotangent,))
    with_vmap.def_vmap(lambda size, batched, x: (2 * x, True))
    solve = lambda b: lax.custom_linear_solve(lambda v: x * v, b, lambda _, b: b / x, lambda _, b: b / x)
    counted = lambda n: lax.while_loop(lambda s: s[0] < n, lambda s: (s[0] + 1, s[1] + x), (0, x))
    results = {
        "custom": (with_jvp(x), with_vjp(x), with_vmap(x)),
        "gradient": jax.grad(lambda x: (jax.checkpoint(jnp.square)(x) + with_jvp(x) * with_vjp(x)).sum())(x),
        "solve": jax.value_and_grad(lambda b: solve(b)[1])(x + 1),
        "switch": lax.switch(n, [double, jnp.flip, jnp.cumsum], x),
        "while": (counted(n), jax.vmap(counted)(n + jnp.arange(3))),
        "scan": [lax.scan(lambda c, v: (c + v, (c, x * v, x[:0])), 1.0, x[:k], reverse=k > 2) for k in range(4)],
    }
    jaxpr = jax.make_jaxpr(double)(x)
    if jax.__version_info__ < (0, 11):
        results["closed_call"] = PRIMITIVES["eval_jaxpr"].bind(x, jaxpr=jaxpr)
    else:
        results["eval_jaxpr"] = PRIMITIVES["eval_jaxpr"].bind(x, call_jaxpr=jaxpr)
    return results


# LAPACK eliminates in another order. `test_native_matrices` has the harder cases.
@group([np.random.default_rng(0).normal(size=(3, 3, 3))], ulps=64, floor=1, signed_zeros=False)
def matrices(a):
    factors, swaps, order = lax.linalg.lu(a)
    lower = lax.linalg.cholesky(a @ a.T + jnp.eye(3))
    solution = lax.linalg.triangular_solve(lower, a, left_side=True, lower=True)
    return factors, order, lax.linalg.lu_pivots_to_permutation(swaps, 3), lower, solution


@group(lambda dtype: drawn(specials(dtype), (2, 5)), ("bool", "int8", "float64"))
def sorting(x):
    return jnp.sort(x), jnp.argsort(x, axis=0), lax.sort((x[0], x[1]), num_keys=2)


@pytest.mark.parametrize("name", GROUPS)
def test_primitives(name):
    function, cases, reference, tolerance = GROUPS[name]
    with np.errstate(all="ignore"):
        expected = flushed(reference(*cases) if reference else on_xla(function, cases))
    for route in ROUTES:
        assert_same(flushed(Native.for_rows(function, cases, route).map(cases)), expected, note=route, **tolerance)

    rows = list(zip(*cases, strict=True))
    # Small constants are folded, and large ones become tables. Loops are slower to compile, so they get fewer.
    for route, count in (Route("unrolled"), len(rows)), (Route("loops", 2), 2):
        folded = Native(lambda count=count: [function(*row) for row in rows[:count]], (), route)()
        wanted = jax.tree.map(lambda x, count=count: x[:count], expected)
        assert_same(flushed(stack_rows(folded)), wanted, note=("constants", route), **tolerance)


def test_every_rule_is_covered():
    covered = set().union(*(primitives_in(g.function, [x[0] for x in g.cases]) for g in GROUPS.values()))
    if "closed_call" in covered:
        covered.add("eval_jaxpr")  # Before jax 0.11, it turns into the other as it is traced.
    covered.add("stage")  # Tracing removes it.
    missing = sorted((RULES.keys() & PRIMITIVES.keys()) - covered)
    assert not missing


@pytest.mark.parametrize("dtype", ["bool", "int8", "uint32", "int64", *FLOATS])
def test_one_constant_operand(dtype):
    """Identities such as `x * 1` must give what the operation itself gives."""
    function, (x, y) = GROUPS[f"binary-{dtype}"][:2]
    expected = flushed(on_xla(function, [x, y]))
    for got in (
        Native(lambda x: list(map(function, x, y)), [x], Route("scalars"))(x),
        Native(lambda y: list(map(function, x, y)), [y], Route("scalars", 4))(y),
    ):
        got = flushed(stack_rows(got))
        if dtype in FLOATS:
            # Like XLA, it drops the addition of constant zeros, so -0.0 + 0.0 may stay -0.0.
            assert_same(got["add"], expected["add"], signed_zeros=False)
            got["add"] = expected["add"]
        assert_same(got, expected)


@pytest.mark.parametrize("name", ["gathers-int32", "scatters-int32", "dynamic_slices-int32"])
def test_constant_indices_into_variable_arrays(name):
    function, (x, update, k) = GROUPS[name][:2]
    rows = lambda x, update: list(map(function, x, update, k[:4]))
    got = Native(rows, (x[:4], update[:4]), Route("scalars", 2))(x[:4], update[:4])
    assert_same(stack_rows(got), on_xla(function, [x[:4], update[:4], k[:4]]))


def whole_range(name, dtype):
    generator, limits, count = np.random.default_rng(0), np.finfo(dtype), 50_000
    sizes = np.exp2(generator.uniform(limits.minexp + 1, limits.maxexp - 1, count))
    small = np.exp2(generator.uniform(-limits.nmant - 2, 0, count))
    if name == "exp":
        ends = np.log([float(limits.tiny), float(limits.max)])
        near_ends = (ends[:, None] + np.linspace(-1e-3, 1e-3, 1000)).ravel()
        return np.concatenate([generator.uniform(*1.1 * ends, count), near_ends, sizes, -sizes, small, -small])
    if name == "log":
        return np.concatenate([sizes, -sizes[:9], 1 + small, 1 - small, 2**0.5 + small, [limits.tiny, limits.max]])
    return np.concatenate([generator.uniform(-1, 1, count), sizes, -sizes, small, 1 - small, small - 1])


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize(("name", "ulps"), [("exp", 1), ("log", 1), ("erf_inv", 4)])
def test_formulas_over_their_whole_range(name, ulps, dtype):
    """Against NumPy and SciPy, since XLA's are less accurate. SciPy's `erfinv` itself errs by a few ulps."""
    x = whole_range(name, dtype).astype(dtype)
    with np.errstate(all="ignore"):
        expected = flushed(_IN_DOUBLE[name](x.astype(float)).astype(dtype))
    one, many = (Native.for_rows(getattr(lax, name), [x], route).map([x]) for route in ROUTES[:2])
    assert_same(flushed(one), expected, ulps=ulps)
    assert_same(many, one)


def test_arrays_that_are_large_in_earnest():
    """Long loops go through LLVM's vectoriser, and large products are formed row by row."""

    def function(a, b, k):
        batched = jnp.einsum("bik,kbj->bji", a.reshape(4, 26, 130), b[:, :12].reshape(130, 4, 3))
        products = a @ b, b[:7].T @ a[:7], batched, a.astype("float32") @ b.astype("float32"), (a > 0) @ (b > 2)
        narrower = lax.dot(a + 2.0**-12, b, preferred_element_type="float32")
        rearranged = a.T[::-1] * 2, jnp.pad(a, 1), a[k], a.at[k].add(1.0), a.cumsum(0), a.max(0), a.argmin(1)
        return products, narrower, rearranged, jnp.where(a > 0, a, -a).astype("int8"), lax.div(k[:, None], k[None])

    cases = [*drawn(np.arange(-4.0, 5), (104, 130), (130, 21), count=2), *drawn(np.arange(-9, 120), (110,), count=2)]
    expected = on_xla(function, cases)
    for route in Route("mixed"), Route("mixed", 4, True):
        assert_same(Native.for_rows(function, cases, route).map(cases), expected, signed_zeros=False, note=route)


def test_random_keys_as_arguments():
    keys = jax.random.split(jax.random.key(0), (5, 2))
    function = lambda pair: jax.random.uniform(pair[1], (2,))
    for route in ROUTES:
        assert_same(Native.for_rows(function, [keys], route).map([keys]), on_xla(function, [keys]))


# Faults that were found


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
