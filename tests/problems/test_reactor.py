import pytest
from helpers import close

import jrto
from jrto.problems import load

MODES = {
    "williams-otto-reactor": ([3.858376, 9.303061, 91.121224], 208.827497, ["X_G - 0.08"]),
    "williams-otto-reactor-mode-2": ([4.5, 10.444453, 99.644524], 240.741026, ["F_A at its upper bound"]),
}


def test_outputs_at_a_reference_point():
    benchmark = load("williams-otto-reactor")
    close(benchmark.plant(benchmark.u0.at[:].set([4, 9.5, 91])), [0.248498, 0.097886, 0.079088], 1e-6)
    close(benchmark.problem.outputs_at([4, 9.5, 91]), [0.275396, 0.095490, 0.126625], 1e-6)


@pytest.mark.parametrize("name", MODES)
def test_the_start_is_the_models_optimum(name):
    benchmark = load(name)
    close(jrto.optimum(benchmark.problem).u, benchmark.u0, 1e-5)


@pytest.mark.parametrize("name", MODES)
def test_a_run_reaches_the_plants_optimum(name):
    benchmark, (u, profit, limits) = load(name), MODES[name]
    result = jrto.run(benchmark.problem, benchmark.plant, u0=benchmark.u0)
    assert result.status == jrto.Status.CONVERGED and result.active_limits == limits
    close(result.u[-1], u, 1e-5)
    close(result.cost[-1], -profit, 1e-6)
    assert (result.u <= benchmark.problem.upper[None]).all()
    if name == "williams-otto-reactor":
        close(result.cost[0], -105.712698, 1e-4)
        close(jrto.optimum(benchmark.problem, benchmark.plant).u, u, 1e-5)
