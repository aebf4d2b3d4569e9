import dataclasses

import numpy as np
import pytest
from helpers import close

import jrto
from jrto import problems

# In closed form, by scenario and cost: the mean Hessian error of D, I, A and B, and how often each is best.
STUDY_1 = [
    ((10.4631, 10.4631, 4.8000, 4.8000), (25.0, 25.0, 75.0, 75.0)),
    ((22.4274, 5.7072, 2.6182, 2.6182), (5.4, 30.0, 73.8, 73.8)),
    ((1131.9050, 192.5212, 88.3200, 88.3200), (5.3, 23.5, 71.2, 71.2)),
    ((5.0152, 0.9626, 0.4416, 0.4416), (7.8, 22.3, 69.9, 69.9)),
    ((3.2667, 3.2667, 3.2667, 2.4000), (36.1, 36.1, 36.1, 63.9)),
    ((6.4073, 1.7818, 1.7818, 1.3091), (5.8, 39.0, 39.0, 64.7)),
    ((121.1898, 23.5200, 23.5200, 17.2800), (5.7, 32.9, 32.9, 61.4)),
    ((0.7840, 0.1684, 0.1684, 0.1238), (6.3, 33.1, 33.1, 60.6)),
    ((43.9617, 43.9617, 27.5210, 16.3640), (13.5, 13.5, 16.7, 69.9)),
    ((67.4436, 30.5325, 18.2236, 11.0959), (4.2, 19.3, 23.8, 71.0)),
    ((12313.9761, 2579.8743, 1650.5882, 1032.4816), (3.4, 11.9, 16.2, 68.5)),
    ((59.4584, 12.1216, 7.6668, 4.7790), (3.9, 11.7, 16.2, 68.3)),
]


def test_study_1_matches_the_closed_form():
    for study, (errors, shares) in zip(problems.study(1), STUDY_1, strict=True):
        table = dataclasses.replace(study, starts=None).run().to_dataframe()
        close(table["mean Hessian error"], errors, 1e-4)
        close(table["best %"], shares, 0.051)
        close(table["mean gradient error"], 0)


def test_study_2_takes_the_smaller_root():
    study = problems.study(2)[0]
    _, plant = study.build(study.models[0])
    for u in (-1, 0, 1):
        close(plant([u])[0], np.roots([0.02, -1.02, 1.52 - u]).min())


@pytest.mark.parametrize("number", [2, 3])
def test_consistent_models_match_the_gradient(number):
    table = dataclasses.replace(problems.study(number, quick=True)[-1], starts=None).run().to_dataframe()
    close(table["mean gradient error"], 0)
    assert not any(column.startswith("inconsistent") for column in table)


def test_in_study_4_only_b_misses_the_gradient_and_says_so():
    for study in problems.study(4, quick=True):
        comparison = study.run()
        close(comparison.gradient_error[:3], 0)
        assert comparison.gradient_error[3].mean() > 0.1
        assert list(comparison.inconsistent["y1"]) == [0, 0, 0, 729 * 36]


def two_wells(curvature):
    problem = jrto.Problem(lambda u: curvature * u**2, lambda u, y: y[0], lower=-2, upper=2)
    return problem, lambda u: (u**2 - 1) ** 2


def test_failed_runs_are_counted_and_minima_are_told_apart(tmp_path):
    study = jrto.StructureStudy(two_wells, [4.0, 6.0, np.nan], [0.5], [-0.9, 0.8, 1.2], structures=("I",))
    comparison = study.run()
    table = comparison.to_dataframe().loc["I"]
    assert (table["CONVERGED"], table["NONFINITE"], table["undefined"]) == (6, 3, 1)
    close(comparison.minima, [[1], [-1]], 1e-6)
    close(comparison.minimum_counts, [[6, 3]])
    assert comparison.distance[0, 2, -1] < 1e-6 < comparison.distance[0, 4, -1]
    figure = jrto.plot_structures(comparison)
    assert "3 not converged" in figure.axes[1].get_legend().get_texts()[0].get_text()


def test_a_run_survives_a_corrected_cycle_that_loses_its_solution():
    study = problems.study(2, quick=True)[8]
    comparison = dataclasses.replace(study, structures=("B",)).run()
    assert list(comparison.statuses) == ["CONVERGED"]
    close(comparison.minima, [[1]])
