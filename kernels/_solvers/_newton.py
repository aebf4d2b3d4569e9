"""Newton's method for equations F(x) = 0, with damping and with continuation.

From a point x with Jacobian J, the step is d = −J⁻¹F(x), and the trial is x + t·d. The damping
factor t is halved until the trial passes Deuflhard's test,

    ‖J⁻¹F(x + t·d)‖ ≤ (1 − t/4) ‖d‖.

The test asks for a shorter Newton step, and not for a smaller residual. So no scaling of the
equations changes it.

Where the guess is too far from the root, continuation helps. The equations' parameters start at
nominal values, for which the guess is good, and move to the actual ones in stages. Each stage
starts from the root of the one before.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jrto.kernels._compiling import compiled
from jrto.kernels._derivatives._implicit import Function
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import all_finite, all_of, divide, matvec, max_norm
from jrto.kernels._status import Status, first_status
from jrto.kernels._tolerance import Tolerance, machine_epsilon
from jrto.kernels._trees import choose
from jrto.kernels._types import Count, Flag, Mask, Matrix, Scalar, StatusCode, Vector

# A residual as a function of the unknowns and of parameters.
Family: TypeAlias = Callable[[Vector, PyTree[Array]], Vector]

# The last step is still taken, and leaves an error of about its square, which is rounding.
_NEGLIGIBLE_STEP = Tolerance(0.5)
# A singular Jacobian gives short steps too, so the residual must also be small beside its terms.
# This margin over `_NEGLIGIBLE_STEP` leaves the decision to the step where the Jacobian is regular.
_RESIDUAL_MARGIN = 10
_RESIDUAL_ROUNDING = 100  # A residual is good to so many machine epsilons of its terms.
# An unknown whose root is zero has no size of its own, and gets this share of its guess.
_LEAST_SIZE = Tolerance(0.4)
_SLOWEST_SHRINKING = 0.9  # Of one step to the next. It admits roots of multiplicity up to ten.
_MOST_STEEPENING = 2  # Near a regular root, the Jacobian hardly changes over a step.

_STAGE_STEPS = 15  # A stage that needs more is too long, and a shorter one is quicker.
_SHORTEST_STAGE = 2.0**-8  # Of the whole way. A need for less suggests that the path breaks off.


class NewtonIterate(NamedTuple):
    """The last accepted point, and the step from it."""

    x: Vector
    step: Vector
    inverse_jacobian: Matrix
    damping: Scalar  # The share of the step to try next.
    status: StatusCode
    evaluations: Count


class _Trial(NamedTuple):
    x: Vector
    residual: Vector
    jacobian: Matrix
    inverse_jacobian: Matrix
    step: Vector
    remaining_step: Vector  # The same by the last accepted point's Jacobian.
    sizes: Vector  # Of the unknowns.
    is_finite: Flag


@compiled
def newton(
    residual: Function, guess: Vector, max_steps: int, max_move: Vector | None = None
) -> NewtonIterate:
    """The end of a damped Newton iteration. Its `x` is a root if the status says so."""

    def advance(old: NewtonIterate) -> NewtonIterate:
        trial = _evaluate_trial(residual, old, guess)
        converged = _has_converged(old, trial)
        is_accepted = converged | (trial.is_finite & _shortens_step(old, trial))
        if_accepted = old._replace(
            x=trial.x,
            step=trial.step,
            inverse_jacobian=trial.inverse_jacobian,
            damping=_first_damping(trial.step, max_move),
        )
        if_refused = old._replace(damping=old.damping / 2)
        new = choose(is_accepted, if_accepted, if_refused)

        evaluations = old.evaluations + 1
        is_first = old.evaluations == 0
        is_stuck = new.damping < machine_epsilon(guess)
        has_no_step = max_norm(new.step) == 0
        status = first_status(
            (converged, Status.CONVERGED),
            (~trial.is_finite & (is_first | is_stuck), Status.NONFINITE),
            (is_stuck | has_no_step, Status.SOLVER_FAILED),
            (evaluations >= max_steps, Status.MAX_STEPS),
            otherwise=Status.RUNNING,
        )
        return new._replace(status=status, evaluations=evaluations)

    end = lax.while_loop(
        lambda iterate: iterate.status == Status.RUNNING, advance, _initial_iterate(guess)
    )
    converged = end.status == Status.CONVERGED
    return end._replace(x=jnp.where(converged, end.x + end.step, end.x))


def _initial_iterate(guess: Vector) -> NewtonIterate:
    """An iterate with a step of zero, so that the first trial is the guess itself."""
    zeros = jnp.zeros_like(guess)
    return NewtonIterate(
        x=guess,
        step=zeros,
        inverse_jacobian=jnp.diag(zeros),
        damping=jnp.ones((), guess.dtype),
        status=jnp.int32(Status.RUNNING),
        evaluations=jnp.int32(0),
    )


def _evaluate_trial(residual: Function, old: NewtonIterate, guess: Vector) -> _Trial:
    def residual_twice(x: Vector) -> tuple[Vector, Vector]:
        value = residual(x)
        return value, value

    x = old.x + old.damping * old.step
    jacobian, value = jax.jacfwd(residual_twice, has_aux=True)(x)
    inverse_jacobian = inverse(jacobian)
    least_sizes = _LEAST_SIZE.of(x) * jnp.abs(guess)
    return _Trial(
        x=x,
        residual=value,
        jacobian=jacobian,
        inverse_jacobian=inverse_jacobian,
        step=-matvec(inverse_jacobian, value),
        remaining_step=-matvec(old.inverse_jacobian, value),
        sizes=jnp.abs(x) + jnp.abs(old.x) + least_sizes,
        is_finite=all_finite(value, jacobian),
    )


def _shortens_step(old: NewtonIterate, trial: _Trial) -> Flag:
    """Deuflhard's test, with each unknown measured against its own size."""
    weights = divide(1.0, trial.sizes + jnp.abs(old.step))
    new_length = max_norm(weights * trial.remaining_step)
    old_length = max_norm(weights * old.step)
    return new_length <= (1 - old.damping / 4) * old_length


def _has_converged(old: NewtonIterate, trial: _Trial) -> Flag:
    tolerance = _NEGLIGIBLE_STEP.of(trial.x)
    # The terms that cancel in each equation set its rounding, and so that of the step.
    terms = matvec(jnp.abs(trial.jacobian), trial.sizes)
    step_terms = matvec(jnp.abs(trial.inverse_jacobian), terms)
    step_rounding = _RESIDUAL_ROUNDING * machine_epsilon(trial.x) * step_terms
    step_tolerances = tolerance * trial.sizes + step_rounding
    residual_tolerances = _RESIDUAL_MARGIN * tolerance * terms
    step_is_small = all_of(jnp.abs(trial.step) <= step_tolerances)
    residual_is_small = all_of(jnp.abs(trial.residual) <= residual_tolerances)
    is_rounding = jnp.abs(trial.step) <= step_rounding
    step_is_trusted = all_of(is_rounding | _steps_shrink(old, trial))
    return trial.is_finite & step_is_small & residual_is_small & step_is_trusted


def _steps_shrink(old: NewtonIterate, trial: _Trial) -> Mask:
    """Whether each unknown's step is short because a root is near, and not because a pole is.

    Beside a logarithm or a reciprocal the steps are short too. But they grow as they lead away from
    it, and a step toward it makes the Jacobian far steeper.
    """
    length = jnp.abs(trial.step)
    has_shrunk = (old.damping == 1) & (length <= _SLOWEST_SHRINKING * jnp.abs(old.step))
    is_no_steeper = jnp.abs(trial.remaining_step) <= _MOST_STEEPENING * length
    return has_shrunk & is_no_steeper


def _first_damping(step: Vector, max_move: Vector | None) -> Scalar:
    """The largest share of a new step that moves no unknown by more than `max_move`."""
    if max_move is None:
        return jnp.asarray(1.0, step.dtype)
    overshoot = jnp.maximum(max_norm(step / max_move), 1)
    return jnp.asarray(1 / overshoot, step.dtype)


class _Progress(NamedTuple):
    """How far a continuation has come. Lengths are shares of the whole way."""

    x: Vector  # The root at the end of the last stage that succeeded.
    remaining: Scalar
    stage_length: Scalar  # Of the next stage.
    last_attempt: NewtonIterate
    evaluations: Count


def residual_at(family: Family, parameters: PyTree[Array]) -> Function:
    """The residual for those parameters, as a PyTree."""
    return Partial(_evaluate_family, family, parameters)


def _evaluate_family(family: Family, parameters: PyTree[Array], x: Vector) -> Vector:
    return family(x, parameters)


@compiled
def newton_by_continuation(
    family: Family,
    path: tuple[PyTree[Array], PyTree[Array]],
    guess: Vector,
    max_steps: int,
    max_move: Vector | None,
) -> NewtonIterate:
    """`newton` from the nominal parameters of `path` to the actual ones.

    The first stage goes the whole way. A stage that fails is tried again at half its length.
    """
    nominal, actual = path

    def advance(old: _Progress) -> _Progress:
        remaining = jnp.maximum(old.remaining - old.stage_length, 0)
        parameters = jax.tree.map(
            lambda start, end: end + remaining * (start - end), nominal, actual
        )
        attempt = newton(residual_at(family, parameters), old.x, _STAGE_STEPS, max_move)
        succeeded = attempt.status == Status.CONVERGED
        length = old.remaining - remaining
        return _Progress(
            x=jnp.where(succeeded, attempt.x, old.x),
            remaining=jnp.where(succeeded, remaining, old.remaining),
            stage_length=jnp.where(succeeded, length, length / 2),
            last_attempt=attempt,
            evaluations=old.evaluations + attempt.evaluations,
        )

    def goes_on(progress: _Progress) -> Flag:
        has_stage = (progress.remaining > 0) & (progress.stage_length > _SHORTEST_STAGE)
        return has_stage & (progress.evaluations < max_steps)

    whole_way = jnp.ones((), guess.dtype)
    start = _Progress(
        x=guess,
        remaining=whole_way,
        stage_length=whole_way,
        last_attempt=_initial_iterate(guess),
        evaluations=jnp.int32(0),
    )
    end = lax.while_loop(goes_on, advance, start)
    last = end.last_attempt
    stopped_short = (last.status == Status.CONVERGED) & (end.remaining > 0)
    status = first_status((stopped_short, Status.MAX_STEPS), otherwise=last.status)
    return last._replace(x=end.x, status=status, evaluations=end.evaluations)
