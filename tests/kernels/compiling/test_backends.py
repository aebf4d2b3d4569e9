"""The choice between native kernels and XLA, and their agreement on whole runs."""

import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jrto
from bench.agreement import METHODS, disagreement
from jrto import problems
from jrto._sweeps import _sweep
from jrto.kernels._compiling import _executable

PROBLEM = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=[-5], upper=[5])
plant = lambda x: (x - 1) ** 2


def simulate():
    autopilot = jrto.SimpleAutopilot(PROBLEM, noise=0, start=0)
    return jrto.simulate(autopilot, plant, 3)


@pytest.mark.parametrize(
    "work",
    [
        lambda: jrto.run(PROBLEM, plant),
        lambda: jrto.run(PROBLEM, plant, noise=0.01, key=0, gradients=jrto.FiniteDifferences()),
        lambda: jrto.optimum(PROBLEM),
        lambda: jrto.sweep(jnp.sin, [1.0]),
        lambda: jrto.tune(lambda p: (p - 1) ** 2, 0.0),
        lambda: jrto.Autopilot(PROBLEM, model_error=1, acceptable_loss=0.1, small_step=0.1).ask(),
        simulate,
    ],
)
def test_native_kernels_are_the_default(work):
    with jrto.use_backend("xla"):
        jrto.jit(jnp.sin)(1.0)
    assert str(jrto.last_backend()) == "XLA, since it was asked for"
    work()
    problems.reactor_problem()  # Its solver is traced, but does not run.
    assert jrto.last_backend().name == "native"


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), "the primitive `eigh`"),
        (lambda x: jnp.abs(x * 1j), "complex"),
        (lambda x: jax.pure_callback(np.sin, x, x, vmap_method="sequential"), "calls back to Python"),
    ],
)
def test_what_cannot_be_native_goes_to_xla(function, reason):
    x = np.array([1.0, 2.0])
    for call in (lambda: jrto.jit(function)(x), lambda: jrto.sweep(function, x[None])[0]):
        close(call(), jax.jit(function)(x))
        assert jrto.last_backend().name == "xla" and reason in jrto.last_backend().reason
        with jrto.use_backend("native"), pytest.raises(ValueError, match=f"cannot run on native kernels.*{reason}"):
            call()


def test_what_should_not_be_native_goes_to_xla_unless_forced(monkeypatch):
    monkeypatch.setattr(_executable, "_LARGEST_EXPANSION", 100)
    matrix = np.random.default_rng(0).normal(size=(400, 400))
    long = lambda x: sum(jnp.sin(k * x) for k in range(50))
    for function, x, reason in ((lambda a: a @ a, matrix, "large arrays"), (long, 1.0, "would expand to about")):
        on_xla = jrto.jit(function)(x)
        assert jrto.last_backend().name == "xla" and reason in jrto.last_backend().reason
        with jrto.use_backend("native"):
            close(jrto.jit(function)(x), on_xla)
        assert jrto.last_backend().name == "native"


def test_a_sweep_of_large_products_goes_to_xla():
    weights = np.random.default_rng(0).normal(size=(200, 200))
    close(jrto.sweep(lambda x: (weights @ jnp.full(200, x)).sum(), [1.0, 2.0]), np.array([1, 2]) * weights.sum())
    assert jrto.last_backend().name == "xla"


def test_jaxs_own_transformations_and_debugging_use_xla():
    close(jax.grad(jrto.jit(jnp.sin))(0.0), 1)
    assert "jrto.jit around the whole" in jrto.last_backend().reason
    close(jax.grad(lambda a: jrto.jit(lambda x: a * x)(3.0))(1.0), 3)
    with jax.debug_nans(), pytest.raises(FloatingPointError):
        jrto.jit(jnp.log)(-1.0)
    with jax.disable_jit():
        close(jrto.jit(lambda x: x if x > 0 else -x)(-2.0), 2)


def test_the_environment_chooses_and_mistakes_are_named(monkeypatch):
    monkeypatch.setenv("JRTO_BACKEND", "XLA")
    with ThreadPoolExecutor(1) as pool:
        jrto.sweep(jnp.cos, [1.0], executor=pool)
        assert jrto.last_backend().name == "xla"
        with jrto.use_backend("auto"):
            jrto.sweep(jnp.cos, [1.0], executor=pool)
        assert jrto.last_backend().name == "native"
    monkeypatch.setenv("JRTO_BACKEND", "llvm")
    with pytest.raises(ValueError, match="JRTO_BACKEND must be one of auto, native, xla, got 'llvm'"):
        jrto.optimum(PROBLEM)
    with pytest.raises(ValueError, match="back end must be one of"), jrto.use_backend(None):
        pass
    with pytest.raises(TypeError, match="fn must be a function"):
        jrto.jit(3)


def test_jit_takes_and_returns_what_jaxs_does():
    class Line(eqx.Module):
        slope: jax.Array

        def __call__(self, x, key, *, offset):
            noise = jax.random.normal(key, dtype="float32")
            return {"y": self.slope * x + offset, "noise": noise, "keys": jax.random.split(key), "x": x, "no": None}

    line, arguments = Line(jnp.ones((2, 3), "float32").T), (2, jax.random.key(1))
    found, expected = (jit(Line.__call__)(line, *arguments, offset=np.arange(2)[None]) for jit in (jrto.jit, jax.jit))
    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    assert (found.pop("keys") == expected.pop("keys")).all()
    jax.tree.map(lambda a, b: close(a, b, 1e-6), found, expected)
    close(jrto.jit(line)(*arguments, offset=0.5)["y"], 2.5)
    assert [jrto.jit(lambda x, name: x * len(name))(2, name) for name in ("a", "abc")] == [2, 6]


def reactor_run(factors):
    benchmark = problems.load("williams-otto-reactor")
    model = problems.ReactorModel(problems.ReactorModel().factors * factors)
    return jrto.run(problems.reactor_problem(model), benchmark.plant, u0=benchmark.u0, steps=15)


def test_a_result_does_not_depend_on_neighbours_chunks_or_threads(monkeypatch):
    factors = np.random.default_rng(0).uniform(0.5, 2, (2000, 2))
    factors[3::7] = np.nan
    few = jrto.sweep(reactor_run, factors[:40], chunk=7)  # Not optimised, and for one lane.
    assert set(few.status.tolist()) >= {jrto.Status.CONVERGED, jrto.Status.NONFINITE}
    for cores, chunk, order in ((1, None, 1), (5, None, -1), (2, 333, 1)):
        monkeypatch.setattr(_sweep, "count_cores", lambda cores=cores: cores)
        many = jrto.sweep(reactor_run, factors[::order], chunk=chunk)
        for alone, together in zip(*map(jax.tree.leaves, (few, many)), strict=True):
            np.testing.assert_array_equal(alone, np.asarray(together)[::order][:40])


def test_threads_may_share_a_kernel():
    function = jrto.jit(lambda x: jax.lax.fori_loop(0, 2000, lambda _, y: (y + x / y) / 2, x))
    with ThreadPoolExecutor(4) as pool:
        roots = list(pool.map(function, [np.full(50, float(k * k)) for k in range(1, 41)]))
    close(np.array(roots) - np.arange(1, 41)[:, None], 0)


def test_a_kernel_runs_where_no_thread_may_start(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't create new thread at interpreter shutdown")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    close(jrto.sweep(lambda x: x / 7, np.arange(40.0)), np.arange(40) / 7)


ENDLESS = """
import concurrent.futures, signal, threading, jax, numpy as np, jrto
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job inherits SIG_IGN.
spin = lambda x: jax.lax.while_loop(lambda y: y > 0, lambda y: y + 1, x)
jrto.sweep(spin, -np.ones(4000))
print("ready", flush=True)
def on_a_pool():
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        jrto.sweep(spin, np.ones(4000), executor=pool)
for endless in (lambda: jrto.sweep(spin, np.ones(4000)), lambda: jrto.jit(spin)(1.0), on_a_pool):
    try:
        endless()
    except KeyboardInterrupt:
        for thread in set(threading.enumerate()) - {threading.current_thread()}:
            thread.join()
        print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It sends a POSIX signal.")
def test_ctrl_c_stops_every_thread_even_inside_a_case():
    with subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(120, process.kill)
        watchdog.start()
        assert process.stdout.readline() == "ready\n"
        for _ in range(3):
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert process.stdout.readline() == "stopped\n"
        watchdog.cancel()


# XLA takes a minute for each run of Tennessee Eastman, so `python -m bench.agreement` checks that, and every pair.
@pytest.mark.parametrize("name", [name for name in problems.names() if name != "tennessee-eastman"])
def test_the_back_ends_agree_on_every_problem(name):
    assert disagreement(name, "QNMA") is None


@pytest.mark.parametrize("method", METHODS)
def test_the_back_ends_agree_on_every_method(method):
    assert disagreement("williams-otto-reactor" if method in ("ISOPE", "TwoStep") else "example-3.1", method) is None
