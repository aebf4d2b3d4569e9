"""Shorter units for the inputs in which the problem is far more curved than in the others.

Beside a logarithm, or on a range that is far too wide, one input's curvature can exceed another's
by twenty decades. Whatever treats all inputs alike would then freeze the gentle ones: a back-off,
a floor under the eigenvalues, or the least change to a Hessian. Those work in the *units* chosen
here, each a multiple of its input's scale. On an ordinary problem all of them are 1.
"""

import jax.numpy as jnp

from jrto._problem._types import CriteriaHessians, CriteriaJacobian, Inputs
from jrto._subproblems._convexify import Expansion
from jrto.kernels._linalg._small import divide, outer, smallest
from jrto.kernels._tolerance import Tolerance

_ORDINARY_SPREAD = 100  # The curvatures of two inputs may differ by this factor.
_SHORTEST_UNIT = Tolerance(1.5)  # Its square must be far from underflow.


def balanced_units(expansion: Expansion, modifiers: CriteriaHessians, scaled_u: Inputs) -> Inputs:
    """Units in which no criterion is far more curved in one input than in another."""
    # An input without a useful range has its start for a scale, and may outgrow that.
    longest = jnp.maximum(jnp.abs(scaled_u), 1)
    slopes = jnp.abs(expansion.jacobian) * longest[None, :]
    of_model = _diagonal_sizes(expansion.hessians)
    curvatures = (of_model + _diagonal_sizes(modifiers)) * longest[None, :] ** 2

    # A modifier may hold mere rounding. That must make no input count as gentle, nor as steep.
    has_effect = (of_model > 0) | (slopes > 0)
    gentlest = smallest(jnp.where(has_effect, jnp.maximum(curvatures, slopes), jnp.inf))
    ordinary = jnp.broadcast_to(_ORDINARY_SPREAD * gentlest[:, None], curvatures.shape)
    is_steep = curvatures > ordinary
    squares = divide(jnp.where(is_steep, ordinary, 0), curvatures, is_steep)
    balanced = jnp.sqrt(jnp.maximum(squares, _SHORTEST_UNIT.of(squares) ** 2))
    # In a unit below Newton's step, the slope would dwarf the curvature.
    newton_steps = divide(slopes, curvatures, is_steep)
    shares = jnp.where(is_steep, jnp.clip(newton_steps, balanced, 1), 1)
    return longest * smallest(shares, axis=0)


def _diagonal_sizes(hessians: CriteriaHessians) -> CriteriaJacobian:
    return jnp.abs(jnp.diagonal(hessians, axis1=1, axis2=2))


def in_units(expansion: Expansion, units: Inputs) -> Expansion:
    return Expansion(
        values=expansion.values,
        jacobian=expansion.jacobian * units[None, :],
        hessians=expansion.hessians * outer(units, units)[None],
    )
