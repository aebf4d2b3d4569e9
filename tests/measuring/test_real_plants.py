"""Ctrl-C stops the experiments on an external plant, and no two of them overlap."""

import contextlib
import copy
import itertools
import json
import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from typer.testing import CliRunner

import jrto
from jrto._cli._app import app
from jrto.kernels._compiling import _supervising

PROBLEM = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=[-5], upper=[5])
METHOD = jrto.MA("I", gain=0.5)
# Each step halves the distance to 1, and takes two experiments.
PATH = 1 - 0.5 ** np.arange(4)


class Rig:
    def __init__(self):
        self.reset()

    def reset(self, at=None, action=None):
        self.calls, self.threads, self.at, self.action = [], set(), at, action
        self.busy = self.most_busy = 0

    def measure(self, x):
        self.calls.append(x[0])
        self.threads.add(threading.get_ident())
        self.busy += 1
        self.most_busy = max(self.most_busy, self.busy)
        time.sleep(0.001)
        self.busy -= 1
        if len(self.calls) == self.at:
            self.action()
        return (x - 1) ** 2


RIG = Rig()
PLANT = jrto.external(RIG.measure, 1)


def run():
    return jrto.run(PROBLEM, PLANT, METHOD, u0=[0.0], steps=3)


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)
    time.sleep(30)


def ctrl_c_and_failed_clean_up():
    try:
        ctrl_c()
    finally:
        raise ConnectionError("the valve does not answer")


def swallowed_ctrl_c():
    with contextlib.suppress(KeyboardInterrupt):
        ctrl_c()


def leave():
    raise SystemExit(3)


@pytest.fixture(autouse=True)
def _fresh_rig_and_ordinary_ctrl_c():
    RIG.reset()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler


@pytest.mark.parametrize(
    ("action", "kind"),
    [
        (ctrl_c, KeyboardInterrupt),
        (ctrl_c_and_failed_clean_up, KeyboardInterrupt),
        (swallowed_ctrl_c, KeyboardInterrupt),
        (leave, SystemExit),
    ],
)
def test_an_interrupt_stops_a_run_and_keeps_its_record(action, kind):
    RIG.reset(5, action)
    with pytest.raises(kind) as caught:
        run()
    record = caught.value.result
    assert len(RIG.calls) == 5 and PLANT.error is caught.value and record.status == jrto.Status.NONFINITE
    close(record.u[:, 0], PATH[[0, 1, 1, 1]], 1e-5)
    close(run().u[:, 0], PATH, 1e-5)
    assert PLANT.error is None and RIG.threads == {threading.get_ident()}


def test_ctrl_c_at_any_moment_leaves_the_plant_alone_and_usable():
    run()
    for delay in np.linspace(0, 0.02, 8):
        timer = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            timer.start()
            for _ in range(100):
                run()
        made = len(RIG.calls)
        time.sleep(0.01)
        assert len(RIG.calls) == made
    close(run().u[:, 0], PATH, 1e-5)


def test_an_interrupted_comparison_keeps_its_finished_runs():
    RIG.reset(11, ctrl_c)
    with pytest.raises(KeyboardInterrupt) as caught:
        jrto.compare(PROBLEM, PLANT, dict.fromkeys("abc", METHOD), u0=[0.0], steps=3)
    assert len(RIG.calls) == 11 and list(caught.value.results) == ["a"]
    close(caught.value.results["a"].u[:, 0], PATH, 1e-5)


def test_the_command_line_prints_the_record_of_an_interrupted_run(monkeypatch):
    monkeypatch.setattr("jrto._cli._cache.use_compilation_cache", lambda: None)
    monkeypatch.setattr("gc.set_threshold", lambda *_: None)
    monkeypatch.setattr("jrto._cli._loading.load_benchmark", lambda _: jrto.Benchmark(PROBLEM, PLANT, jnp.zeros(1)))
    RIG.reset(5, ctrl_c)
    ended = CliRunner().invoke(app, ["run", "rig", "--method", "MA", "--gain", "0.5", "--steps", "3", "--json"])
    report = json.loads(ended.stdout)
    assert ended.exit_code == 130 and report["interrupted"] and len(RIG.calls) == 5
    close(report["history"]["u"], PATH[:2, None], 1e-5)


def test_a_resumed_sweep_redoes_only_the_interrupted_case_and_those_after_it(tmp_path):
    def last_input(u0):
        return jrto.run(PROBLEM, PLANT, METHOD, u0=u0[None], steps=3).u[-1, 0]

    starts = np.array([-1.0, 0, 2])
    RIG.reset(11, ctrl_c)
    with ThreadPoolExecutor(2) as pool, pytest.raises(KeyboardInterrupt):
        jrto.sweep(last_input, starts, out=tmp_path, executor=pool)
    assert len(RIG.calls) == 11 and list(jrto.load_sweep(tmp_path, partial=True).index) == [0]
    close(jrto.sweep(last_input, starts, out=tmp_path), 1 + (starts - 1) / 8, 1e-5)
    assert len(RIG.calls) == 11 + 16


def test_a_program_that_would_go_on_for_ever_is_aborted_quietly(monkeypatch, caplog):
    monkeypatch.setattr(_supervising, "_SECONDS_TO_RUN_OUT", 0.01)
    endless = jrto.jit(lambda x: jax.lax.while_loop(lambda x: x[0] != 7, lambda x: PLANT(x), x))
    RIG.reset(2, ctrl_c)
    with pytest.raises(KeyboardInterrupt):
        endless(np.zeros(1))
    assert len(RIG.calls) == 2 and not caplog.records


def test_runs_sweeps_and_calls_in_threads_take_turns_at_one_function():
    other = jrto.external(RIG.measure, 1)
    jobs = [
        run,
        lambda: jrto.sweep(lambda row: jrto.sweep(other, row), np.full((2, 2, 1), 3.0), vectorize=False),
        lambda: [other([3.0]) for _ in range(4)],
        lambda: jax.jit(other)(np.array([3.0])).block_until_ready(),
    ]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda job: job(), jobs * 3))
    assert RIG.most_busy == 1 and len(RIG.calls) == 3 * (8 + 4 + 4 + 1)
    close([u for u in RIG.calls if u != 3][::2], np.tile(PATH, 3), 1e-5)


def test_a_real_plant_stays_in_its_process_and_is_not_padded(caplog):
    points = np.arange(5.0)[:, None]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        close(jrto.sweep(PLANT, points, chunk=3, executor=pool), (points - 1) ** 2)
    assert RIG.calls == [0, 1, 2, 3, 4] and "external_simulator" in caplog.text
    close(copy.deepcopy(PLANT)([3.0]), [4])


def test_simulators_models_and_different_plants_work_at_once():
    both_there = threading.Barrier(2, timeout=20)
    meet = lambda x: x + 0 * both_there.wait()
    points = np.ones((2, 1))
    with ThreadPoolExecutor(2) as pool:
        close(jrto.sweep(jrto.external_simulator(meet, 1), points, executor=pool), points)
        close(jrto.sweep(jax.jacfwd(jrto.external(meet, 1)), points, executor=pool), points[:, None], 1e-8)
        plants = [jrto.external(lambda x: meet(x), 1) for _ in range(2)]
        close(list(pool.map(lambda plant: jrto.jit(plant)(points[0]), plants)), points)


def test_an_interrupt_stops_the_simulators_on_all_threads():
    calls = itertools.count()
    slow = jrto.external_simulator(lambda x: leave() if next(calls) == 3 else (time.sleep(0.01), x)[1], 1)
    with ThreadPoolExecutor(2) as pool, pytest.raises(SystemExit):
        jrto.sweep(slow, np.zeros((800, 1)), executor=pool)
    assert next(calls) < 100  # One chunk.
