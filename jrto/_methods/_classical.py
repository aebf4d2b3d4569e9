"""The classical methods, for comparison. Each is `MA` with a weaker correction of the model.

    method                 fits parameters   corrects
    ConstraintAdaptation   no                the values of the cost and the limits
    TwoStep                yes               nothing more
    ISOPE                  yes               the values, and the cost's gradient

None matches all of the plant's gradients, so each may come to rest at an input that is not optimal.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import PyTree

from jrto._corrections._structures import corrected
from jrto._corrections._whole_model import no_inconsistency, without_slopes
from jrto._loop._step import StepContext
from jrto._problem._problem import Problem, point, replaced, x_shape
from jrto._problem._tracing import trace
from jrto._problem._types import Outputs, Point
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._linalg._small import divide, dot
from jrto.kernels._solvers._box import Box
from jrto.kernels._solvers._nlp import minimise
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._types import Numbers, Vector

from ._modifier_methods import MA

# Parameters that fit equally well lie in a curved valley, where a fit takes hundreds of steps.
_FIT_STEPS = 5000
# The weight on the parameters' changes. It picks one of those fits, and is too small to bias it.
_REGULARISATION = Tolerance(0.4)
# An output's noise weighs in the fit as soon as it is more than a thousandth of the output.
_NOISE_WEIGHT = 1e3


def _shifted(problem: Problem, context: StepContext, parts: tuple[str, ...]) -> Problem:
    """Structure D's correction, but with only the values matched in the `parts` named."""
    fully_corrected, _ = corrected(problem, "D", context.u, context.measured, context.box.scale)
    return without_slopes(fully_corrected, parts)


class ConstraintAdaptation(MA):
    """Shifts the constraints and equalities to the plant's values. It needs no gradients.

    It finds the plant's optimum only where active limits alone decide it. Without gradients it
    cannot tell whether they do, so it ends as `STALLED`.
    """

    _uses_gradients: ClassVar[bool] = False
    _finds_optimum: ClassVar[bool] = False

    def __init__(self, gain: Numbers = 0.5) -> None:
        super().__init__("D", gain)

    def _correct(self, context: StepContext) -> tuple[Problem, Vector]:
        shifted = _shifted(context.problem, context, ("constraints", "equalities", "cost"))
        return shifted, no_inconsistency(context.problem, context.u)


class TwoStep(MA):
    """Fits the model's parameters to the last measurement, and then optimizes the model.

    It needs no gradients. If the model's structure is wrong it stops short of the plant's optimum,
    and so it ends as `STALLED`.

    Args:
        parameters: Picks the arrays to fit from the model, which must be an Equinox module, as in
            `lambda model: model.rates`. By default all are fitted. Of the values that fit equally
            well, those relatively nearest to the model's own are taken.
        gain: The share of the way to the fitted model's optimum that a step goes.
    """

    parameters: Callable[[Any], PyTree] | None = eqx.field(static=True)
    # The model as a function of x and of the parameters' relative changes.
    _parametric_model: Hoisted | None
    _uses_gradients: ClassVar[bool] = False
    _finds_optimum: ClassVar[bool] = False

    def __init__(
        self, parameters: Callable[[Any], PyTree] | None = None, gain: Numbers = 0.5
    ) -> None:
        super().__init__("D", gain)
        if not (parameters is None or callable(parameters)):
            raise TypeError(
                "parameters must be a function such as `lambda model: model.rates`, "
                f"got {parameters!r}"
            )
        self.parameters = parameters
        self._parametric_model = None

    def _bound(self, problem: Problem) -> "TwoStep":
        model, pick = problem.model, self.parameters
        picked = eqx.filter(model, eqx.is_inexact_array) if pick is None else pick(model)
        values, unravel = ravel_pytree(picked)
        if not values.size:
            raise ValueError(
                f"{type(self).__name__} needs a model with parameters: "
                "an Equinox module that holds arrays"
            )

        def parametric_model(x: Point, change: Vector) -> Numbers:
            sizes = jnp.where(values == 0, 1, values)
            changed = unravel(values + change * sizes)
            if pick is None:
                return eqx.combine(changed, model)(x)
            return eqx.tree_at(pick, model, changed)(x)

        change = jax.ShapeDtypeStruct(values.shape, problem.lower.dtype)
        traced_model = trace("the model", parametric_model, x=x_shape(problem), change=change)
        bound = copy.copy(self)
        object.__setattr__(bound, "_parametric_model", traced_model)
        return bound

    def _fitted(self, context: StepContext) -> Problem:
        """The problem on the model that fits the measured outputs best."""
        model, measured = self._parametric_model, context.measured
        assert model is not None
        x = point(context.problem, context.u)
        no_change = jnp.zeros(model.input_shapes[1], measured.y.dtype)

        # Each output counts by its relative error, or by its noise where that is larger.
        sizes = jnp.maximum(jnp.abs(measured.y), jnp.abs(model(x, no_change)))
        if measured.errors is not None:
            sizes += _NOISE_WEIGHT * measured.errors.y
        misfit = Partial(_misfit, model, x, measured.y, sizes)
        unbounded = Box(lower=no_change - jnp.inf, upper=no_change + jnp.inf, scale=no_change + 1)
        fit = minimise(misfit, no_change, unbounded, 0, 0, _FIT_STEPS)
        return replaced(context.problem, model=Partial(_with_change, model, fit.x))

    def _correct(self, context: StepContext) -> tuple[Problem, Vector]:
        return self._fitted(context), no_inconsistency(context.problem, context.u)


def _misfit(model: Hoisted, x: Point, y: Outputs, sizes: Outputs, change: Vector) -> Vector:
    """The cost of the fit, as a program without constraints."""
    errors = divide(model(x, change) - y, sizes)
    cost = dot(errors, errors) + _REGULARISATION.of(y) * dot(change, change)
    return cost[None]


def _with_change(model: Hoisted, change: Vector, x: Point) -> Outputs:
    return model(x, change)


class ISOPE(TwoStep):
    """Roberts's method: `TwoStep`, with the cost's gradient corrected and the constraints' values.

    It reaches the plant's optimum unless a constraint on the outputs is active there.
    """

    _uses_gradients: ClassVar[bool] = True
    __init__ = TwoStep.__init__  # Or type checkers would derive one from the fields.

    def _correct(self, context: StepContext) -> tuple[Problem, Vector]:
        shifted = _shifted(self._fitted(context), context, ("constraints", "equalities"))
        return shifted, no_inconsistency(context.problem, context.u)
