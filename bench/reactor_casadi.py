"""The reactor workload on CasADi's `sqpmethod` with `qrqp`. Cases advance together, and leave when they stop."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ._reactor_equations import LOWER, RANGE, SteadyState, expansion
from ._reactor_subproblem import MIN_GAIN, Setting, Subproblem
from ._sqp import is_solved
from .reactor import START, STEPS, STOP, variants

_CURVATURE_FLOOR, _RESOLUTION = 1e-6, 1e-10


class _State(NamedTuple):
    """A row per running case. Each round of KMFCaA keeps its own solution as a warm start."""

    kinetics: np.ndarray
    u: np.ndarray
    last_u: np.ndarray
    last_target: np.ndarray
    last_gain: np.ndarray
    rates: np.ndarray
    plant_rates: np.ndarray
    first_round: np.ndarray
    second_round: np.ndarray


def _lift(gradient: np.ndarray, hessian: np.ndarray) -> np.ndarray:
    floor = _CURVATURE_FLOOR * np.maximum(np.linalg.norm(hessian, axis=1), np.linalg.norm(gradient, axis=1))
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian).reshape(-1, 3, 3))
    return ((vectors * np.maximum(floor[:, None] - values, 0)[:, None]) @ vectors.mT).reshape(-1, 9)


def _is_nonconvex(hessian: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(np.nan_to_num(hessian).reshape(-1, 3, 3))[:, 0] < -4e-10 * abs(hessian).max(axis=1)


def _gain_law(state: _State) -> np.ndarray:
    move = state.u - state.last_u
    resolved = abs(move).max(axis=1, keepdims=True) > _RESOLUTION
    direction = move / np.where(resolved, (move**2).sum(axis=1, keepdims=True), np.inf)
    offset = 1 + (direction * (state.last_target - state.u)).sum(axis=1, keepdims=True)
    return np.hstack([np.where(resolved, offset, 1 / state.last_gain), direction])


class _Peer:
    def __init__(self, *, compiled: bool) -> None:
        self._subproblem = Subproblem(compiled=compiled)
        self._expand = expansion(compiled=compiled)
        self._plant = SteadyState(of_plant=True, compiled=compiled)

    def _step(self, state: _State) -> tuple[_State, np.ndarray, np.ndarray]:
        """The next state, and which cases have converged or failed at the present one."""
        u, kinetics = state.u, state.kinetics
        rates, plant_rates = (
            self._subproblem.settle(u, state.rates, kinetics),
            self._plant(u, state.plant_rates, kinetics),
        )
        modifiers, gradient, hessian, tangent, limit_hessian = self._expand(u, rates, plant_rates, kinetics)
        lift, none = _lift(gradient, hessian), np.zeros((len(u), 1))
        setting = Setting(u, kinetics, modifiers, lift, tangent, none, _gain_law(state), rates)

        target = self._subproblem.solve(setting, state.first_round, _is_nonconvex(limit_hessian))
        first_round, second_round = target.free.copy(), state.second_round.copy()
        if (rows := np.flatnonzero(target.limit_matters)).size:
            linearised = setting._replace(linearised=none + 1).take(rows)
            second = self._subproblem.solve(linearised, second_round[rows], np.zeros(rows.size, bool))
            second_round[rows] = second.free
            for field, new in zip(target, second, strict=True):
                field[rows] = new

        # As in jrto, an unfinished solve that ends feasible is trusted half way.
        solved = is_solved(target.errors)
        gain = np.where(solved, target.gain, np.minimum(target.gain, 0.5))[:, None]
        following = (u + gain * (target.v - u)).clip(0, 1)
        residual = np.maximum(abs(target.free[:, :3] - u), abs(following - u)).max(axis=1)
        usable = (target.errors[:, 0] <= 2e-5) & (residual > STOP)
        new = _State(kinetics, following, u, target.v, gain, rates, plant_rates, first_round, second_round)
        return new, solved & (residual <= STOP), ~(solved | usable) | np.isnan(residual)

    def run(self, kinetics: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count, u, rates = len(kinetics), (START - LOWER) / RANGE, [0.11, 0.02]
        cold = np.concatenate([u, rates, np.zeros(8)])
        first = (u, u, u, [MIN_GAIN], rates, [0.16, 0.12, 0.03], cold, cold)
        state, live = _State(kinetics, *(np.tile(row, (count, 1)) for row in first)), np.arange(count)
        ends, converged, iterations = np.empty((count, 3)), np.zeros(count, bool), np.zeros(count, int)
        # As in jrto, the last pass only judges the last input.
        for iteration in range(STEPS + 1):
            ends[live], iterations[live] = state.u, iteration
            state, done, failed = self._step(state)
            converged[live], running = done, ~(done | failed)
            state, live = _State._make(field[running] for field in state), live[running]
            if not live.size:
                break
        return LOWER + RANGE * ends, converged, iterations


def prepare(count: int, compiled: bool) -> Callable[[], tuple[np.ndarray, np.ndarray, np.ndarray]]:
    return functools.partial(_Peer(compiled=compiled).run, variants(count))
