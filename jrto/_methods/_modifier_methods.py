"""The thesis's methods: correct, convexify, solve, filter."""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto._corrections._structures import Structure, checked_structure
from jrto._loop._method import Method, Proposal, Situation, State, checked_setting
from jrto._problem._problem import Problem
from jrto._subproblems._convexify import Expansion, convexify, expand, nonconvex, unconvexified
from jrto._subproblems._filtered_target import filtered_target
from jrto._subproblems._gain import (
    VARIANTS,
    GainLaw,
    GainMemory,
    adaptive_law,
    fixed_law,
    initial_gain_memory,
    remember_step,
)
from jrto._subproblems._target import Search, Target, plain_target
from jrto.kernels._arguments import known
from jrto.kernels._linalg._small import all_finite, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status

_CURVATURE_FLOOR = 1e-6


class _FilteredMethod(Method):
    """Moves a share of the way to the minimiser of a subproblem."""

    def _blank_memory(self, problem: Problem, u0: Array) -> GainMemory:
        return initial_gain_memory(u0)

    def _propose(self, now: Situation) -> Proposal:
        state, box, u = now.state, now.box, now.state.u
        problem, misses = self._correct(now)
        at = expand(problem, u, box)
        law = self._gain_law(state, now.lengths)
        v, gain, status, feasible, free = self._target(
            problem, u, at, Search(box, law, state._multipliers, now.wanted)
        )
        # A search that broke off, as where a corrected cycle loses its solution, is trusted half way.
        gain = jnp.where(is_solved(status) | (gain < 0.5), gain, 0.5)
        # Written so that a gain of 1 lands on the target, and so on a bound, without rounding.
        following = self._limit(v + (gain - 1) * (v - u), box)
        memory = remember_step(state._memory, law, u, v, gain)
        infeasible = free.status == Status.INFEASIBLE
        defined = all_finite(at.values)
        return Proposal(
            following,
            v,
            gain,
            free.x,
            free.multipliers,
            infeasible,
            misses,
            defined,
            status,
            feasible,
            memory,
        )

    def _limit(self, u: Array, box: Box) -> Array:
        return project(u, box.lower, box.upper)

    @abc.abstractmethod
    def _gain_law(self, state: State, lengths: Array) -> GainLaw: ...

    @abc.abstractmethod
    def _target(self, problem: Problem, u: Array, at: Expansion, search: Search) -> Target: ...


def _convex_target(
    problem: Problem, u: Array, at: Expansion, search: Search, floor: Array
) -> Target:
    subproblem = convexify(problem, u, search.box, at, floor).linearising(
        nonconvex(at, len(problem.names.constraints))
    )
    return plain_target(subproblem, search)


class MA(_FilteredMethod):
    """Modifier adaptation: a fixed share of the way to the corrected problem's optimum.

    With structure I it is known as MAy, and with A or B as IMA.

    Args:
        structure: Where the model is corrected: see `correct`.
        gain: The share. Too large a gain diverges, and a small one is slow.
        convexify: Whether to make the corrected problem convex at the applied input, as `MFCA` does.
        curvature_floor: As in `MFCA`.
    """

    gain: Array
    curvature_floor: Array
    convexify: bool = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        gain: Any = 0.5,
        *,
        convexify: bool = False,
        curvature_floor: Any = _CURVATURE_FLOOR,
    ) -> None:
        self.structure = checked_structure(structure)
        self.gain = checked_setting(gain, "gain")
        self.curvature_floor = checked_setting(curvature_floor, "curvature_floor")
        self.convexify = bool(convexify)

    def _gain_law(self, state: State, lengths: Array) -> GainLaw:
        return fixed_law(self.gain, state.u)

    def _target(self, problem: Problem, u: Array, at: Expansion, search: Search) -> Target:
        if self.convexify:
            return _convex_target(problem, u, at, search, self.curvature_floor)
        return plain_target(unconvexified(problem, u, search.box, at), search)


class ISO(MA):
    """Iterative set-point optimization: straight to the corrected problem's optimum. It is `MA` with gain 1."""

    def __init__(self, structure: Structure = "I") -> None:
        super().__init__(structure, 1.0)


class _AdaptiveMethod(_FilteredMethod):
    min_gain: Array
    max_gain: Array
    curvature_floor: Array
    gain: str = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        max_gain: Any = None,
        *,
        gain: str = "adaptive",
        min_gain: Any = 0.1,
        curvature_floor: Any = _CURVATURE_FLOOR,
    ) -> None:
        self.structure = checked_structure(structure)
        if not isinstance(gain, str) or gain not in VARIANTS:
            raise ValueError(
                f"gain must be one of {VARIANTS}, got {gain!r}; for a fixed gain use MA"
            )
        self.gain = gain
        self.min_gain = checked_setting(min_gain, "min_gain")
        self.max_gain = checked_setting(
            jnp.inf if max_gain is None else max_gain, "max_gain", infinite=True
        )
        self.curvature_floor = checked_setting(curvature_floor, "curvature_floor")
        least, most = known(self.min_gain), known(self.max_gain)
        if least is not None and most is not None and least > min(float(most), 1):
            raise ValueError(
                f"min_gain must be at most 1 and at most max_gain, got {least} and {most}"
            )

    def _gain_law(self, state: State, lengths: Array) -> GainLaw:
        return adaptive_law(
            self.gain, self.min_gain, self.max_gain, state._memory, state.u, state._scale, lengths
        )


class MFCA(_AdaptiveMethod):
    """Modifier-filter-curvature adaptation: a convexified subproblem, and a gain from its secant slope.

    Args:
        structure: Where the model is corrected: see `correct`.
        clip: Whether to keep the applied input within the bounds. The published method does not.
        max_gain: A cap on the gain.
        gain: `"adaptive"`; `"limited"`, which stays at or below 1; or `"superstable"`, which stays below
            the stability limit of the steepest slope seen so far.
        min_gain: The first gain, and the least.
        curvature_floor: The least eigenvalue of the convexified cost's Hessian, relative to the size of
            that Hessian or of the gradient, in range-scaled inputs.
    """

    clip: bool = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        clip: bool = True,
        *,
        max_gain: Any = None,
        gain: str = "adaptive",
        min_gain: Any = 0.1,
        curvature_floor: Any = _CURVATURE_FLOOR,
    ) -> None:
        super().__init__(
            structure, max_gain, gain=gain, min_gain=min_gain, curvature_floor=curvature_floor
        )
        self.clip = bool(clip)

    def _limit(self, u: Array, box: Box) -> Array:
        return super()._limit(u, box) if self.clip else u

    def _target(self, problem: Problem, u: Array, at: Expansion, search: Search) -> Target:
        return _convex_target(problem, u, at, search, self.curvature_floor)


class KMFCA(_AdaptiveMethod):
    """`MFCA` whose applied input also obeys the bounds and the corrected, unconvexified constraints.

    It takes the arguments of `MFCA` but for `clip`. `max_gain` is a constraint of the subproblem.
    """

    __init__ = _AdaptiveMethod.__init__  # Or type checkers would derive one from the fields.

    def _target(self, problem: Problem, u: Array, at: Expansion, search: Search) -> Target:
        subproblem = convexify(problem, u, search.box, at, self.curvature_floor)
        concave = nonconvex(at, len(problem.names.constraints))
        return filtered_target(subproblem, search, concave, lazily=isinstance(self, KMFCaA))


class KMFCaA(KMFCA):
    """`KMFCA` that linearises a non-convex constraint only when it is active, and so can pass around it."""

    __init__ = _AdaptiveMethod.__init__
