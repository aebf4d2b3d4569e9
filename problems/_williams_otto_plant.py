"""The plant of Williams and Otto (1960) with its decanter, column and recycle, as in chapter 6 of the thesis.

The thesis cites the flowsheet's equations without giving them, so this is a reconstruction. Flows are in t/h.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto import Benchmark, Problem
from jrto.kernels import find_root

_HOLD_UP, _TEMPERATURE, _FEED_A = 2.105, 355.72, 6.577  # t, K, t/h
RECYCLE = 0.5499


def _steady_state(
    x: Array, recycle: Any, efficiency: float, formation: Any, rates: Any, guess: tuple[float, ...]
) -> Array:
    """(F_G, F_P, F_D). The unknowns are the reactions' rates, which `formation` turns into A, B, C, E, G and P."""
    feed_a, feed_b = _FEED_A + x[1], x[0]

    def outflow(r: Array) -> Array:
        a, b, c, e, g, p = formation(*r)
        a, b, c, e = (flow / (1 - recycle) for flow in (feed_a + a, feed_b + b, c, e))
        return jnp.stack([a, b, c, e, g, p + recycle * efficiency * e])

    def balances(r: Array) -> Array:
        flows = outflow(r)
        return r - _HOLD_UP * rates(*(flows / flows.sum()))

    a, b, c, e, g, p = outflow(find_root(balances, feed_a * jnp.array(guess, x.dtype)).x)
    return jnp.stack([g, p - efficiency * e, (1 - recycle) * (a + b + c + e + efficiency * e)])


def _constants(factors: tuple[float, ...], activations: tuple[float, ...], like: Array) -> Array:
    return jnp.array(factors, like.dtype) * jnp.exp(
        -jnp.array(activations, like.dtype) / _TEMPERATURE
    )


class RecyclePlant(eqx.Module):
    """Three reactions. Maps (F_B, d) to (F_G, F_P, F_D).

    Attributes:
        recycle: The share of the column's bottoms that returns to the reactor: an unmeasured disturbance.
    """

    recycle: Any = RECYCLE

    def __call__(self, x: Array) -> Array:
        k = _constants((5.975e9, 2.596e12, 9.628e15), (6666, 8333, 11110), x)
        formation = lambda r1, r2, r3: (
            -r1,
            -r1 - r2,
            2 * r1 - 2 * r2 - r3,
            2 * r2,
            1.5 * r3,
            r2 - r3 / 2,
        )
        rates = lambda a, b, c, e, g, p: k * jnp.stack([a * b, b * c, c * p])
        return _steady_state(x, self.recycle, 0.1, formation, rates, (0.6, 0.46, 0.17))


def _model(x: Array) -> Array:
    k = _constants((7.8812e11, 1.5515e17), (8077.6, 12438), x)
    formation = lambda r1, r2: (-r1 - r2, -2 * r1 - r2, 0 * r1, 2 * r1, 3 * r2, r1 - r2)
    rates = lambda a, b, c, e, g, p: k * jnp.stack([a * b * b, a * b * p])
    return _steady_state(x, RECYCLE, 0.105, formation, rates, (0.42, 0.11))


def _cost(x: Array, y: Array) -> Array:
    return (
        (0.02 * (_FEED_A + x[1]) + 0.03 * x[0] + 0.01 * y[0] - 0.3 * y[1] - 0.0068 * y[2])
        * 1000
        / 0.45
    )


def _market_limit(x: Array, y: Array) -> Array:
    return y[1:2] - 2.37


def recycle_plant() -> Benchmark:
    flows = "F_B", "d", "F_G", "F_P", "F_D"
    problem = Problem(
        _model,
        _cost,
        constraints=_market_limit,
        lower=[10],
        upper=[20],
        disturbances=[0],
        input_names=flows[:1],
        disturbance_names=flows[1:2],
        output_names=flows[2:],
        constraint_names=("F_P - 2.37",),
        units=dict.fromkeys(flows, "t/h") | {"cost": "$/h"},
    )
    autopilot = {
        "model_error": (0.9, 0.2, 0.9),
        "acceptable_loss": 0.1,
        "small_step": 0.01,
        "lengthscales": (4, 0.5),
        "hard": False,
    }
    description = "The Williams–Otto plant with its recycle, and a measured disturbance"
    return Benchmark(problem, RecyclePlant(), jnp.array([18.24727]), description, 0.005, autopilot)
