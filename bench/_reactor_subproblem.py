"""KMFCaA's subproblem for the reactor. The model's rates are extra variables, held by equality constraints."""

from typing import NamedTuple, Self

import casadi as ca
import numpy as np

from ._mapped import mapped_expressions
from ._reactor_equations import SteadyState, criteria, model
from ._sqp import Sqp, is_solved

MIN_GAIN = 0.1
_NEARLY_ACTIVE, _MARGIN, _POLE = 1e-4, 1e-10, 1.5e-8
_HIGH, _INVERSE, _LOW = range(3)
# The range of σ on each branch of the gain: K = 1, K = 1/σ and K = `MIN_GAIN`.
_ENDS = np.array([[-1e12, 0], [_POLE, 1 / MIN_GAIN], [1 / MIN_GAIN, 1e12]])


class Setting(NamedTuple):
    """A row per case. σ = `law` · (1, u − v), and `rates` is the model's steady state at `u`."""

    u: np.ndarray
    kinetics: np.ndarray
    modifiers: np.ndarray
    lift: np.ndarray
    tangent: np.ndarray
    linearised: np.ndarray
    law: np.ndarray
    rates: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        return self._make(field[rows] for field in self)


class Target(NamedTuple):
    """`free` holds the variables and then the multipliers of the solution without limits on the filtered point."""

    free: np.ndarray
    v: np.ndarray
    gain: np.ndarray
    errors: np.ndarray
    limit_matters: np.ndarray


class Subproblem:
    def __init__(self, *, compiled: bool) -> None:
        fields = Setting(*map(ca.SX.sym, Setting._fields, (3, 4, 12, 9, 4, 1, 4, 2)))
        u, p = fields.u, ca.vertcat(*fields)
        # The target and the filtered point, each with its rates; the branch's 1/K as a law, and its ends.
        x, w, branch = ca.SX.sym("x", 5), ca.SX.sym("w", 5), ca.SX.sym("branch", 6)

        def corrected(z: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
            balances, y = model(z[:3], z[3:], fields.kinetics)
            return balances, *criteria(z[:3], y + fields.modifiers.reshape((3, 4)) @ ca.vertcat(1, z[:3] - u))

        move, (balances, cost, limit), (w_balances, _, w_limit) = x[:3] - u, corrected(x), corrected(w)
        cost += ca.bilin(fields.lift.reshape((3, 3)), move, move) / 2
        limit += fields.linearised * (ca.dot(fields.tangent, ca.vertcat(1, move)) - limit)
        sigma, weight = (ca.dot(law, ca.vertcat(1, -move)) for law in (fields.law, branch[:4]))
        own = ca.vertcat(balances, limit)
        added = [w_balances, weight * (w[:3] - u) - move, w_limit - _MARGIN, branch[4] - sigma, sigma - branch[5]]
        filtered = {"x": ca.vertcat(x, w), "p": ca.vertcat(p, branch), "f": cost, "g": ca.vertcat(own, *added)}

        self._free = Sqp({"x": x, "p": p, "f": cost, "g": own}, inequalities=[2], compiled=compiled)
        self._filtered = Sqp(filtered, inequalities=[2, 8, 9, 10], compiled=compiled)
        self._limit = mapped_expressions([w, p], [w_limit], compiled=compiled)
        self.settle = SteadyState(of_plant=False, compiled=compiled)

    def solve(self, setting: Setting, warm: np.ndarray, nonconvex: np.ndarray) -> Target:
        """One round. Where a `nonconvex` limit is seen to matter, the round is left unfinished for the next."""
        u, p, rest = setting.u, np.hstack(setting), np.hstack([setting.u, setting.rates])
        free, g, duals, errors = self._free(warm[:, :5], p, warm[:, 5:], rest)
        v = free[:, :3].copy()
        sigma = setting.law[:, 0] - (setting.law[:, 1:] * (v - u)).sum(axis=1)
        branch = np.where(sigma <= 0, _HIGH, np.where(sigma * MIN_GAIN > 1, _LOW, _INVERSE))
        gain = 1 / np.where(branch == _HIGH, 1, sigma.clip(_POLE, 1 / MIN_GAIN))
        point = u + gain[:, None] * (v - u)
        inside = point.clip(0, 1)
        w = np.hstack([inside, self.settle(inside, setting.rates, setting.kinetics)])
        limit = self._limit(w, p)[0][:, 0]
        outside = (abs(point - inside) > 1e-13).any(axis=1)
        highest = np.maximum(g[:, 2], limit)

        needless = nonconvex & ~outside & (highest >= -_NEARLY_ACTIVE)
        rows = np.flatnonzero((outside | ~(limit <= _MARGIN)) & is_solved(errors) & ~needless)
        x = np.hstack([free, w])
        multipliers = np.hstack([duals[:, :5], np.zeros_like(w), duals[:, 5:], np.zeros((len(u), 8))])
        came_from = branch.copy()
        while rows.size:
            here = branch[rows]
            constant = np.where(here == _HIGH, 1, 1 / MIN_GAIN)[:, None] * [1, 0, 0, 0]
            law = np.where((here == _INVERSE)[:, None], setting.law[rows], constant)
            parameters = np.hstack([p[rows], law, _ENDS[here]])
            end, g, found, errors[rows] = self._filtered(x[rows], parameters, multipliers[rows], np.tile(rest[rows], 2))
            v[rows], highest[rows] = end[:, :3], np.maximum(g[:, 2], g[:, 8])
            gain[rows] = 1 / np.maximum(law[:, 0] - (law[:, 1:] * (v - u)[rows]).sum(axis=1), _POLE)
            # Follow the solution into the next branch, but never back, and never toward the pole.
            presses = (found[:, -2:] > 0) & (g[:, -2:] > -_NEARLY_ACTIVE)
            following = here + (presses[:, 1] & (here != _LOW)) - (presses[:, 0] & (here == _LOW))
            onward = (following != here) & (following != came_from[rows])
            came_from[rows], branch[rows] = here, following
            rows = rows[onward]
        matters = nonconvex & ((highest >= -_NEARLY_ACTIVE) | ~is_solved(errors))
        return Target(np.hstack([free, duals]), v, gain, errors, matters)
