"""The best safe grid point near the selected input.

The nearest grid point may well be unsafe, and there are too many to try them all. So one input
after another is rounded down or up, whichever is better once the selector has chosen the remaining
ones anew. A search among the neighbours follows, from there and from the present input.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax, vmap

from jrto._problem._problem import point
from jrto._problem._types import Criteria, Inputs
from jrto.kernels._solvers._box import Box
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, Vector

from ._combiner import CorrectedModel
from ._grid import Grid, first_ranked, search
from ._risk import TRIAL_RISKS, TripRisk
from ._rules import inside
from ._selector import Selection, select, violations

# A solver meets a limit only to within a share of its size, or of its standard deviation.
_SOLVER_ERROR = Tolerance(0.4)
_NEGLIGIBLE_DEVIATIONS = 0.01
# The next grid point cannot be approached in smaller steps, so a trial there may take more risk.
_RISK_OF_ONE_STEP = 0.7
_RISK_LEEWAY = 1.02  # For a solver that ends on the limit of a trial's risk.


class Outlook(NamedTuple):
    """What is expected at a grid point."""

    values: Criteria  # The cost includes the price of the risk.
    stds: Criteria
    margins: Criteria  # Zero but for hard constraints.
    risk: Scalar
    excess_risk: Scalar


class Ranking(NamedTuple):
    """Ranks grid points by whether they are expected to be safe, then by margin, then by cost."""

    model: CorrectedModel
    is_hard: Mask  # By criterion.
    sizes: Criteria
    grid: Grid
    present: Inputs
    risk: TripRisk | None
    acceptable_loss: Scalar

    def outlook(self, u: Inputs) -> Outlook:
        predicted = self.model.prediction(u)
        values, stds, margins = predicted.values, predicted.stds, self.model.margins(predicted)
        risk = excess_risk = 0 * self.acceptable_loss
        if self.risk is not None:
            risk = self.risk(point(self.model.problem, u))
            is_adjacent = self.grid.is_adjacent(u, self.present)
            is_adjacent &= jnp.all((u == self.present) | self.grid.is_stepped)
            most = jnp.where(is_adjacent, _RISK_OF_ONE_STEP, _RISK_LEEWAY * max(TRIAL_RISKS))
            excess_risk = jnp.maximum(risk - most, 0)
            values = values.at[0].add(risk * self.risk.price * self.acceptable_loss)
        return Outlook(values, stds, jnp.where(self.is_hard, margins, 0), risk, excess_risk)

    def rank(self, u: Inputs) -> Vector:
        return self.rank_of(self.outlook(u))

    def rank_of(self, outlook: Outlook) -> Vector:
        """Excess risk, hard violation, lack of margin, soft violation, and cost."""
        values, stds, sizes = outlook.values, outlook.stds[1:], self.sizes[1:]
        is_equality = jnp.arange(stds.size) >= len(self.model.problem.names.constraints)
        deviations = jnp.where(is_equality, 1, _NEGLIGIBLE_DEVIATIONS)
        tolerances = _SOLVER_ERROR.of(values) * sizes + deviations * stds

        def shortfall(criteria: Criteria, counts: Mask) -> Scalar:
            excesses = jnp.maximum(violations(self.model, criteria) - tolerances, 0)
            return jnp.sum(jnp.where(counts, excesses / sizes, 0))

        is_hard = self.is_hard[1:]
        rank = jnp.stack(
            [
                outlook.excess_risk,
                shortfall(values, is_hard),
                shortfall(values + outlook.margins, is_hard),
                shortfall(values, ~is_hard),
                values[0],
            ]
        )
        return jnp.where(jnp.isfinite(values).all(), rank, jnp.inf)


def is_safe(rank: Vector) -> Flag:
    return jnp.all(rank[:3] == 0)


def is_feasible(rank: Vector) -> Flag:
    return jnp.all(rank[:4] == 0)


def best_grid_point(selection: Selection, ranking: Ranking, bounds: Box) -> Inputs:
    starts = _rounded_in_turn(selection, ranking, bounds)
    return search(ranking.rank, starts, ranking.grid, bounds)


def nearest_safe(target: Inputs, starts: Matrix, ranking: Ranking, box: Box) -> Inputs:
    """The safe grid point in the box that is nearest the target, or else the least unsafe."""

    def rank(u: Inputs) -> Vector:
        distance = jnp.sum(((u - target) / box.scale) ** 2)
        return jnp.append(ranking.rank(u)[:3], distance)

    starts = jnp.clip(ranking.grid.nearest(starts), box.lower[None], box.upper[None])
    best_start = starts[first_ranked(vmap(rank)(starts))]
    return search(rank, best_start[None], ranking.grid, box)


def _rounded_in_turn(selection: Selection, ranking: Ranking, bounds: Box) -> Matrix:
    """The selected input and the present one on the grid, with the best continuous inputs."""
    grid, program = ranking.grid, selection.program
    n_inputs = bounds.scale.size
    hard = program.is_hard[1 : 1 + len(program.model.problem.names.constraints)]
    present = inside(grid.nearest(ranking.present), bounds)

    def fixing(box: Box, is_fixed: Mask, u: Inputs) -> Box:
        is_fixed &= grid.is_stepped
        return Box(jnp.where(is_fixed, u, box.lower), jnp.where(is_fixed, u, box.upper), box.scale)

    def round_one(carry: tuple[Box, Inputs], index: Count) -> tuple[tuple[Box, Inputs], Inputs]:
        box, u = carry
        cell = grid.cell(u, bounds)
        # A last turn treats the present input, so that the solver is compiled only once.
        is_last = index == n_inputs
        is_fixed = (jnp.arange(n_inputs) == index) | is_last
        options = jnp.where(is_last, present[None], jnp.stack([cell.lower, cell.upper]))

        def solve(option: Inputs) -> Inputs:
            allowed = fixing(box, is_fixed, option)
            return select(program.model, hard, inside(option, allowed), allowed).minimum.x

        solutions = lax.map(solve, options)
        best = first_ranked(vmap(ranking.rank)(solutions))
        return (fixing(box, is_fixed, options[best]), solutions[best]), solutions[best]

    _, ends = lax.scan(round_one, (bounds, selection.minimum.x), jnp.arange(n_inputs + 1))
    return ends[-2:]
