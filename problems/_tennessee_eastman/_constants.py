"""Constants that plant and model share, and the plant's physical properties.

They are those of Downs and Vogel's program.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

A, B, C, D, E, F, G, H = range(8)
MOLAR_MASS = np.array([2, 25.4, 28, 32, 46, 48, 62, 76])
PRICE = np.array([2.206, 0, 6.177, 22.06, 14.56, 17.89, 30.44, 22.94])  # $/kmol

# The compositions of the feeds of A, of D, of E, and of A with C.
FEEDS = np.array(
    [
        [0.9999, 0.0001, 0, 0, 0, 0, 0, 0],
        [0, 0.0001, 0, 0.9999, 0, 0, 0, 0],
        [0, 0, 0, 0, 0.9999, 0.0001, 0, 0],
        [0.485, 0.005, 0.51, 0, 0, 0, 0, 0],
    ]
)
FEED_TEMPERATURE = 45.0

# These rounded factors are part of the benchmark's definition.
KG_PER_LB, FT3_PER_M3 = 0.454, 35.3145
KSCMH_PER_LBMOL = 0.359 / FT3_PER_M3
KMOL_PER_KSCMH = KG_PER_LB / KSCMH_PER_LBMOL

# Each table has a row for each coefficient, and a column for each component. Antoine's has D to H.
_ANTOINE = np.array(
    [
        [15.92, 16.35, 16.35, 16.43, 17.21],
        [-1444, -2114, -2114, -2748, -3318],
        [259, 265.5, 265.5, 232.9, 249.6],
    ]
)
_DENSITY = np.array(
    [
        [1, 1, 1, 23.3, 33.9, 32.8, 49.9, 50.5],
        [0, 0, 0, -0.07, -0.0957, -0.0995, -0.0191, -0.0541],
        [0, 0, 0, -2e-4, -1.52e-4, -2.33e-4, -4.25e-4, -1.5e-4],
    ]
)
_POWERS = np.array([[1e-6], [1e-9], [1e-12]])
_LIQUID_HEAT = _POWERS * [
    [1, 1, 1, 0.96, 0.573, 0.652, 0.515, 0.471],
    [0, 0, 0, 8.7, 2.41, 2.18, 0.565, 0.87],
    [0, 0, 0, 48.1, 18.2, 19.4, 3.82, 2.62],
]
_VAPOUR_HEAT = _POWERS * [
    [3.411, 0.3799, 0.2491, 0.3567, 0.3463, 0.393, 0.17, 0.15],
    [0.718, 1.08, 0.0136, 0.851, 0.896, 1.02, 0, 0],
    [0.6, -0.398, -0.0393, -0.312, -0.327, -0.312, 0, 0],
]
_LATENT_HEAT = 1e-6 * np.array([1, 1, 1, 86.7, 160, 160, 225, 209])


def vapour_pressure(t: Array) -> Array:
    """Of D to H in mmHg, at `t` °C."""
    return jnp.exp(_ANTOINE[0] + _ANTOINE[1] / (t + _ANTOINE[2]))


def liquid_volume(t: Array) -> Array:
    """In ft³/lbmol."""
    return MOLAR_MASS / (_DENSITY[0] + t * (_DENSITY[1] + t * _DENSITY[2]))


def _sensible_heat(capacity: np.ndarray, t: Array | float) -> Array:
    return jnp.asarray(1.8 * t * (capacity[0] + t * (capacity[1] / 2 + t * capacity[2] / 3)))


def liquid_enthalpy(t: Array) -> Array:
    """In MMBtu/lbmol."""
    return MOLAR_MASS * _sensible_heat(_LIQUID_HEAT, t)


def vapour_enthalpy(t: Array | float) -> Array:
    """In MMBtu/lbmol."""
    return MOLAR_MASS * (_LATENT_HEAT + _sensible_heat(_VAPOUR_HEAT, t))
