"""Forward differences from experiments that come one at a time.

A *survey* is the experiments of one iteration of the simple autopilot: a base at u, and then a
probe at u + δᵢeᵢ for each input that is free to move (chapter 4 of Papasavvas's thesis). Operators
do not apply set-points exactly, so the inputs really applied are used. With the moves from the base
as the rows of M, and the changes in the outputs as the rows of ΔY, the Jacobian J solves

    M Jᵀ = ΔY

Moves are in units of the steps δ. M starts as the identity, and each probe replaces one row.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jrto._measuring._measurement import Errors, Measurement, value_and_jacobian
from jrto._problem._problem import Problem, criteria, point, replaced
from jrto._problem._types import Inputs, Outputs, Point
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import max_norm, project
from jrto.kernels._types import Flag, Mask

from ._core import Experiment

# A probe must go this many steps in a direction that the others lack, or M is nearly singular.
_LEAST_NEW_MOVE = 0.2
_LONGEST_PROBE = 5  # In steps. An experiment further from the base is no longer local.
# A forward difference's relative bias is taken as so many times the step's share of the range.
_BIAS_PER_STEP = 2


class Survey(NamedTuple):
    """An iteration's experiments so far. Stored sweeps hold the names and order of these fields."""

    base: Experiment
    moves: Float[Array, "inputs inputs"]
    changes: Float[Array, "inputs outputs"]
    variances: Float[Array, "inputs outputs"]  # Of each probe's outputs.
    done: Mask  # For each input, whether it has been probed or needs no probe.
    begun: Flag  # Whether there is a base.


def free_inputs(problem: Problem) -> Mask:
    return problem.lower < problem.upper


def begin_survey(problem: Problem, base: Experiment) -> Survey:
    n_inputs = problem.lower.size
    zeros = jnp.zeros((n_inputs, base.y.size), base.y.dtype)
    return Survey(
        base=base,
        moves=jnp.eye(n_inputs, dtype=zeros.dtype),
        changes=zeros,
        variances=zeros,
        done=~free_inputs(problem),
        begun=jnp.array(True),
    )


def next_probe(problem: Problem, survey: Survey, base: Inputs, step: Inputs) -> Inputs:
    """A step from `base` in the first input not yet probed; backwards at an upper bound."""
    has_room = base + step <= problem.upper
    signed_step = jnp.where(has_room, step, -step)
    is_next = jnp.arange(base.size) == jnp.argmin(survey.done)
    probe = base + jnp.where(is_next, signed_step, 0)
    return project(probe, problem.lower, problem.upper)


def with_probe(
    problem: Problem, survey: Survey, experiment: Experiment, step: Inputs
) -> tuple[Survey, Flag]:
    """The survey with this experiment as its next probe, and whether its move suits a probe."""
    n_inputs, base = step.size, survey.base
    offset = (experiment.x - base.x)[:n_inputs]
    move = jnp.where(free_inputs(problem), offset / step, 0)
    row = jnp.argmin(survey.done)

    # The model makes up for a small change in the disturbances.
    undisturbed = jnp.append(experiment.x[:n_inputs], base.x[n_inputs:])
    disturbance_effect = problem.model(experiment.x) - problem.model(undisturbed)
    change = experiment.y - disturbance_effect - base.y
    probed = survey._replace(
        moves=survey.moves.at[row].set(move),
        changes=survey.changes.at[row].set(change),
        variances=survey.variances.at[row].set(experiment.y_variance),
        done=survey.done.at[row].set(True),
    )

    new_part = move @ inverse(survey.moves)[:, row]
    is_independent = jnp.abs(new_part) > _LEAST_NEW_MOVE
    is_local = max_norm(move) < _LONGEST_PROBE
    return probed, is_independent & is_local


def measurement_at(u: Inputs, survey: Survey, step: Inputs, scale: Inputs) -> Measurement:
    """What a finished survey measures, carried from its base to the nearby input `u`.

    What rests on an output that was not measured is NaN.
    """
    base = survey.base
    weights = inverse(survey.moves) / step[:, None]
    jacobian = (weights @ survey.changes).T
    # Each probe has its own noise, while that of the base is in all the differences.
    probe_variances = weights**2 @ survey.variances
    base_weights = weights.sum(axis=1)
    base_variances = base_weights[:, None] ** 2 * base.y_variance[None]
    jacobian_variances = (probe_variances + base_variances).T
    errors = Errors(
        y=jnp.sqrt(base.y_variance),
        jacobian=jnp.sqrt(jacobian_variances),
        bias=_BIAS_PER_STEP * max_norm(step / scale),
    )
    offset = u - base.x[: u.size]
    y = base.y + jnp.nan_to_num(jacobian) @ offset
    return Measurement(y=y, jacobian=jacobian, errors=errors)


def completed(
    measured: Measurement, problem: Problem, u: Inputs, offset: Outputs, model_deviation: Outputs
) -> Measurement:
    """Where an output was not measured, the model stands in for it, with this offset."""
    y, slopes = value_and_jacobian(lambda v: problem.model(point(problem, v)), u)
    errors = Errors(y=model_deviation, jacobian=0 * slopes, bias=0 * y[0])
    stand_in = Measurement(y=y + offset, jacobian=slopes, errors=errors)
    return jax.tree.map(
        lambda own, other: jnp.where(jnp.isnan(own), other, own), measured, stand_in
    )


def lacks_outputs(problem: Problem, x: Point, y: Outputs) -> Flag:
    """Whether the cost or a limit depends on an output that is NaN."""
    u, disturbances = jnp.split(x, [problem.lower.size])
    problem = replaced(problem, disturbances=disturbances)
    _, slopes = value_and_jacobian(lambda outputs: criteria(problem, u, outputs), problem.model(x))
    return jnp.any((slopes != 0) & jnp.isnan(y)[None])
