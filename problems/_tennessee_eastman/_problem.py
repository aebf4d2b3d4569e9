"""The problem: the least operating cost at which the plant makes 14,076 kg/h of G and H, in equal masses."""

import jax.numpy as jnp
from jaxtyping import Array

from jrto import Benchmark, Network, Problem

from ._constants import KMOL_PER_KSCMH, MOLAR_MASS, PRICE, D, G
from ._model import tennessee_eastman_model
from ._plant import TennesseeEastmanPlant
from ._signals import INPUTS, LOWER, OUTPUTS, START, UPPER


def _signals(y: Array) -> dict[str, Array]:
    signals, start = {}, 0
    for name, (_, numbers) in OUTPUTS.items():
        signals[name], start = y[start : start + len(numbers)].squeeze(), start + len(numbers)
    return signals


def _cost(x: Array, y: Array) -> Array:
    s = _signals(y)
    purged = KMOL_PER_KSCMH * s["purge"] * (s["purge composition"] @ PRICE) / 100
    lost = s["product"] * (s["product composition"][:3] @ PRICE[D:G]) / 100
    return 0.0536 * s["compressor power"] + 0.0318 * s["steam"] + purged + lost


def _order(x: Array, y: Array) -> Array:
    s = _signals(y)
    g, h = s["product"] * s["product composition"][3:] / 100 * MOLAR_MASS[G:]
    return jnp.stack([g / h - 1, g + h - 14076])


def tennessee_eastman_problem(model: Network | None = None) -> Problem:
    """The case study of chapter 5 of the thesis, by default on `tennessee_eastman_model()`."""
    return Problem(
        tennessee_eastman_model() if model is None else model,
        _cost,
        equalities=_order,
        lower=LOWER,
        upper=UPPER,
        equality_names=("G/H - 1", "G + H - 14076"),
        units=INPUTS
        | {name: unit for name, (unit, _) in OUTPUTS.items()}
        | {"cost": "$/h", "G + H - 14076": "kg/h"},
    )


def tennessee_eastman() -> Benchmark:
    description = (
        "The Tennessee Eastman process: five inputs, two equalities, and a model with a recycle"
    )
    return Benchmark(
        tennessee_eastman_problem(), TennesseeEastmanPlant(), jnp.array(START, float), description
    )
