"""Finds how the input that a run converges to responds to prices and to the limit."""

import jax
import jax.numpy as jnp

import jrto

plant = lambda x: jnp.array(
    [x[0] * (1 - jnp.exp(-x[1] / x[0])), 0.3 * x[0] * x[1]]
)  # product, waste
model = lambda x: jnp.array([x[0] * x[1] / (x[0] + x[1]), 0.2 * x[0] * x[1]])


def converged_input(market):
    problem = jrto.Problem(
        model,
        lambda x, y: market["feed price"] * x[0] + x[1] - market["product price"] * y[0],
        constraints=lambda x, y: y[1:] - market["waste limit"],
        lower=[1, 1],
        upper=[6, 6],
    )
    return jrto.run(problem, plant, jrto.MFCA("I"), u0=[2, 2]).u[-1]


market = {"feed price": 2.0, "product price": 10.0, "waste limit": 3.0}
sensitivities = jrto.jit(jax.jacfwd(converged_input))(market)
for name, (feed, heat) in sensitivities.items():
    print(f"per unit of {name}: feed {feed:+.4f}, heat {heat:+.4f}")
