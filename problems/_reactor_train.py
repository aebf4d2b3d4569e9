"""Stirred reactors in series, and a separator that sends unconverted reactant back to the first.

                ┌───────────────────────── recycle ─────────────────────────┐
                ▼                                                           │
    feed ──▶ reactor 1 ── left 1 ──▶ reactor 2 ── left 2 ──▶ … ──▶ separator ──▶ purge

Each reactor has a heater, which speeds the reaction up and costs energy. Whatever is converted is
sold, and the compressor limits the recycle. The model has first-order kinetics and a separator of
fixed efficiency. The plant's reactors differ, and they and its separator lose efficiency under
load.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto import Benchmark, Network, Problem, Submodel

# Of each reactor's rate, its sensitivity to heat, and its inhibition by the load.
_LOWEST = 0.7, 1.2, 0.0
_HIGHEST = 1.4, 2.0, 0.4
_MODEL = 1.0, 1.6, 0.0
_TOTAL_RATE = 0.7  # Without heat. The reactors share it, so that any number of them convert alike.
# The share of the reactant that the separator recovers, and how the load lowers that.
_SEPARATORS = (0.7, 0.0), (0.9, 0.2)
_MODEL_SEPARATOR = 0.7, 0.0

_FEED_RANGE = 0.5, 2.5
_MOST_RECYCLE = 0.22
_PRODUCT_PRICE, _FEED_PRICE, _HEAT_PRICE = 10.0, 6.0, 6.0
_NOISE = 0.002


def _left_over(kinetics: Array, z: Array) -> Array:
    """The reactant that leaves a reactor, given the flows that enter it and then its heat."""
    rate, sensitivity, inhibition = kinetics
    flow, heat = z[:-1].sum(), z[-1]
    conversion_number = rate * jnp.exp(sensitivity * heat) / (1 + inhibition * flow)
    return flow / (1 + conversion_number)


def _recovered(separator: Array, z: Array) -> Array:
    efficiency, overload = separator
    return efficiency * z[0] / (1 + overload * z[0])


def _train(reactors: np.ndarray, separator: np.ndarray) -> Network:
    submodels = []
    flows = ["feed", "recycle"]
    for number, (rate, *others) in enumerate(reactors, start=1):
        kinetics = jnp.asarray([rate * _TOTAL_RATE / len(reactors), *others])
        inputs, flows = [*flows, f"heat {number}"], [f"left {number}"]
        reactor = functools.partial(_left_over, kinetics)
        submodels.append(Submodel(reactor, inputs, flows, name=f"reactor {number}"))
    recovered = functools.partial(_recovered, jnp.asarray(separator))
    submodels.append(Submodel(recovered, flows, ["recycle"], name="separator"))
    heats = [f"heat {number}" for number in range(1, len(reactors) + 1)]
    return Network(["feed", *heats], submodels, guess={"recycle": 0.5})


def _cost(x: Array, y: Array) -> Array:
    feed, heats = x[0], x[1:]
    purge = y[-2] - y[-1]
    return _FEED_PRICE * feed - _PRODUCT_PRICE * (feed - purge) + _HEAT_PRICE * jnp.mean(heats**2)


def _recycle_over_limit(x: Array, y: Array) -> Array:
    return y[-1] - _MOST_RECYCLE


def reactor_train(reactors: int = 3, seed: int = 0) -> Benchmark:
    """A random plant with so many reactors. Its inputs are the feed, and each reactor's heat."""
    if not isinstance(reactors, int | np.integer) or reactors < 1:
        raise ValueError(f"reactors must be a whole number, at least 1, got {reactors!r}")
    rng = np.random.default_rng(seed)
    plant = _train(rng.uniform(_LOWEST, _HIGHEST, (reactors, 3)), rng.uniform(*_SEPARATORS))
    model = _train(np.tile(_MODEL, (reactors, 1)), np.array(_MODEL_SEPARATOR))
    least_feed, most_feed = _FEED_RANGE
    problem = Problem(
        model,
        _cost,
        constraints=_recycle_over_limit,
        lower=[least_feed] + [0.0] * reactors,
        upper=[most_feed] + [1.0] * reactors,
        constraint_names=["compressor"],
    )
    start = np.array([0.6] + [0.6] * reactors)
    return Benchmark(
        problem=problem,
        plant=plant,
        u0=start,
        description=f"{reactors} reactors in series, with a separator and a recycle",
        noise=_NOISE,
        autopilot={
            "structure": "B",
            "model_error": 0.1,
            "acceptable_loss": 0.1,
            "small_step": 0.01,
            "start": start,
        },
    )
