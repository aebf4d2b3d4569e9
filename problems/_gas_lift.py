"""A field of oil wells that share one supply of lift gas.

With the gas u, a well gives the oil

    a·u / (b + u) − c·u²

Each well has its own a, b and c, but one curve serves as the model of all. So the model sees no
reason to leave the even split of the gas.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jrto import Benchmark, Network, Problem, Submodel

# Of a, b and c. The order of the draws defines each seed's field.
_LOWEST = 6.0, 0.8, 0.0
_HIGHEST = 12.0, 3.0, 0.06
_MODEL = 8.0, 1.5, 0.02

_LEAST_GAS, _MOST_GAS = 0.5, 6.0
_SUPPLY_PER_WELL = 2.5
_GAS_PRICE = 0.3  # In units of oil.
_NOISE = 0.03
_ACCEPTABLE_LOSS_PER_WELL = 0.003  # About a twentieth of what the even split loses.


def _oil(gas: Array, a: Array | float, b: Array | float, c: Array | float) -> Array:
    return a * gas / (b + gas) - c * gas**2


class GasLiftField(eqx.Module):
    """The plant, which maps each well's gas to its oil.

    Attributes:
        wells: A row of a, b and c for each.
    """

    wells: Float[Array, "wells 3"]

    def __call__(self, x: Array) -> Array:
        return _oil(x, *self.wells.T)


def _modelled_oil(gas: Array) -> Array:
    return _oil(gas, *_MODEL)


def _cost(x: Array, y: Array) -> Array:
    return _GAS_PRICE * x.sum() - y.sum()


def _gas_over_supply(x: Array, y: Array) -> Array:
    return x.sum() - _SUPPLY_PER_WELL * x.size


def gas_lift(wells: int = 8, seed: int = 0) -> Benchmark:
    """A random field of so many wells, whose model is a `Network` with a submodel for each."""
    if not isinstance(wells, int | np.integer) or wells < 1:
        raise ValueError(f"wells must be a whole number, at least 1, got {wells!r}")
    numbers = range(1, wells + 1)
    submodels = [
        Submodel(_modelled_oil, [f"gas {i}"], [f"oil {i}"], name=f"well {i}") for i in numbers
    ]
    problem = Problem(
        Network([f"gas {i}" for i in numbers], submodels),
        _cost,
        constraints=_gas_over_supply,
        lower=[_LEAST_GAS] * wells,
        upper=[_MOST_GAS] * wells,
        constraint_names=["gas supply"],
    )
    parameters = np.random.default_rng(seed).uniform(_LOWEST, _HIGHEST, (wells, 3))
    even_split = np.full(wells, _SUPPLY_PER_WELL)
    return Benchmark(
        problem=problem,
        plant=GasLiftField(jnp.asarray(parameters)),
        u0=even_split,
        description=f"{wells} oil wells that share one supply of lift gas",
        noise=_NOISE,
        autopilot={
            "structure": "B",
            "model_error": 3.0,
            "acceptable_loss": _ACCEPTABLE_LOSS_PER_WELL * wells,
            "small_step": 0.05,
            "start": even_split,
        },
    )
