"""Tolerances that follow the precision of the numbers.

A threshold such as 1e-8 suits float64, but can never be met in float32. So every tolerance against
rounding is a power of the machine epsilon ε, which is 2.2e-16 in float64 and 1.2e-7 in float32:

    power     0.25    0.3     0.4     0.5     0.6      0.75     0.85
    float64   1e-4    2e-5    5e-7    1e-8    4e-10    2e-12    5e-14
    float32   2e-2    8e-3    2e-3    3e-4    7e-5     6e-6     1e-6

The larger the power, the tighter the tolerance. A negative power gives a large number.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array


def machine_epsilon(like: Array) -> float:
    """The relative spacing of the numbers of that array's type."""
    return float(jnp.finfo(like.dtype).eps)


class Tolerance(NamedTuple):
    """The machine epsilon to some `power`. Give each one a name, and its reason beside it."""

    power: float

    def of(self, like: Array) -> float:
        """The tolerance for numbers of that array's type."""
        return machine_epsilon(like) ** self.power
