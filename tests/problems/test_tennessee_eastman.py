"""Each run takes long to trace, so `python -m bench.tennessee_eastman` checks the other methods and structures."""

import itertools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, close, quick

import jrto
from jrto import problems
from jrto.problems._tennessee_eastman._signals import NUMBERS

# The plant's values agree with Downs and Vogel's simulator; the rest come from an independent implementation.
POINTS = json.loads((DATA / "tennessee-eastman.json").read_text())
BENCHMARK = problems.load("tennessee-eastman")
PROBLEM, MODELLED = BENCHMARK.problem, np.array(NUMBERS) - 1


@pytest.mark.parametrize("which", ["plant", "model"])
def test_reference_points_and_corners(which):
    def evaluate(u, settings):
        plant = problems.TennesseeEastmanPlant(*settings)
        measurements = plant.measurements(u) if which == "plant" else PROBLEM.model(u)
        y = measurements[MODELLED] if which == "plant" else measurements
        ratio, total = PROBLEM.equalities(u, y) + jnp.array([1, 14076])
        criteria = jnp.array([PROBLEM.cost(u, y), total * ratio / (1 + ratio), total / (1 + ratio)])
        return criteria, (criteria, measurements)

    at = quick(jax.jacfwd(evaluate, has_aux=True))
    for point in POINTS.values():
        if expected := point[which]:
            slopes, (criteria, measurements) = at(np.array(point["u"]), np.array(point["settings"]))
            rows = slice(None) if which == "plant" else MODELLED
            close(measurements, np.array(expected["measurements"], float)[rows], 0, 1e-6)
            close(criteria, [expected[key] for key in ("cost", "m_G", "m_H")], 0, 1e-6)
            close(slopes, [expected[f"d_{key}_du"] for key in ("cost", "m_G", "m_H")], 1e-7, 1e-5)
    for corner in itertools.product(*zip(PROBLEM.lower, PROBLEM.upper, strict=True)):
        slopes, (_, measurements) = at(np.array(corner), np.array(POINTS["thesis"]["settings"]))
        assert np.isfinite(slopes).all() and (measurements >= 0).all()


def test_structure_b_reaches_the_optimum_through_opposite_inequalities():
    both_ways = lambda x, y: jnp.concatenate([PROBLEM.equalities(x, y), -PROBLEM.equalities(x, y)])
    problem = jrto.Problem(PROBLEM.model, PROBLEM.cost, constraints=both_ways, lower=PROBLEM.lower, upper=PROBLEM.upper)
    result = jrto.run(problem, BENCHMARK.plant, jrto.QNMA("B"), u0=BENCHMARK.u0, steps=25)
    assert result.status == jrto.Status.CONVERGED
    close(result.cost[-1], 114.120449, 1e-5)
    close(result.u[-1], POINTS["optimum"]["u"], 1e-5)
