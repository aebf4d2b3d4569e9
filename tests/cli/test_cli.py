import json
import os
import subprocess
import sys

import pytest
from helpers import EXAMPLES, close

USER_FILE = """
import jrto
print("loading")
problem = jrto.Problem(lambda x: x**2 / 4, lambda x, y: y[0], lower=[-5], upper=[5], input_names=["[bold]flow"])
mine = jrto.Benchmark(problem, lambda x: (x - 1) ** 2, [0.0])
def broken():
    return 1 / 0
settings = dict(model_error=20, acceptable_loss=0.01, small_step=0.01, lengthscales=5, capacity=12, refit=False)
piloted = jrto.Benchmark(problem, mine.plant, noise=1e-3, autopilot=settings)
"""


@pytest.fixture
def jrto(tmp_path):
    (tmp_path / "plant.py").write_text(USER_FILE)

    def call(*arguments):
        environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache"), "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
        command = [sys.executable, "-m", "jrto", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=500)

    return call


def test_list(jrto):
    assert "williams-otto-reactor" in [entry["name"] for entry in json.loads(jrto("list", "--json").stdout)]


def test_run_cold_then_warm_then_with_a_damaged_cache(jrto, tmp_path):
    cold = jrto("run", "example-3.1", "--json")
    assert (cold.returncode, cold.stderr) == (0, "")
    close(json.loads(cold.stdout)["u"], [0.723281], 1e-5)
    assert jrto("run", "example-3.1", "--json").stdout == cold.stdout
    (program,) = (tmp_path / "cache" / "jrto").glob("program-*")
    program.write_bytes(program.read_bytes()[:1000])
    assert jrto("run", "example-3.1", "--json").stdout == cold.stdout


def test_a_users_file_with_a_table_and_a_plot(jrto, tmp_path):
    done = jrto("run", "plant.py:mine", "--method", "mfca", "--structure", "D", "--plot", "run.png")
    assert done.returncode == 0 and "loading" not in done.stdout
    assert "Optimum: [bold]flow = 1" in done.stdout and done.stdout.count("[bold]flow") == 2
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_run_exits_with_1(jrto):
    done = jrto("run", "example-2.1", "--method", "ISO")
    assert done.returncode == 1 and "MAX_STEPS" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["williams-oto-reactor"], "did you mean 'williams-otto-reactor'"),
        (["example-2.1", "--method", "best"], "unknown method 'best'"),
        (["example-2.1", "--plot", "nowhere/run.png"], "the folder does not exist"),
        (["missing.py:mine"], "no file 'missing.py'"),
        (["plant.py:yours"], "its benchmarks are ['mine', 'piloted']"),
        (["plant.py:broken"], "plant.py, line 7: ZeroDivisionError"),
    ],
)
def test_a_mistake_exits_with_2(jrto, arguments, message):
    done = jrto("run", *arguments)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_study(jrto, tmp_path):
    done = jrto("study", "4", "--quick", "--plot", "study.png")
    assert done.returncode == 0 and "inconsistent in y1" in done.stdout and (tmp_path / "study.png").exists()
    assert jrto("study", "5").returncode == 2


def test_compare_with_noise(jrto, tmp_path):
    done = jrto("compare", "williams-otto-constrained", "--methods", "QNMA,ConstraintAdaptation", "--noisy", "--json")
    report = json.loads(done.stdout)
    close(report["cost"], -75.81995, 1e-5)
    assert list(report["methods"]) == ["QNMA I", "ConstraintAdaptation"]


def test_advise_on_the_sample_log_twice_and_on_a_transient(jrto, tmp_path):
    log = EXAMPLES / "plant_log.csv"
    done = jrto("advise", "williams-otto-plant", log, "--journal", "j", "--json", "--plot", "log.png")
    report = json.loads(done.stdout)
    close([row["F_B"] for row in report["experiments"]], [18.25, 17.6, 17.6, 15.5])
    assert 16.5 < report["u"][0] < 17.3 and report["disturbances"] == [0.3] and (tmp_path / "log.png").exists()
    again = jrto("advise", "williams-otto-plant", log, "--journal", "j").stdout
    assert "New experiments: 0" in again and f"F_B = {report['u'][0]:.6g} t/h" in again
    shifted = jrto("advise", "williams-otto-plant", log, "--journal", "j", "--timezone", "America/Chicago")
    assert shifted.returncode == 2 and "read without --timezone" in shifted.stderr

    lines = log.read_text().splitlines(keepends=True)
    (tmp_path / "ramp.csv").write_text("".join(lines[:1] + lines[650:675]))
    done = jrto("advise", "williams-otto-plant", "ramp.csv")
    assert done.returncode == 2 and "no steady period" in done.stderr


def test_simulate(jrto, tmp_path):
    done = jrto("simulate", "plant.py:piloted", "--steps", "12", "--json", "--plot", "campaign.png")
    close(json.loads(done.stdout)["u"], [1], 0.1)
    assert (tmp_path / "campaign.png").exists()
