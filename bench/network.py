"""Study 1, scenario 3, cost φ4, structure B, the adaptive gain, and at most 20 iterations.

All but the hand-written kernel stop a case once it has converged.
"""

import itertools

import numpy as np

TITLE = "Two submodels in series, structure B, adaptive gain, up to 20 iterations"
STEPS, TOLERANCE, STOP = 20, 1e-6, 2e-8
BASELINE = "CasADi, compiled"
CONTENDERS = {
    "jrto": ("network_jrto:prepare", 513_216),
    BASELINE: ("network_peers:mapped_casadi", 50_000, True),
    "CasADi, interpreted": ("network_peers:mapped_casadi", 10_000, False),
    "SciPy, SLSQP in a loop": ("network_peers:scipy_loop", 500),
    "JAX by hand": ("network_by_hand:prepare", 513_216),
}


def cases(count: int) -> np.ndarray:
    """Rows of six model parameters and a start: the thesis's grid, shuffled so that any sample is fair."""
    values = np.linspace(1, 3, 6)
    rows = np.array(list(itertools.product(values, -values, values, values, -values, values, np.linspace(-1, 1, 11))))
    return np.random.default_rng(0).permutation(rows)[:count]
