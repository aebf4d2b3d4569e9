"""The model: three submodels with a recycle, in kmol/h, kPa and °C.

Unlike the plant it has three reactions, no energy balance, pure feeds, a fixed mass flow of
recycle, and a product free of D, E and F. Streams are numbered, and their symbols named, as in the
plant.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from jrto import Network, Submodel
from jrto.kernels import find_root

from ._constants import FEEDS, KMOL_PER_KSCMH, MOLAR_MASS, A, B, C, D, E, F, G, H
from ._signals import INPUTS, NOMINAL, OUTPUTS

_ANTOINE = np.array(
    [
        [20.81, 21.24, 21.24, 21.32, 22.1],
        [-1444, -2114, -2114, -2748, -3318],
        [259, 266, 266, 233, 250],
    ]
)
_VOLUME = np.array([0.107, 0.126, 0.1463, 0.1013, 0.1231])  # Of liquid D to H, in m³/kmol.
_PRESSURE = 2901.0  # In the reactor.
_ATMOSPHERE = 101.0
_STEAM = 4.74  # kg/h
_RECYCLE_MASS_FLOW = 38450  # kg/h
_COMPRESSOR_EFFICIENCY = 0.87
_RECOVERY = np.array([0.93, 0.96])  # Of G and H in the stripper.
_VAPOUR_VOLUME = 36.8 - (65 + 12.105) / 5.263  # In m³, with the reactor's level at 65 %.

# Power laws in the partial pressures. The rate to F is the sum of the last two.
_TERMS = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0.77, 1]])
_LOG_FACTORS = np.array([44.06, 10.27, 59.5, 59.5])
_ENERGIES = np.array([42600.0, 19500, 59500, 59500])
_ORDERS = np.pad(
    [[1.08, 0, 0.311, 0.874, 0], [1.15, 0, 0.37, 0, 1], [1, 0, 0, 1, 0], [1, 0, 0, 0, 1]],
    ((0, 0), (0, 3)),
)
_STOICHIOMETRY = np.array(
    [
        [-1, 0, -1, -1, 0, 0, 1, 0],
        [-1, 0, -1, 0, -1, 0, 0, 1],
        *[[-1 / 3, 0, 0, -1, -1 / 3, 1, 0, 0]] * 2,
    ]
)
# Of y_7, of y_9, and of flow_7, flow_10 and separator_t.
_GUESS = np.log(
    [
        *(0.278, 0.161, 0.111, 0.0072, 0.159, 0.0755, 0.123, 0.086),
        *(0.329, 0.19, 0.131, 0.0083, 0.168, 0.08, 0.062, 0.032),
        *(1677, 257, 91.1),
    ]
)


def _vapour_pressure(t: Array) -> Array:
    return 0.001 * jnp.exp(_ANTOINE[0] + _ANTOINE[1] / (t + _ANTOINE[2]))


def _product(z: Array) -> Array:
    """From the inputs to the product's flow and composition, and the steam."""
    production, share_of_g = z[:2]
    composition = jnp.pad(jnp.stack([share_of_g, 100 - share_of_g]), (3, 0))
    molar_flow = 100 * production[None] / (composition @ _VOLUME)
    return jnp.concatenate([molar_flow, composition, jnp.full(1, _STEAM)])


def _stream_11(flow_and_composition: Array) -> Array:
    condensables = flow_and_composition[0] * flow_and_composition[1:6] / 100
    return jnp.pad(condensables, (D, 0))


class _ReactorAndSeparator(eqx.Module):
    activity: Array

    def _formation(self, log_y: Array, t: Array) -> Array:
        """How much of each component the reactions form."""
        log_constants = _LOG_FACTORS - _ENERGIES / (1.987 * (t + 273.2))
        log_pressures = log_y + np.log(_PRESSURE)
        exponents = log_constants + _ORDERS @ log_pressures
        rates = self.activity @ _TERMS * _VAPOUR_VOLUME * jnp.exp(exponents)
        return rates @ _STOICHIOMETRY

    def _balances(self, z: Array, logarithms: Array) -> tuple[Array, Array]:
        """The residuals and the outputs, given the logarithms of the unknowns."""
        set_points = z[:3]
        stream_11 = _stream_11(z[3:9])
        recycle_and_purge = KMOL_PER_KSCMH * z[9:]
        a_share, ac_share, reactor_t = set_points
        flow_8, flow_9 = recycle_and_purge
        y_7, y_9, (flow_7, flow_10, separator_t) = jnp.split(jnp.exp(logarithms), [8, 16])

        formation = self._formation(logarithms[:8], reactor_t)
        stream_6 = flow_7 * y_7 - formation
        y_6 = stream_6 / stream_6.sum()
        separator_p = _PRESSURE - (flow_7 * (y_7 @ MOLAR_MASS) / 5722) ** 2
        x_10 = jnp.pad(y_9[D:] * separator_p / _vapour_pressure(separator_t), (D, 0))

        # Each of these is 1 at the steady state.
        closures = y_7.sum(), y_9.sum(), x_10.sum()
        reactor_closure = jnp.sum(y_7[D:] * _PRESSURE / _vapour_pressure(reactor_t))
        separator_balance = ((flow_8 + flow_9) * y_9 + flow_10 * x_10) / (flow_7 * y_7)
        a_control = 100 * y_6[A] / (y_6[A] + y_6[C]) / a_share
        ac_control = 100 * (y_6[A] + y_6[C]) / ac_share
        scalar_ratios = jnp.stack([*closures, reactor_closure, a_control, ac_control])
        overall_balance = (flow_9 * y_9 + stream_11)[F:] / formation[F:]
        stripper_balance = _RECOVERY * flow_10 * x_10[G:] / stream_11[G:]
        ratios = [separator_balance, scalar_ratios, overall_balance, stripper_balance]

        separator_gauge = separator_p - _ATMOSPHERE
        separator_liquid = flow_10 * (x_10[D:] @ _VOLUME)
        separator = jnp.stack([separator_t, separator_gauge, separator_liquid])
        reactor_feed = stream_6.sum()[None] / KMOL_PER_KSCMH
        outputs = [reactor_feed, 100 * y_6[:G], 100 * y_9, separator]
        return jnp.concatenate(ratios) - 1, jnp.concatenate(outputs)

    def __call__(self, z: Array) -> Array:
        def residuals(logarithms: Array) -> Array:
            return self._balances(z, logarithms)[0]

        solution = find_root(residuals, _GUESS, max_move=0.5)
        _, outputs = self._balances(z, solution.x)
        return outputs


def _purge_and_feeds(z: Array) -> Array:
    stream_11 = _stream_11(z)
    flow_6 = KMOL_PER_KSCMH * z[6]
    y_6 = z[7:13] / 100
    y_9 = z[13:21] / 100
    separator_t = z[21]
    separator_p = z[22] + _ATMOSPHERE

    # The purge removes the inert B, which enters with C.
    inert = FEEDS[3, B] / FEEDS[3, C]
    flow_9 = inert * stream_11[G:].sum() / (y_9[B] - inert * (y_9[C] + y_9[G] + y_9[H]))
    out = flow_9 * y_9 + stream_11
    flow_4 = out[B] / FEEDS[3, B]
    flow_8 = _RECYCLE_MASS_FLOW / (y_9 @ MOLAR_MASS)

    # The feeds make up for what leaves, either as it came or in a product.
    flow_1 = out[A] + out[G] + out[H] + out[F] / 3 - FEEDS[3, A] * flow_4
    flow_2 = out[D] + out[G] + out[F]
    flow_3 = out[E] + out[H] + out[F] / 3
    mass_2, mass_3 = FEEDS[1:3] @ MOLAR_MASS * jnp.stack([flow_2, flow_3])

    # The reactor feed's G and H are not measured, and are taken to be in the purge's ratio.
    measured_mass = y_6 @ MOLAR_MASS[:G]
    unmeasured_mass = (1 - y_6.sum()) * (y_9[G:] @ MOLAR_MASS[G:]) / y_9[G:].sum()
    molar_mass_6 = measured_mass + unmeasured_mass
    mixer_p = _PRESSURE + (flow_6 * molar_mass_6 / 2413.7) ** 2
    isothermal_work = 8.314 * flow_8 * (separator_t + 273.2) * jnp.log(mixer_p / separator_p)
    power = isothermal_work / (3600 * _COMPRESSOR_EFFICIENCY)
    gases = [flow / KMOL_PER_KSCMH for flow in (flow_1, flow_4, flow_8, flow_9)]
    return jnp.stack([gases[0], mass_2, mass_3, *gases[1:], mixer_p - _ATMOSPHERE, power])


def _renormalised(y: Array) -> Array:
    """The outputs with a purge composition that sums to 100 %, as in appendix B of the thesis.

    Only the purge is measured whole, so only its fractions have a known sum.
    """
    return jnp.concatenate([y[:7], 100 * y[7:15] / y[7:15].sum(), y[15:]])


def tennessee_eastman_model(activity: ArrayLike | Sequence[float] = (1.0, 1.0, 1.0)) -> Network:
    """The model, with a factor on the rate of each reaction: to G, to H and to F."""
    inputs, outputs = list(INPUTS), list(OUTPUTS)
    product, loop = outputs[:2], ["recycle", "purge"]
    submodels = [
        # Its equations need two inputs. But the plant's product depends on all five, and
        # structure B must see those.
        Submodel(_product, inputs, outputs[:3], name="product"),
        Submodel(
            _ReactorAndSeparator(jnp.asarray(activity, float)),
            [*inputs[2:], *product, *loop],
            outputs[3:9],
            name="reactor and separator",
            postprocess=_renormalised,
        ),
        Submodel(_purge_and_feeds, [*product, *outputs[3:8]], outputs[9:], name="purge and feeds"),
    ]
    sizes = {name: len(numbers) for name, (_, numbers) in OUTPUTS.items() if len(numbers) > 1}
    return Network(
        inputs, submodels, guess={"recycle": 31.5, "purge": 0.24}, sizes=sizes, nominal=NOMINAL
    )
