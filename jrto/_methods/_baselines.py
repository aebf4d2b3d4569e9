"""The classical methods, for comparison. Each is `MA` with another way of correcting the model."""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array

from jrto._corrections._structures import corrected
from jrto._loop._method import Situation
from jrto._measuring._measurement import plant_criteria
from jrto._problem._names import Names
from jrto._problem._problem import Problem, point, predict, replaced, split_criteria, x_shape
from jrto._problem._tracing import trace
from jrto._subproblems._convexify import quadratic_terms
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._linalg._dense import solve
from jrto.kernels._linalg._small import divide, dot, norm, precision, project
from jrto.kernels._linalg._spectral import curvature_lift
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._nlp import minimise

from ._modifier_methods import MA

# Parameters that fit equally well lie in a curved valley, along which the fit takes hundreds of steps.
_FIT_STEPS = 5000


def _consistent(now: Situation, problem: Problem) -> tuple[Problem, Array]:
    return problem, jnp.zeros(len(problem.names.submodels), now.state.u.dtype)


class ConstraintAdaptation(MA):
    """Shifts the constraints and equalities to the plant's values. It needs no gradients.

    It finds the plant's optimum only where active limits alone decide it, and so ends as `STALLED`.
    """

    _uses_gradients: ClassVar[bool] = False
    _finds_optimum: ClassVar[bool] = False

    def __init__(self, gain: Any = 0.5) -> None:
        super().__init__("D", gain)

    def _correct(self, now: Situation) -> tuple[Problem, Array]:
        return _consistent(now, _matched(now.problem, now, slopes=False))


def _matched(problem: Problem, now: Situation, *, slopes: bool) -> Problem:
    """Structure D's correction of the values, and if `slopes` of the cost's gradient too."""
    full: Any = corrected(problem, "D", now.state.u, now.measured, now.box.scale)[0]
    parts = {
        name: getattr(full, name)
        for name in ("constraints", "equalities", *([] if slopes else ["cost"]))
    }
    flat = {
        name: eqx.tree_at(lambda p: p.slope, part, replace_fn=jnp.zeros_like)
        for name, part in parts.items()
        if hasattr(part, "slope")
    }
    return replaced(full, **flat)


class TwoStep(MA):
    """Fits the model's parameters to the last measurement, then optimizes it. It needs no gradients.

    If the model's structure is wrong it stops short of the plant's optimum, and so it ends as `STALLED`.

    Args:
        parameters: Picks from the model, an Equinox module, the arrays to fit, as in `lambda model: model.rates`.
            By default all. Of the values that fit equally well, those relatively nearest the model's own are taken.
        gain: The share of the way to the fitted model's optimum that a step goes.
    """

    parameters: Callable[[Any], Any] | None = eqx.field(static=True)
    _family: Hoisted | None  # The model as a function of x and of the parameters' relative changes.
    _uses_gradients: ClassVar[bool] = False
    _finds_optimum: ClassVar[bool] = False

    def __init__(self, parameters: Callable[[Any], Any] | None = None, gain: Any = 0.5) -> None:
        super().__init__("D", gain)
        if not (parameters is None or callable(parameters)):
            raise TypeError(
                f"parameters must be a function such as `lambda model: model.rates`, got {parameters!r}"
            )
        self.parameters, self._family = parameters, None

    def _bound(self, problem: Problem) -> "TwoStep":
        model, where = problem.model, self.parameters
        values, unravel = ravel_pytree(
            eqx.filter(model, eqx.is_inexact_array) if where is None else where(model)
        )
        if not values.size:
            raise ValueError(
                f"{type(self).__name__} needs a model with parameters: an Equinox module that holds arrays"
            )

        def family(x: Array, change: Array) -> Any:
            changed = unravel(values + change * jnp.where(values == 0, 1, values))
            return (
                eqx.combine(changed, model) if where is None else eqx.tree_at(where, model, changed)
            )(x)

        bound, change = copy.copy(self), jax.ShapeDtypeStruct(values.shape, problem.lower.dtype)
        object.__setattr__(
            bound, "_family", trace("the model", family, x=x_shape(problem), change=change)
        )
        return bound

    def _fitted(self, now: Situation) -> Problem:
        assert self._family is not None
        x, y = point(now.problem, now.state.u), now.measured.y
        start = jnp.zeros(self._family.input_shapes[1], y.dtype)
        # Each output counts by its relative error, or by its noise where that is larger.
        sizes = jnp.maximum(jnp.abs(y), jnp.abs(self._family(x, start)))
        sizes += 0 if now.measured.errors is None else 1e3 * now.measured.errors.y
        unbounded = Box(start - jnp.inf, start + jnp.inf, start + 1)
        fit = minimise(
            Partial(_misfit, self._family, x, y, sizes), start, unbounded, 0, 0, _FIT_STEPS
        )
        return replaced(now.problem, model=Partial(_with_change, self._family, fit.x))

    def _correct(self, now: Situation) -> tuple[Problem, Array]:
        return _consistent(now, self._fitted(now))


def _misfit(family: Hoisted, x: Array, y: Array, sizes: Array, change: Array) -> Array:
    errors = divide(family(x, change) - y, sizes)
    return (dot(errors, errors) + precision(y, 0.4) * dot(change, change))[None]


def _with_change(family: Hoisted, change: Array, x: Array) -> Array:
    return family(x, change)


class ISOPE(TwoStep):
    """Roberts's method: `TwoStep`, with the cost's gradient corrected and the constraints' values.

    It reaches the plant's optimum unless a constraint on the outputs is active there.
    """

    _uses_gradients: ClassVar[bool] = True
    __init__ = TwoStep.__init__

    def _correct(self, now: Situation) -> tuple[Problem, Array]:
        return _consistent(now, _matched(self._fitted(now), now, slopes=True))


class ConvexMA(MA):
    """`MA` with structure D on convex quadratics, fitted once to the model's cost and constraints over the bounds.

    Unlike the model itself, they are adequate at any optimum.
    """

    def __init__(self, gain: Any = 0.5) -> None:
        super().__init__("D", gain)

    def _prepare(self, problem: Problem, u0: Array, box: Box) -> Array:
        n = u0.size
        rows, columns = np.triu_indices(n)
        draws = jnp.asarray(
            np.random.default_rng(0).uniform(-0.5, 0.5, (8 * (rows.size + n + 1), n)), u0.dtype
        )
        ranged = jnp.isfinite(box.upper - box.lower)
        middle = jnp.where(
            ranged, (jnp.where(ranged, box.lower, 0) + jnp.where(ranged, box.upper, 0)) / 2, u0
        )
        inputs = project(middle[None] + draws * box.scale[None], box.lower[None], box.upper[None])
        moves, values = (
            (inputs - middle[None]) / box.scale[None],
            jax.vmap(Partial(predict, problem))(inputs),
        )
        defined = jnp.isfinite(values).all(axis=1, keepdims=True)
        features = jnp.where(
            defined,
            jnp.column_stack(
                [moves[:, rows] * moves[:, columns], moves, jnp.ones_like(moves[:, 0])]
            ),
            0,
        )
        gram = features.T @ features + precision(u0, 0.6) * jnp.eye(
            features.shape[1], dtype=u0.dtype
        )
        weights = jax.vmap(Partial(solve, gram))(jnp.where(defined, values, 0).T @ features)
        halves = jnp.einsum(
            "kp,pi,pj->kij",
            weights[:, : rows.size],
            *(np.eye(n, dtype=u0.dtype)[index] for index in (rows, columns)),
        )
        hessians = halves + halves.transpose(0, 2, 1)
        floors = jnp.pad(0.02 * norm(weights[0, :-1])[None], (0, len(weights) - 1))
        convex = hessians + jax.vmap(curvature_lift)(hessians, floors)
        return jnp.where(
            (jnp.arange(len(weights)) <= len(problem.names.constraints))[:, None, None], convex, 0
        )

    def _correct(self, now: Situation) -> tuple[Problem, Array]:
        u, problem = now.state.u, now.problem
        values, slopes = plant_criteria(problem, u, *now.measured[:2])
        model = Partial(_quadratics, values, slopes, now.state._prepared, u, now.box.scale)
        parts = {
            name: _Part(problem.names, index)
            for index, name in enumerate(("cost", "constraints", "equalities"))
        }
        return _consistent(now, replaced(problem, model=model, backoff=None, **parts))


def _quadratics(
    values: Array, slopes: Array, hessians: Array, u: Array, scale: Array, x: Array
) -> Array:
    move = x[: u.size] - u
    return values + slopes @ move + quadratic_terms(hessians, move / scale)


class _Part(eqx.Module):
    """The cost, constraints or equalities of a model whose outputs are all three."""

    names: Names = eqx.field(static=True)
    index: int = eqx.field(static=True)

    def __call__(self, x: Array, y: Array) -> Array:
        return split_criteria(self.names, y)[self.index]
