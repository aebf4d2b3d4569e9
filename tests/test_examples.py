import runpy
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLES, central_differences, close, quick
from scipy.optimize import minimize, minimize_scalar


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_the_learnt_gain_is_the_closed_forms():
    found = example("learn_gain")
    curvature, optimum = found["plants"].values()
    loss = lambda gain: sum(np.mean(curvature * optimum**2 * (1 - 4 * curvature * gain) ** (2 * k)) for k in range(9))
    close(found["tuning"].params, minimize_scalar(loss, bounds=(0.01, 0.45), options={"xatol": 1e-9}).x, 1e-5)


def test_the_tuned_model_loses_less_on_unseen_plants():
    found = example("fit_model_for_profit")
    assert 0 < found["after"] < found["before"]


def test_price_sensitivities_are_those_of_the_plants_optimum():
    def optimum(market):
        def cost(feed):  # On the waste limit.
            heat = market[2] / 0.3 / feed[0]
            return market[0] * feed[0] + heat - market[1] * feed[0] * (1 - np.exp(-heat / feed[0]))

        feed = minimize(cost, [3.0], jac="cs", tol=1e-13).x[0]
        return [feed, market[2] / 0.3 / feed]

    found = np.column_stack(list(example("price_sensitivity")["sensitivities"].values()))
    close(found, central_differences(optimum, [2, 10, 3], 1e-3), 1e-5)


def test_the_live_plants_model_is_the_flowsheet_and_gains_from_pressure():
    model = quick(example("live_tennessee_eastman")["model"])
    high, low = (model(np.array([pressure, 122.878, 63.206, 50.974])) for pressure in (2800.0, 2700.0))
    # The flowsheet's own costs at the plant's optimum, whose order is the same to 0.05 %.
    close(high[:2], [88.79, 14.80], relative=0.005)
    assert low[0] > high[0] and (low[2], high[2]) == (2700, 2800)


def test_the_live_plant_follows_advice_along_a_ramp():
    """A real autopilot would compile for a minute: `python -m bench.live_tennessee_eastman` checks that."""
    pytest.importorskip("tep_studio")
    live = example("live_tennessee_eastman")
    advice = SimpleNamespace(kind="move", u=np.array([2735, 120.4, 55, 58.57]))
    # From hour 25 it gives the same advice at every sample, which must not prolong the ramp.
    autopilot = SimpleNamespace(feed=lambda time, u, y: time > 24.95, ask=lambda: advice)
    samples = live["operate"](live["Plant"](seed=1), autopilot, hours=35)

    close(samples["reactor_pressure"], np.interp(samples.index, [25, 31], [2705, 2735]), 1e-6)
    close(samples["pressure"].loc[33:].mean(), 2735, 3)
    before = samples.loc[:25].drop(columns="advice").mean()
    close(before["purge loss"] + before["other costs"], 157.6, 8)  # From `problems.TennesseeEastmanPlant`.

    figure = live["plot"](samples, pd.DataFrame([{"start": 21, "time": 25, **before}]))
    assert [len(axis.patches) for axis in figure.axes] == [1, 1, 1, 1]
