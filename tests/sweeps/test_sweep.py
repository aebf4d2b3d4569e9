import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from helpers import close, quick

import jrto
import jrto.problems
from jrto import Status


def optimise(case):
    problem = jrto.Problem(lambda x: case["curvature"] * x**2, lambda x, y: y[0], lower=[-5], upper=[5])
    return jrto.run(problem, lambda x: (x - case["centre"]) ** 2, u0=[0.0], steps=10)


def test_a_grid_runs_last_axis_fastest():
    cases = jrto.grid(a=[1, 2, 3], b=[10, 20])
    assert len(cases) == 6 and cases.shape == (3, 2)
    close(jrto.sweep(lambda case: case["a"] + case["b"], cases, chunk=4), [11, 21, 12, 22, 13, 23])


def test_a_huge_grid_is_lazy():
    assert jrto.grid(**{name: np.arange(1000) for name in "abcd"})[-1] == dict.fromkeys("abcd", 999)


@pytest.mark.parametrize("vectorize", [None, True])
def test_runs_come_back_in_order(vectorize):
    cases = jrto.grid(curvature=[0.5, 1, 2], centre=np.linspace(-2, 2, 7))
    results = jrto.sweep(optimise, cases, chunk=8, vectorize=vectorize)
    assert (results.status == Status.CONVERGED).all() and repr(results) == "21 runs: 21 CONVERGED"
    close(results.u[:, -1, 0], cases[:]["centre"])
    assert len(results.to_dataframe()) == 21 * 11


def test_no_compilation_for_the_last_chunk_or_a_second_call(caplog):
    traces = []

    def double(x):
        traces.append(x)
        return 2 * x

    with jax.log_compiles():
        close(jrto.sweep(double, np.arange(10.0), chunk=4), 2 * np.arange(10))
        caplog.clear()
        close(jrto.sweep(double, np.arange(7.0), chunk=4), 2 * np.arange(7))
    assert len(traces) == 1 and "Compiling" not in caplog.text


def test_a_function_that_reads_a_file_is_traced_once_for_each_sweep(tmp_path):
    path, traces = tmp_path / "factor", []

    def scaled(x):
        traces.append(x)
        return float(path.read_text()) * x

    for count, factor in enumerate([2, 3], 1):
        path.write_text(str(factor))
        close(jrto.sweep(scaled, [1.0, 2.0]), [factor, 2 * factor])
        assert len(traces) == count


def test_a_batched_run_has_no_host_callback():
    benchmark = jrto.problems.load("williams-otto-reactor")
    run = jax.vmap(lambda u0: jrto.run(benchmark.problem, benchmark.plant, u0=u0).u)
    text = jax.jit(run).lower(jnp.stack([benchmark.u0] * 2)).as_text()
    assert "stablehlo.while" in text and "callback" not in text and "custom_call" not in text


def test_a_nan_instance_leaves_its_neighbours_alone():
    batch = quick(jax.vmap(optimise))
    clean = batch({"curvature": jnp.array([0.5, 1, 2]), "centre": jnp.array([1.0, 2, 3])})
    for spoilt in ("curvature", "centre"):
        cases = {"curvature": jnp.array([0.5, 1, 2]), "centre": jnp.array([1.0, 2, 3])}
        mixed = batch(cases | {spoilt: cases[spoilt].at[1].set(jnp.nan)})
        assert mixed.status[1] == Status.NONFINITE and (mixed.u[1] == 0).all()
        for before, after in zip(jax.tree.leaves(clean), jax.tree.leaves(mixed), strict=True):
            assert (before[::2] == after[::2]).all()


def test_a_function_that_needs_lapack_or_keys():
    def draw(key):
        matrix = jnp.eye(2) + 0.1 * jax.random.normal(key, (2, 2))
        return jnp.linalg.det(matrix) * jrto.kernels.find_root(lambda x: x**2 - 4, 1.0).x

    keys = jax.random.split(jax.random.key(0), 5)
    close(jrto.sweep(draw, keys, chunk=2), [draw(key) for key in keys])


def test_a_dataframe_gives_cases_by_row():
    cases = pandas.DataFrame({"a": [1.0, 2.0], "b": [3, 4]})
    assert jrto.sweep(lambda case: case["a"] * case["b"], cases).tolist() == [3, 8]
    with pytest.raises(TypeError, match="cannot trace the swept function"):
        jrto.sweep(lambda case: float(case["a"]), cases)


def test_progress_goes_to_standard_error(capsys):
    jrto.sweep(jnp.sin, [1.0, 2.0], progress=True)
    printed = capsys.readouterr()
    assert "2/2" in printed.err and not printed.out


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"a": np.ones(2), "b": np.ones(3)}, "same length"),
        (np.ones(0), "empty"),
        ({"a": "text"}, "must hold numbers"),
        (np.ma.array([1.0, -999], mask=[0, 1]), "masked entries"),
    ],
)
def test_bad_cases(cases, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jrto.sweep(lambda case: case, cases)


@pytest.mark.parametrize("backend", ["native", "xla"])
@pytest.mark.parametrize("vectorize", [None, True, False])
def test_a_solver_is_swept_on_either_back_end(backend, vectorize):
    with jrto.use_backend(backend):
        roots = jrto.sweep(lambda a: jrto.kernels.find_root(lambda x: x**2 - a, 1.0).x, [4.0, 9], vectorize=vectorize)
    close(roots, [2, 3])
    assert jrto.last_backend().name == backend
