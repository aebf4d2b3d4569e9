"""What a structure study computes for one model and one input.

These are the functions that it sweeps. They are classes that compare by their fields, so that
studies with equal ones share compiled code. They return plain tuples, since a stored sweep names
its columns after their positions.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jrto._corrections._structures import Structure, correct, inconsistency
from jrto._measuring._measurement import value_and_jacobian
from jrto._methods._modifier_methods import KMFCaA
from jrto._problem._optimum import optimum
from jrto._problem._problem import Model, Problem, point, replaced, traced, traced_plant
from jrto._problem._types import Inputs
from jrto._run import run
from jrto.kernels._linalg._small import norm
from jrto.kernels._status import Status
from jrto.kernels._types import Mask, Matrix, StatusCode, Vector

Build: TypeAlias = Callable[[PyTree], tuple[Problem, Model]]  # From one model's parameters.


@dataclasses.dataclass(frozen=True)
class CorrectionErrors:
    """Corrects the case's `"model"` at its `"u"`, and compares its cost with the plant's there."""

    build: Build
    structures: tuple[Structure, ...]

    def __call__(self, case: dict[str, PyTree]) -> tuple[Vector, Vector, dict[str, Mask]]:
        """By structure: the Hessian's error, the gradient's, and the inconsistent submodels."""
        u = case["u"]
        problem, plant = self.build(case["model"])
        problem = traced(problem)
        plant = traced_plant(problem, plant)
        plant_problem = replaced(problem, model=plant)
        y, jacobian = value_and_jacobian(lambda inputs: plant(point(problem, inputs)), u)
        plant_gradient, plant_hessian = _cost_derivatives(plant_problem, u)

        rows = []
        for structure in self.structures:
            corrected_problem = correct(problem, structure, u, y, jacobian)
            gradient, hessian = _cost_derivatives(corrected_problem, u)
            missed_shares = inconsistency(problem, structure, u, y, jacobian)
            is_inconsistent = {name: share > 0 for name, share in missed_shares.items()}
            hessian_error = norm((hessian - plant_hessian).ravel())
            gradient_error = norm(gradient - plant_gradient)
            rows.append((hessian_error, gradient_error, is_inconsistent))
        return jax.tree.map(lambda *entries: jnp.stack(entries), *rows)


def _cost_derivatives(problem: Problem, u: Inputs) -> tuple[Inputs, Matrix]:
    """The cost's gradient and Hessian."""
    return value_and_jacobian(jax.jacfwd(problem.cost_at), u)


@dataclasses.dataclass(frozen=True)
class RunToMinimum:
    """Runs `KMFCaA` on the case's `"model"` from its `"u"`."""

    build: Build
    structure: Structure
    steps: int

    def __call__(self, case: dict[str, PyTree]) -> tuple[Float[Array, " rows"], StatusCode, Inputs]:
        """Each iterate's distance from the plant's minimum, the run's status, and that minimum.

        It is the minimum that a descent from the last input reaches. If there is none, it is NaN
        and the distances are infinite.
        """
        problem, plant = self.build(case["model"])
        result = run(problem, plant, KMFCaA(self.structure), u0=case["u"], steps=self.steps)
        best = optimum(problem, plant, u0=result.u[-1])
        found = best.status == Status.CONVERGED
        distances = jnp.where(found, norm(result.u - best.u[None, :]), jnp.inf)
        distances = distances.astype(jnp.float32)  # They are most of a study's memory.
        minimum = jnp.where(found, best.u, jnp.nan)
        return distances, result.status, minimum
