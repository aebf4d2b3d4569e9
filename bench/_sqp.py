"""CasADi's `sqpmethod` with `qrqp`, mapped over a batch, for programs whose equalities fix their last variables."""

from typing import Any

import casadi as ca
import numpy as np

from ._mapped import Mapped

_QP = dict.fromkeys(("print_header", "print_iter", "print_info", "error_on_fail"), False)
_OPTIONS = {
    **dict.fromkeys(("print_header", "print_iteration", "print_status", "print_time", "show_eval_warnings"), False),
    "qpsol": "qrqp",
    # On an indefinite Hessian qrqp can cycle, by default for 1000 iterations.
    "qpsol_options": _QP | {"max_iter": 15},
    "error_on_fail": False,
    "calc_lam_p": False,
    "oracle_options": {"cse": True},
    "tol_pr": 1e-9,
    "tol_du": 1e-7,
}
# Full Newton steps are by far the fastest here, and most cases need nothing else.
_NEWTON = {"max_iter": 12, "max_iter_ls": 0}
_RESCUES = ({"max_iter": 8, "max_iter_ls": 0}, {"max_iter": 40, "max_iter_ls": 10})
_STIFFNESS = 10.0


def is_solved(errors: np.ndarray) -> np.ndarray:
    return (errors <= 1e-6).all(axis=1)


def _convex_hessian(program: dict[str, ca.SX], equalities: list[int], inequalities: list[int]) -> ca.Function:
    """The Lagrangian's Hessian along the equalities, made positive definite. CasADi's own remedies alter all of it."""
    x, p, f, g = (program[key] for key in "xpfg")
    weight, duals, n = ca.SX.sym("weight"), ca.SX.sym("duals", g.numel()), x.numel() - len(equalities)
    jacobian = ca.jacobian(g, x)
    basis = ca.vertcat(ca.SX.eye(n), -ca.solve(jacobian[equalities, n:], jacobian[equalities, :n]))
    reduced = basis.T @ ca.hessian(weight * f + ca.dot(duals, g), x)[0] @ basis
    # Curvature across an active row leaves the step alone, and spares the pivots a change that would slow it.
    normals = ca.vertcat(jacobian[inequalities, :], ca.SX.eye(x.numel())) @ basis
    active = ca.vertcat(duals[inequalities] > 1e-9, ca.fabs(x - 0.5) > 0.5 - 1e-12)
    reduced += _STIFFNESS * normals.T @ ca.diag(active / (ca.sum2(normals**2) + 1e-30)) @ normals
    pivots, upper, _ = ca.ldl(ca.triu2symm(ca.triu(reduced)), False)
    upper += ca.SX.eye(n)
    convex = upper.T @ ca.diag(ca.fmax(ca.fabs(pivots), 1e-8)) @ upper
    rest = ca.SX(len(equalities), len(equalities))
    return ca.Function("hessian", [x, p, weight, duals], [ca.diagcat(convex, rest)], {"cse": True})


def _mapped_solver(program: dict[str, ca.SX], equalities: list[int], options: dict[str, Any], compiled: bool) -> Mapped:
    x, p, f, g = (program[key] for key in "xpfg")
    size, n = x.numel(), x.numel() - len(equalities)
    lbg = ca.DM([0 if row in equalities else -np.inf for row in range(g.numel())])
    duals = ca.SX.sym("duals", size + g.numel())
    gradient = ca.gradient(f + ca.dot(duals, ca.vertcat(x, g)), x)
    # Unless the equalities' multipliers fit the start, the first Hessian lacks the model's curvature and qrqp stalls.
    fitted = ca.SX(duals)
    fitted[[size + row for row in equalities]] -= ca.solve(ca.jacobian(g[equalities], x[n:]).T, gradient[n:])
    fit = ca.Function("fit", [x, p, duals], [fitted], {"cse": True})
    # A map hides the solver's status, so the optimality conditions are checked here.
    violation = ca.mmax(ca.vertcat(g, -g[equalities], -x, x - 1))
    judge = ca.Function("judge", [x, p, duals], [ca.vertcat(violation, ca.norm_1(gradient))], {"cse": True})

    x0, p0, duals0 = (ca.MX.sym("argument", symbol.numel()) for symbol in (x, p, duals))
    solver, start = ca.nlpsol("solver", "sqpmethod", program, _OPTIONS | options), fit(x0, p0, duals0)
    end = solver(x0=x0, p=p0, lam_x0=start[:size], lam_g0=start[size:], lbx=0, ubx=1, lbg=lbg, ubg=0)
    found = ca.vertcat(end["lam_x"], end["lam_g"])
    errors = judge(end["x"], p0, found)
    solve = ca.Function("solve", [x0, p0, duals0], [end["x"], end["g"], found, errors])
    return Mapped(solve, compiled=compiled)


class Sqp:
    """Solves for 0 ≤ x ≤ 1, g ≤ 0 in the rows `inequalities`, and g = 0 in the others."""

    def __init__(self, program: dict[str, ca.SX], inequalities: list[int], *, compiled: bool) -> None:
        equalities = [row for row in range(program["g"].numel()) if row not in inequalities]
        convex = {"hess_lag": _convex_hessian(program, equalities, inequalities)}
        self._newton = _mapped_solver(program, equalities, _NEWTON, compiled)
        self._rescues = [_mapped_solver(program, equalities, options | convex, compiled) for options in _RESCUES]

    def __call__(self, x: np.ndarray, p: np.ndarray, duals: np.ndarray, cold: np.ndarray) -> list[np.ndarray]:
        """x, g, the multipliers of both, and the errors in feasibility and stationarity.

        A case that defeats the warm start is tried again from `cold`, on a convex Hessian.
        """
        outputs = self._newton(x, p, duals)
        for rescue in self._rescues:
            rows = np.flatnonzero(~is_solved(outputs[3]))
            if not rows.size:
                break
            near = rescue(cold[rows], p[rows], np.zeros_like(duals[rows]))
            # The convex Hessian finds the way, but only the exact one finishes quickly.
            polished = self._newton(near[0], p[rows], near[2])
            for output, rough, fine in zip(outputs, near, polished, strict=True):
                output[rows] = np.where(is_solved(polished[3])[:, None], fine, rough)
        return outputs
