"""Compiled code is reused while it is right, and never after."""

import dataclasses
import functools
import gc
import logging
import os
import sys
import types
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jrto
from jrto.kernels import find_root
from jrto.kernels._compiling import _calls, _disk, _traced

BACKENDS = pytest.mark.parametrize("backend", ["native", "xla"])


def best_input(model):
    return jrto.optimum(jrto.Problem(model, lambda x, y: y[0], lower=[-5], upper=[5])).u[0]


@pytest.fixture
def compilations(caplog):
    """Counts the native compilations since it was last called."""
    caplog.set_level(logging.INFO, "jrto")

    def count():
        found = caplog.text.count("Compiled")
        caplog.clear()
        return found

    return count


@BACKENDS
@pytest.mark.parametrize(
    "wrap",
    [jax.jit, jax.checkpoint, lambda f: jax.jit(jax.jit(f)), lambda f: lambda x: jax.lax.map(jax.jit(f), x[None])[0]],
)
def test_an_array_inside_the_models_own_jit(backend, wrap):
    model = lambda x: wrap(lambda z: (z - centre) ** 2)(x)
    with jrto.use_backend(backend):
        for centre in np.array([[1.0], [3.0]]):
            close(best_input(model), centre[0])


def test_one_entry_of_a_long_array():
    model = lambda x: jax.jit(lambda z: (z - jnp.max(table + 0 * z)) ** 2)(x)
    for value in (1.0, 2.0):
        table = np.where(np.arange(5000) == 2500, value, 1)
        close(best_input(model), value)


def with_rule(root):
    """(x − 1)², with a derivative that vanishes at `root`."""
    function = jax.custom_jvp(lambda x: (x - 1) ** 2)
    function.defjvp(lambda primals, tangents: (function(*primals), 2 * (primals[0] - root) * tangents[0]))
    return function


@BACKENDS
@pytest.mark.parametrize("as_root", [float, lambda root: np.array([root])])
def test_a_corrected_derivative_rule(backend, as_root):
    model = lambda x: unit(x)
    with jrto.use_backend(backend):
        unit = with_rule(as_root(0.5))
        best_input(model)
        unit = with_rule(as_root(1.0))
        close(best_input(model), 1)


def test_a_corrected_rule_of_a_rule_inside_a_root():
    def with_curvature(curvature):
        slope = jax.custom_jvp(lambda x: 2 * x)
        slope.defjvp(lambda primals, tangents: (slope(*primals), curvature * tangents[0]))
        square = jax.custom_jvp(lambda x: x**2)
        square.defjvp(lambda primals, tangents: (square(*primals), slope(primals[0]) * tangents[0]))
        return square

    for curvature in (7.0, 2.0):
        square = with_curvature(curvature)
        root = lambda x, square=square: find_root(lambda z: z - square(x), 0.0).x
        close(jrto.jit(jax.hessian(root))(1.0), curvature)


SCALE = 1.0


def _times_global(x):
    return SCALE * x


def ways_to_read_a_number():
    """Pairs of a function that scales its argument, and one that sets the factor."""
    array, settings, table = np.ones(1), types.SimpleNamespace(factor=1.0), {"factors": [1.0]}
    module = types.ModuleType("plant_data")
    module.factor = captured = 1.0
    helper = lambda x: x

    class Unit:
        factor = 1.0

        def __init__(self):
            self.own = 1.0

        @property
        def product(self):
            return self.factor * self.own

        def apply(self, x):
            return self.product * x

    def set_captured(value):
        nonlocal captured
        captured = value

    def set_helper(value):
        nonlocal helper
        helper = (lambda x: 2 * x) if value == 2 else (lambda x: 3 * x)

    class Forgetful(Unit):
        def __getstate__(self):
            return {}

    class Tagged(np.ndarray):
        own = 1.0

    first, second, forgetful, tagged = Unit(), Unit(), Forgetful(), np.ones(1).view(Tagged)
    unpicklable = types.SimpleNamespace(factor=1.0, generator=(k for k in ()))
    return {
        "global": (lambda x: _times_global(x), lambda value: globals().update(SCALE=value)),
        "closure": (lambda x: captured * x, set_captured),
        "helper": (lambda x: helper(x), set_helper),
        "array in place": (lambda x: (array * x)[0], array.fill),
        "attribute": (lambda x: settings.factor * x, functools.partial(setattr, settings, "factor")),
        "container": (lambda x: table["factors"][0] * x, functools.partial(table["factors"].__setitem__, 0)),
        "module": (lambda x: module.factor * x, functools.partial(setattr, module, "factor")),
        "instance": (first.apply, functools.partial(setattr, first, "own")),
        "class": (functools.partial(second.apply), functools.partial(setattr, Unit, "factor")),
        "unpicklable": (lambda x: unpicklable.factor * x, functools.partial(setattr, unpicklable, "factor")),
        "not pickled": (forgetful.apply, functools.partial(setattr, forgetful, "own")),
        "array subclass": (lambda x: tagged.own * x, functools.partial(setattr, tagged, "own")),
        "by a string": (lambda x: sys.modules[__name__].SCALE * x, lambda value: globals().update(SCALE=value)),
        "under grad": (jax.grad(lambda x: captured * x**2 / 2), set_captured),
    }


@pytest.mark.parametrize("way", ways_to_read_a_number())
def test_sweep_and_jit_notice_a_change_in_what_a_function_reads(way):
    function, set_factor = ways_to_read_a_number()[way]
    compiled = jrto.jit(function)
    for factor in (2.0, 3.0, 2.0):
        set_factor(factor)
        close(compiled(5.0), 5 * factor)
        close(jrto.sweep(function, [1.0, 2.0]), [factor, 2 * factor])


def test_a_file_or_a_variable_of_the_environment_is_read_again(tmp_path, monkeypatch):
    path = str(tmp_path / "factor.txt")
    functions = jrto.jit(lambda x: np.loadtxt(path) * x), jrto.jit(lambda x: float(os.environ["FACTOR"]) * x)
    for factor in ("2", "3"):
        Path(path).write_text(factor)
        monkeypatch.setenv("FACTOR", factor)
        close([function(1.0) for function in functions], float(factor))


def test_numbers_that_compare_equal_are_told_apart():
    class Scaled(eqx.Module):
        factor: float = eqx.field(static=True)

    divide = jrto.jit(lambda scaled, x: x / (scaled.factor * x))
    assert [divide(Scaled(zero), 1.0) for zero in (0.0, -0.0)] == [np.inf, -np.inf]


def test_a_callback_reaches_its_own_object():
    @dataclasses.dataclass
    class Meter:
        calls: int = 0

        def __call__(self, x):
            self.calls += 1
            return (x - 1) ** 2

    problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=[-5], upper=[5])
    run = jrto.jit(lambda u0: jrto.run(problem, plant, jrto.ISO(), u0=u0, steps=1).experiments)
    for meter in (Meter(), Meter()):
        plant = jrto.external(meter, 1)
        assert run(0.0) == meter.calls > 0


def test_a_change_that_the_function_makes_as_it_runs():
    state = {"factor": 1.0}

    def double():
        state["factor"] *= 2

    scaled = jrto.jit(lambda x: (jax.debug.callback(double), state["factor"] * x)[1])
    for expected in (1, 2, 4):
        close(scaled(1.0), expected)
        jax.effects_barrier()


def rerun_cell():
    problem = jrto.Problem(lambda x: x**2 / 3, lambda x, y: y[0], lower=[-5], upper=[5])
    run = lambda u0: jrto.run(problem, lambda x: (x - 1) ** 2, u0=u0).u[-1]
    return run(0.0), jrto.sweep(run, [0.0, 2.0]), jrto.jit(run)(3.0)


def test_a_cell_that_is_run_again_compiles_nothing(compilations):
    rerun_cell()
    compilations()
    close(np.concatenate(rerun_cell(), axis=None), 1)
    assert compilations() == 0


@BACKENDS
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts Linux's memory maps.")
def test_the_caches_are_bounded(backend):
    def maps_after(factors):
        for factor in factors:
            close(jrto.jit(lambda x, factor=factor: jnp.sin(x) * factor)(np.pi / 2), factor)
        gc.collect()
        return Path("/proc/self/maps").read_text().count("\n")

    count = _traced.PROGRAMS_KEPT + 1 if backend == "native" else _traced.XLA_PROGRAMS_KEPT + 1
    with jrto.use_backend(backend):
        full = maps_after(np.arange(count) + 0.5)
        assert maps_after(np.arange(count) + 0.25) <= full + count // 4


def test_the_disk_keeps_kernels_apart_and_within_its_limit(tmp_path, monkeypatch, compilations):
    def in_a_new_process(centre):
        monkeypatch.setattr(_calls, "_plain", _calls.Recent(8))
        monkeypatch.setattr(_traced, "_executables", _calls.Recent(8))
        return best_input(lambda x: jax.jit(lambda z: (z - centre) ** 2)(x))

    monkeypatch.setattr(_disk, "_folder", tmp_path)
    close([in_a_new_process(np.array([centre])) for centre in (1.0, 2.0, 1.0, 2.0)], [1, 2, 1, 2])
    assert compilations() == 2
    monkeypatch.setattr(_disk, "_MOST_BYTES", 1.5 * max(path.stat().st_size for path in tmp_path.iterdir()))
    close(in_a_new_process(np.array([3.0])), 3)
    assert len(list(tmp_path.iterdir())) == 1
