"""A measurement, in the form in which QNMA keeps it for later steps."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp

from jrto._loop._step import StepContext
from jrto._measuring._measurement import criteria_errors, plant_criteria
from jrto._problem._problem import Problem, point
from jrto._problem._types import Criteria, CriteriaJacobian, Inputs, OutputJacobian, Outputs, Point
from jrto.kernels._linalg._small import norm


class Reading(NamedTuple):
    """What was measured at one input. The criteria's gradients are by the scaled inputs."""

    u: Inputs
    x: Point  # With the disturbances.
    y: Outputs
    jacobian: OutputJacobian
    values: Criteria
    gradients: CriteriaJacobian
    value_noise: Criteria  # Standard deviations.
    gradient_noise: CriteriaJacobian  # Likewise.


def no_reading(problem: Problem, u: Inputs) -> Reading:
    """Stands in before the first measurement, which is at `u` and so makes a move of zero."""
    names = problem.names
    y = jnp.zeros(len(names.outputs), u.dtype)
    values = jnp.zeros(1 + len(names.constraints) + len(names.equalities), u.dtype)
    gradients = jnp.zeros((values.size, u.size), u.dtype)
    return Reading(
        u=u,
        x=point(problem, u),
        y=y,
        jacobian=jnp.zeros((y.size, u.size), u.dtype),
        values=values,
        gradients=gradients,
        value_noise=values,
        gradient_noise=gradients,
    )


def applied_reading(context: StepContext) -> Reading:
    """This step's measurement, carried through to the cost and the limits."""
    problem, u, box, measured = context.problem, context.u, context.box, context.measured
    values, gradients = plant_criteria(problem, u, measured.y, measured.jacobian)
    if measured.errors is None:
        value_noise, gradient_noise = jnp.zeros_like(values), jnp.zeros_like(gradients)
    else:
        each_criterion = jnp.eye(values.size, dtype=u.dtype)
        value_noise, gradient_noise = criteria_errors(problem, u, measured, each_criterion)
    free_scale = jnp.where(box.lower < box.upper, box.scale, 0)
    return Reading(
        u=u,
        x=point(problem, u),
        y=measured.y,
        jacobian=measured.jacobian,
        values=values,
        gradients=gradients * free_scale[None, :],
        value_noise=value_noise,
        gradient_noise=gradient_noise * free_scale[None, :],
    )


def bias_effects(context: StepContext, start: Reading, end: Reading) -> Criteria:
    """About how far biased gradients misjudge the change of each criterion between two readings.

    A probe of length h biases a slope by about h times its curvature.
    """
    errors = context.measured.errors
    if errors is None:
        return jnp.zeros_like(end.values)
    return errors.bias * norm(end.gradients - start.gradients)


def context_at(reading: Reading, context: StepContext) -> StepContext:
    """The step, as if that reading had just been made."""
    return context._replace(
        state=dataclasses.replace(context.state, u=reading.u),
        measured=context.measured._replace(y=reading.y, jacobian=reading.jacobian),
    )
