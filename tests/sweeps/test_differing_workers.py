"""A worker in another process computes the caller's function, or is refused."""

import functools
import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from helpers import close

import jrto

SOURCE = """
import os
import jax.numpy as jnp, jax.scipy.special as special, jrto

PRICE, NAME, CURVE, WEIGHTS = 1.0, "profit", special.gammaln, jnp.array([0.1, 0.7])
YIELDS, CALLS, COUNTS, FOLDER = {"a": 0.5}, [], {"calls": 0}, f"scratch-{os.getpid()}"

def profit(x): return {NAME: PRICE * x}
def curved(x): return CURVE(x)
def weighted(x): return x * WEIGHTS.astype(x.dtype)

class Simulator:
    def __init__(self): self.loss, self.n_calls = 0.0, 0
    def __call__(self, x):
        self.n_calls += 1
        COUNTS["calls"] += 1
        CALLS.append((FOLDER, x))
        return self.product(x) - self.loss
    def product(self, x): return YIELDS["a"] * x

simulator = Simulator()
plant = jrto.external_simulator(simulator, 1)
def simulated(x): return plant(x[None])[0]
"""
X = np.arange(1.0, 4.0)


@pytest.fixture(scope="module")
def module(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modules")
    (folder / "priced_plant.py").write_text(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield importlib.import_module("priced_plant")
    del sys.modules["priced_plant"]


@pytest.fixture(scope="module")
def sweep(module):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield functools.partial(jrto.sweep, cases=X, executor=pool)


def test_a_worker_takes_the_callers_precision_and_random_numbers(module, sweep):
    with jax.enable_x64(False):
        close(sweep(module.weighted), np.outer(X, [0.1, 0.7]), 1e-6)
    close(sweep(module.weighted), np.outer(X, [0.1, 0.7]), 1e-15)
    draw = lambda x: x * jax.random.uniform(jax.random.key(0), (2,))
    with jax.threefry_partitionable(False):
        close(sweep(draw), jax.vmap(draw)(X), 1e-15)


@pytest.mark.parametrize(
    ("function", "name", "value"),
    [("profit", "PRICE", 10.0), ("profit", "NAME", "loss"), ("curved", "CURVE", jax.scipy.special.digamma)],
)
def test_a_changed_global_is_refused_and_nothing_is_stored(module, sweep, monkeypatch, tmp_path, function, name, value):
    function = getattr(module, function)
    sweep(function)
    monkeypatch.setattr(module, name, value)
    with pytest.raises(ValueError, match="another program"):
        sweep(function, out=tmp_path)
    assert not list(tmp_path.glob("*.parquet"))
    close(*jax.tree.leaves((jrto.sweep(function, X, out=tmp_path), function(X))), 1e-12)


def test_an_external_function_may_keep_its_own_state_but_not_other_numbers_or_code(module, sweep, monkeypatch):
    for _ in range(2):
        module.plant([7.0])
        close(sweep(module.simulated), X / 2)
    changes = {
        r"YIELDS\['a'\]": (module, "YIELDS", {"a": 0.6}),
        "Simulator.loss": (module.simulator, "loss", 0.1),
        "Simulator.product": (module.Simulator, "product", lambda self, x: x),
    }
    for path, change in changes.items():
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=path):
            patch.setattr(*change)
            sweep(module.simulated)


def test_an_interrupt_in_a_worker_reaches_the_caller(sweep):
    with pytest.raises(SystemExit):
        sweep(jrto.external_simulator(lambda x: sys.exit(), 1))
