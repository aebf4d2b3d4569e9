"""The Williams–Otto reactor with two inputs and two limits.

It follows del Rio Chanona and others (omega-icl/ma-gp).
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto import Benchmark, Problem

from ._williams_otto import HOLD_UP, ReactorModel, ReactorPlant

_FEED_A = 1.8275  # kg/s
# This reactor's hold-up is a little larger, which acts as a factor on every rate.
_HOLD_UP_RATIO = 2105.2 / HOLD_UP


class _Outputs(eqx.Module):
    """Maps (F_B, T_R) to (profit, X_A, X_G)."""

    reactor: ReactorPlant | ReactorModel

    def __call__(self, x: Array) -> Array:
        flow = _FEED_A + x[0]
        a, e, p, g = self.reactor.fractions(jnp.append(_FEED_A, x))
        profit = (1043.38 * p + 20.92 * e) * flow - 79.23 * _FEED_A - 118.34 * x[0]
        return jnp.stack([profit, a, g])


def _negative_profit(x: Array, y: Array) -> Array:
    return -y[0]


def _limits(x: Array, y: Array) -> Array:
    return y[1:] - jnp.array([0.12, 0.08], y.dtype)


def constrained_reactor() -> Benchmark:
    plant = ReactorPlant(
        factors=_HOLD_UP_RATIO * jnp.array([1.6599e6, 7.2117e8, 2.6745e12]),
        activations=jnp.array([6666.7, 8333.3, 11111]),
    )
    model = ReactorModel(
        factors=_HOLD_UP_RATIO * jnp.exp(jnp.array([14.0, 25])),
        activations=383.15 * jnp.array([17.0, 29]),
    )
    problem = Problem(
        _Outputs(model),
        _negative_profit,
        constraints=_limits,
        lower=[4, 70],
        upper=[7, 100],
        input_names=("F_B", "T_R"),
        output_names=("profit", "X_A", "X_G"),
        constraint_names=("X_A - 0.12", "X_G - 0.08"),
        cost_name="-profit",
        units={"F_B": "kg/s", "T_R": "°C", "profit": "$/s", "-profit": "$/s"},
    )
    autopilot = {
        "model_error": (270, 0.05, 0.13),
        "acceptable_loss": 0.5,
        "small_step": (0.01, 0.1),
    }
    return Benchmark(
        problem=problem,
        plant=_Outputs(plant),
        u0=jnp.array([6.9, 83]),
        description="The reactor with two inputs, two active limits and stated noise",
        noise=jnp.array([0.5, 5e-4, 5e-4]),
        autopilot=autopilot,
    )
