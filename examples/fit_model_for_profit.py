"""Fits the reactor's model for closed-loop profit instead of prediction, and tries it on other plants."""

import jax.numpy as jnp
import numpy as np
import optax

import jrto
from jrto.problems import ReactorModel, ReactorPlant, load, reactor_problem

STEPS = 5
nominal, start = ReactorModel(), load("williams-otto-reactor-mode-2").u0
rng = np.random.default_rng(0)
training, unseen = (
    ReactorPlant().factors[None] * rng.uniform(0.8, 1.25, (count, 3)) for count in (16, 200)
)


def model(change):
    """Two changes scale the rate constants at 90 °C, and two their sensitivity to temperature."""
    activations = nominal.activations * jnp.exp(change[2:])
    return ReactorModel(
        nominal.factors * jnp.exp(change[:2] + (activations - nominal.activations) / 363.15),
        activations,
    )


def total_cost(case):
    problem = reactor_problem(model(case["change"]), mode=2)
    return (
        jrto.run(problem, ReactorPlant(case["plant"]), jrto.MFCA("I"), u0=start, steps=STEPS)
        .cost[1:]
        .sum()
    )


def mean_cost(change, plants):
    return jrto.sweep(total_cost, jrto.grid(change=change[None], plant=plants)).mean()


def least_cost(plant):
    return STEPS * jrto.optimum(reactor_problem(mode=2), ReactorPlant(plant)).cost


tuning = jrto.tune(
    lambda change: mean_cost(change, training), jnp.zeros(4), optax.adam(0.03), steps=60
)
ideal = jrto.sweep(least_cost, unseen).mean()
before, after = (mean_cost(change, unseen) - ideal for change in (jnp.zeros(4), tuning.params))
print(
    f"Profit lost over {STEPS} iterations on {len(unseen)} unseen plants: {before:.1f} nominal, {after:.1f} tuned"
)
