"""Learns the fixed gain that loses least profit over a population of plants."""

import jax.numpy as jnp
import numpy as np

import jrto

problem = jrto.Problem(lambda x: x**2 / 4, lambda x, y: y[0], lower=[-5], upper=[5])
rng = np.random.default_rng(0)
plants = {"curvature": rng.uniform(0.5, 1.2, 64), "optimum": rng.uniform(-1, 1, 64)}


def lost_profit(gain):
    def one(case):
        plant = lambda x: case["curvature"] * (x - case["optimum"]) ** 2  # Its least cost is zero.
        return jrto.run(problem, plant, jrto.MA("I", gain=gain), u0=[0.0], steps=8).cost.sum()

    return jnp.mean(jrto.sweep(one, plants))


tuning = jrto.tune(lost_profit, 0.05, lower=0.01, upper=1, steps=20)
print(
    f"gain {tuning.params:.3f} loses {tuning.loss:.3f}, where gain 0.05 loses {tuning.history[0]:.3f}"
)
