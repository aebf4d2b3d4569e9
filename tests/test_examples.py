import runpy

import numpy as np
from helpers import EXAMPLES, central_differences, close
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
