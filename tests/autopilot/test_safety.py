"""Hard limits hold after a sudden shift, beside an outlier, and under wrong settings."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import close

import jrto
from jrto._autopilot._blocks import _widening
from jrto.kernels import SEARD, GaussianProcess

NOISE = np.array([0.1, 0.03])
LIMIT = 5
BEST_COST = 6.7  # About that of the plant at its limit.


def model(x):
    return jnp.array([0.5 * (x[0] - 8) ** 2 + 0.5 * (x[1] - 7) ** 2, 0.45 * x[0] + 0.4 * x[1]])


def plant(x):
    cost = 0.5 * (x[0] - 8.5) ** 2 + 0.6 * (x[1] - 6.5) ** 2 + np.sin(x[0] / 3)
    return np.array([cost, 0.5 * x[0] + 0.35 * x[1] + 0.4 * np.sin(x[1] / 3)])


def problem(budget):
    budget = np.array([budget])
    limits = lambda x, y: jnp.append(y[1] - LIMIT, x @ x - budget)
    return jrto.Problem(model, lambda x, y: y[0], constraints=limits, lower=[0, 0], upper=[10, 10])


class Campaign:
    def __init__(self, seed=0, budget=300.0, **changes):
        settings = {"model_error": [10, 1], "lengthscales": [6, 6], "acceptable_loss": 0.3, "small_step": 0.1}
        self.autopilot = jrto.Autopilot(problem(budget), noise=NOISE, start=[2, 2], capacity=20, **(settings | changes))
        self.rng = np.random.default_rng(seed)

    def step(self, plant=plant, error=0.0):
        """Follows one advice, and returns by how many deviations of the noise it was past the limit."""
        u = self.autopilot.ask().u
        self.autopilot.tell(u, plant(u) + NOISE * self.rng.standard_normal(2) + [0, error])
        return (plant(u)[1] - LIMIT) / NOISE[1]

    def steps(self, count, plant=plant):
        return np.array([self.step(plant) for _ in range(count)])

    @property
    def statuses(self):
        return list(self.autopilot.experiments()["status"])


def test_an_experiment_without_its_margin_says_so():
    """After a large shift, max_move keeps every safe input out of reach for some moves."""
    warned = 0
    for seed in range(4):
        campaign = Campaign(seed, max_move=1, lengthscales=None)
        campaign.steps(3)
        for _ in range(8):
            campaign.step(lambda x: plant(x) + np.array([0, 2.5]))
            advice = campaign.autopilot.ask()
            lacks_margin = advice.constraints[0] + 2 * advice.constraints_std[0] > 0
            if lacks_margin and "tells most" in advice.reason:
                assert "may be past a hard limit" in advice.reason
                warned += 1
    assert warned


SHIFTS = {
    "by 10 deviations": lambda x: plant(x) + np.array([0, 0.3]),
    "by 50 deviations": lambda x: plant(x) + np.array([0, 1.5]),
    "by 90 deviations": lambda x: plant(x) + np.array([0, 2.7]),
    "by a factor": lambda x: plant(x) * [1.1, 1.3],
}


@pytest.mark.parametrize("shift", SHIFTS)
def test_the_advice_after_a_shift_past_the_limit_is_within_it(shift):
    campaign, shifted = Campaign(), SHIFTS[shift]
    campaign.steps(14)
    assert campaign.step(shifted) > 7
    advice = campaign.autopilot.ask()
    assert advice.kind == "move" and advice.reason.startswith("Retreat")
    predicted, deviation = advice.constraints[0], advice.constraints_std[0]
    assert shifted(advice.u)[1] - LIMIT < min(predicted + 3 * deviation, 0)
    assert predicted + 2.25 * deviation < 0  # The least margin, as the manual states it.
    assert campaign.steps(16, shifted).max() < 1
    assert set(campaign.statuses[:15]) == {"expired"} and set(campaign.statuses[15:]) == {"used"}
    assert shifted(campaign.autopilot.ask().u)[1] > LIMIT - 0.1


@pytest.mark.parametrize("place", range(1, 6))
def test_a_shift_during_the_search_is_taken_for_true_at_all_inputs(place):
    campaign = Campaign(seed=place)
    campaign.steps(place)
    shift = LIMIT + 0.6 - plant(campaign.autopilot.ask().u)[1]
    excesses = campaign.steps(10, lambda x: plant(x) + np.array([0, shift]))
    assert excesses[0] > 19 and excesses[1:].max() < 1


def test_a_limit_that_reads_no_output_lets_it_stand_by():
    campaign = Campaign(budget=40.1)
    campaign.steps(12)
    assert campaign.autopilot.ask().kind == "stand by"
    close(np.sum(campaign.autopilot.ask().u ** 2), 40.1, 0.5)


def test_a_drift_past_the_limit_brings_a_retreat_without_a_steady_period():
    campaign = Campaign()
    campaign.steps(14)
    autopilot = campaign.autopilot
    u = autopilot.ask().u
    for start in range(0, 600, 20):
        time = start + np.arange(20)
        y = plant(u) + np.outer(time, [0, 0.004]) + NOISE * campaign.rng.standard_normal((20, 2))
        if start == 200:
            assert "hard limit" in autopilot.waiting_for
        if autopilot.feed(time, np.tile(u, (20, 1)), y) and autopilot.ask().kind == "move":
            break
    advice = autopilot.ask()
    assert start < 450 and advice.reason.startswith("Retreat") and plant(advice.u)[1] + 0.004 * start < LIMIT + 0.1


def test_an_analyser_that_dies_ends_the_experiments():
    campaign = Campaign()
    campaign.steps(2)
    autopilot = campaign.autopilot
    for _ in range(25):
        if (advice := autopilot.ask()).kind == "stand by":
            break
        autopilot.tell(advice.u, [plant(advice.u)[0], np.nan], partial=True)
        assert plant(advice.u)[1] < LIMIT
    assert "has not been measured" in advice.reason


def test_a_retreat_finds_an_outlier_out_and_returns():
    campaign = Campaign()
    campaign.steps(14)
    campaign.step(error=1.5)
    assert campaign.steps(4).max() < 1
    assert campaign.statuses == ["used"] * 14 + ["outlier"] + ["used"] * 4
    assert plant(campaign.autopilot.ask().u)[0] < BEST_COST + 0.6


def test_a_change_near_the_limit_alone_is_not_met_again_and_again():
    campaign = Campaign()
    campaign.steps(14)
    steeper = lambda x: plant(x) + np.array([0, 3 * max(plant(x)[1] - 4.6, 0)])
    assert np.sum(campaign.steps(8, steeper) > 25) <= 2 and "expired" in campaign.statuses


@pytest.mark.parametrize("place", range(7))
def test_one_low_reading_carries_no_margin(place):
    campaign = Campaign(seed=place)
    excesses = [campaign.step(error=-20 * NOISE[1] * (number == place)) for number in range(22)]
    assert max(excesses) < 3 and plant(campaign.autopilot.ask().u)[0] < BEST_COST + 0.9


@pytest.mark.parametrize("wrong", [{"model_error": [10 / 3, 1 / 3]}, {"lengthscales": [60, 60]}], ids=str)
def test_wrong_settings_bring_no_broken_limit_reset_or_false_stand_by(wrong):
    for seed in range(4):
        campaign = Campaign(seed, **wrong)
        assert campaign.steps(20).max() < 3 and "expired" not in campaign.statuses
        assert plant(campaign.autopilot.ask().u)[0] < BEST_COST + 0.9


def test_a_margin_that_rests_on_the_first_reading_is_measured_again():
    autopilot = Campaign().autopilot
    autopilot.tell([0, 0], [plant([0, 0])[0], LIMIT - 0.3])  # In this corner, no move adds to the margin.
    advice = autopilot.ask()
    assert advice.kind == "validate" and "single reading" in advice.reason and list(advice.u) == [0, 0]


def some_data():
    rng = np.random.default_rng(0)
    return rng.uniform(size=(6, 2)), rng.normal(size=6), rng.uniform(0.01, 0.1, 6), SEARD(1.5, [0.4, 0.7])


def test_weights_and_residuals_agree_with_leaving_each_reading_out():
    x, y, variance, kernel = some_data()
    process, point = GaussianProcess(kernel).condition(x, y, variance), jnp.array([0.3, 0.9])
    (residuals, variances), weights = process._left_out(6), process._value_at(point, 6).by_observation
    for row in range(6):
        others = GaussianProcess(kernel).condition(x, y, np.where(np.arange(6) == row, np.inf, variance))
        mean, uncertainty = others.predict(x[row])
        close([residuals[row], variances[row]], [y[row] - mean, uncertainty + variance[row]])
        close(process.predict(point)[0] - weights[row] * residuals[row], others.predict(point)[0])


def test_the_misfit_of_a_widening_is_its_normal_density():
    x, y, variance, kernel = some_data()
    covariance = np.array([[kernel(a, b) for b in x] for a in x])
    values = GaussianProcess(kernel).condition(x, y, variance)._data
    first, last = _widening._misfits(jnp.asarray(covariance), values, 5)
    noisy = covariance + np.diag(variance)
    for count, misfit in [(5, first), (6, first + last)]:
        density = scipy.stats.multivariate_normal(cov=noisy[:count, :count]).logpdf(y[:count])
        close(misfit, -density - count * np.log(2 * np.pi) / 2)
