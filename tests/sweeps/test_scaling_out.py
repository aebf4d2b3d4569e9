"""The same sweep on other devices, processes and precisions."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import close

import jrto
from jrto import problems

SOURCE = """
import jax, numpy as np, jrto

def noisy(case):
    problem = jrto.Problem(lambda x: case["curvature"] * x**2, lambda x, y: y[0], lower=[-5], upper=[5])
    centre = jax.random.normal(case["key"])
    return jrto.run(problem, lambda x: (x - centre) ** 2, jrto.MA("I", gain=0.3), u0=[0.0], steps=4).u[:, 0]

cases = jrto.grid(curvature=np.linspace(0.5, 2, 7), key=jax.random.split(jax.random.key(0), 3))
"""
exec(SOURCE, SWEEP := {"__name__": "__main__"})
NOISY, CASES = SWEEP["noisy"], SWEEP["cases"]


@pytest.fixture(scope="module")
def expected():
    centre = jax.vmap(jax.random.normal)(CASES[:]["key"])[:, None]
    return centre * (1 - (1 - 0.3 / CASES[:]["curvature"][:, None]) ** np.arange(5))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        yield client


def test_one_device_and_two_agree_with_the_closed_form(expected, tmp_path):
    close(jrto.sweep(NOISY, CASES, chunk=5), expected, 1e-12)
    script = SOURCE + "assert jax.device_count() == 2; jrto.sweep(noisy, cases, chunk=9, out='out')"
    subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )
    close(jrto.load_sweep(tmp_path / "out").results, expected, 1e-12)
    close(jrto.sweep(NOISY, CASES, out=tmp_path / "out"), expected, 1e-12)


def test_a_dask_cluster_agrees_and_uses_the_callers_precision(client, expected):
    close(jrto.sweep(NOISY, CASES, chunk=4, executor=client), expected, 1e-12)
    keys = CASES[:]["key"]
    with jax.enable_x64(False):
        mean = jrto.sweep(lambda key: jax.random.normal(key), keys, executor=client, reduce=jrto.Mean())
        close(mean, jax.vmap(jax.random.normal)(keys).mean(), 1e-6)


def test_a_killed_worker_loses_nothing(client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))

    def kill():
        while len(list(tmp_path.glob("*.parquet"))) < 20:
            time.sleep(0.002)
        os.kill(victim, signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()
    squares = jrto.sweep(
        lambda case: case["x"] ** 2, jrto.grid(x=np.arange(200)), chunk=1, executor=client, out=tmp_path
    )
    close(squares, np.arange(200) ** 2)
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()


def test_threads_trace_once_and_hold_few_tasks():
    traces, waiting = [], []

    class Watched(ThreadPoolExecutor):
        def submit(self, *arguments):
            waiting.append(self._work_queue.qsize())
            return super().submit(*arguments)

    def double(x):
        traces.append(x)
        return 2 * x

    with Watched(2) as pool:
        close(jrto.sweep(double, np.arange(100.0), chunk=3, executor=pool), 2 * np.arange(100))
    assert len(traces) == 1 and max(waiting) <= 4


def test_spawned_processes_work_and_forked_ones_are_refused():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        close(jrto.sweep(lambda x: x / 3, [1.0, 2, 4], chunk=2, executor=pool), np.array([1, 2, 4]) / 3, 1e-15)
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, pytest.raises(ValueError, match="spawn"):
        jrto.sweep(jnp.sin, [1.0], executor=pool)


def assert_lowers_for_cuda(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text  # A callback would be one, as would LAPACK.


@pytest.mark.parametrize(
    ("method", "structure", "number"),
    [(jrto.MA, "D", 2), (jrto.QNMA, "I", 1), (jrto.MFCA, "A", 1), (jrto.KMFCA, "B", 1)],
)
def test_a_batched_run_and_its_gradient_lower_for_cuda(method, structure, number):
    study = problems.study(number, quick=True)[-1]
    loss = lambda model: jrto.run(*study.build(model), method(structure), u0=[0.5], steps=3).cost.sum()
    assert_lowers_for_cuda(jax.vmap(jax.value_and_grad(loss)), study.models[:4])


def test_the_gp_lowers_for_cuda():
    def fitted(x, y):
        process = jrto.kernels.GaussianProcess(jrto.kernels.SEARD(1, [1, 1])).condition(x, y, 0.01).fit()
        return process.predict_joint(x[0]), process.log_marginal_likelihood()

    assert_lowers_for_cuda(jax.vmap(fitted), np.ones((3, 40, 2)), np.ones((3, 40)))


def test_float32_converges_like_float64():
    from bench.float32 import agreement

    ranked_alike, converged, share = agreement(problems.study(1, quick=True)[-1], "B")
    assert ranked_alike and converged > 8000 and share >= 0.999
