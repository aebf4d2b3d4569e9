"""The methods of Papasavvas's thesis, which go part of the way to the corrected problem's optimum.

All take the step u + K(v − u), and differ in how they find the target v and the gain K:

    MA       v minimises the corrected problem, and K is fixed. ISO is MA with K = 1.
    MFCA     The corrected problem is made convex first, and K adapts to how far the target
             followed the last move (chapter 2).
    KMFCA    The filtered point must obey the bounds and the corrected constraints too (chapter 3).
    KMFCaA   A non-convex constraint is linearised only when it is in the way (chapter 3).
"""

import abc

import equinox as eqx
import jax.numpy as jnp

from jrto._corrections._structures import Structure, checked_structure
from jrto._loop._method import Method, checked_setting
from jrto._loop._step import Proposal, StepContext
from jrto._problem._problem import Problem
from jrto._problem._types import Inputs
from jrto._subproblems._convexify import Expansion, convexify, expand, nonconvex, unconvexified
from jrto._subproblems._filter import UNFINISHED_GAIN, filtered_input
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
from jrto.kernels._types import Numbers, Scalar

# Enough to make the minimum unique, and too little to shorten a step where the model is convex.
CURVATURE_FLOOR = 1e-6


class _FilteredMethod(Method):
    """The step that these methods share. Each supplies `_gain_law` and `_target`."""

    def _initial_memory(self, problem: Problem, u0: Inputs) -> GainMemory:
        return initial_gain_memory(u0)

    def _propose(self, context: StepContext) -> Proposal:
        u, box, state = context.u, context.box, context.state
        corrected, inconsistency = self._correct(context)
        expansion = expand(corrected, u, box)

        law = self._gain_law(context)
        search = Search(box=box, law=law, multipliers=state._multipliers, wanted=context.wanted)
        target = self._target(corrected, u, expansion, search)

        keeps_gain = is_solved(target.status) | (target.gain < UNFINISHED_GAIN)
        gain = jnp.where(keeps_gain, target.gain, UNFINISHED_GAIN)
        return Proposal(
            u=self._clipped(filtered_input(u, target.v, gain), box),
            target=target.v,
            gain=gain,
            free_target=target.free.x,
            multipliers=target.free.multipliers,
            infeasible=target.free.status == Status.INFEASIBLE,
            inconsistency=inconsistency,
            model_is_finite=all_finite(expansion.values),
            solver_status=target.status,
            target_is_usable=target.feasible,
            memory=remember_step(state._memory, law, u, target.v, gain),
        )

    def _clipped(self, u: Inputs, box: Box) -> Inputs:
        """A gain above 1 may lead past a bound."""
        return project(u, box.lower, box.upper)

    @abc.abstractmethod
    def _gain_law(self, context: StepContext) -> GainLaw:
        """The gain as a function of the target, which is not known yet."""

    @abc.abstractmethod
    def _target(
        self, corrected: Problem, u: Inputs, expansion: Expansion, search: Search
    ) -> Target:
        """Convexifies and solves."""


def _convex_target(
    corrected: Problem, u: Inputs, expansion: Expansion, search: Search, floor: Scalar
) -> Target:
    """The minimum with a convex cost, and with the non-convex constraints linearised."""
    subproblem = convexify(corrected, u, search.box, expansion, floor)
    is_nonconvex = nonconvex(expansion, len(corrected.names.constraints))
    return plain_target(subproblem.linearising(is_nonconvex), search)


class MA(_FilteredMethod):
    """Modifier adaptation: a fixed share of the way to the corrected problem's optimum.

    With structure I it is known as MAy, and with A or B as IMA.

    Args:
        structure: Where the model is corrected: see `correct`.
        gain: The share. Too large a gain diverges, and a small one is slow.
        convexify: Whether to make the corrected problem convex at the applied input, as `MFCA`
            does.
        curvature_floor: As in `MFCA`.
    """

    gain: Scalar
    curvature_floor: Scalar
    convexify: bool = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        gain: Numbers = 0.5,
        *,
        convexify: bool = False,
        curvature_floor: Numbers = CURVATURE_FLOOR,
    ) -> None:
        self.structure = checked_structure(structure)
        self.gain = checked_setting(gain, "gain")
        self.curvature_floor = checked_setting(curvature_floor, "curvature_floor")
        self.convexify = bool(convexify)

    def _gain_law(self, context: StepContext) -> GainLaw:
        return fixed_law(self.gain, context.u)

    def _target(
        self, corrected: Problem, u: Inputs, expansion: Expansion, search: Search
    ) -> Target:
        if self.convexify:
            return _convex_target(corrected, u, expansion, search, self.curvature_floor)
        return plain_target(unconvexified(corrected, u, search.box, expansion), search)


class ISO(MA):
    """Iterative set-point optimization, which goes straight to the corrected problem's optimum.

    It is `MA` with gain 1.
    """

    def __init__(self, structure: Structure = "I") -> None:
        super().__init__(structure, 1.0)


class _AdaptiveMethod(_FilteredMethod):
    """The settings of the adaptive gain, which `MFCA` documents."""

    min_gain: Scalar
    max_gain: Scalar
    curvature_floor: Scalar
    gain: str = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        max_gain: Numbers | None = None,
        *,
        gain: str = "adaptive",
        min_gain: Numbers = 0.1,
        curvature_floor: Numbers = CURVATURE_FLOOR,
    ) -> None:
        self.structure = checked_structure(structure)
        if not isinstance(gain, str) or gain not in VARIANTS:
            raise ValueError(
                f"gain must be one of {VARIANTS}, got {gain!r}; for a fixed gain use MA"
            )
        if max_gain is None:
            max_gain = jnp.inf
        self.gain = gain
        self.min_gain = checked_setting(min_gain, "min_gain")
        self.max_gain = checked_setting(max_gain, "max_gain", infinite=True)
        self.curvature_floor = checked_setting(curvature_floor, "curvature_floor")

        least, most = known(self.min_gain), known(self.max_gain)
        if least is not None and most is not None and least > min(float(most), 1):
            raise ValueError(
                f"min_gain must be at most 1 and at most max_gain, got {least} and {most}"
            )

    def _gain_law(self, context: StepContext) -> GainLaw:
        return adaptive_law(
            self.gain,
            self.min_gain,
            self.max_gain,
            context.state._memory,
            context.u,
            context.box.scale,
            context.tolerance_scale,
        )


class MFCA(_AdaptiveMethod):
    """Modifier-filter-curvature adaptation: a convexified subproblem, and an adaptive gain.

    Args:
        structure: Where the model is corrected: see `correct`.
        clip: Whether to keep the applied input within the bounds. The published method does not.
        max_gain: A cap on the gain.
        gain: `"adaptive"`; `"limited"`, which stays at or below 1; or `"superstable"`, which stays
            below the stability limit of the steepest slope seen so far.
        min_gain: The first gain, and the least.
        curvature_floor: The least eigenvalue of the convexified cost's Hessian, relative to the
            size of that Hessian or of the gradient, in inputs scaled by their ranges.
    """

    clip: bool = eqx.field(static=True)

    def __init__(
        self,
        structure: Structure = "I",
        clip: bool = True,
        *,
        max_gain: Numbers | None = None,
        gain: str = "adaptive",
        min_gain: Numbers = 0.1,
        curvature_floor: Numbers = CURVATURE_FLOOR,
    ) -> None:
        super().__init__(
            structure, max_gain, gain=gain, min_gain=min_gain, curvature_floor=curvature_floor
        )
        self.clip = bool(clip)

    def _clipped(self, u: Inputs, box: Box) -> Inputs:
        return super()._clipped(u, box) if self.clip else u

    def _target(
        self, corrected: Problem, u: Inputs, expansion: Expansion, search: Search
    ) -> Target:
        return _convex_target(corrected, u, expansion, search, self.curvature_floor)


class KMFCA(_AdaptiveMethod):
    """`MFCA` whose next input also obeys the bounds and the corrected constraints.

    Those constraints are taken as they are, not convexified. It has the arguments of `MFCA` but
    for `clip`. `max_gain` is a constraint of the subproblem.
    """

    __init__ = _AdaptiveMethod.__init__  # Or type checkers would derive one from the fields.

    def _target(
        self, corrected: Problem, u: Inputs, expansion: Expansion, search: Search
    ) -> Target:
        subproblem = convexify(corrected, u, search.box, expansion, self.curvature_floor)
        is_nonconvex = nonconvex(expansion, len(corrected.names.constraints))
        return filtered_target(subproblem, search, is_nonconvex, lazily=isinstance(self, KMFCaA))


class KMFCaA(KMFCA):
    """`KMFCA` that linearises a non-convex constraint only when it is active.

    It can therefore pass around a forbidden region.
    """

    __init__ = _AdaptiveMethod.__init__
