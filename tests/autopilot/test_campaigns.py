"""The thesis's studies, on a few seeds each."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import close

import jrto
from jrto import problems

SEEDS = range(5)


def first_losses(runs):
    """Where each first stands by."""
    return [(run.simulation.cost - run.ideal)[np.argmax(run.simulation.kind == 2)] for run in runs]


def final_losses(runs):
    return [run.simulation.cost[-1] - run.ideal[-1] for run in runs]


def test_the_recycle_plant_matches_its_reference_values():
    benchmark = problems.load("williams-otto-plant")
    close(benchmark.plant(jnp.array([15.0, 0])), [1.720485, 2.149242, 17.707274], 1e-6)
    close(benchmark.problem.outputs_at([15]), [2.367716, 2.035671, 17.173613], 1e-6)
    close(jrto.optimum(benchmark.problem).u, benchmark.u0, 1e-5)


def test_study_1_stands_by_near_the_optimum_only_with_validation():
    runs = [problems.campaign("study-1", seed) for seed in SEEDS]
    close(runs[0].ideal, -380.4036, 1e-4)
    assert np.median([np.argmax(run.simulation.kind == 2) for run in runs]) <= 6
    assert np.median(first_losses(runs)) <= 0.5 and np.median(final_losses(runs)) <= 0.5
    close(np.median(first_losses(problems.campaign("study-1-unvalidated", seed) for seed in SEEDS)), 7.6, 0.3)


@pytest.mark.parametrize(("name", "resets"), [("study-2", 1), ("study-2-mid-search", 1), ("study-2-brief", 0)])
def test_study_2_tells_a_lasting_step_from_a_brief_one(name, resets):
    runs = [problems.campaign(name, seed) for seed in SEEDS]
    close(runs[0].ideal[-1], -349.5003 if resets else -380.4036, 1e-4)
    assert [run.simulation.expired.sum() for run in runs] == [resets] * 5
    assert np.median(final_losses(runs)) <= 0.5


def test_study_3_holds_the_optimum_for_a_year():
    run = problems.campaign("study-3")
    settled = np.flatnonzero(np.diff(run.simulation.disturbances[:, 0]))
    assert np.abs(run.simulation.cost - run.ideal)[settled].mean() <= 0.3
    assert not run.simulation.expired.any() and run.simulation.database.max() <= 48
    assert len(jrto.plot_simulation(run.simulation, run.ideal).axes) == 6


def test_the_constrained_reactor_is_approached_safely():
    runs = [problems.campaign("williams-otto-constrained", seed).simulation for seed in range(10)]
    assert np.median([-run.cost[-1] for run in runs]) >= 75
    assert np.mean([(run.constraints[5:] > 0).any(axis=1) for run in runs]) <= 0.1


def test_the_three_input_reactor():
    run = problems.campaign_on(problems.load("williams-otto-reactor"), steps=60)
    assert run.simulation.kind[-1] == 2 and 0 < final_losses([run])[0] < 1


def test_the_simple_autopilot_follows_the_mode_switch():
    run = problems.campaign("mode-switch").simulation
    assert run.kind[119] == run.kind[-1] == 2
    close(run.cost[jnp.array([119, -1])], [-208.827497, -240.741026], 1e-3)
    assert run.u[:, 0].max() <= 4.5
