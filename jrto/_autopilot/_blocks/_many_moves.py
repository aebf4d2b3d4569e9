"""The designer for a network: one experiment that moves many units, within the limits they share.

Each unit learns from its own move, so what an experiment teaches is nearly a sum over the inputs.
The designer therefore builds its candidates in four steps:

1. It finds each input's best move up and best move down, as if no other moved.
2. It takes the better of the two, and then reverses moves until they cancel in the active limits,
   beginning with those that lose least by it.
3. It leaves out the inputs that teach little, to several degrees, and tries several lengths.
4. It brings each candidate back behind all the limits.

The merit is as in `_designer.py`, but weighs the extra cost less. Knowing the slopes to some
precision costs about the same in a few long moves as in many short ones, and the few end sooner.

For a cross-check (`_cross_check.py`) the inputs move at random instead, in several patterns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from jrto._problem._types import Criteria, Inputs
from jrto.kernels._linalg._small import divide, outer
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import choose
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar

from ._cross_check import CrossCheck
from ._designer import Brief, directions_off_limits, free_directions
from ._indicators import loss_weights
from ._rules import contains
from ._selector import violations
from ._types import GpPoints

_SINGLE_MOVES = np.array([1.8, 1.2, 0.7, 0.3, 0.1])  # In widths of a cluster.
# Of the greatest merit. Inputs with less stay where they are.
_LEAST_SHARES = (0.02, 0.1, 0.2, 0.4, 0.7, 1.0)
_SHORTENINGS = (1.0, 0.5, 0.2, 0.06)  # Short moves are more often safe.
_JOINT_MOVES = (1.8, 0.6, 0.15)  # In widths, along directions that the indicators suggest.
_CROSS_CHECK_MOVE = 1.4  # In widths.
_PATTERN_SETS = 8  # Of random moves. They are used in turn.
_TIE_BREAK = 0.05  # Of a merit. Like units would otherwise all move alike.

_COST_DISCOUNT = 100  # An extra cost counts as so many times less than a loss that lasts.
_CHECK_WORTH = 5  # In acceptable losses, the lasting loss that a full cross-check stands for.
_AIM = 0.5  # Of the acceptable loss. Nothing is gained by knowing the optimum more closely.
_PINNED = 0.02  # An input with less than this share in the free directions cannot move along them.

_STEPS_BACK = 4
_STEP_BACK_FACTOR = 1.3  # Over what the slopes ask for, so as to end on the safe side.
_CLEARANCE = Tolerance(0.6)  # Of a limit's size, so that rounding cannot put a candidate past it.
_SOFT_LEEWAY = 1e-3  # Of a limit's size. A soft one or an equality may be missed by so much.


class Purpose(NamedTuple):
    """What the experiment is for."""

    acceptable_loss: Scalar
    check: CrossCheck
    is_cross_check: Flag
    experiments: Count | int  # So far. It decides which random moves are tried.


def design_many(brief: Brief, purpose: Purpose) -> tuple[Inputs, Scalar]:
    """The experiment, and the loss that it will remove, or for a cross-check the share of doubt."""
    program = brief.selection.program
    before = brief.losses(brief.covariance)
    loss_before = before.total_loss
    worth_removing = jnp.maximum(loss_before - _AIM * purpose.acceptable_loss, loss_before / 2)
    highest_cost = _highest_cost(brief)

    def assess(move: Inputs) -> tuple[Inputs, Scalar, Scalar]:
        is_fallback = jnp.all(move == 0)
        candidate = jnp.where(is_fallback, brief.fallback, _behind_limits(brief, move))
        predicted = program.model.prediction(candidate)
        values = program.with_margins(predicted)
        extra_cost = brief.extra_cost(values[0]) / _COST_DISCOUNT

        loss_removed = loss_before - brief.loss_after(predicted.points)
        as_validation = jnp.minimum(loss_removed, worth_removing) / (1 + extra_cost / loss_before)
        scaled = candidate / brief.box.scale
        doubt_removed = purpose.check.doubt_removed(scaled, predicted.points, brief.noise)
        as_check = doubt_removed / (1 + extra_cost / (_CHECK_WORTH * purpose.acceptable_loss))
        merit, removed = choose(
            purpose.is_cross_check, (as_check, doubt_removed), (as_validation, loss_removed)
        )
        is_on_course = _is_near(brief, values) & (values[0] <= highest_cost)
        is_allowed = brief.is_allowed(candidate, values) & (is_fallback | is_on_course)
        return candidate, jnp.where(is_allowed, jnp.nan_to_num(merit), -jnp.inf), removed

    candidates, merits, removed = lax.map(
        assess, _moves(brief, purpose, before.least_known_direction)
    )
    best = jnp.argmax(merits)
    return candidates[best], removed[best]


def _highest_cost(brief: Brief) -> Scalar:
    """While `max_move` keeps the optimum out of reach, experiments must not lead further from it.

    Each must then save half as much as the best step would.
    """
    rules, selection = brief.rules, brief.selection
    if rules is None:
        return jnp.full_like(selection.minimum.values[0], jnp.inf)
    ends = jnp.stack([rules.present, brief.fallback])
    halfway = jax.vmap(selection.program)(ends)[:, 0].mean()
    return jnp.where(contains(rules.reach, selection.minimum.x), jnp.inf, halfway)


def _moves(brief: Brief, purpose: Purpose, least_known: Inputs) -> Matrix:
    """Those to try, in rows. The first is no move."""
    shares = jnp.array(_LEAST_SHARES, least_known.dtype)
    patterns = _random_patterns(purpose.experiments, count=shares.size, like=least_known)
    best_options = _options(brief, patterns[0])

    def combined(arguments: tuple[Scalar, Inputs]) -> Inputs:
        for_validation = best_options, arguments[0]
        for_check = _random_options(brief, arguments[1]), 0 * arguments[0]
        return _combined(*choose(purpose.is_cross_check, for_check, for_validation), brief)

    many = lax.map(combined, (shares, patterns))
    free = free_directions(brief, least_known, others=many[:0])
    off_all_limits = directions_off_limits(brief.geometry)[-1:]
    joint = brief.one_width_along(jnp.concatenate([free, off_all_limits]))
    shortened = [shortening * many for shortening in _SHORTENINGS]
    return jnp.concatenate([0 * many[:1], *shortened, *(size * joint for size in _JOINT_MOVES)])


class _Options(NamedTuple):
    """Each input's best move up, in row 0, and down, in row 1. Moves are range-scaled."""

    moves: Matrix
    merits: Matrix  # Minus infinity if the input cannot move that way.


def _random_patterns(experiments: Count | int, count: int, like: Inputs) -> Matrix:
    """Rows of numbers of either sign, between a half and one in size."""
    rng = np.random.default_rng(0)
    shape = _PATTERN_SETS, count, like.size
    patterns = rng.choice([-1, 1], shape) * rng.uniform(0.5, 1, shape)
    return jnp.asarray(patterns, like.dtype)[experiments % _PATTERN_SETS]


def _possible(brief: Brief, moves: Matrix) -> Matrix:
    """Range-scaled moves, as far as the bounds and the rules allow each input its own."""
    u, box = brief.fallback, brief.box
    wanted = jnp.clip(u[None] + moves * box.scale[None], box.lower[None], box.upper[None])
    return (jax.vmap(brief.within_rules)(wanted) - u[None]) / box.scale[None]


def _random_options(brief: Brief, pattern: Inputs) -> _Options:
    lengths = _CROSS_CHECK_MOVE * jnp.abs(pattern) * brief.widths / brief.box.scale
    moves = _possible(brief, jnp.stack([lengths, -lengths]))
    merits = 1 + _TIE_BREAK * jnp.stack([pattern, -pattern])
    return _Options(moves, jnp.where(_can_move(brief, moves), merits, -jnp.inf))


def _options(brief: Brief, pattern: Inputs) -> _Options:
    """By the loss that each move removes, to first order, less its price."""
    geometry = brief.geometry
    weights = loss_weights(geometry, brief.covariance)
    by_gp = jnp.einsum("oia,ij,ojb->oab", geometry.response, weights, geometry.response)

    def loss_removed(points: GpPoints) -> Scalar:
        covariances, measured_variances = brief.insight(points)
        removed = jnp.einsum("oa,oab,ob->o", covariances, by_gp, covariances)
        return jnp.sum(removed / measured_variances)

    in_widths = jnp.asarray(np.append(_SINGLE_MOVES, -_SINGLE_MOVES), pattern.dtype)
    moves = _possible(brief, outer(in_widths, brief.widths / brief.box.scale))
    points = brief.selection.program.model.gp_points(brief.fallback)

    def gains_of_input(arguments: tuple[Array, Matrix]) -> Array:
        own_moves, point_slopes = arguments
        gains = jax.vmap(lambda move: loss_removed(points + move * point_slopes))(own_moves)
        return gains[1:] - gains[0]

    with_no_move = jnp.pad(moves.T, ((0, 0), (1, 0)))
    gains = lax.map(gains_of_input, (with_no_move, geometry.point_slopes.transpose(2, 0, 1))).T

    bound_prices = jnp.abs(geometry.multipliers[-pattern.size :])
    slopes = jnp.where(_is_pinned_by_limit(brief), jnp.abs(geometry.cost_gradient), bound_prices)
    costs = jnp.diagonal(geometry.hessian)[None] * moves**2 / 2 + slopes[None] * jnp.abs(moves)
    # Where the merit is greatest, about half of the loss is removed.
    merits = gains - costs / (2 * _COST_DISCOUNT)
    merits *= 1 + _TIE_BREAK * jnp.sign(moves) * pattern[None]
    merits = jnp.where(_can_move(brief, moves) & jnp.isfinite(merits), merits, -jnp.inf)

    moves, merits = (rows.reshape(2, len(_SINGLE_MOVES), -1) for rows in (moves, merits))
    best = jnp.argmax(merits, axis=1, keepdims=True)
    return _Options(jnp.take_along_axis(moves, best, axis=1)[:, 0], merits.max(axis=1))


def _is_on_bound(brief: Brief) -> Mask:
    return brief.selection.minimum.active[-brief.fallback.size :]


def _is_pinned_by_limit(brief: Brief) -> Mask:
    return (jnp.diagonal(brief.geometry.free_projector) < _PINNED) & ~_is_on_bound(brief)


def _can_move(brief: Brief, moves: Matrix) -> Array:
    """An input that a limit holds back by itself would cross that limit if it lowered the cost."""
    lowers_cost = moves * brief.geometry.cost_gradient[None] < 0
    return (moves != 0) & ~(lowers_cost & _is_pinned_by_limit(brief)[None])


def _combined(options: _Options, least_share: Scalar, brief: Brief) -> Inputs:
    """The best moves together, in the inputs' own units, along the active limits."""
    geometry = brief.geometry
    best_merits = options.merits.max(axis=0)
    takes_part = (best_merits > 0) & (best_merits >= least_share * best_merits.max())
    goes_up = options.merits[0] >= options.merits[1]
    up, down = jnp.where(takes_part[None], options.moves, 0)
    is_reversible = takes_part & jnp.isfinite(options.merits).all(axis=0)
    merit_lost = jnp.where(is_reversible, jnp.abs(options.merits[0] - options.merits[1]), 0)
    moves = _balanced(
        jnp.where(goes_up, up, down),
        changes=jnp.where(is_reversible, jnp.where(goes_up, down - up, up - down), 0),
        merit_lost=merit_lost + _TIE_BREAK**2 * jnp.where(takes_part, best_merits, 1),
        across_limits=jnp.eye(up.size, dtype=up.dtype) - geometry.free_projector,
    )
    # The free inputs make room for one that leaves its bound.
    off_bounds = geometry.release_directions[:, -up.size :] @ moves
    is_pinned = _is_pinned_by_limit(brief)
    along_limits = geometry.free_projector @ jnp.where(is_pinned, 0, moves)
    return (along_limits + off_bounds + jnp.where(is_pinned, moves, 0)) * brief.box.scale


def _balanced(moves: Inputs, changes: Inputs, merit_lost: Inputs, across_limits: Matrix) -> Inputs:
    """Applies the `changes` that reverse moves, for as long as less then goes across the limits."""

    def reverse_one(_: Count, carry: tuple[Inputs, Inputs]) -> tuple[Inputs, Inputs]:
        moves, changes = carry
        growth = 2 * changes * (across_limits @ moves) + changes**2 * jnp.diagonal(across_limits)
        best = jnp.argmin(growth / merit_lost)
        is_reversed = (jnp.arange(moves.size) == best) & (growth < 0)
        return jnp.where(is_reversed, moves + changes, moves), jnp.where(is_reversed, 0, changes)

    moves, _ = lax.fori_loop(0, moves.size // 2 + 1, reverse_one, (moves, changes))
    return moves


def _behind_limits(brief: Brief, move: Inputs) -> Inputs:
    """The fallback plus that move, stepped back along the normal of each limit that it passes."""
    program, box = brief.selection.program, brief.box
    reach = box if brief.rules is None else brief.rules.reach
    normals = brief.geometry.limit_normals
    is_equality = jnp.arange(len(normals)) >= len(program.model.problem.names.constraints)
    clearances = _CLEARANCE.of(move) * brief.selection.minimum.sizes[1:]

    def step_back(_: Count, u: Inputs) -> Inputs:
        limits = program(brief.within_rules(u))[1:]
        beyond = jnp.where(limits > 0, _STEP_BACK_FACTOR * limits + clearances, 0)
        excesses = jnp.where(is_equality, limits, beyond)
        ways_back = -excesses[:, None] * normals
        has_room = jnp.where(ways_back > 0, (u < reach.upper)[None], (u > reach.lower)[None])
        usable = jnp.where(has_room, normals, 0)
        way_back = -divide(excesses, jnp.sum(usable**2, axis=1)) @ usable
        return jnp.clip(u + way_back * box.scale, reach.lower, reach.upper)

    start = jnp.clip(brief.fallback + move, reach.lower, reach.upper)
    return brief.within_rules(lax.fori_loop(0, _STEPS_BACK, step_back, start))


def _is_near(brief: Brief, values: Criteria) -> Flag:
    """Whether these criteria miss no limit by more than the selected input does."""
    model, minimum = brief.selection.program.model, brief.selection.minimum
    allowed = jnp.maximum(violations(model, minimum.values), 0) + _SOFT_LEEWAY * minimum.sizes[1:]
    return jnp.all(violations(model, values) <= allowed)
