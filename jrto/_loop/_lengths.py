"""The tolerances of the optimality check, and the lengths that it measures distances by.

An input's range can be far too long a measure. At x = 1e-9 on a range of 1, a step of 1e-9 looks
like none, though it halves the slope of log x. And a user may give a range of a million to an input
that matters in its first decimal. So a distance is also held against the input's *local length*:
its own size, or its distance from a bound if that is less. The plant is defined within its bounds,
so the pole of a logarithm, a reciprocal or a power lies at a bound or beyond it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jrto._problem._problem import Problem
from jrto._problem._types import Inputs
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Scalar

# A smaller `tol` would ask more of a gradient than rounding allows.
_TIGHTEST_TOL = Tolerance(0.75)
# At rest, the target meets the limits and lies within `tol`. This leaves room for their curvature.
_LIMIT_MARGIN = 4
# The subproblems' solvers meet a limit no more closely than this.
_TIGHTEST_LIMIT_TOL = Tolerance(0.52)


class Tolerances(NamedTuple):
    move: Scalar  # The user's `tol`.
    limit: Scalar  # For the distance to a limit or a bound, as a share of the scale.
    # For a distance as a share of a local length. It is the square root of `tol`, which leaves room
    # for a model far more curved than the plant, whose steps are shorter than the true distance.
    local: Scalar


def tolerances_for(tol: Scalar, u: Inputs) -> Tolerances:
    tol = jnp.maximum(tol, _TIGHTEST_TOL.of(u))
    limit = jnp.maximum(_LIMIT_MARGIN * tol, _TIGHTEST_LIMIT_TOL.of(u))
    return Tolerances(move=tol, limit=limit, local=jnp.sqrt(tol))


class Lengths(NamedTuple):
    """Lengths for each input, none longer than the tolerance scale."""

    to_lower: Inputs
    to_upper: Inputs
    size: Inputs  # Of the input itself.


def lengths_at(problem: Problem, u: Inputs, scale: Inputs, tolerances: Tolerances) -> Lengths:
    # An input that tends to zero has no size of its own, and must be as near as a limit must.
    # Bounds that exclude zero may do so because the plant has a pole there.
    zero_tol = tolerances.limit * scale
    zero_is_allowed = (problem.lower <= 0) & (problem.upper >= 0)
    is_zero = zero_is_allowed & (jnp.abs(u) <= zero_tol)
    size = jnp.where(is_zero, zero_tol / tolerances.local, jnp.abs(u))
    return Lengths(
        to_lower=jnp.minimum(jnp.abs(u - problem.lower), scale),
        to_upper=jnp.minimum(jnp.abs(problem.upper - u), scale),
        size=jnp.minimum(size, scale),
    )


def limited_scale(scale: Inputs, local_lengths: Inputs, tolerances: Tolerances) -> Inputs:
    """The scale, cut so that a share `tol` of it is within the local tolerance too."""
    return jnp.minimum(scale, local_lengths / tolerances.local)
