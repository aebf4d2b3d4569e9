"""CONVERGED must be true, on plants with steep slopes and badly scaled numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close
from scipy.optimize import brentq

import jrto
from bench._known_optima import FAMILIES
from bench.verdicts import tally
from jrto import Status


@pytest.mark.parametrize(
    ("family", "method"),
    [("powers", "MFCA"), ("wide ranges", "MFCA"), ("allocation", "KMFCaA"), ("logarithms", "MA")],
)
def test_no_run_on_a_known_optimum_is_falsely_converged(family, method):
    solved, false = tally(FAMILIES[family], method, count=1000, seed=1)
    assert false == 0 and solved > 0.5


class Still(jrto.CustomMethod):
    """Makes one move to a given input, and then creeps by a share of its distance from `pole`."""

    to: float = 0.0
    pole: float = 0.0
    creep: float = 0.0

    def initial_memory(self, problem, u0):
        return False

    def propose(self, now):
        wish = jnp.where(now.memory, now.u + self.creep * (now.u - self.pole), self.to)
        return jrto.Move(now.solve(now.correct(), lower=wish, upper=wish), wish, True)


def test_steps_that_are_short_only_beside_the_range_are_no_optimum():
    """The cost falls all the way from the pole to the upper bound, whether or not a bound stands at the pole.

    Without that bound, only the cost's values can tell, so no offset may hide them in rounding.
    """

    def status(case):
        pole = case["pole"]
        plant = lambda x: jnp.where(case["bounded"], case["offset"], 0) - (x - pole) ** case["power"] / case["power"]
        lower = jnp.where(case["bounded"], pole + 1e-13, pole - 1)
        problem = jrto.Problem(lambda x: -x, lambda x, y: y[0], lower=lower, upper=pole + 10)
        method = Still(to=pole + case["to"], pole=pole, creep=case["creep"])
        return jrto.run(problem, plant, method, u0=pole + case["start"], steps=5).status

    cases = jrto.grid(
        pole=[0.0, 5.0],
        bounded=[True, False],
        power=[-2, -1, -0.01, 0.4, 0.9],
        offset=[0, 1e3],
        start=[1e-12, 1e-9, 1],
        to=[1e-11, 1e-9, 1e-3],
        creep=[0, 1e-6, 0.1, 1],
    )
    assert not np.any(jrto.sweep(status, cases) == Status.CONVERGED)


def test_a_limit_beside_a_pole_is_not_met_by_its_steep_slope():
    def status(case):
        problem = jrto.Problem(lambda x: 4 / x, lambda x, y: 0 * x[0], constraints=lambda x, y: y - 1, **bounds)
        method = Still(to=case["to"], creep=case["creep"])
        return jrto.run(problem, lambda x: 5 / x, method, u0=case["start"], steps=5).status

    bounds = {"lower": 1e-12, "upper": 4e5}
    cases = jrto.grid(start=[1e-12, 1e-5, 1e5], to=[1e-12, 1e-9, 1e-4], creep=[0, 1e-6, 0.01, 1])
    assert not np.any(jrto.sweep(status, cases) == Status.CONVERGED)


def test_the_residuals_are_those_of_the_last_input():
    """At u = 1.5 the limit u ≤ 1 is broken by a tenth of the range, and ∇f = −1 stands against λ = 2."""
    problem = jrto.Problem(lambda x: x, lambda x, y: (x[0] - 2) ** 2, constraints=lambda x, y: y - 1, lower=0, upper=5)
    run = lambda steps: jrto.run(problem, lambda x: x, jrto.ISO(), u0=1.5, steps=steps).residuals
    before, after = run(0), run(2)
    close([before.stationarity, before.feasibility, before.complementarity], [1 / 3, 0.1, 0])
    close([after.stationarity, after.feasibility, after.complementarity], 0)


def test_infeasible_is_borne_out_by_the_plant():
    """So curved a model can never meet the limit. The plant can, if `floor` is negative."""

    def status(floor):
        plant = lambda x: (x - 3) ** 2 + floor
        problem = jrto.Problem(lambda x: 1e9 * x**2, lambda x, y: x[0], constraints=lambda x, y: y, lower=0, upper=5)
        return jrto.run(problem, plant, jrto.MA(), u0=jnp.where(floor < 0, 1, 3), steps=5).status

    feasible, infeasible = jrto.sweep(status, np.array([-1.0, 1.0]))
    assert feasible in (Status.MAX_STEPS, Status.SOLVER_FAILED) and infeasible == Status.INFEASIBLE


def test_a_limit_that_is_flat_beside_the_bounds_is_not_infeasible():
    plant = lambda x: jnp.array([x.sum(), 1 - x.prod()])

    def status(least):
        lower = jnp.full(3, least)
        problem = jrto.Problem(plant, lambda x, y: y[0], constraints=lambda x, y: y[1:], lower=lower, upper=[5] * 3)
        return jrto.run(problem, plant, u0=lower).status

    assert not np.any(jrto.sweep(status, np.array([1e-9, 1e-6, 1e-4])) == Status.INFEASIBLE)


def test_a_start_on_a_tiny_bound_reaches_the_best_allocation():
    plant = lambda x: jnp.array([0.05 * x[0] ** 0.64 + 0.4 * x[1] ** 0.36])
    model = lambda x: jnp.array([0.06 * x[0] ** 0.6 + 0.3 * x[1] ** 0.4])
    budget = lambda x, y: x.sum(keepdims=True) - 5000
    problem = jrto.Problem(model, lambda x, y: -y[0], constraints=budget, lower=[1e-9] * 2, upper=[5000] * 2)
    result = jrto.run(problem, plant, u0=[1e-9, 2000])
    # At the optimum, the last unit of either input returns the same.
    first = brentq(lambda x: 0.05 * 0.64 * x**-0.36 - 0.4 * 0.36 * (5000 - x) ** -0.64, 1, 4999)
    assert result.status == Status.CONVERGED
    close(result.u[-1], [first, 5000 - first], 1e-3)
