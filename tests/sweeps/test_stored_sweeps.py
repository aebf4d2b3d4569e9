import json
import shutil
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import DATA, close

import jrto

CASES = jrto.grid(a=np.arange(5.0), b=np.array([[1, 2], [3, 4]]))


def mixed(case):
    value = case["a"] * case["b"]
    return {"sum": value.sum(), "parts": (jnp.outer(value, value), value[0] > 2, value[:0], None), "z": value[0] * 1j}


def same(first, second):
    assert jax.tree.all(jax.tree.map(np.array_equal, first, second))


def test_results_open_in_pandas_and_without_the_function(tmp_path):
    expected = jrto.sweep(mixed, CASES, chunk=4, out=tmp_path)
    same(expected, jrto.sweep(mixed, CASES))
    stored = jrto.load_sweep(tmp_path)
    same((stored.cases, stored.results), (CASES[:], expected))
    table = pandas.read_parquet(tmp_path)
    assert list(table["index"]) == list(range(10)) and list(table["case.b"][1]) == [3, 4]
    close(table["result.sum"], table["case.a"] * np.tile([3, 7], 5))


def test_a_stored_sweep_of_version_1_opens():
    stored = jrto.load_sweep(DATA / "sweep-1")
    close(stored.cases["centre"], [-1, 0.5, 2])
    close(stored.results["run"].u[:, -1, 0], [-1, 0.5, 2])
    assert repr(stored.results["run"]) == "3 runs: 3 CONVERGED" and stored.results["run"].names.unit("flow") == "t/h"
    assert len(stored.results["run"].to_dataframe()) == 15 and stored.results["pair"][1].shape == (3, 2, 2)


def test_only_missing_and_damaged_chunks_are_computed_again(tmp_path):
    expected = jrto.sweep(mixed, CASES, chunk=2, out=tmp_path)
    files = sorted(tmp_path.glob("*.parquet"))
    files[0].unlink()
    files[1].write_bytes(files[1].read_bytes()[:100])
    shutil.copy(files[4], files[2])
    kept = [file.stat().st_ino for file in files[3:]]
    with pytest.raises(ValueError, match="6 of the 10 cases"):
        jrto.load_sweep(tmp_path)
    assert list(jrto.load_sweep(tmp_path, partial=True).index) == [6, 7, 8, 9]
    same(jrto.sweep(mixed, CASES, chunk=7, out=tmp_path), expected)
    same(jrto.load_sweep(tmp_path).results, expected)
    assert [file.stat().st_ino for file in files[3:]] == kept


def test_a_folder_of_another_sweep_is_refused(tmp_path):
    def scaled(factors):
        return lambda x: x * factors

    jrto.sweep(scaled(np.ones(500)), [1.0, 2], out=tmp_path / "out")
    jrto.sweep(scaled(np.ones(500)), [1.0, 2], out=tmp_path / "out")
    for fn, cases, folder, message in [
        (scaled(np.ones(500)), [1.0, 3], "out", "other cases"),
        (scaled(1 + 1e-15 * (np.arange(500) == 250)), [1.0, 2], "out", "another function"),
        (lambda x: x + np.ones(500), [1.0, 2], "out", "another function"),
        (jnp.sin, [1.0], ".", "holds other files"),
    ]:
        with pytest.raises(ValueError, match=message):
            jrto.sweep(fn, cases, out=tmp_path / folder)
    manifest = tmp_path / "out" / "_manifest.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    with pytest.raises(ValueError, match="version 2, newer"):
        jrto.load_sweep(tmp_path / "out")


DRIVER = """
import signal, sys, numpy as np, jrto
signal.signal(signal.SIGINT, signal.default_int_handler)
root = lambda x: jrto.kernels.find_root(lambda r: r * r - x, 1.0).x
jrto.sweep(root, np.arange(1.0, 801), chunk=1, out=sys.argv[1])
"""


def test_a_killed_or_interrupted_driver_resumes(tmp_path):
    finished = {}
    for stop in (signal.SIGKILL, signal.SIGINT, None):
        with subprocess.Popen([sys.executable, "-c", DRIVER, tmp_path], stderr=subprocess.DEVNULL) as driver:
            while driver.poll() is None and (
                stop is None or len(list(tmp_path.glob("*.parquet"))) < len(finished) + 20
            ):
                time.sleep(0.002)
            driver.send_signal(stop or 0)
        now = {file: file.stat().st_ino for file in tmp_path.glob("*.parquet")}
        assert finished.items() < now.items() and (driver.returncode == 0) == (stop is None)
        assert len(pandas.read_parquet(tmp_path)) == len(now)
        finished = now
    close(jrto.load_sweep(tmp_path).results, np.sqrt(np.arange(1, 801)))


@pytest.mark.parametrize("stored", [False, True])
def test_reductions_agree_with_numpy(stored, tmp_path):
    values, edges = np.random.default_rng(0).normal(size=(1000, 2)), np.linspace(-1, 1, 6)
    values[:3, 0] = np.nan, 1, -1
    fn = lambda v: {"means": (v, v), "bins": v, "status": jnp.where(v[1] > 0, 0, 3)}
    means = jrto.Mean(), jrto.Mean(skip_nonfinite=True)
    reduce = {"means": means, "bins": jrto.Histogram(edges), "status": jrto.StatusCounts()}
    for _ in range(2):
        found = jrto.sweep(fn, values, chunk=64, reduce=reduce, out=tmp_path if stored else None)
        np.testing.assert_allclose(found["means"], [values.mean(axis=0), np.nanmean(values, axis=0)])
        close(found["bins"].counts, [np.histogram(column, edges)[0] for column in values.T])
        close(found["bins"][2:], [(values < -1).sum(axis=0), (values > 1).sum(axis=0), [1, 0]])
        assert found["status"] == {"CONVERGED": (values[:, 1] > 0).sum(), "NONFINITE": (values[:, 1] <= 0).sum()}
    with pytest.raises(ValueError, match="laid out like the outputs"):
        jrto.sweep(fn, values, reduce=means)
