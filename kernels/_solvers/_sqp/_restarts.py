"""The thorough solve: rounds of SQP, each with fresh scales, and remedies for a round that fails.

SQP can end at a point that violates the constraints, though others meet them. The cost may have
outweighed the price of a violation, or a long step may have trusted a linearisation that misled.
So a failure is not final until these *stages* have been tried:

    ordinary    from the start
    restoring   from where that ended, with violations so dear that the cost hardly counts
    cautious    in short steps, from the last feasible point, or else from the start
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

_ORDINARY, _RESTORING, _CAUTIOUS, _RETREATING, _FINISHED = range(5)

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
        return _after_round(search, found, max_steps)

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


def _after_round(old: _Search, found: Minimum, max_steps: Count | int) -> _Search:
    assert found.evidence is not None
    evaluations = old.evaluations + found.iterations
    fallback = jnp.where(found.evidence.was_feasible, found.evidence.last_feasible, old.fallback)
    was_feasible = old.was_feasible | found.evidence.was_feasible

    is_retreat = old.stage == _RETREATING
    has_converged = found.status == Status.CONVERGED
    # A round that creeps toward a least violation must leave some steps for the other stages.
    meets_rows = ~any_of(found.violated)
    may_go_on = meets_rows | (old.evaluations == 0) | (old.stage == _CAUTIOUS)
    goes_on = (found.status == Status.MAX_STEPS) & may_go_on & ~is_retreat
    stage = jnp.where(goes_on, old.stage, old.stage + 1)
    is_exhausted = evaluations >= max_steps
    is_finished = has_converged | is_exhausted | ((stage == _RETREATING) & ~was_feasible)

    failure = first_status((is_exhausted, Status.MAX_STEPS), otherwise=Status.SOLVER_FAILED)
    is_refuted = was_feasible & (found.status == Status.INFEASIBLE)
    status = first_status(
        (is_retreat, old.result.status), (is_refuted, failure), otherwise=found.status
    )
    # The first point of least violation stands until a feasible one is found.
    old_stands = (old.result.status == Status.INFEASIBLE) & ~was_feasible & ~has_converged
    keeps_multipliers = goes_on & meets_rows
    return _Search(
        stage=jnp.where(is_finished, _FINISHED, stage),
        x=jnp.where(goes_on | (stage == _RESTORING), found.x, fallback),
        multipliers=jnp.where(keeps_multipliers, found.multipliers[: old.multipliers.size], 0),
        fallback=fallback,
        was_feasible=was_feasible,
        result=choose(old_stands, old.result, found._replace(status=status)),
        evaluations=evaluations,
    )
