"""The plant of Williams and Otto (1960) with its decanter, column and recycle.

It is that of chapter 6 of the thesis, which cites the flowsheet's equations without giving them.
So this is a reconstruction. Flows are in t/h.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from jrto import Benchmark, Problem
from jrto.kernels import find_root

_HOLD_UP = 2.105  # t
_TEMPERATURE = 355.72  # K
_FEED_A = 6.577  # t/h, without the disturbance d.
RECYCLE = 0.5499


def _steady_state(
    x: Array,
    *,
    recycle: ArrayLike,
    p_per_e: float,
    formation: Callable[..., tuple[Array, ...]],
    rates: Callable[..., Array],
    guess: tuple[float, ...],
) -> Array:
    """(F_G, F_P, F_D). The unknowns are the reactions' rates.

    Args:
        x: (F_B, d).
        recycle: The share of the column's bottoms that returns to the reactor.
        p_per_e: How much P stays in those bottoms with each tonne of E.
        formation: From the rates to how much of A, B, C, E, G and P is formed.
        rates: From the mass fractions of those to the rates, per tonne of hold-up.
        guess: The rates, as shares of the feed of A.
    """
    feed_a, feed_b = _FEED_A + x[1], x[0]

    def outflow(r: Array) -> Array:
        a, b, c, e, g, p = formation(*r)
        a, b, c, e = (flow / (1 - recycle) for flow in (feed_a + a, feed_b + b, c, e))
        return jnp.stack([a, b, c, e, g, p + recycle * p_per_e * e])

    def balances(r: Array) -> Array:
        flows = outflow(r)
        fractions = flows / flows.sum()
        return r - _HOLD_UP * rates(*fractions)

    solution = find_root(balances, feed_a * jnp.array(guess, x.dtype))
    a, b, c, e, g, p = outflow(solution.x)
    product = p - p_per_e * e
    purge = (1 - recycle) * (a + b + c + e + p_per_e * e)
    return jnp.stack([g, product, purge])


def _rate_constants(
    factors: tuple[float, ...], activations: tuple[float, ...], like: Array
) -> Array:
    """Arrhenius's law, in the type of `like`."""
    pre_exponentials = jnp.array(factors, like.dtype)
    exponents = -jnp.array(activations, like.dtype) / _TEMPERATURE
    return pre_exponentials * jnp.exp(exponents)


class RecyclePlant(eqx.Module):
    """Three reactions. Maps (F_B, d) to (F_G, F_P, F_D).

    Attributes:
        recycle: The share of the column's bottoms that returns to the reactor. It is an unmeasured
            disturbance.
    """

    recycle: ArrayLike = RECYCLE

    def __call__(self, x: Array) -> Array:
        k = _rate_constants((5.975e9, 2.596e12, 9.628e15), (6666, 8333, 11110), x)

        def formation(r1: Array, r2: Array, r3: Array) -> tuple[Array, ...]:
            return -r1, -r1 - r2, 2 * r1 - 2 * r2 - r3, 2 * r2, 1.5 * r3, r2 - r3 / 2

        return _steady_state(
            x,
            recycle=self.recycle,
            p_per_e=0.1,
            formation=formation,
            rates=lambda a, b, c, e, g, p: k * jnp.stack([a * b, b * c, c * p]),
            guess=(0.6, 0.46, 0.17),
        )


def _model(x: Array) -> Array:
    """Two reactions, without the intermediate C."""
    k = _rate_constants((7.8812e11, 1.5515e17), (8077.6, 12438), x)

    def formation(r1: Array, r2: Array) -> tuple[Array, ...]:
        return -r1 - r2, -2 * r1 - r2, 0 * r1, 2 * r1, 3 * r2, r1 - r2

    return _steady_state(
        x,
        recycle=RECYCLE,
        p_per_e=0.105,
        formation=formation,
        rates=lambda a, b, c, e, g, p: k * jnp.stack([a * b * b, a * b * p]),
        guess=(0.42, 0.11),
    )


def _cost(x: Array, y: Array) -> Array:
    """In $/h, from prices in $/lb and flows in t/h."""
    feeds = 0.02 * (_FEED_A + x[1]) + 0.03 * x[0]
    net = feeds + 0.01 * y[0] - 0.3 * y[1] - 0.0068 * y[2]
    return net * 1000 / 0.45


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
    return Benchmark(
        problem=problem,
        plant=RecyclePlant(),
        u0=jnp.array([18.24727]),
        description="The Williams–Otto plant with its recycle, and a measured disturbance",
        noise=0.005,
        autopilot=autopilot,
    )
