"""Numerics that know nothing of plants.

All are pure JAX, batch with `vmap` and have implicit derivatives.
"""

from ._gp._kernel import SEARD
from ._gp._regression import GaussianProcess
from ._residuals import Residuals
from ._solvers._nlp import NLPSolution, solve_nlp
from ._solvers._qp import QPSolution, solve_qp
from ._solvers._root import Root, find_root
from ._status import Status

__all__ = [
    "SEARD",
    "GaussianProcess",
    "NLPSolution",
    "QPSolution",
    "Residuals",
    "Root",
    "Status",
    "find_root",
    "solve_nlp",
    "solve_qp",
]
