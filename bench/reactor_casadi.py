"""KMFCaA on CasADi's mapped SQP solver.

The model is four Newton steps from the rates at the applied input: a scalar expression with exact derivatives.
Making the rates unknowns of the program instead was slower, and less reliable.
As in jrto, the filtered point's limits are added only where it breaks one, and converged cases drop out.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from ._casadi import MappedSolver
from .reactor import START, STEPS, STOP, variants

_LOWER, _RANGE = np.array([3.0, 6, 80]), np.array([1.5, 5, 25])
_PLANT = np.array([5.97e9 / 3600, 2.59e12 / 3600, 9.63e15 / 3600, 6666.67, 8333.33, 11111.11])
# A subproblem's parameters, by rows. Inputs are scaled to [0, 1].
_SIZES = {
    "kinetics": 4,
    "rates": 2,
    "u": 3,
    "offset": 3,
    "modifier": 9,
    "lift": 9,
    "limit": 1,
    "normal": 3,
    "linear": 1,
    "law": 4,
}
# Exact Hessians are indefinite here. However CasADi convexified them, it was slower than with this approximation.
_OPTIONS = {"tol_du": 1e-7, "tol_pr": 1e-9, "max_iter": 30, "hessian_approximation": "limited-memory"}


def _feed(s: Any, factors: Any, activations: Any) -> tuple[Any, Any, Any]:
    u = _LOWER + _RANGE * s
    flow = u[0] + u[1]
    return u[0] / flow, u[1] / flow, 2105 / flow * factors * ca.exp(-activations / (u[2] + 273.15))


def _model(s: Any, r: Any, kinetics: Any) -> tuple[Any, Any]:
    feed_a, feed_b, k = _feed(s, kinetics[:2], kinetics[2:])
    a, b, p = feed_a - r[0] - r[1], feed_b - 2 * r[0] - r[1], r[0] - r[1]
    return r - ca.vertcat(k[0] * a * b * b, k[1] * a * b * p), ca.vertcat(2 * r[0], p, 3 * r[1])


def _plant(s: Any, r: Any, kinetics: Any) -> tuple[Any, Any]:
    feed_a, feed_b, k = _feed(s, kinetics[:3], kinetics[3:])
    a, b, c, p = feed_a - r[0], feed_b - r[0] - r[1], 2 * r[0] - 2 * r[1] - r[2], r[1] - r[2] / 2
    return r - k * ca.vertcat(a * b, b * c, c * p), ca.vertcat(2 * r[1], p, 1.5 * r[2])


def _criteria(s: Any, y: Any) -> tuple[Any, Any]:
    u = _LOWER + _RANGE * s
    return (76.23 * u[0] + 114.34 * u[1] - (1143.38 * y[1] + 25.92 * y[0]) * (u[0] + u[1])) / 100, 10 * (y[2] - 0.08)


def _newton(equations: Any, s: Any, rates: Any, kinetics: Any, steps: int) -> Any:
    r = ca.SX.sym("r", rates.numel())
    residual = equations(s, r, kinetics)[0]
    following = r - ca.solve(ca.jacobian(residual, r), residual)
    for _ in range(steps):
        rates = ca.substitute(following, r, rates)
    return rates


def _functions() -> tuple[Any, Any, Any]:
    """Steady states, the correction with the Hessians at the applied input, and the corrected limit."""
    s, kinetics, r, q = ca.SX.sym("s", 3), ca.SX.sym("k", 4), ca.SX.sym("r", 2), ca.SX.sym("q", 3)
    settled = [_newton(_model, s, r, kinetics, 6), _newton(_plant, s, q, _PLANT, 6)]
    # Two steps from a root reproduce its first and second derivatives.
    y, measured = (
        _model(s, _newton(_model, s, r, kinetics, 2), kinetics)[1],
        _plant(s, _newton(_plant, s, q, _PLANT, 1), _PLANT)[1],
    )
    anchor, offset, modifier = ca.SX.sym("a", 3), ca.SX.sym("o", 3), ca.SX.sym("m", 3, 3)
    cost, limit = _criteria(s, y + offset + modifier @ (s - anchor))
    outputs = [
        offset,
        ca.vec(modifier),
        ca.vec(ca.hessian(cost, s)[0]),
        limit,
        ca.gradient(limit, s),
        ca.vec(ca.hessian(limit, s)[0]),
    ]
    found = [s, measured - y, ca.densify(ca.jacobian(measured - y, s))]
    correction = ca.Function(
        "correct", [s, kinetics, r, q], ca.substitute(outputs, [anchor, offset, modifier], found), {"cse": True}
    )
    at_point = _criteria(s, _model(s, settled[0], kinetics)[1] + offset + modifier @ (s - anchor))[1]
    check = ca.Function("check", [s, r, kinetics, anchor, offset, ca.vec(modifier)], [at_point, settled[0]])
    return ca.Function("settle", [s, kinetics, r, q], settled, {"cse": True}), correction, check


def _programs() -> tuple[dict[str, Any], dict[str, Any]]:
    """The subproblem without and with limits on the filtered point."""
    p, v = {name: ca.SX.sym(name, size) for name, size in _SIZES.items()}, ca.SX.sym("v", 3)

    def corrected(s: Any) -> tuple[Any, Any]:
        y = _model(s, _newton(_model, s, p["rates"], p["kinetics"], 4), p["kinetics"])[1]
        return _criteria(s, y + p["offset"] + ca.reshape(p["modifier"], 3, 3) @ (s - p["u"]))

    move = v - p["u"]
    cost, limit = corrected(v)
    cost += ca.bilin(ca.reshape(p["lift"], 3, 3), move, move) / 2
    own = p["linear"] * (p["limit"] + ca.dot(p["normal"], move)) + (1 - p["linear"]) * limit
    inverse_gain = p["law"][0] - ca.dot(p["law"][1:], move)
    at_filtered = inverse_gain * (corrected(p["u"] + move / inverse_gain)[1] - 1e-9)
    bounds = ca.vertcat(move - (1 - p["u"]) * inverse_gain, -move - p["u"] * inverse_gain)
    shared = {"x": v, "p": ca.vertcat(*p.values()), "f": ca.cse(cost)}
    return shared | {"g": ca.cse(own)}, shared | {"g": ca.cse(ca.vertcat(own, at_filtered, bounds, inverse_gain))}


def _call(function: Any, *arguments: np.ndarray) -> list[np.ndarray]:
    return [output.full() for output in function.map(arguments[0].shape[1])(*arguments)]


def _inverse_gain(law: np.ndarray, move: np.ndarray) -> np.ndarray:
    return law[0] - (law[1:] * move).sum(axis=0)


class _Peer:
    def __init__(self) -> None:
        self.settle, self.correct, self.check = _functions()
        self.free, self.filtered = (MappedSolver(program, **_OPTIONS) for program in _programs())

    def target(self, p: dict[str, np.ndarray], duals: np.ndarray) -> tuple[np.ndarray, ...]:
        """The free target, the target, the gain, the limit's value at either point, and the multipliers."""
        u = p["u"]
        found = self.free(u, p=np.concatenate([p[name] for name in _SIZES]), lam_g0=duals, lbx=0, ubx=1, ubg=0)
        v, highest = found["x"].copy(), found["g"][0].copy()
        sigma = _inverse_gain(p["law"], v - u)
        gain = np.where(sigma > 0, np.maximum(0.1, 1 / np.where(sigma > 0, sigma, 1)), 1)
        point = u + gain * (v - u)
        limit = _call(self.check, point.clip(0, 1), p["rates"], p["kinetics"], u, p["offset"], p["modifier"])[0][0]
        broken = (limit > 1e-9) | (abs(point - 0.5) > 0.5 + 1e-12).any(axis=0)
        if broken.any():
            p = p | {"law": np.where((sigma > 0) & (sigma < 10), p["law"], np.vstack([1 / gain, 0 * u]))}
            again = self.filtered(
                v[:, broken],
                p=np.concatenate([p[name][:, broken] for name in _SIZES]),
                lam_g0=np.pad(found["lam_g"][:, broken], ((0, 8), (0, 0))),
                lbx=0,
                ubx=1,
                lbg=[-np.inf] * 8 + [1e-8],
                ubg=[0] * 8 + [10],
            )
            v[:, broken], gain[broken] = again["x"], 1 / again["g"][8]
            highest[broken], limit[broken] = again["g"][:2]
        return found["x"], v, gain, np.maximum(highest, limit), found["lam_g"]

    def step(self, state: dict[str, np.ndarray], first: bool) -> np.ndarray:
        """Advances `state` in place, and returns which cases still move."""
        u, kinetics = state["u"], state["kinetics"]
        state["rates"], state["plant"] = _call(self.settle, u, kinetics, state["rates"], state["plant"])
        offset, modifier, hessian, limit, normal, bend = _call(
            self.correct, u, kinetics, state["rates"], state["plant"]
        )
        values, vectors = np.linalg.eigh(hessian.T.reshape(-1, 3, 3))
        raised = np.maximum(1e-6 * np.linalg.norm(values, axis=1, keepdims=True) - values, 0)
        lift = np.einsum("cij,cj,ckj->ikc", vectors, raised, vectors).reshape(9, -1)
        nonconvex = np.linalg.eigvalsh(bend.T.reshape(-1, 3, 3))[:, 0] < 0
        last_move = u - state["last"]
        direction = 0 * u if first else last_move / (last_move**2).sum(axis=0)
        law = np.vstack([(10 if first else 1) + (direction * (state["target"] - u)).sum(axis=0), direction])
        p = dict(
            zip(
                _SIZES,
                [kinetics, state["rates"], u, offset, modifier, lift, limit, normal, 0 * limit, law],
                strict=True,
            )
        )

        results = self.target(p, state["duals"])
        # As in jrto, a first round that defeats the solver counts as having met the limit.
        again = nonconvex & ~(results[3] < -1e-4)
        if again.any():
            linearised = {name: rows[:, again] for name, rows in (p | {"linear": 1 + 0 * limit}).items()}
            for result, new in zip(results, self.target(linearised, state["duals"][:, again]), strict=True):
                result[..., again] = new
        free, state["target"], gain, _, state["duals"] = results
        state["last"], state["u"] = u, (u + gain * (state["target"] - u)).clip(0, 1)
        return ~(np.maximum(abs(free - u), abs(state["u"] - u)).max(axis=0) <= STOP)

    def run(self, kinetics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(kinetics)
        start = (START - _LOWER) / _RANGE
        columns = {
            "u": start,
            "last": start,
            "target": start,
            "rates": [0.11, 0.02],
            "plant": [0.16, 0.12, 0.03],
            "duals": [0.0],
        }
        state = {name: np.tile(np.array(column)[:, None], count) for name, column in columns.items()}
        state["kinetics"], live, ends = kinetics.T, np.arange(count), np.empty((count, 3))
        for iteration in range(STEPS + 1):
            moving = self.step(state, iteration == 0)
            ends[live] = _LOWER + _RANGE * state["last"].T
            live, state = live[moving], {name: rows[:, moving] for name, rows in state.items()}
            if not live.size:
                break
        return ends, ~np.isin(np.arange(count), live)


def prepare(count: int) -> Callable[[], Any]:
    peer, kinetics = _Peer(), variants(count)
    return lambda: peer.run(kinetics)
