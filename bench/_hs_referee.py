"""IPOPT, and a check of the optimality conditions that uses neither jrto nor the solvers' multipliers."""

import casadi
import numpy as np
from scipy.optimize import nnls

from ._hs_problems import Program
from ._to_casadi import to_casadi

# Wide enough for IPOPT at its default tolerances.
FEASIBILITY, STATIONARITY = 1e-5, 1e-4


class Referee:
    """One problem, in CasADi's expressions."""

    def __init__(self, program: Program) -> None:
        self.lower, self.upper = program.lower, program.upper
        self.n_inequalities, self.n_equalities = program.n_inequalities, program.n_equalities
        self.values = to_casadi(program.values, program.lower.size)
        x = casadi.SX.sym("x", program.lower.size)
        self.jacobian = casadi.Function("jacobian", [x], [casadi.jacobian(self.values(x), x)])

    def ipopt(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where IPOPT ends from each start, and whether it claims success. It has exact Hessians and 3,000 steps."""
        x = casadi.SX.sym("x", self.lower.size)
        values = self.values(x)
        quiet = {"print_time": False, "show_eval_warnings": False, "ipopt.print_level": 0, "ipopt.sb": "yes"}
        # By default it relaxes the bounds, and may end outside them.
        options = quiet | {"ipopt.honor_original_bounds": "yes"}
        solver = casadi.nlpsol("ipopt", "ipopt", {"x": x, "f": values[0], "g": values[1:, 0]}, options)
        least = np.repeat([-np.inf, 0], [self.n_inequalities, self.n_equalities])
        ends, claims = [], []
        for start in starts:
            ends.append(solver(x0=start, lbx=self.lower, ubx=self.upper, lbg=least, ubg=0)["x"].full().ravel())
            claims.append(solver.stats()["success"])
        return np.array(ends), np.array(claims)

    def is_optimal(self, x: np.ndarray) -> bool:
        infeasibility, instationarity = self.errors(x)
        return infeasibility <= FEASIBILITY and instationarity <= STATIONARITY

    def errors(self, x: np.ndarray) -> tuple[float, float]:
        """The worst violation, and what the best multipliers leave of stationarity and complementarity.

        Slopes are taken per max(|x|, 1). A violation counts beside the terms of its row, or beside 1.
        Each variable's slope of the Lagrangian counts beside its own slope of the cost, or beside 1 + |cost|.
        """
        values, jacobian = self.values(x).full().ravel(), self.jacobian(x).full()
        if not (np.isfinite(values).all() and np.isfinite(jacobian).all()):
            return np.inf, np.inf
        equalities, identity = slice(1 + self.n_inequalities, None), np.eye(x.size)
        rows = np.concatenate([values[1:], -values[equalities], self.lower - x, x - self.upper])
        normals = np.vstack([jacobian[1:], -jacobian[equalities], -identity, identity])
        rows, normals = rows[np.isfinite(rows)], normals[np.isfinite(rows)]
        infeasibility = np.max(rows / np.maximum(np.abs(normals) @ np.abs(x), 1), initial=0)

        cost_size = 1 + abs(values[0])
        slope_sizes = np.maximum(np.abs(jacobian[0]), cost_size / np.maximum(np.abs(x), 1))
        gaps = np.maximum(-rows, 0) / cost_size
        matrix = np.vstack([(normals / slope_sizes).T, np.diag(gaps)])
        target = np.append(-jacobian[0] / slope_sizes, np.zeros(rows.size))
        if not rows.size:
            return infeasibility, np.linalg.norm(target)
        lengths = np.linalg.norm(matrix, axis=0)
        return infeasibility, nnls(matrix / np.where(lengths > 0, lengths, 1), target, maxiter=10_000)[1]
