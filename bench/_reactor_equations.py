"""The reactor as SX expressions, in inputs `s` scaled to [0, 1] and in the reactions' rates per unit of outflow."""

import casadi as ca
import numpy as np

from ._mapped import Mapped, mapped_expressions

LOWER, RANGE = np.array([3.0, 6.0, 80.0]), np.array([1.5, 5.0, 25.0])
_PLANT = ca.DM([5.97e9 / 3600, 2.59e12 / 3600, 9.63e15 / 3600, 6666.67, 8333.33, 11111.11])


def _feed(s: ca.SX, kinetics: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
    a, b, celsius = ca.vertsplit(LOWER + RANGE * s)
    n = kinetics.numel() // 2
    return a / (a + b), b / (a + b), 2105 / (a + b) * kinetics[:n] * ca.exp(-kinetics[n:] / (celsius + 273.15))


def model(s: ca.SX, r: ca.SX, kinetics: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The balances' residuals, and (X_E, X_P, X_G)."""
    feed_a, feed_b, k = _feed(s, kinetics)
    a, b, p = feed_a - r[0] - r[1], feed_b - 2 * r[0] - r[1], r[0] - r[1]
    return r - k * a * b * ca.vertcat(b, p), ca.vertcat(2 * r[0], p, 3 * r[1])


def plant(s: ca.SX, r: ca.SX) -> tuple[ca.SX, ca.SX]:
    feed_a, feed_b, k = _feed(s, _PLANT)
    a, b, c, p = feed_a - r[0], feed_b - r[0] - r[1], 2 * (r[0] - r[1]) - r[2], r[1] - r[2] / 2
    return r - k * ca.vertcat(a * b, b * c, c * p), ca.vertcat(2 * r[1], p, 1.5 * r[2])


def criteria(s: ca.SX, y: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The cost and the limit on X_G, scaled to gradients of order one because `sqpmethod` scales nothing."""
    a, b, _ = ca.vertsplit(LOWER + RANGE * s)
    return (76.23 * a + 114.34 * b - (1143.38 * y[1] + 25.92 * y[0]) * (a + b)) / 100, 10 * (y[2] - 0.08)


class SteadyState:
    """Newton's method on the model, given its kinetics, or on the plant. Only unsettled cases go on."""

    def __init__(self, *, of_plant: bool, compiled: bool) -> None:
        s, r, kinetics = ca.SX.sym("s", 3), ca.SX.sym("r", 3 if of_plant else 2), ca.SX.sym("kinetics", 4)
        balances = (plant(s, r) if of_plant else model(s, r, kinetics))[0]
        step = ca.solve(ca.jacobian(balances, r), balances)
        # Two steps a call halve Python's share.
        last = ca.substitute(step, r, r - step)
        self._steps = mapped_expressions([s, r, kinetics], [r - step - last, ca.norm_1(last)], compiled=compiled)

    def __call__(self, s: np.ndarray, guess: np.ndarray, kinetics: np.ndarray) -> np.ndarray:
        rates, rows = guess.copy(), np.arange(len(s))
        for _ in range(15):
            rates[rows], step = self._steps(s[rows], rates[rows], kinetics[rows])
            rows = rows[step[:, 0] > 1e-8]  # The error is about the square of the last step.
            if not rows.size:
                break
        rates[rows] = np.nan
        return rates


def _slope(values: ca.SX, s: ca.SX, r: ca.SX, balances: ca.SX) -> ca.SX:
    """The Jacobian by `s` along the steady states."""
    rates_slope = -ca.solve(ca.jacobian(balances, r), ca.jacobian(balances, s))
    return ca.jacobian(values, s) + ca.jacobian(values, r) @ rates_slope


def expansion(*, compiled: bool) -> Mapped:
    """From settled rates: the outputs' modifiers; the cost's gradient and Hessian; the limit's tangent and Hessian."""
    s, r, q, kinetics = (ca.SX.sym("x", size) for size in (3, 2, 3, 4))
    (balances, y), (plant_balances, measured) = model(s, r, kinetics), plant(s, q)
    modifiers = ca.horzcat(measured - y, _slope(measured, s, q, plant_balances) - _slope(y, s, r, balances))
    held, anchor = ca.SX.sym("held", 3, 4), ca.SX.sym("anchor", 3)
    cost, limit = criteria(s, y + held @ ca.vertcat(1, s - anchor))
    gradient, normal = (_slope(value, s, r, balances).T for value in (cost, limit))
    outputs = [held, gradient, _slope(gradient, s, r, balances), ca.vertcat(limit, normal)]
    outputs.append(_slope(normal, s, r, balances))
    anchored = ca.substitute(outputs, [held, anchor], [ca.densify(modifiers), s])
    return mapped_expressions([s, r, q, kinetics], anchored, compiled=compiled)
