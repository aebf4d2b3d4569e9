"""First length scales, from GPs that are fitted to the model. Lengths here are in ranges.

Before there are data, the best guess is that the model's error varies as fast as the model.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jrto._problem._problem import Problem
from jrto._problem._types import Point
from jrto.kernels._gp._kernel import SEARD
from jrto.kernels._gp._regression import Observations, fitted
from jrto.kernels._linalg._small import divide
from jrto.kernels._types import Matrix, Vector

from ._types import Lengthscales

_SAMPLES_PER_ENTRY = 20
_MOST_SAMPLES = 120  # The fit's cost grows with their cube.
_SAMPLE_VARIANCE = 1e-4  # The model is exact, but a little noise keeps the fit well conditioned.
_GUESSED_LENGTHSCALE = 0.7
_GUESS_SPREAD = 0.7  # Of the logarithms of the hyperparameters around the guess.
_FIT_STEPS = 30
_SHORTEST_LENGTHSCALE = 0.15  # Shorter ones would allow only tiny safe moves.
_LONGEST_LENGTHSCALE = 1.0  # Where the model is flat, its error need not be.


def model_lengthscales(problem: Problem, middle: Point, ranges: Point) -> Lengthscales:
    """Those of the whole model, over `middle ± ranges / 2`."""
    points = sample_points(problem, middle, ranges, n_entries=middle.size)
    scaled_points = (points - middle[None]) / ranges[None]
    outputs = jax.vmap(problem.model)(points)
    in_ranges = lax.map(lambda y: fitted_lengthscales(scaled_points, y), outputs.T)
    return in_ranges * ranges[None]


def fitted_lengthscales(scaled_points: Matrix, y: Vector) -> Vector:
    """Those of one output. Points at which the model is not defined are left out."""
    count, n_entries = scaled_points.shape
    dtype = scaled_points.dtype
    guess = SEARD(1.0, jnp.full(n_entries, _GUESSED_LENGTHSCALE, dtype))
    centred = y - jnp.nanmean(y)
    deviation = jnp.nanstd(centred)
    standardised = divide(centred, deviation, deviation > 0)
    is_defined = jnp.isfinite(standardised) & jnp.isfinite(scaled_points).all(axis=1)
    value_only = jnp.eye(1, n_entries + 1, dtype=dtype)
    data = Observations(
        x=scaled_points,
        weights=jnp.tile(value_only, (count, 1)),
        y=standardised,
        variance=jnp.where(is_defined, _SAMPLE_VARIANCE, jnp.inf).astype(dtype),
    )
    kernel = fitted(
        start=guess,
        data=data,
        prior=guess,
        spread=jnp.asarray(_GUESS_SPREAD, dtype),
        fit_variance=True,
        steps=_FIT_STEPS,
    )
    return jnp.clip(kernel.lengthscales, _SHORTEST_LENGTHSCALE, _LONGEST_LENGTHSCALE)


def sample_points(problem: Problem, middle: Point, ranges: Point, n_entries: int) -> Matrix:
    """A fixed Latin hypercube over `middle ± ranges / 2`, for GPs with so many inputs.

    The problem's inputs stay within their bounds.
    """
    count = min(_SAMPLES_PER_ENTRY * n_entries, _MOST_SAMPLES)
    rng = np.random.default_rng(0)
    cells = np.column_stack([rng.permutation(count) for _ in range(middle.size)])
    offsets = jnp.asarray((cells + 0.5) / count - 0.5, middle.dtype)
    points = middle[None] + offsets * ranges[None]

    disturbance_padding = (0, middle.size - problem.lower.size)
    lower = jnp.pad(problem.lower, disturbance_padding, constant_values=-jnp.inf)
    upper = jnp.pad(problem.upper, disturbance_padding, constant_values=jnp.inf)
    return jnp.clip(points, lower[None], upper[None])
