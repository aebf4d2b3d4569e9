"""Learns the fixed gain that loses least profit over a population of plants."""

import jax.numpy as jnp
import numpy as np

import jrto

FIRST_GAIN = 0.05

problem = jrto.Problem(model=lambda x: x**2 / 4, cost=lambda x, y: y[0], lower=[-5], upper=[5])
rng = np.random.default_rng(0)
plants = {
    "curvature": rng.uniform(0.5, 1.2, 64),
    "optimum": rng.uniform(-1, 1, 64),
}


def lost_profit(gain):
    def on_one_plant(case):
        def plant(x):
            return case["curvature"] * (x - case["optimum"]) ** 2

        method = jrto.MA("I", gain=gain)
        result = jrto.run(problem, plant, method, u0=[0.0], steps=8)
        return result.cost.sum()  # The least cost is zero, so all of it is lost.

    return jnp.mean(jrto.sweep(on_one_plant, plants))


tuning = jrto.tune(lost_profit, FIRST_GAIN, lower=0.01, upper=1, steps=20)
print(
    f"gain {tuning.params:.3f} loses {tuning.loss:.3f}, "
    f"where gain {FIRST_GAIN} loses {tuning.history[0]:.3f}"
)
