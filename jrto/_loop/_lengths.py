"""The lengths that the optimality checks measure distances by.

An input's range is too long a measure near a logarithm, a reciprocal or a power. At x = 1e-9 on a
range of 1, a step of 1e-9 looks like none, though it halves the slope of log x. But the plant is
defined within its bounds, so such a singularity lies at a bound or beyond it, and most often at
zero. The *local length* of an input is therefore no more than its distance from there.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._problem import Problem
from jrto._problem._types import Inputs


class Lengths(NamedTuple):
    """Distances from the applied input, none longer than the tolerance scale."""

    to_lower: Inputs
    to_upper: Inputs
    to_zero: Inputs  # Only if the bounds exclude zero. Otherwise the plant is regular there.


def lengths_at(problem: Problem, u: Inputs, tolerance_scale: Inputs) -> Lengths:
    excludes_zero = (problem.lower > 0) | (problem.upper < 0)
    to_zero = jnp.where(excludes_zero, jnp.abs(u), tolerance_scale)
    return Lengths(
        to_lower=jnp.minimum(jnp.abs(u - problem.lower), tolerance_scale),
        to_upper=jnp.minimum(jnp.abs(problem.upper - u), tolerance_scale),
        to_zero=jnp.minimum(to_zero, tolerance_scale),
    )
