"""How far each signal may move without mattering to the autopilot's decision.

A precise sensor shows movements that nobody would wait for, such as a slight limit cycle or drift.
The detector ignores those, and adds them to the experiment's uncertainty.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jrto._problem._problem import Problem
from jrto._problem._types import Outputs
from jrto.kernels._compiling import compiled

from ._blocks._core import Core
from ._blocks._learning import Learning
from ._blocks._simple import Simple
from ._signals._types import BySignal

_SHARE_OF_SMALL_STEP = 0.1
_SHARE_OF_LOSS = 0.1  # Of the acceptable loss, through the cost's slope.
# Of the standard deviation of the model's error. This also binds the outputs that only limits use.
_SHARE_OF_MODEL_ERROR = 0.005


def negligible_movements(core: Core, sample: BySignal) -> BySignal:
    """One for each entry of `x` and `y`, near that sample of them. Zero where nothing is known."""
    problem = core.problem
    n_inputs = problem.lower.size
    x_size = n_inputs + problem.disturbances.size
    movements = np.zeros(len(sample))
    if isinstance(core, Learning | Simple):
        movements[:n_inputs] = _SHARE_OF_SMALL_STEP * np.asarray(core.small_step)
    if isinstance(core, Learning):
        x, y = np.split(np.nan_to_num(sample).astype(problem.lower.dtype), [x_size])
        slopes = np.abs(np.asarray(_cost_slopes(problem, x, y)))
        with np.errstate(divide="ignore", invalid="ignore"):
            for_cost = _SHARE_OF_LOSS * float(core.acceptable_loss) / slopes
        for_model = _SHARE_OF_MODEL_ERROR * np.sqrt(np.asarray(core.variances))
        movements[x_size:] = np.nan_to_num(np.minimum(for_cost, for_model))
    return movements


@compiled
def _cost_slopes(problem: Problem, x: ArrayLike, y: ArrayLike) -> Outputs:
    return jax.jacfwd(lambda outputs: problem.cost(jnp.asarray(x), outputs))(y)
