"""Finds how the input that a run converges to responds to prices and to the limit."""

import jax
import jax.numpy as jnp

import jrto


def plant(x):
    feed, heat = x
    product = feed * (1 - jnp.exp(-heat / feed))
    waste = 0.3 * feed * heat
    return jnp.array([product, waste])


def model(x):
    feed, heat = x
    product = feed * heat / (feed + heat)
    waste = 0.2 * feed * heat
    return jnp.array([product, waste])


def converged_input(market):
    def cost(x, y):
        feed, heat = x
        product, _ = y
        return market["feed price"] * feed + heat - market["product price"] * product

    def excess_waste(x, y):
        return y[1:] - market["waste limit"]

    problem = jrto.Problem(model, cost, constraints=excess_waste, lower=[1, 1], upper=[6, 6])
    result = jrto.run(problem, plant, jrto.MFCA("I"), u0=[2, 2])
    return result.u[-1]


market = {"feed price": 2.0, "product price": 10.0, "waste limit": 3.0}
sensitivities = jrto.jit(jax.jacfwd(converged_input))(market)
for name, (feed, heat) in sensitivities.items():
    print(f"per unit of {name}: feed {feed:+.4f}, heat {heat:+.4f}")
