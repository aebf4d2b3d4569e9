"""The base class for a method of the user's own.

The user supplies the moves, and jrto everything that must hold for any method: the inputs stay
within the bounds, a failure is a status, and the verdict rests on the plant's measurements.

The subproblem's multipliers are only *offered* to that verdict. If the plant's optimality
conditions hold with them, the input is optimal, wherever they came from. So a mistaken method may
fail to converge, but is not reported as converged where those conditions fail.
"""

import abc
import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from jrto._corrections._structures import Structure, checked_structure
from jrto._loop._method import Method
from jrto._loop._step import Proposal, StepContext
from jrto._measuring._measurement import plant_criteria
from jrto._problem._optimum import Optimum
from jrto._problem._problem import Problem, predict, split_criteria
from jrto._problem._types import Inputs, Multipliers
from jrto._subproblems._filter import UNFINISHED_GAIN
from jrto.kernels._arguments import as_vector
from jrto.kernels._linalg._small import all_finite, any_of, divide, dot, project
from jrto.kernels._solvers._sqp import is_solved
from jrto.kernels._status import Status
from jrto.kernels._trees import frozen
from jrto.kernels._types import Flag, Mask, Numbers, Scalar, Vector

from ._memory import as_memory, laid_out_like
from ._stages import Iteration, Solved


class Move(NamedTuple):
    """What a `CustomMethod` decides in one step.

    Attributes:
        solution: What `Iteration.solve` returned. The run goes on until this target is the applied
            input, and the plant's optimality conditions hold with these multipliers.
        u: The next inputs. They are clipped to the bounds.
        memory: Arrays for the next step, laid out as `initial_memory` returned them.
    """

    solution: Optimum
    u: Numbers
    memory: PyTree = None


class CustomMethod(Method):
    """The base class for an RTO method of your own, which then works wherever jrto's own do.

    It is an Equinox module. Declare the settings as fields with defaults, and write `propose` with
    `jax.numpy`. This is modifier adaptation:

        class Plain(jrto.CustomMethod):
            gain: float = 0.5

            def propose(self, now):
                solution = now.solve(now.convexify(now.correct()))
                return jrto.Move(solution, now.filter(solution, self.gain))

    Attributes:
        structure: Where `Iteration.correct` corrects the model: see `correct`. It is the first
            argument.
    """

    structure: Structure = eqx.field(static=True, default="I", converter=checked_structure)

    def initial_memory(self, problem: Problem, u0: Inputs) -> PyTree:
        """The `memory` that the first step finds: arrays and numbers, in tuples or dictionaries.

        By default there is none.
        """
        return None

    @abc.abstractmethod
    def propose(self, now: Iteration) -> Move:
        """The next move, given the measurement at `now.u`."""

    @property
    def _is_custom(self) -> bool:
        return True

    def _initial_memory(self, problem: Problem, u0: Inputs) -> PyTree:
        where = f"{type(self).__name__}.initial_memory"
        with _explaining_errors(where):
            memory = self.initial_memory(problem, u0)
        return as_memory(memory, u0.dtype, where)

    def _propose(self, context: StepContext) -> Proposal:
        u, box = context.u, context.box
        corrected, inconsistency = self._correct(context)
        move = self._checked_move(context, corrected)
        solution = move.solution

        step = jnp.asarray(move.u) - u
        gain = _share_of_the_way(step / box.scale, (solution.u - u) / box.scale)
        is_too_bold = ~is_solved(solution.status) & (gain > UNFINISHED_GAIN)
        shortened = u + divide(UNFINISHED_GAIN, gain, is_too_bold) * step
        next_input = jnp.where(is_too_bold, shortened, jnp.asarray(move.u))

        # The edges of a trust region are no limits of the plant.
        is_inside = (solution.u > box.lower) & (solution.u < box.upper)
        is_on_own_bound = (solution.bound_multipliers != 0) & is_inside
        is_stuck = (solution.status == Status.INFEASIBLE) & ~any_of(is_on_own_bound)
        meets_limits = solution._meets_limits if isinstance(solution, Solved) else jnp.array(False)
        return Proposal(
            u=project(next_input, box.lower, box.upper),
            target=solution.u,
            gain=jnp.where(is_too_bold, UNFINISHED_GAIN, gain),
            free_target=solution.u,
            multipliers=_plant_multipliers(context.problem, solution, is_on_own_bound),
            infeasible=is_stuck & _breaks_a_limit(context),
            inconsistency=inconsistency,
            model_is_finite=all_finite(predict(corrected, u)),
            solver_status=solution.status,
            target_is_usable=meets_limits,
            memory=move.memory,
        )

    def _checked_move(self, context: StepContext, corrected: Problem) -> Move:
        """What the user's `propose` returns, with arrays of the right shapes and types."""
        u, last_memory = context.u, context.state._memory
        now = Iteration(
            problem=context.problem,
            u=u,
            y=context.measured.y,
            jacobian=context.measured.jacobian,
            scale=context.box.scale,
            memory=last_memory,
            _corrected=corrected,
            _context=context,
        )
        where = f"{type(self).__name__}.propose"
        with _explaining_errors(where):
            move = self.propose(now)

        if not isinstance(move, Move):
            raise TypeError(f"{where} must return a jrto.Move, got {type(move).__name__}")
        if not isinstance(move.solution, Optimum):
            raise TypeError(
                f"{where} must return Move(solution, u), with the solution that solve returned, "
                f"got {type(move.solution).__name__}"
            )
        as_vector(move.solution.u, f"the solution of {where}", u.size)
        return Move(
            solution=move.solution,
            u=as_vector(move.u, f"the next input of {where}", u.size, u.dtype),
            memory=laid_out_like(last_memory, as_memory(move.memory, u.dtype, where), where),
        )


@contextlib.contextmanager
def _explaining_errors(where: str) -> Iterator[None]:
    try:
        yield
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        cause = str(error).partition("\n")[0]
        raise TypeError(
            f"JAX cannot trace {where}. Write it with jax.numpy instead of numpy, math or float, "
            f"and with jnp.where instead of `if`. ({cause})"
        ) from error
    except (TypeError, AttributeError) as error:
        if "NoneType" in str(error):
            error.add_note("`now.memory` is None, unless the method defines `initial_memory`.")
        raise


def _share_of_the_way(step: Inputs, to_target: Inputs) -> Scalar:
    """The gain to report: the part of the step that points at the target, over that distance."""
    return divide(dot(step, to_target), dot(to_target, to_target))


def _breaks_a_limit(context: StepContext) -> Flag:
    """Whether the plant does. If not, only the method's own additions can be infeasible."""
    problem, measured = context.problem, context.measured
    values, _ = frozen(plant_criteria(problem, context.u, measured.y, measured.jacobian))
    _, constraints, equalities = split_criteria(problem.names, values)
    return any_of(jnp.append(constraints > 0, equalities != 0))


def _plant_multipliers(problem: Problem, solution: Optimum, is_on_own_bound: Mask) -> Multipliers:
    """The solution's multipliers for the plant's limits, which come first among their kind."""

    def first(count: int, multipliers: Vector) -> Vector:
        n_missing = max(count - multipliers.size, 0)
        return jnp.pad(multipliers[:count], (0, n_missing))

    n_own_constraints = len(solution.names.constraints)
    of_constraints = first(len(problem.names.constraints), solution.multipliers[:n_own_constraints])
    of_equalities = first(len(problem.names.equalities), solution.multipliers[n_own_constraints:])
    of_bounds = jnp.where(is_on_own_bound, 0, solution.bound_multipliers)
    # With a negative multiplier, a maximum would pass for a minimum.
    return jnp.concatenate([jnp.maximum(of_constraints, 0), of_equalities, of_bounds])
