"""The thorough solve: rounds of SQP, each with fresh scales, and remedies for a round that fails.

SQP can end at a point that violates the constraints, though others meet them. The cost may have
outweighed the price of a violation, or a long step may have trusted a linearisation that misled.
So a failure is not final until these *stages* have been tried:

    ordinary    from the start
    restoring   from where that ended, with violations so dear that the cost hardly counts
    cautious    in short steps, from the last feasible point, or else from the start
    opposite    from the other side of the start, if no point so far was feasible
    retreating  to the last feasible point, if there is one: such a program is not infeasible
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._small import any_of
from jrto.kernels._solvers._box import Box, tolerance_scale
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose, frozen
from jrto.kernels._types import Count, Flag, Vector

from ._iteration import sqp
from ._minimum import Minimum, blank_minimum
from ._verdict import no_evidence

_ORDINARY, _RESTORING, _CAUTIOUS, _OPPOSITE, _RETREATING, _FINISHED = range(6)

_STEPS_PER_ROUND = 100  # Most solves need far fewer. One that does not has often left its scales.
_DEARER = Tolerance(-0.4)  # The factor on the price of a violation, while restoring.
_ROOM_TO_GROW = 100  # A variable that has outgrown the scale of its start may have far to go.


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
    stage = jnp.where(goes_on, old.stage, _next_stage(old.stage, was_feasible))
    is_finished = (found.status == Status.CONVERGED) | is_exhausted

    mirrored = jnp.clip(2 * fallback - result.x, box.lower, box.upper)
    fresh_start = jnp.where(stage == _OPPOSITE, mirrored, fallback)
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


def _next_stage(stage: Count, was_feasible: Flag) -> Count:
    needless = jnp.where(was_feasible, _OPPOSITE, _RETREATING)
    return jnp.where(stage + 1 == needless, stage + 2, stage + 1)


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
    return choose(old_stands, old.result, found._replace(status=status))
