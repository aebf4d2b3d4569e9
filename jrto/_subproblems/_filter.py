"""The last stage of a step: go a share K of the way from the applied input u to the target v.

The corrected model is only right near u, so a full move may overshoot, and overshoot further in the
next step. A gain K below 1 damps that. `_gain.py` has the laws that choose it.
"""

from jrto._problem._types import Inputs
from jrto.kernels._types import Scalar

# A target at which the solver gave up, as where a corrected cycle loses its solution, is trusted
# half way.
UNFINISHED_GAIN = 0.5


def filtered_input(u: Inputs, target: Inputs, gain: Scalar | Inputs) -> Inputs:
    """u + K(v − u), written so that K = 1 lands on the target, and so on a bound, exactly."""
    return target + (gain - 1) * (target - u)
