"""Where finite differences probe the plant, and how its readings give a gradient.

A *probe* is an experiment with one input moved away from u. If the probes of an input move it by
h₁ and h₂, and change the outputs by Δy₁ and Δy₂, the derivative is the slope at u of the line or
the parabola through the readings:

    one probe    Δy₁/h₁
    two probes   Δy₁·h₂/(h₁(h₂ − h₁)) + Δy₂·h₁/(h₂(h₁ − h₂))

With h₂ = −h₁ the second is the central difference. Beside a bound both probes go to the other side.

The *step* is a probe's length as a share of the input's range. With k probes for each input, the
curvature biases the derivative by about stepᵏ, and a relative noise ν adds about ν/step. The two
are equal for a step of ν^(1/(k + 1)).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._problem._problem import Problem
from jrto._problem._types import Inputs, OutputJacobian, Outputs
from jrto.kernels._linalg._small import divide, max_norm, norm, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Flag, Mask, Matrix, Scalar

from ._measurement import Errors, Measurement, model_outputs

# A steady-state solver's own tolerance is noise too. This is its share of each output.
_SOLVER_NOISE = Tolerance(0.85)
# The steps that about balance that noise, for one probe and for two.
_SHORTEST_FORWARD_STEP = Tolerance(0.4)
_SHORTEST_CENTRAL_STEP = Tolerance(0.28)
# However large the noise, a longer step would no longer give the slope at u.
_LONGEST_FORWARD_STEP = 0.08
_LONGEST_CENTRAL_STEP = 0.15
# The model's variation over a range is judged from a part of it, which keeps near the start.
_PARTS_OF_RANGE = 4
# Added to the relative noise, since its root has no derivative at zero.
_LEAST_RELATIVE_NOISE = Tolerance(2)
_BIAS_FACTOR = 2  # The bias is taken as this times stepᵏ, since the plant's curvature is unknown.
_LEAST_RESPONSE = Tolerance(0.7)  # An output that changes by a smaller share has only been rounded.


class Probes(NamedTuple):
    """The experiments around one input."""

    points: Matrix  # A row for each: u itself, every input's first probe, then every second one.
    wanted: Mask  # Which rows to apply. A fixed input is not probed.
    moves: Float[Array, "probes_per_input inputs"]  # h₁, and h₂ if there is one.
    weights: Float[Array, "probes_per_input inputs"]  # Of each Δy in the derivative.
    bias: Scalar  # Of that derivative, as a share of its size.


def shortest_step(u: Inputs, central: bool) -> float:
    """The step for a plant without noise."""
    tolerance = _SHORTEST_CENTRAL_STEP if central else _SHORTEST_FORWARD_STEP
    return tolerance.of(u)


def step_for_noise(problem: Problem, noise: Outputs, u: Inputs, box: Box, central: bool) -> Scalar:
    """The step that balances bias and noise, for the output that is noisiest for its variation."""
    variation = _model_variation(problem, u, box)
    relative_noise = max_norm(divide(noise, variation)) + _LEAST_RELATIVE_NOISE.of(u)
    exponent = 1 / 3 if central else 1 / 2
    longest = _LONGEST_CENTRAL_STEP if central else _LONGEST_FORWARD_STEP
    return jnp.clip(relative_noise**exponent, shortest_step(u, central), longest)


def _model_variation(problem: Problem, u: Inputs, box: Box) -> Outputs:
    """About how much each of the model's outputs changes, at most, over the range of one input."""
    no_move = jnp.zeros_like(u)[None]
    upward = jnp.diag(box.scale)
    downward = -jnp.diag(box.scale)
    whole_ranges = jnp.concatenate([no_move, upward, downward])
    points = _within_bounds(u, whole_ranges / _PARTS_OF_RANGE, box)
    outputs = _model_outputs_at_rows(problem, points)
    changes = outputs - outputs[:1]
    finite_changes = jnp.where(jnp.isfinite(changes), changes, 0)
    return _PARTS_OF_RANGE * max_norm(finite_changes.T)


def plan_probes(u: Inputs, box: Box, step: Array, central: bool) -> Probes:
    """One probe for each input, or two if `central`, all within the bounds."""
    per_input = 2 if central else 1
    is_free = box.lower < box.upper
    width = box.upper - box.lower
    room = jnp.where(jnp.isfinite(width), width, jnp.inf)
    # Wherever u lies, probes of this length fit between the bounds.
    longest = room / (1 + per_input)
    lengths = jnp.minimum(step.astype(u.dtype) * box.scale, longest)
    planned_moves = _probe_moves(u, box, lengths, central)
    probed_values = _within_bounds(u, planned_moves, box)
    points = _one_input_at_a_time(u, probed_values)

    # The weights are for the moves really applied, which rounding sets apart from those planned.
    moves = jnp.where(is_free[None], probed_values - u[None], 0)
    return Probes(
        points=points,
        wanted=jnp.append(True, jnp.tile(is_free, per_input)),
        moves=moves,
        weights=_parabola_weights(moves) if central else divide(1.0, moves),
        bias=_BIAS_FACTOR * max_norm(lengths / box.scale) ** per_input,
    )


def _probe_moves(u: Inputs, box: Box, lengths: Inputs, central: bool) -> Matrix:
    """A row with each input's h₁, and if `central` another with its h₂."""
    fits_above = u + lengths <= box.upper
    first = jnp.where(fits_above, lengths, -lengths)
    if not central:
        return first[None]
    fits_below = u - lengths >= box.lower
    second = jnp.where(fits_above & fits_below, -lengths, 2 * first)
    return jnp.stack([first, second])


def _one_input_at_a_time(u: Inputs, probed_values: Matrix) -> Matrix:
    """`u`, and then for each of the values a copy of `u` in which its input alone is changed."""
    is_changed = jnp.eye(u.size, dtype=bool)[None]
    copies = jnp.where(is_changed, probed_values[:, None, :], u[None, None, :])
    rows = copies.reshape(-1, u.size)
    return jnp.concatenate([u[None], rows])


def _parabola_weights(moves: Matrix) -> Matrix:
    # In each row, `moves[::-1]` is the move of the same input's other probe.
    return divide(moves[::-1], moves * (moves[::-1] - moves))


def measurement_from(probes: Probes, readings: Matrix, noise: Outputs | None) -> Measurement:
    """The measurement from a row of `readings` for each of the probes' points."""
    weights = probes.weights
    y = readings[0]
    at_probes = readings[1:].reshape(*weights.shape, -1)
    changes = at_probes - y[None, None, :]
    weighted_changes = weights[:, :, None] * changes
    jacobian = jnp.sum(weighted_changes, axis=0).T

    solver_noise = _SOLVER_NOISE.of(weights) * jnp.abs(y)
    y_errors = solver_noise + (0 if noise is None else noise)
    # The reading at u is part of every Δy, so its weight is the sum of the others.
    weight_at_u = weights.sum(axis=0, keepdims=True)
    all_weights = jnp.concatenate([weights, weight_at_u])
    amplification = norm(all_weights.T)
    errors = Errors(
        y=y_errors,
        jacobian=y_errors[:, None] * amplification[None, :],
        bias=probes.bias,
        probe_moves=probes.moves,
    )
    return Measurement(y=y, jacobian=jacobian, errors=errors)


def is_unresolved(problem: Problem, probes: Probes, jacobian: OutputJacobian) -> Flag:
    """Whether an output answered no probe though the model's does, as when readings are rounded."""
    expected = _model_outputs_at_rows(problem, probes.points)
    expected_changes = expected - expected[:1]
    largest_changes = max_norm(expected_changes.T)
    rounding = _LEAST_RESPONSE.of(probes.points) * jnp.abs(expected[0])
    model_responds = largest_changes > rounding
    plant_is_flat = max_norm(jacobian) == 0
    return jnp.any(model_responds & plant_is_flat)


def _within_bounds(u: Inputs, moves: Matrix, box: Box) -> Matrix:
    """A row for each move from `u`, cut off at the bounds."""
    return project(u[None] + moves, box.lower[None], box.upper[None])


def _model_outputs_at_rows(problem: Problem, points: Matrix) -> Matrix:
    return jax.vmap(lambda u: model_outputs(problem, u))(points)
