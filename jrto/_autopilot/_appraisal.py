"""What a measurement means for the problem: its cost, its limits, and what the model had said.

The journal keeps these with each experiment, so that it can be shown without the problem.
"""

import numpy as np

from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import Problem, criteria, replaced
from jrto._problem._types import Outputs, Point
from jrto.kernels._arguments import on_device
from jrto.kernels._compiling import compiled
from jrto.kernels._types import Numbers, Vector

from ._blocks._core import Core, Experiment
from ._journal._history import call
from ._journal._json import Detail


def appraisal_detail(core: Core, experiment: Experiment) -> Detail:
    values, deviations = measured_criteria(core, experiment.x, experiment.y, experiment.y_variance)
    modelled = call(core, "modelled", np.asarray(experiment.x, core.scale.dtype))
    # These are copies, since a view would keep kilobytes of JAX's alive for each experiment.
    return {
        "cost": float(values[0]),
        "cost_std": float(deviations[0]),
        "constraints": values[1:].copy(),
        "constraints_std": deviations[1:],
        "modelled": np.array(modelled),
    }


def measured_criteria(
    core: Core, x: Numbers, y: Numbers, y_variance: Numbers
) -> tuple[np.ndarray, np.ndarray]:
    """The cost and then the constraints, without back-off, and their standard deviations."""
    measurement = x, y, np.nan_to_num(np.asarray(y_variance))
    arrays = [on_device(np.asarray(part, core.scale.dtype)) for part in measurement]
    values, variances = _criteria_and_variances(core.problem, *arrays)
    return np.asarray(values), np.sqrt(variances)


@compiled
def _criteria_and_variances(
    problem: Problem, x: Point, y: Outputs, variance: Outputs
) -> tuple[Vector, Vector]:
    n_inputs = problem.lower.size
    disturbed = replaced(problem, disturbances=x[n_inputs:], backoff=None)
    values, slopes = value_and_jacobian(lambda y: criteria(disturbed, x[:n_inputs], y), y)
    rows = slice(1 + len(problem.names.constraints))
    return values[rows], slopes[rows] ** 2 @ variance
