"""The autopilot inside a network. Plants of one shape share their compiled programs, so the shapes are few."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
import scipy.optimize
from typer.testing import CliRunner

import jrto
from bench._random_networks import monte_carlo_deviations, random_network
from bench.units import autopilot_for, field_costs, least_cost, relative_losses
from jrto import Network, Submodel, problems
from jrto._autopilot._units._graph import unit_graph
from jrto._cli._app import app
from jrto._problem._problem import traced

WELLS = 8


def oil(wells, u):
    a, b, c = np.asarray(wells).T
    return a * u / (b + u) - c * u**2


def steer(autopilot, plant, count, rng, noise=0.03):
    advices = []
    for _ in range(count):
        advices.append(autopilot.ask())
        y = plant(advices[-1].u)
        autopilot.tell(advices[-1].u, y + rng.normal(0, noise, y.shape), partial=True)
    return advices


def settled_field(seed=0, **settings):
    field, rng = problems.gas_lift(WELLS, seed), np.random.default_rng(seed)
    autopilot, wells = autopilot_for(field, **settings), np.array(field.plant.wells)
    return autopilot, wells, steer(autopilot, lambda u: oil(wells, u), 11, rng), rng


@pytest.mark.parametrize("seed", range(3))
def test_a_field_is_optimized_in_a_few_experiments_within_its_supply(seed):
    _, wells, advices, _ = settled_field(seed)
    inputs = np.array([advice.u for advice in advices])
    assert relative_losses(wells, inputs)[8:].max() < 0.1
    assert inputs.sum(axis=1).max() <= 2.5 * WELLS + 1e-9
    assert advices[-1].kind == "stand by" and not any(advice.inconsistent for advice in advices)
    assert np.sum(np.abs(inputs[1] - inputs[0]) > 0.1) >= WELLS - 1


def test_a_wells_prediction_is_that_of_a_gp_on_its_own_data():
    field, rng = problems.gas_lift(WELLS), np.random.default_rng(0)
    autopilot = autopilot_for(field)
    inputs = np.array([rng.permutation([1.0, 2.2, 3.4, 4.6]) for _ in range(WELLS)]).T
    outputs = oil(field.plant.wells, inputs)
    for u, y in zip(inputs, outputs, strict=True):
        autopilot.tell(u, y)
    model = lambda u: 8 * u / (1.5 + u) - 0.02 * u**2
    scales = autopilot.lengthscales
    assert np.isfinite(scales).sum() == WELLS and scales.shape == (WELLS, 2 * WELLS)
    variance = float(autopilot._state.known.processes.kernel.variance[3])
    kernel = lambda a, b: variance * np.exp(-(np.subtract.outer(a, b) ** 2) / (2 * scales[3, 3] ** 2))
    own = inputs[:, 3]
    weights = np.linalg.solve(kernel(own, own) + 0.03**2 * np.eye(4), kernel(own, 2.9))
    mean, deviation = autopilot.predict(np.full(WELLS, 2.9))
    assert mean[3] == pytest.approx(model(2.9) + weights @ (outputs[:, 3] - model(own)), rel=1e-8)
    assert deviation[3] ** 2 == pytest.approx(variance - weights @ kernel(own, 2.9), rel=1e-5)


def test_only_a_changed_well_loses_its_data_and_a_journal_keeps_that(tmp_path):
    autopilot, wells, _, rng = settled_field(journal=tmp_path / "field.sqlite")
    elsewhere = np.full(WELLS, 1.8)
    before = autopilot.predict(elsewhere)[1]
    wells[2, 0] *= 0.6
    advices = steer(autopilot, lambda u: oil(wells, u), 2, rng)
    assert "'well 3'" in advices[1].reason and advices[1].kind == "validate"
    advice = autopilot.ask()
    assert advice.changed == ("well 3",) and "'well 3'" in advice.reason
    after = autopilot.predict(elsewhere)[1]
    assert after[2] > 5 * before[2] and np.delete(after / before, 2).max() < 1.5
    table = autopilot.experiments()
    assert list(table.status[-3:]) == ["used", "repeated", "used"]
    assert list(table.note[-3:]) == ["expired for oil 3", "expired for oil 3", ""]

    autopilot.close()
    with autopilot_for(problems.gas_lift(WELLS), journal=tmp_path / "field.sqlite") as reopened:
        np.testing.assert_array_equal(reopened.ask().u, advice.u)
        assert reopened.ask().changed == ("well 3",)
        inputs = np.array([advice.u for advice in steer(reopened, lambda u: oil(wells, u), 4, rng)])
    assert (field_costs(wells, inputs) - least_cost(wells)).min() < 0.05


def test_an_outlier_costs_no_well_its_data():
    autopilot, wells, advices, rng = settled_field()
    autopilot.tell(advices[-1].u, oil(wells, advices[-1].u) + np.eye(WELLS)[5])
    advices = steer(autopilot, lambda u: oil(wells, u), 2, rng)
    assert "'well 6'" in advices[0].reason and not advices[1].changed
    assert autopilot.experiments().status[11] == "outlier"
    assert relative_losses(wells, advices[1].u) < 0.1


@pytest.mark.parametrize(("seed", "slope"), [(0, 0.3), (1, 0.6), (2, -0.4)])
def test_a_well_that_draws_on_its_neighbour_is_named_and_bars_stand_by(seed, slope):
    field = problems.gas_lift(WELLS, seed)
    plant = lambda u: oil(field.plant.wells, u) - slope * (u[1] - 2.5) * np.eye(WELLS)[0]
    advices = steer(autopilot_for(field), plant, 18, np.random.default_rng(seed))
    assert all(advice.kind != "stand by" for advice in advices)
    assert advices[-1].inconsistent == ("well 1",)
    assert "'well 1'" in advices[-1].reason and "structure 'A'" in advices[-1].reason


def test_an_inconsistent_unit_bars_stand_by_even_if_its_margins_leave_no_solution():
    case = random_network("recycle", 119, 1.0)
    autopilot = jrto.Autopilot(case.problem, structure="B", **case.settings)
    advices = steer(autopilot, case.plant.outputs, 12, np.random.default_rng(119), case.settings["noise"])
    assert advices[-1].inconsistent == ("unit 1",) and all(advice.kind != "stand by" for advice in advices)


def test_a_dead_meter_is_reported_and_the_other_wells_are_still_learnt():
    field = problems.gas_lift(WELLS)
    autopilot, is_dead = autopilot_for(field), np.arange(WELLS) == 4
    plant = lambda u: np.where(is_dead, np.nan, oil(field.plant.wells, u))
    advice = steer(autopilot, plant, 16, np.random.default_rng(0))[-1]
    assert advice.kind == "validate" and "not been measured" in advice.reason
    mean, deviations = autopilot.predict(advice.u)
    assert np.abs(mean - plant(advice.u))[~is_dead].max() < 0.06 and deviations[4] > 1


def test_advise_reads_a_log_of_the_field(tmp_path):
    field, rng = problems.gas_lift(WELLS), np.random.default_rng(0)
    names = field.problem.names
    inputs = np.repeat(2.5 + rng.uniform(-1, 1, (8, WELLS)), 80, axis=0)
    outputs = oil(field.plant.wells, inputs) + rng.normal(0, 0.03, inputs.shape)
    table = pandas.DataFrame(np.hstack([inputs, outputs]), columns=names.inputs + names.outputs)
    table.rename_axis("time").to_csv(tmp_path / "field.csv")
    result = CliRunner().invoke(app, ["advise", "gas-lift", str(tmp_path / "field.csv"), "--json"])
    report = json.loads(result.stdout)
    assert len(report["experiments"]) == 8 and report["changed"] == report["inconsistent"] == []
    assert relative_losses(field.plant.wells, np.array(report["optimum"])) < 0.05


def test_the_plot_shows_each_wells_model_data_and_curve():
    autopilot, wells, _, _ = settled_field()
    (axis,) = jrto.plot_units(autopilot, ["well 2"]).axes
    assert (axis.get_title(), axis.get_xlabel(), axis.get_ylabel()) == ("well 2", "gas 2", "oil 2")
    (gas, learnt), (_, modelled), (data_gas, data) = (line.get_data() for line in axis.lines)
    np.testing.assert_allclose(modelled, 8 * gas / (1.5 + gas) - 0.02 * gas**2)
    np.testing.assert_allclose(data, oil(wells[1], data_gas), atol=0.1)
    np.testing.assert_allclose(learnt[20:40], oil(wells[1], gas[20:40]), atol=0.1)
    with pytest.raises(ValueError, match="unknown name 'well 0'"):
        jrto.plot_units(autopilot, ["well 0"])


def test_simulate_keeps_the_operators_rules():
    field = problems.gas_lift(3)
    campaign = jrto.simulate(autopilot_for(field, max_move=0.5, resolution=0.05), field.plant, 20)
    inputs = np.asarray(campaign.u)
    assert np.abs(np.diff(inputs, axis=0)).max() <= 0.5 + 1e-9 and inputs.sum(axis=1).max() <= 7.5 + 1e-9
    np.testing.assert_allclose(inputs, np.round(inputs / 0.05) * 0.05, atol=1e-9)
    assert campaign.kind[-1] == 2 and field_costs(field.plant.wells, inputs[-1]) < least_cost(field.plant.wells) + 0.03


@pytest.mark.parametrize("seed", range(3))
def test_a_recycle_is_optimized_within_its_limit_and_its_deviations_are_true(seed):
    case = random_network("recycle", seed)
    autopilot = jrto.Autopilot(case.problem, structure="B", **case.settings)
    rng, scores = np.random.default_rng(seed), []
    for count in range(25):
        u = autopilot.ask().u
        y = case.plant.outputs(u)
        mean, deviations = autopilot.predict(u)
        if count in (8, 24):  # With fewer data, a recycle is not yet linear within its deviations.
            np.testing.assert_allclose(deviations, monte_carlo_deviations(autopilot, case, u), rtol=0.15)
        scores.append((y - mean) / deviations)
        assert case.problem.constraints(u, y) < 2 * case.settings["noise"][3]
        autopilot.tell(u, y + rng.normal(0, case.settings["noise"]))
    assert 0.3 < np.sqrt(np.mean(np.square(scores[1:]))) < 1.4
    assert autopilot.ask().kind == "stand by" and case.loss(u) < 3 * case.settings["acceptable_loss"]


def learnt_recycle(count=8):
    case, rng = random_network("recycle", 0), np.random.default_rng(0)
    autopilot = jrto.Autopilot(case.problem, structure="B", **case.settings)
    return case, autopilot, steer(autopilot, case.plant.outputs, count, rng, case.settings["noise"])[-1].u, rng


def test_the_slopes_through_a_recycle_match_differences():
    _, autopilot, u, _ = learnt_recycle()
    model = autopilot._core._corrected_model(autopilot._state, jnp.zeros(0), jnp.zeros(()))

    @jrto.jit
    def with_slopes(u):
        def quantities(u):
            values, stds = model.criteria(u)
            return jnp.concatenate([values, stds, jax.grad(lambda u: model.criteria(u)[0][0])(u)])

        return quantities(u), jax.jacfwd(quantities)(u)

    differences = [(with_slopes(u + step)[0] - with_slopes(u - step)[0]) / 2e-5 for step in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(with_slopes(u)[1], np.transpose(differences), rtol=1e-4, atol=1e-6)


def test_noisy_repeats_do_not_flatten_the_next_units_slope():
    """A regression on the noisy signal would learn that the next unit does not respond to it."""
    case, autopilot, u, rng = learnt_recycle(12)
    y, noise = case.plant.outputs(u), case.settings["noise"]
    for _ in range(400):
        autopilot.tell(u, y + rng.normal(0, noise))
    beside = u - np.array([0.1, 0, 0, 0])
    mean, deviations = autopilot.predict(beside)
    assert np.abs((mean - case.plant.outputs(beside)) / deviations).max() < 3
    assert set(autopilot.experiments().status) <= {"used", "outlier"}


def test_a_change_upstream_is_not_blamed_on_the_units_that_it_feeds():
    case, autopilot, _, rng = learnt_recycle(20)

    def changed(u):
        return scipy.optimize.fsolve(lambda y: unit_residuals(case, u, y) - [0, 0.1, 0, 0], np.ones(4))

    advices = steer(autopilot, changed, 5, rng, case.settings["noise"])
    assert "Retreat" in advices[1].reason and advices[-1].changed == ("unit 1",)
    assert case.problem.constraints(advices[1].u, changed(advices[1].u)) < 0


def unit_residuals(case, u, y):
    inputs = [[u[0], y[3]], [u[1], y[0]], [u[2], y[1]], [u[3], y[2]]]
    return y - [unit.value(np.array(z), np) for unit, z in zip(case.plant.units, inputs, strict=True)]


def test_a_missing_inner_signal_is_predicted_and_the_other_units_learn():
    case, autopilot, u, _ = learnt_recycle(4)
    u = u + 0.1
    before = autopilot.predict(u)[1]
    autopilot.tell(u, np.where([0, 1, 0, 0], np.nan, case.plant.outputs(u)), partial=True)
    mean, after = autopilot.predict(u)
    assert np.all(after < before) and np.all(np.abs(mean - case.plant.outputs(u)) < 3 * after)


def test_units_that_differ_only_in_their_numbers_are_one_kind():
    def well(a):
        return lambda z: jnp.where(z > 0, a * z**1.5 / (1 + a + z), 0.0)

    submodels = [Submodel(well(float(a)), f"u{a}", f"y{a}") for a in range(1, 6)]
    submodels.insert(2, Submodel(lambda z: [z[0] + z[1], z[0] * z[1]], ["y5", "y1"], ["sum", "product"]))
    network = Network([f"u{a}" for a in range(1, 6)], submodels)
    model = traced(jrto.Problem(network, lambda x, y: y[0], lower=[0] * 5, upper=[9] * 5)).model
    graph, x = unit_graph(model), jnp.arange(2.0, 7.0)
    assert [kind.units for kind in graph.kinds] == [(0, 1, 3, 4, 5), (2,)]
    np.testing.assert_allclose(graph.whole_model(model, x), network(x), rtol=1e-14)


def test_a_mixed_network_with_a_disturbance_a_vector_and_a_postprocess():
    def flowsheet(split, gain):
        normalise = lambda fractions: fractions / fractions.sum()
        splitter = lambda z: normalise(jnp.array([split * z[0], 1 + z[1] ** 2]))
        return Network(
            ["u", "v", "feed"],
            [
                Submodel(splitter, ["u", "feed"], "fractions", postprocess=normalise),
                Submodel(lambda z: gain * z[0] * z[2], ["fractions", "v"], "product"),
            ],
            sizes={"fractions": 2},
        )

    cost = lambda x, y: x[0] ** 2 / 4 + x[1] ** 2 - 3 * y[2]
    problem = jrto.Problem(flowsheet(1.0, 1.0), cost, lower=[0.2, 0.2], upper=[3, 3], disturbances=[0.5])
    plant = flowsheet(1.4, 1.2)
    settings = {"model_error": [0.2, 0.2, 0.4], "acceptable_loss": 0.003, "small_step": 0.02, "noise": 0.001}
    autopilot = jrto.Autopilot(problem, structure=("A", "B"), lengthscales={"fractions[0]": 0.7}, **settings)
    assert autopilot.lengthscales[2, 3] == 0.7
    assert np.isfinite(autopilot.lengthscales).tolist() == [[1, 1, 1, 0, 0, 0]] * 2 + [[0, 1, 0, 1, 1, 0]]

    rng, measure = np.random.default_rng(0), jrto.jit(plant)
    best = lambda feed: scipy.optimize.minimize(lambda u: cost(u, measure(np.append(u, feed))), [1, 1]).x
    for feed in [0.5] * 8 + [0.42, 0.58] * 4:
        x = np.append(autopilot.ask([feed]).u, feed)
        autopilot.tell(x, measure(x) + rng.normal(0, 0.001, 3))
    advice = autopilot.ask([0.5])
    np.testing.assert_allclose(advice.optimum, best(0.5), atol=0.1)
    np.testing.assert_allclose(advice.gain[:, 0], (best(0.52) - best(0.48)) / 0.04, atol=0.2)
    assert autopilot.predict([2.5, 1, 0.5])[0][:2].sum() == pytest.approx(1)


def test_a_unit_that_reads_its_own_output_does_not_explain_its_change_by_it():
    def flowsheet(split):
        separator = Submodel(lambda z: split * (z[0] + z[1]), ["made", "recycle"], "recycle", name="separator")
        return Network(["u"], [Submodel(lambda z: 2 * z[0], "u", "made"), separator])

    problem = jrto.Problem(flowsheet(0.5), lambda x, y: x[0] ** 2 - y[1], lower=[0], upper=[3])
    autopilot, rng = jrto.Autopilot(problem, structure="B", **SETTINGS), np.random.default_rng(0)
    assert np.isfinite(autopilot.lengthscales[1]).tolist() == [False, True, False]
    plant = lambda split: lambda u: 2 * u[0] * np.array([1, split / (1 - split)])
    steer(autopilot, plant(0.6), 10, rng, 0.01)
    advices = steer(autopilot, plant(0.5), 12, rng, 0.01)
    assert advices[2].changed == ("separator",) and advices[-1].u[0] == pytest.approx(1, abs=0.15)


def one_unit():
    network = Network(["u", "v"], [Submodel(lambda z: (z[0] - 1) ** 2 + z[1] ** 2, ["v", "u"], "y")])
    return jrto.Problem(network, lambda x, y: y[0], lower=[-2, -2], upper=[2, 2])


SETTINGS = {"model_error": 1, "acceptable_loss": 0.01, "small_step": 0.05, "noise": 0.01}


def test_one_submodel_gives_the_advice_of_the_default():
    plant = lambda u: np.array([(u[1] - 1.3) ** 2 + (u[0] + 0.2) ** 2])
    campaigns = [
        steer(jrto.Autopilot(one_unit(), **SETTINGS, **structure), plant, 5, np.random.default_rng(0), 0.01)
        for structure in ({}, {"structure": "B"}, {"structure": ["A"]})
    ]
    assert len({tuple(map(repr, advices)) for advices in campaigns}) == 1


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"structure": "D"}, "cannot be 'D'"),
        ({"structure": "b"}, "unknown structure 'b'"),
        ({"structure": ("A", "B")}, "expected 8, got 2"),
        ({"lengthscales": {"gas 9": 1}}, "unknown signal 'gas 9'"),
        ({"lengthscales": {"gas 1": 0}}, "must be positive"),
        ({"structure": "I", "lengthscales": {"gas 1": 1}}, "by name only for structure"),
    ],
)
def test_wrong_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        autopilot_for(problems.gas_lift(WELLS), **settings)
