"""The network workload on CasADi and on SciPy, with exact derivatives and warm starts."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
from scipy.optimize import minimize

from ._mapped import Mapped
from ._network_formulas import adaptive_gain, corrected_cost
from .network import STEPS, STOP, cases


def _convexified(v: Any, u: Any, first: Any, second: Any, lift: Any) -> tuple[Any, Any]:
    value, slope, _ = corrected_cost(v, u, first, second)
    return value + lift * (v - u) ** 2 / 2, slope + lift * (v - u)


def _iterate(rows: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    u = rows[:, 6].copy()
    last, last_target, gain, live = u.copy(), u.copy(), np.full_like(u, 0.1), np.arange(len(u))
    for _ in range(STEPS):
        here, first, second = u[live], rows[live, 2], rows[live, 5]
        lift = np.maximum(1e-6 - corrected_cost(here, here, first, second)[2], 0)
        target = solve(np.stack([here, first, second, lift]))
        gain[live] = adaptive_gain(np, here - last[live], target - last_target[live], gain[live])
        last[live], last_target[live] = here, target
        u[live] = np.clip(here + gain[live] * (target - here), -1, 1)
        live = live[~(np.maximum(abs(target - here), abs(u[live] - here)) <= STOP)]
        if not live.size:
            break
    return last[:, None], ~np.isin(np.arange(len(u)), live)


def mapped_casadi(count: int, compiled: bool) -> Callable[[], Any]:
    v, parameters, rows = casadi.SX.sym("v"), casadi.SX.sym("p", 4), cases(count)
    program = {"x": v, "p": parameters, "f": _convexified(v, *casadi.vertsplit(parameters))[0]}
    options: dict[str, Any] = dict.fromkeys(
        ["print_header", "print_iteration", "print_status", "print_time", "calc_lam_p"], False
    )
    options |= {"qpsol": "qrqp", "qpsol_options": dict.fromkeys(["print_header", "print_iter", "print_info"], False)}
    solver = casadi.nlpsol("solver", "sqpmethod", program, options | {"tol_du": 1e-8, "tol_pr": 1e-8})
    p = casadi.MX.sym("p", 4)
    target = solver(x0=p[0], p=p, lbx=-1, ubx=1)["x"]
    mapped = Mapped(casadi.Function("target", [p], [target]), compiled=compiled)
    return lambda: _iterate(rows, lambda p: mapped(p.T)[0][:, 0])


def scipy_loop(count: int) -> Callable[[], Any]:
    def solve(p: np.ndarray) -> float:
        function = lambda v: _convexified(v[0], *p)
        return minimize(function, p[:1], jac=True, bounds=[(-1, 1)], method="SLSQP", tol=1e-15).x[0]

    rows = cases(count)
    return lambda: _iterate(rows, lambda parameters: np.array([solve(p) for p in parameters.T]))
