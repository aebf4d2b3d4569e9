"""The stages of a step, as a method of the user's own calls them.

Each is a thin public face on the stage that jrto's methods use. They take and return a `Problem`,
so that a user can change the subproblem between any two of them.
"""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, PyTree

from jrto._loop._step import StepContext
from jrto._problem._optimum import Optimum
from jrto._problem._problem import (
    Criterion,
    Problem,
    criteria,
    predict,
    replaced,
    split_criteria,
    traced,
)
from jrto._problem._types import Inputs, OutputJacobian, Outputs, Point
from jrto._subproblems._convexify import Convexified, convexify, expand, nonconvex
from jrto._subproblems._filter import filtered_input
from jrto._subproblems._target import is_feasible
from jrto.kernels._arguments import as_floats, as_vector
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._linalg._small import any_of, matvec, project
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._sqp import differentiable, sqp
from jrto.kernels._status import Status, first_status
from jrto.kernels._types import Flag, Numbers

from ._modifier_methods import CURVATURE_FLOOR


class Solved(Optimum):
    """An `Optimum` from `Iteration.solve`, which knows if an unfinished solve is of use."""

    _meets_limits: Flag


class Iteration(eqx.Module):
    """What a `CustomMethod` knows in one step, and the stages that it can call.

    Attributes:
        problem: The problem on the model, not corrected.
        u: The applied inputs.
        y: The plant's outputs there.
        jacobian: The plant's dy/du there.
        scale: The size of a large move in each input, which is usually its range.
        memory: That of the last `Move`, or at first what `initial_memory` returned.
    """

    problem: Problem
    u: Inputs
    y: Outputs
    jacobian: OutputJacobian
    scale: Inputs
    memory: PyTree
    _corrected: Problem = eqx.field(kw_only=True)
    _context: StepContext = eqx.field(kw_only=True)

    def correct(self) -> Problem:
        """The problem, corrected so that its values and gradients at `u` are the plant's.

        The correction has the method's `structure`.
        """
        return self._corrected

    def convexify(self, problem: Problem) -> Problem:
        """That problem, made convex at `u` as `MFCA` does it.

        The cost gains whatever curvature it lacks. The equalities and the non-convex constraints
        are linearised. All values and gradients at `u` stay as they are.
        """
        problem = self._checked(problem, "convexify")
        box = Box(lower=problem.lower, upper=problem.upper, scale=self.scale)
        expansion = expand(problem, self.u, box)
        convex = convexify(problem, self.u, box, expansion, jnp.asarray(CURVATURE_FLOOR))
        convex = convex.linearising(nonconvex(expansion, len(problem.names.constraints)))
        return replaced(
            problem,
            cost=_ConvexPart(convex, "cost"),
            constraints=_ConvexPart(convex, "constraints"),
            equalities=_ConvexPart(convex, "equalities"),
        )

    def solve(
        self, problem: Problem, *, lower: Numbers | None = None, upper: Numbers | None = None
    ) -> Optimum:
        """That problem's local optimum, searched from `u`. Its `u` is the target.

        `lower` and `upper` narrow the problem's bounds for this solve, as a trust region does.
        If they cross, the solve fails.
        """
        problem = self._checked(problem, "solve")
        box = Box(
            lower=_narrowed(problem, problem.lower, lower, "lower"),
            upper=_narrowed(problem, problem.upper, upper, "upper"),
            scale=self.scale,
        )
        n_equalities = len(problem.names.equalities)
        n_limits = len(problem.names.constraints) + n_equalities
        multipliers = self._context.state._multipliers
        if multipliers.size != n_limits:  # The last step's belong to other limits.
            multipliers = jnp.zeros(n_limits, self.u.dtype)

        program = Partial(predict, problem)
        start = project(self.u, box.lower, box.upper)
        found = sqp(
            program, start, box, multipliers, n_equalities=n_equalities, wanted=self._context.wanted
        )
        found = differentiable(program, box, found, n_equalities)
        has_no_room = any_of(box.lower > box.upper)
        return Solved(
            u=found.x,
            cost=program(found.x)[0],
            multipliers=found.multipliers[:n_limits],
            bound_multipliers=found.multipliers[n_limits:],
            status=first_status((has_no_room, Status.SOLVER_FAILED), otherwise=found.status),
            names=problem.names,
            _meets_limits=is_feasible(found, n_equalities) & ~has_no_room,
        )

    def filter(self, solution: Optimum, gain: Numbers) -> Inputs:
        """The input `u + gain * (solution.u - u)`, which goes a share of the way to the target.

        The gain is a number, one number for each input, or a matrix.
        """
        if not isinstance(solution, Optimum):
            raise TypeError(f"filter needs what solve returned, got {type(solution).__name__}")
        gain = as_floats(gain, "gain", dtype=self.u.dtype)
        n_inputs = self.u.size
        if gain.shape == (n_inputs, n_inputs):
            return self.u + matvec(gain, solution.u - self.u)
        if gain.shape not in ((), (n_inputs,)):
            raise ValueError(
                f"gain must have the shape (), ({n_inputs},) or ({n_inputs}, {n_inputs}), "
                f"got {gain.shape}"
            )
        return filtered_input(self.u, solution.u, gain)

    def _checked(self, problem: Problem, stage: str) -> Problem:
        """The problem, traced, since the user's functions may close over this step's arrays."""
        problem = traced(problem)
        if problem.lower.size != self.u.size:
            raise ValueError(
                f"{stage} needs a problem with the plant's inputs: "
                f"expected {self.u.size}, got {problem.lower.size}"
            )
        return _with_own_limits(problem)


def _with_own_limits(problem: Problem) -> Problem:
    """Names and back-offs for as many limits as a traced problem has, since a user may add some."""
    names = problem.names
    constraints = _resized(names.constraints, problem.constraints)
    equalities = _resized(names.equalities, problem.equalities)
    backoff = problem.backoff
    if backoff is not None:
        kept = backoff[: len(constraints)]
        backoff = jnp.pad(kept, (0, len(constraints) - kept.size))
    names = dataclasses.replace(names, constraints=constraints, equalities=equalities)
    return replaced(problem, names=names, backoff=backoff)


def _resized(names: tuple[str, ...], limits: Criterion | None) -> tuple[str, ...]:
    assert isinstance(limits, Hoisted)
    count = limits.output.size
    added = (f"added limit {index + 1}" for index in range(count - len(names)))
    return (*names[:count], *added)


def _narrowed(problem: Problem, bound: Inputs, narrower: Numbers | None, name: str) -> Inputs:
    """The user's bound, kept within the problem's."""
    if narrower is None:
        return bound
    narrower = as_vector(narrower, name, bound.size, bound.dtype)
    return project(narrower, problem.lower, problem.upper)


class _ConvexPart(eqx.Module):
    """The cost, constraints or equalities of a convexified problem, as `Problem` has them."""

    convex: Convexified
    part: str = eqx.field(static=True)

    def __call__(self, x: Point, y: Outputs) -> Array:
        problem = self.convex.problem
        u = x[: problem.lower.size]
        values = self.convex.from_prediction(u, criteria(problem, u, y))
        cost, constraints, equalities = split_criteria(problem.names, values)
        if problem.backoff is not None:
            constraints = constraints - problem.backoff  # The new problem adds it again.
        return {"cost": cost, "constraints": constraints, "equalities": equalities}[self.part]
