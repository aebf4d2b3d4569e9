"""Fits the reactor's model for closed-loop profit, not prediction, and tries it on other plants."""

import jax.numpy as jnp
import numpy as np
import optax

import jrto
from jrto.problems import ReactorModel, ReactorPlant, load, reactor_problem

STEPS = 5
REFERENCE_TEMPERATURE = 363.15  # K, or 90 °C.

nominal = ReactorModel()
start = load("williams-otto-reactor-mode-2").u0
rng = np.random.default_rng(0)


def random_plants(count):
    """The pre-exponential factors of plants whose reactions run at 80 to 125 % of the rate."""
    return ReactorPlant().factors[None] * rng.uniform(0.8, 1.25, (count, 3))


def model(change):
    """Two changes scale the rate constants at 90 °C, and two their sensitivity to temperature."""
    activations = nominal.activations * jnp.exp(change[2:])
    # This keeps a change of the activations from moving the rate constants at 90 °C.
    compensation = (activations - nominal.activations) / REFERENCE_TEMPERATURE
    factors = nominal.factors * jnp.exp(change[:2] + compensation)
    return ReactorModel(factors, activations)


def total_cost(case):
    problem = reactor_problem(model(case["change"]), mode=2)
    plant = ReactorPlant(case["plant"])
    result = jrto.run(problem, plant, jrto.MFCA("I"), u0=start, steps=STEPS)
    return result.cost[1:].sum()


def mean_cost(change, plants):
    cases = jrto.grid(change=change[None], plant=plants)
    return jrto.sweep(total_cost, cases).mean()


def least_cost(factors):
    best = jrto.optimum(reactor_problem(mode=2), ReactorPlant(factors))
    return STEPS * best.cost


training = random_plants(16)
unseen = random_plants(200)
no_change = jnp.zeros(4)
tuning = jrto.tune(
    lambda change: mean_cost(change, training), no_change, optax.adam(0.03), steps=60
)

ideal = jrto.sweep(least_cost, unseen).mean()
before = mean_cost(no_change, unseen) - ideal
after = mean_cost(tuning.params, unseen) - ideal
print(
    f"Profit lost over {STEPS} iterations on {len(unseen)} unseen plants: "
    f"{before:.1f} nominal, {after:.1f} tuned"
)
