"""The statement of an optimization problem on a model.

With the measured disturbances d, the point x = (u, d) and the outputs y = model(x), it is

    minimise over u    cost(x, y)
    subject to         constraints(x, y) + backoff ≤ 0
                       equalities(x, y) = 0
                       lower ≤ u ≤ upper

A `Problem` holds the functions as the user gave them. The rest of jrto works on a *traced* problem:
a copy whose functions are PyTrees of the arrays that they depend on, so that solvers can freeze
those arrays, and differentiate by them.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._arguments import as_vector, checked_sizes, known
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._linalg._small import project
from jrto.kernels._solvers._box import Box, is_bound, typical_scale
from jrto.kernels._types import Numbers, Scalar, Vector

from ._flowsheet import Flowsheet
from ._names import Names, checked_names, with_units
from ._network import Network, aligned, traced_network
from ._tracing import trace
from ._types import Criteria, Disturbances, Inputs, Outputs, Point
from ._wiring import Wiring

# The result is left open: a user's function may return any `Numbers`, and once traced an array.
Model = Callable[[Point], Any]
Criterion = Callable[[Point, Outputs], Any]


class Problem(eqx.Module):
    """Minimise `cost(x, y)` over the inputs `u`, where `y = model(x)`.

    The vector `x` holds `u`, and then the disturbances. Every function may be a plain function, a
    closure over traced values or an Equinox module.

    Args:
        model: Maps `x` to the vector of outputs `y`. A `Network` also names them.
        cost: Maps `(x, y)` to a scalar.
        lower: The inputs' lower bounds, which may be `-inf`.
        upper: The inputs' upper bounds, which may be `inf`, or equal to `lower` to fix an input.
        constraints: Maps `(x, y)` to values that must be at most zero.
        equalities: Maps `(x, y)` to values that must be zero.
        disturbances: The nominal values of the measured disturbances.
        scale: The size of a large move in each input, to which tolerances refer. By default it is
            the range, or for an unbounded input the size of its start.
        backoff: A safety margin for each constraint, or one for all: every method, and `optimum`,
            aims for `constraints + backoff <= 0`.
        input_names: What tables and plots call the inputs. The other names serve likewise.
        units: Maps any of the names to its unit.
    """

    model: Model
    cost: Criterion
    constraints: Criterion | None
    equalities: Criterion | None
    lower: Inputs
    upper: Inputs
    disturbances: Disturbances
    scale: Inputs | None
    backoff: Vector | None
    names: Names = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        cost: Criterion,
        *,
        lower: Numbers,
        upper: Numbers,
        constraints: Criterion | None = None,
        equalities: Criterion | None = None,
        disturbances: Numbers | None = None,
        scale: Numbers | None = None,
        backoff: Numbers | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        disturbance_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        equality_names: Sequence[str] | None = None,
        cost_name: str = "cost",
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.lower = as_vector(lower, "lower")
        n_inputs, dtype = self.lower.size, self.lower.dtype
        if n_inputs == 0:
            raise ValueError("lower is empty: a problem needs at least one input")
        self.upper = as_vector(upper, "upper", n_inputs, dtype)
        disturbances = [] if disturbances is None else disturbances
        self.disturbances = as_vector(disturbances, "disturbances", dtype=dtype)
        self.scale = None if scale is None else as_vector(scale, "scale", n_inputs, dtype)
        self.model = model
        self.cost = cost
        self.constraints = constraints
        self.equalities = equalities

        given_names = _GivenNames(
            inputs=input_names,
            disturbances=disturbance_names,
            outputs=output_names,
            cost=cost_name,
            constraints=constraint_names,
            equalities=equality_names,
        )
        names = _all_names(self, _trace_functions(self), given_names)
        if backoff is None:
            self.backoff = None
        else:
            self.backoff = checked_sizes(backoff, "backoff", (len(names.constraints),), dtype)
        self.names = with_units(names, units)
        _check_bounds(self)
        _check_finite(self.disturbances, "disturbances")
        _check_scale(self.scale)

    def outputs_at(self, u: Numbers) -> Outputs:
        """The model's outputs at the inputs `u`."""
        y = self.model(self._point(u))
        return jnp.ravel(jnp.asarray(y))

    def cost_at(self, u: Numbers) -> Scalar:
        """The cost at the inputs `u`, through the model."""
        return self._evaluate(self.cost, u)

    def constraints_at(self, u: Numbers) -> Vector:
        """The constraints at the inputs `u`, through the model, and without their back-off."""
        return jnp.ravel(self._evaluate(self.constraints or _no_limits, u))

    def equalities_at(self, u: Numbers) -> Vector:
        """The equalities at the inputs `u`, through the model."""
        return jnp.ravel(self._evaluate(self.equalities or _no_limits, u))

    def _evaluate(self, criterion: Criterion, u: Numbers) -> Array:
        x = self._point(u)
        y = self.outputs_at(u)
        return jnp.asarray(criterion(x, y))

    def _point(self, u: Numbers) -> Point:
        u = as_vector(u, "u", self.lower.size, self.lower.dtype)
        return point(self, u)


def _no_limits(x: Point, y: Outputs) -> Vector:
    """Stands in for the constraints or the equalities of a problem that has none."""
    return jnp.zeros(0, x.dtype)


class _TracedFunctions(NamedTuple):
    model: Flowsheet | Hoisted
    n_outputs: int
    cost: Hoisted
    constraints: Hoisted
    equalities: Hoisted


def _trace_functions(problem: Problem) -> _TracedFunctions:
    x = x_shape(problem)
    model = problem.model
    if isinstance(model, Network):
        model = traced_network(model, x)
    if isinstance(model, Flowsheet):
        n_outputs = model.wiring.size(*model.wiring.outputs)
        y = jax.ShapeDtypeStruct((n_outputs,), x.dtype)
    else:
        model = trace("the model", model, x=x)
        y = model.output
    constraints = _no_limits if problem.constraints is None else problem.constraints
    equalities = _no_limits if problem.equalities is None else problem.equalities
    return _TracedFunctions(
        model=model,
        n_outputs=y.size,
        cost=trace("the cost", problem.cost, scalar=True, x=x, y=y),
        constraints=trace("the constraints", constraints, x=x, y=y),
        equalities=trace("the equalities", equalities, x=x, y=y),
    )


class _GivenNames(NamedTuple):
    """The names among the arguments of a `Problem`, unchecked."""

    inputs: Sequence[str] | None
    disturbances: Sequence[str] | None
    outputs: Sequence[str] | None
    cost: str
    constraints: Sequence[str] | None
    equalities: Sequence[str] | None


def _all_names(problem: Problem, functions: _TracedFunctions, given: _GivenNames) -> Names:
    """A name for every quantity: the given one, or else a network's, or else a numbered one."""
    n_inputs = problem.lower.size
    n_disturbances = problem.disturbances.size
    n_constraints = functions.constraints.output.size
    n_equalities = functions.equalities.output.size
    submodels: tuple[str, ...] = ("model",)
    if isinstance(functions.model, Flowsheet):
        wiring = functions.model.wiring
        submodels = tuple(ports.name for ports in wiring.submodels)
        given = _with_signal_names(given, wiring, n_inputs)
    return Names(
        inputs=checked_names("input_names", given.inputs, n_inputs, "u"),
        disturbances=checked_names("disturbance_names", given.disturbances, n_disturbances, "d"),
        outputs=checked_names("output_names", given.outputs, functions.n_outputs, "y"),
        cost=given.cost,
        constraints=checked_names("constraint_names", given.constraints, n_constraints, "g"),
        equalities=checked_names("equality_names", given.equalities, n_equalities, "h"),
        submodels=submodels,
        units=(),
    )


def _with_signal_names(given: _GivenNames, wiring: Wiring, n_inputs: int) -> _GivenNames:
    x_names = wiring.entry_names(wiring.inputs)
    return given._replace(
        inputs=given.inputs or x_names[:n_inputs],
        disturbances=given.disturbances or x_names[n_inputs:],
        outputs=given.outputs or wiring.entry_names(wiring.outputs),
    )


def _check_bounds(problem: Problem) -> None:
    lower, upper = known(problem.lower), known(problem.upper)
    if lower is None or upper is None:
        return
    for name, low, high in zip(problem.names.inputs, lower, upper, strict=True):
        if low > high:
            raise ValueError(f"lower is above upper for {name}: {low} > {high}")
        leaves_a_value = low < np.inf and high > -np.inf  # False for NaN too.
        if not leaves_a_value:
            raise ValueError(f"lower and upper leave no value for {name}: [{low}, {high}]")


def _check_finite(vector: Vector, name: str) -> None:
    values = known(vector)
    if values is not None and not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, got {values}")


def _check_scale(scale: Inputs | None) -> None:
    values = None if scale is None else known(scale)
    if values is None:
        return
    is_valid = np.isfinite(values) & (values > 0)
    if not is_valid.all():
        raise ValueError(f"scale must be positive and finite, got {values}")


def x_shape(problem: Problem) -> jax.ShapeDtypeStruct:
    """The shape and type of the argument `x` of the problem's functions."""
    size = problem.lower.size + problem.disturbances.size
    return jax.ShapeDtypeStruct((size,), problem.lower.dtype)


def replaced(problem: Problem, **fields: object) -> Problem:
    """A copy with other fields, unchecked."""
    result = copy.copy(problem)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


def traced(problem: Problem) -> Problem:
    """The problem as a PyTree of all the arrays that its functions depend on."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jrto.Problem, got {type(problem).__name__}")
    functions = _trace_functions(problem)
    return replaced(
        problem,
        model=functions.model,
        cost=functions.cost,
        constraints=functions.constraints,
        equalities=functions.equalities,
    )


def traced_plant(problem: Problem, plant: Model, name: str = "the plant") -> Hoisted:
    """The plant as a PyTree that takes and returns what the traced problem's model does."""
    if isinstance(plant, Network) and isinstance(problem.model, Flowsheet):
        plant = aligned(plant, problem.model.wiring)
    result = trace(name, plant, x=x_shape(problem))
    n_outputs = len(problem.names.outputs)
    if result.output.size != n_outputs:
        raise ValueError(
            f"{name} must return the model's outputs: expected shape ({n_outputs},), "
            f"got {result.output.shape}"
        )
    return result


def point(problem: Problem, u: Inputs) -> Point:
    """The argument `x` of the problem's functions."""
    if problem.disturbances.size == 0:
        return u
    return jnp.concatenate([u, problem.disturbances])


def criteria(problem: Problem, u: Inputs, y: Outputs) -> Criteria:
    """A traced problem's cost, constraints with their back-off, and equalities, in one vector."""
    assert problem.constraints is not None and problem.equalities is not None
    x = point(problem, u)
    constraints = problem.constraints(x, y)
    if problem.backoff is not None:
        constraints = constraints + problem.backoff
    cost = problem.cost(x, y)[None]
    equalities = problem.equalities(x, y)
    parts = [part for part in (cost, constraints, equalities) if part.size]
    return jnp.concatenate(parts)


def predict(problem: Problem, u: Inputs) -> Criteria:
    """`criteria`, through the model."""
    y = problem.model(point(problem, u))
    return criteria(problem, u, y)


def split_criteria(names: Names, values: Array) -> tuple[Array, Array, Array]:
    """The cost, the constraints and the equalities, from the last axis of `values`."""
    first_equality = 1 + len(names.constraints)
    cost = values[..., 0]
    constraints = values[..., 1:first_equality]
    equalities = values[..., first_equality:]
    return cost, constraints, equalities


def box_around(problem: Problem, start: Inputs) -> Box:
    """The bounds, with the problem's own scale or else one that suits them and the start."""
    scale = problem.scale
    if scale is None:
        scale = typical_scale(problem.lower, problem.upper, start)
    return Box(lower=problem.lower, upper=problem.upper, scale=scale)


def centre(problem: Problem) -> Inputs:
    """A start that is on no bound, where models are most often undefined.

    Between two bounds it is the middle. Otherwise it is zero, if that is inside. Failing that, it
    is twice the one bound, or 1 away from a bound of zero.
    """
    has_lower = is_bound(problem.lower)
    has_upper = is_bound(problem.upper)
    low = jnp.where(has_lower, problem.lower, 0)
    high = jnp.where(has_upper, problem.upper, 0)

    is_positive = has_lower & (low >= 0)
    above_lower = jnp.where(low == 0, 1, 2 * low)
    positive_start = jnp.where(is_positive, above_lower, 0)
    is_negative = has_upper & (high <= 0)
    below_upper = jnp.where(high == 0, -1, 2 * high)
    negative_start = jnp.where(is_negative, below_upper, 0)

    has_both = has_lower & has_upper
    middle = (low + high) / 2
    return jnp.where(has_both, middle, positive_start + negative_start)


def checked_start(problem: Problem, u0: Numbers) -> Inputs:
    """`u0` as a vector. A traced start cannot be refused, so it is moved into the bounds."""
    u0 = as_vector(u0, "u0", problem.lower.size, problem.lower.dtype)
    _check_finite(u0, "u0")
    start = known(u0)
    lower, upper = known(problem.lower), known(problem.upper)
    if start is None or lower is None or upper is None:
        return project(u0, problem.lower, problem.upper)
    for name, value, low, high in zip(problem.names.inputs, start, lower, upper, strict=True):
        if not low <= value <= high:
            raise ValueError(
                f"u0 is outside the bounds: {name} = {value} is not in [{low}, {high}]"
            )
    return u0
