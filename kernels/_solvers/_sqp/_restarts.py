"""The thorough solve: rounds of SQP, each with fresh scales, and remedies for a round that fails.

SQP can end at a point that violates the constraints, though others meet them. The cost may have
outweighed the price of a violation, or a long step may have trusted a linearisation that misled.
Or the violation may be too flat to follow, as that of xyz ≥ 1 is near zero. So a failure is not
final until these *stages* have been tried:

    ordinary    from the start
    restoring   from where that ended, with violations so dear that the cost hardly counts
    cautious    in short steps, from the last feasible point, or else from the start
    opposite    from the other side of the start, if no point so far was feasible
    inside      from well inside the box, if the verdict would else be that it is infeasible
    retreating  to the last feasible point, if there is one: such a program is not infeasible
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import all_of, any_of
from jrto.kernels._solvers._box import Box, is_bound, tolerance_scale
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Count, Flag, Vector

from ._iteration import sqp
from ._minimum import Minimum, blank_minimum
from ._verdict import no_evidence

_ORDINARY, _RESTORING, _CAUTIOUS, _OPPOSITE, _INSIDE, _RETREATING, _FINISHED = range(7)

_STEPS_PER_ROUND = 100  # Most solves need far fewer. One that does not has often left its scales.
_DEARER = Tolerance(-0.4)  # The factor on the price of a violation, while restoring.
_ROOM_TO_GROW = 100  # A variable that has outgrown the scale of its start may have far to go.
_CLEARLY_LESS = Tolerance(0.25)  # Two solves that end at one violation differ by less than this.


class _Search(NamedTuple):
    """What is known between two rounds."""

    stage: Count
    x: Vector  # Where the next round starts.
    multipliers: Vector
    fallback: Vector  # The last feasible point, or else the start.
    was_feasible: Flag
    result: Minimum
    evaluations: Count


def thorough_minimum(
    program: Function, start: Vector, box: Box, m: int, n_equalities: int, max_steps: Count | int
) -> Minimum:
    """`sqp` from a cold start, for `m` constraints. Its result has the evidence for its status."""
    program, start, box = frozen((program, start, box))

    def solve_round(search: _Search) -> _Search:
        stage = search.stage
        steps = jnp.maximum(_STEPS_PER_ROUND, search.evaluations)  # Slow solves get longer rounds.
        steps = jnp.minimum(steps, max_steps - search.evaluations)
        scale = jnp.where(search.evaluations == 0, box.scale, _fresh_scale(box, search))
        found = sqp(
            program,
            search.x,
            box._replace(scale=scale),
            search.multipliers,
            n_equalities=n_equalities,
            priorities=jnp.where(stage == _RESTORING, _DEARER.of(start), 1),
            max_steps=jnp.where(stage == _RETREATING, 1, steps),
            thorough=True,
            cautious=stage == _CAUTIOUS,
        )
        return _after_round(search, found, box, max_steps)

    first = _Search(
        stage=jnp.int32(_ORDINARY),
        x=start,
        multipliers=jnp.zeros(m, start.dtype),
        fallback=start,
        was_feasible=jnp.array(False),
        result=blank_minimum(start, m)._replace(evidence=no_evidence(start)),
        evaluations=jnp.int32(0),
    )
    end = lax.while_loop(lambda search: search.stage != _FINISHED, solve_round, first)
    return end.result._replace(iterations=end.evaluations)


def _fresh_scale(box: Box, search: _Search) -> Vector:
    """The scale, brought nearer to the size of the point, though not beyond the range."""
    extent = jnp.abs(search.x)
    size = jnp.maximum(tolerance_scale(box.scale, extent), extent)
    may_grow_on = (extent > box.scale) & (search.stage == _ORDINARY)
    size = jnp.where(may_grow_on, _ROOM_TO_GROW * extent, size)
    return jnp.minimum(size, jnp.maximum(box.upper - box.lower, box.scale))


def _after_round(old: _Search, found: Minimum, box: Box, max_steps: Count | int) -> _Search:
    assert found.evidence is not None
    evaluations = old.evaluations + found.iterations
    fallback = jnp.where(found.evidence.was_feasible, found.evidence.last_feasible, old.fallback)
    was_feasible = old.was_feasible | found.evidence.was_feasible
    is_exhausted = evaluations >= max_steps
    result = _result(old, found, was_feasible, is_exhausted)

    # A round that creeps toward a least violation must leave some steps for the other stages.
    meets_rows = ~any_of(found.violated)
    may_go_on = (meets_rows | (old.evaluations == 0)) & (old.stage != _RETREATING)
    goes_on = (found.status == Status.MAX_STEPS) & may_go_on
    inside = _well_inside(box, fallback)
    tries_inside = (result.status == Status.INFEASIBLE) & any_of(inside != fallback)
    stage = jnp.where(goes_on, old.stage, _next_stage(old.stage, was_feasible, tries_inside))
    is_finished = (found.status == Status.CONVERGED) | is_exhausted

    mirrored = jnp.clip(2 * fallback - result.x, box.lower, box.upper)
    fresh_start = jnp.where(stage == _OPPOSITE, mirrored, fallback)
    fresh_start = jnp.where(stage == _INSIDE, inside, fresh_start)
    multipliers = found.multipliers[: old.multipliers.size]
    return _Search(
        stage=jnp.where(is_finished, _FINISHED, stage),
        x=jnp.where(goes_on | (stage == _RESTORING), found.x, fresh_start),
        multipliers=jnp.where(goes_on & meets_rows, multipliers, 0),
        fallback=fallback,
        was_feasible=was_feasible,
        result=result,
        evaluations=evaluations,
    )


def _well_inside(box: Box, start: Vector) -> Vector:
    """The middle of each range. Without one, a step from the start, away from any bound."""
    has_lower, has_upper = is_bound(box.lower), is_bound(box.upper)
    middle = (jnp.where(has_lower, box.lower, 0) + jnp.where(has_upper, box.upper, 0)) / 2
    step = jnp.maximum(box.scale, 1)  # The scale may be that of a tiny start.
    away = start + jnp.where(has_upper, -step, step)
    return jnp.where(has_lower & has_upper, middle, away)


def _next_stage(stage: Count, was_feasible: Flag, tries_inside: Flag) -> Count:
    following = stage + 1
    is_new_start = (following == _OPPOSITE) | (following == _INSIDE)
    if_feasible = jnp.where(is_new_start, _RETREATING, following)
    # The first feasible point has only now been found, so short steps from it are still untried.
    if_feasible = jnp.where(stage == _INSIDE, _CAUTIOUS, if_feasible)
    last_stage = jnp.where(tries_inside, _INSIDE, _OPPOSITE)
    if_infeasible = jnp.where(stage >= last_stage, _FINISHED, following)
    return jnp.where(was_feasible, if_feasible, if_infeasible)


def _result(old: _Search, found: Minimum, was_feasible: Flag, is_exhausted: Flag) -> Minimum:
    """What to return if no further round is made."""
    failure = first_status((is_exhausted, Status.MAX_STEPS), otherwise=Status.SOLVER_FAILED)
    status = first_status(
        (old.stage == _RETREATING, old.result.status),
        (was_feasible & (found.status == Status.INFEASIBLE), failure),
        otherwise=found.status,
    )
    # Only a feasible point replaces the first one of least violation, or justifies a far start.
    needs_feasible = (old.result.status == Status.INFEASIBLE) | (old.stage == _OPPOSITE)
    old_stands = needs_feasible & ~was_feasible & (found.status != Status.CONVERGED)
    # But that one may lie on a plateau, which the start from inside has left.
    is_lower = (found.status == Status.INFEASIBLE) & _violates_less(found, old.result)
    old_stands &= ~((old.stage == _INSIDE) & is_lower)
    return choose(old_stands, old.result, found._replace(status=status))


def _violates_less(new: Minimum, old: Minimum) -> Flag:
    """Whether some constraint is clearly nearer to being met, and none is clearly further."""
    new_violations = jnp.where(new.violated, jnp.abs(new.values[1:]), 0)
    old_violations = jnp.where(old.violated, jnp.abs(old.values[1:]), 0)
    gains = old_violations - new_violations
    margins = _CLEARLY_LESS.of(gains) * old_violations
    return any_of(gains > margins) & all_of(gains >= -margins)
