"""The plant: 34 equations, in lbmol/h, mmHg, ft³, °C and MMBtu.

Its controllers appear as the conditions that they enforce at rest.

The streams are 1 to 4 feeds, 5 stripper overhead, 6 reactor feed, 7 reactor outlet, 8 recycle,
9 purge, 10 separator liquid and 11 product. `flow_7` is the total of stream 7, and `stream_7` its
flow of each component. `y` and `x` are mole fractions of a vapour and of a liquid. A name that ends
in `_t` or `_p` is a temperature or a pressure.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import tree_leaves
from jaxtyping import Array, ArrayLike

from jrto.kernels import find_root

from ._constants import (
    FEED_TEMPERATURE,
    FEEDS,
    FT3_PER_M3,
    KG_PER_LB,
    KSCMH_PER_LBMOL,
    MOLAR_MASS,
    A,
    C,
    D,
    F,
    G,
    liquid_enthalpy,
    liquid_volume,
    vapour_enthalpy,
    vapour_pressure,
)
from ._signals import NOMINAL, NUMBERS

# Of the unknowns, in their order, at the nominal inputs and the default settings.
_GUESS = np.log(
    [
        *(26.1, 250.7, 211.7, 904.7, 3745, 20.6, 556.5, 91.8, 66.7, 91.4),
        *(1499, 697, 872, 280, 777, 188, 231, 111),
        *(0.2784, 0.1862, 0.1116, 0.0079, 0.1525, 0.0508, 0.1286, 0.0841),
        *(0.3270, 0.2187, 0.1310, 0.0090, 0.1616, 0.0538, 0.0664, 0.0324),
    ]
)

# A + C + D → G, A + C + E → H, A + E → F and 1.5 D → F. The last depends on A, but uses none.
_LOG_FACTORS = np.array([31.5859536, 3.00094014, 53.4060443, 53.4060443 + np.log(0.767488334)])
_ENERGIES = np.array([40000.0, 20000, 60000, 60000])
_HEATS = np.array([0.06899381054, 0.05, 0, 0])
_ORDERS = np.array(
    [[1.1544, 0, 0.3735, 1, 0], [1.1544, 0, 0.3735, 0, 1], [1, 0, 0, 0, 1], [1, 0, 0, 1, 0]]
)
_STOICHIOMETRY = np.array(
    [
        [-1, 0, -1, -1, 0, 0, 1, 0],
        [-1, 0, -1, 0, -1, 0, 0, 1],
        [-1, 0, 0, 0, -1, 1, 0, 0],
        [0, 0, 0, -1.5, 0, 1, 0, 0],
    ]
)
_STRIPPING = np.array([8.501, 11.402, 11.795, 0.048, 0.0242])  # Of D to H.
_GASES_STRIPPED = (0.995, 0.991, 0.99)  # The shares of A, B and C that go overhead.


class _Unknowns(NamedTuple):
    feeds: Array
    flow_7: Array
    flow_9: Array
    flow_10: Array
    separator_t: Array
    stripper_t: Array
    mixer_t: Array
    stream_6: Array
    y_7: Array
    y_9: Array


def _unknowns_from(logarithms: Array) -> _Unknowns:
    z = jnp.exp(logarithms)
    feeds = z[:4]
    flow_7, flow_9, flow_10, separator_t, stripper_t, mixer_t = z[4:10]
    return _Unknowns(
        feeds=feeds,
        flow_7=flow_7,
        flow_9=flow_9,
        flow_10=flow_10,
        separator_t=separator_t,
        stripper_t=stripper_t,
        mixer_t=mixer_t,
        stream_6=z[10:18],
        y_7=z[18:26],
        y_9=z[26:],
    )


def _gauge(pressure: ArrayLike) -> ArrayLike:
    """From mmHg to kPa above the atmosphere."""
    return 101.325 * (pressure / 760 - 1)


class TennesseeEastmanPlant(eqx.Module):
    """Maps the five inputs to the model's outputs.

    The settings are in percent, and the pressure in kPa gauge.
    """

    reactor_pressure: ArrayLike = 2800.0
    reactor_level: ArrayLike = 65.0
    separator_level: ArrayLike = 50.0
    stripper_level: ArrayLike = 50.0
    recycle_valve: ArrayLike = 1.0
    steam_valve: ArrayLike = 1.0
    agitator: ArrayLike = 100.0

    def __call__(self, x: Array) -> Array:
        return self.measurements(x)[np.array(NUMBERS) - 1]

    def measurements(self, u: ArrayLike | Sequence[float]) -> Array:
        """The benchmark's 41 measurements, and then the product's flow in kmol/h."""
        u = jnp.asarray(u, float)
        n_inputs = len(NOMINAL)

        def residuals(logarithms: Array, conditions: Array) -> Array:
            plant = TennesseeEastmanPlant(*conditions[n_inputs:])
            return _Process(plant, conditions[:n_inputs], logarithms).residuals()

        # The solver goes from the inputs and settings that the guess belongs to, to those wanted.
        nominal = (*NOMINAL, *dataclasses.astuple(TennesseeEastmanPlant()))
        wanted = jnp.append(u, jnp.array(tree_leaves(self)))
        solution = find_root(residuals, _GUESS, max_move=0.5, continuation=(nominal, wanted))
        return _Process(self, u, solution.x).measurements()


class _Process:
    """Every stream and duty, given the logarithms of the unknowns."""

    def __init__(self, plant: TennesseeEastmanPlant, u: Array, logarithms: Array) -> None:
        self.plant = plant
        self.u = u
        self.s = _unknowns_from(logarithms)  # Short, since nearly every equation reads it.
        self._vessels()
        self._reactor()
        self._compressor()
        self._stripper()

    def _vessels(self) -> None:
        s = self.s
        self.reactor_p = 760 * (1 + self.plant.reactor_pressure / 101.325)
        self.mixer_p = self.reactor_p + (s.stream_6 @ MOLAR_MASS / 1937.6) ** 2
        self.separator_p = self.reactor_p - (s.flow_7 * (s.y_7 @ MOLAR_MASS) / 4574.21) ** 2
        self.x_10 = jnp.pad(s.y_9[D:] * self.separator_p / vapour_pressure(s.separator_t), (D, 0))
        self.stream_7 = s.flow_7 * s.y_7
        self.stream_10 = s.flow_10 * self.x_10

    def _reactor(self) -> None:
        self.reactor_liquid = 84.6 + 6.667 * self.plant.reactor_level
        powers = _ORDERS @ jnp.log(self.s.y_7[:F] * self.reactor_p)
        vapour_volume = 1300 - self.reactor_liquid
        log_constants = _LOG_FACTORS - _ENERGIES / (1.987 * (self.u[4] + 273.15))
        rates = vapour_volume * jnp.exp(log_constants + powers)
        self.formation = rates @ _STOICHIOMETRY
        self.reaction_heat = rates @ _HEATS

    def _compressor(self) -> None:
        s = self.s
        ratio = self.mixer_p / self.separator_p
        through = 280275 * (1 + (1 - ratio**3) / 1.197)  # In lb/h.
        molar_mass = s.y_9 @ MOLAR_MASS
        self.power = 1.8e-6 * 1.9872 * (s.separator_t + 273.15) * (ratio - 1) * through / molar_mass
        spilled = 53.349 * self.plant.recycle_valve * jnp.sqrt(self.mixer_p - self.separator_p)
        self.flow_8 = (through - spilled) / molar_mass
        self.enthalpy_8 = self.flow_8 * (s.y_9 @ vapour_enthalpy(s.separator_t)) + self.power

    def _stripper(self) -> None:
        s = self.s
        by_flows = _STRIPPING * s.feeds[3] / s.flow_10
        strength = by_flows * (363.744 / (177 - s.stripper_t) - 2.22579488)
        inlet = s.feeds[3] * FEEDS[3] + self.stream_10
        overhead_shares = jnp.concatenate([jnp.array(_GASES_STRIPPED), strength / (1 + strength)])
        self.stream_5 = inlet * overhead_shares
        self.stream_11 = inlet - self.stream_5
        self.steam = 0.0003 * self.plant.steam_valve * jnp.maximum(100 - s.stripper_t, 0)
        self.production = self.stream_11 @ liquid_volume(s.stripper_t) / FT3_PER_M3

    def residuals(self) -> Array:
        """Each equation is a ratio that must be 1."""
        s, u = self.s, self.u
        cold = vapour_enthalpy(FEED_TEMPERATURE)
        fresh = s.feeds[:3] @ FEEDS[:3]
        overhead = self.stream_5 @ vapour_enthalpy(s.stripper_t)
        stripper_in = (
            s.feeds[3] * (FEEDS[3] @ cold)
            + self.stream_10 @ liquid_enthalpy(s.separator_t)
            + self.steam
        )
        reactants = s.stream_6[A] + s.stream_6[C]
        mixer = (fresh + self.stream_5 + self.flow_8 * s.y_9) / s.stream_6
        reactor = (self.stream_7 - self.formation) / s.stream_6
        separator = ((self.flow_8 + s.flow_9) * s.y_9 + self.stream_10) / self.stream_7
        sums_of_fractions = [
            s.y_7.sum(),
            jnp.sum(s.y_7[D:] * self.reactor_p / vapour_pressure(u[4])),
            s.y_9.sum(),
            self.x_10.sum(),
        ]
        energy_balances = [
            stripper_in / (overhead + self.stream_11 @ liquid_enthalpy(s.stripper_t)),
            (fresh @ cold + overhead + self.enthalpy_8) / (s.stream_6 @ vapour_enthalpy(s.mixer_t)),
        ]
        controllers = [
            self.production / u[0],
            100 * self.stream_11[G] / self.stream_11.sum() / u[1],
            100 * s.stream_6[A] / reactants / u[2],
            100 * reactants / s.stream_6.sum() / u[3],
        ]
        scalar_ratios = jnp.stack([*sums_of_fractions, *energy_balances, *controllers])
        return jnp.concatenate([mixer, reactor, separator, scalar_ratios]) - 1

    def _water_temperatures(self) -> tuple[Array, Array]:
        """Those of the cooling water, where it leaves the reactor and the condenser.

        As in the benchmark, the condenser is driven by the reactor's temperature.
        """
        s, reactor_t = self.s, self.u[4]
        outlet = self.stream_7 @ vapour_enthalpy(reactor_t)
        reactor_duty = outlet - s.stream_6 @ vapour_enthalpy(s.mixer_t) - self.reaction_heat
        purged = s.flow_9 * (s.y_9 @ vapour_enthalpy(s.separator_t))
        condenser_duty = (
            self.enthalpy_8 + purged + self.stream_10 @ liquid_enthalpy(s.separator_t) - outlet
        )
        speed = 1.5 + self.plant.agitator / 100
        wetted = jnp.clip(self.reactor_liquid / 312 - 0.25, 0, 1)
        reactor_transfer = 0.85549 * wetted * (-0.5 * speed**2 + 2.75 * speed - 2.5)
        condenser_transfer = 0.404655 * (1 - 1 / (1 + (s.flow_7 / 3528.73) ** 4))
        return (
            reactor_t + reactor_duty / reactor_transfer,
            reactor_t + condenser_duty / condenser_transfer,
        )

    def measurements(self) -> Array:
        s, plant = self.s, self.plant
        flow_6, flow_11 = s.stream_6.sum(), self.stream_11.sum()
        continuous = [
            KSCMH_PER_LBMOL * s.feeds[0],
            *(KG_PER_LB * s.feeds[1:3] * (FEEDS[1:3] @ MOLAR_MASS)),
            *(KSCMH_PER_LBMOL * flow for flow in (s.feeds[3], self.flow_8, flow_6)),
            *(plant.reactor_pressure, plant.reactor_level, self.u[4], KSCMH_PER_LBMOL * s.flow_9),
            *(s.separator_t, plant.separator_level, _gauge(self.separator_p)),
            self.stream_10 @ liquid_volume(s.separator_t) / FT3_PER_M3,
            *(plant.stripper_level, _gauge(self.mixer_p), self.production, s.stripper_t),
            *(KG_PER_LB * 1040 * self.steam, 293.07 * self.power, *self._water_temperatures()),
        ]
        fractions = jnp.concatenate([s.stream_6[:G] / flow_6, s.y_9, self.stream_11[D:] / flow_11])
        return jnp.concatenate([jnp.array(continuous), 100 * fractions, KG_PER_LB * flow_11[None]])
