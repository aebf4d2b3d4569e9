"""The problem: to make 14,076 kg/h of G and H, in equal masses, at the least operating cost."""

import jax.numpy as jnp
from jaxtyping import Array

from jrto import Benchmark, Network, Problem

from ._constants import KMOL_PER_KSCMH, MOLAR_MASS, PRICE, D, G
from ._model import tennessee_eastman_model
from ._plant import TennesseeEastmanPlant
from ._signals import INPUTS, LOWER, OUTPUTS, START, UPPER

_ORDERED = 14076  # kg/h of G and H together.
_POWER_PRICE = 0.0536  # $/kWh
_STEAM_PRICE = 0.0318  # $/kg


def _by_name(y: Array) -> dict[str, Array]:
    signals = {}
    start = 0
    for name, (_, numbers) in OUTPUTS.items():
        stop = start + len(numbers)
        signals[name] = y[start:stop].squeeze()
        start = stop
    return signals


def _cost(x: Array, y: Array) -> Array:
    """Power and steam, and the value of what is lost in the purge and in the product."""
    signals = _by_name(y)
    purge_flow = KMOL_PER_KSCMH * signals["purge"]
    purged = purge_flow * (signals["purge composition"] @ PRICE) / 100
    impurities = signals["product composition"][:3]  # D, E and F.
    lost = signals["product"] * (impurities @ PRICE[D:G]) / 100
    utilities = _POWER_PRICE * signals["compressor power"] + _STEAM_PRICE * signals["steam"]
    return utilities + purged + lost


def _order(x: Array, y: Array) -> Array:
    """By how much the product misses the ordered ratio and the ordered amount."""
    signals = _by_name(y)
    molar_flows = signals["product"] * signals["product composition"][3:] / 100
    mass_g, mass_h = molar_flows * MOLAR_MASS[G:]
    return jnp.stack([mass_g / mass_h - 1, mass_g + mass_h - _ORDERED])


def tennessee_eastman_problem(model: Network | None = None) -> Problem:
    """The case study of chapter 5 of the thesis, by default on `tennessee_eastman_model()`."""
    output_units = {name: unit for name, (unit, _) in OUTPUTS.items()}
    return Problem(
        tennessee_eastman_model() if model is None else model,
        _cost,
        equalities=_order,
        lower=LOWER,
        upper=UPPER,
        equality_names=("G/H - 1", "G + H - 14076"),
        units=INPUTS | output_units | {"cost": "$/h", "G + H - 14076": "kg/h"},
    )


def tennessee_eastman() -> Benchmark:
    description = (
        "The Tennessee Eastman process: five inputs, two equalities, and a model with a recycle"
    )
    return Benchmark(
        problem=tennessee_eastman_problem(),
        plant=TennesseeEastmanPlant(),
        u0=jnp.array(START, float),
        description=description,
    )
