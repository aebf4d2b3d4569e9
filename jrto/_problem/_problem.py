"""The statement of an optimization problem on a model."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._arguments import as_vector, checked_sizes, known
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._linalg._small import project
from jrto.kernels._solvers._box import Box, is_bound, typical_scale

from ._flowsheet import Flowsheet
from ._names import Names, checked_names, with_units
from ._network import Network, aligned, traced_network
from ._tracing import trace

Model = Callable[[Array], Any]
Criterion = Callable[[Array, Array], Any]


class Problem(eqx.Module):
    """Minimise `cost(x, y)` over the inputs `u`, where `y = model(x)` and `x` is `u`, then the disturbances.

    Every function may be a plain function, a closure over traced values or an Equinox module.

    Args:
        model: Maps `x` to the vector of outputs `y`. A `Network` also names them.
        cost: Maps `(x, y)` to a scalar.
        lower: The inputs' lower bounds, which may be `-inf`.
        upper: The inputs' upper bounds, which may be `inf`, or equal to `lower` to fix an input.
        constraints: Maps `(x, y)` to values that must be at most zero.
        equalities: Maps `(x, y)` to values that must be zero.
        disturbances: The nominal values of the measured disturbances.
        scale: The size of a large move in each input, to which tolerances refer. By default it is the
            range, or for an unbounded input the size of its start.
        backoff: A safety margin for each constraint, or one for all: every method, and `optimum`, aims for
            `constraints + backoff <= 0`.
        input_names: Like the other names, for tables and plots.
        units: Maps any of the names to its unit.
    """

    model: Model
    cost: Criterion
    constraints: Criterion | None
    equalities: Criterion | None
    lower: Array
    upper: Array
    disturbances: Array
    scale: Array | None
    backoff: Array | None
    names: Names = eqx.field(static=True)

    def __init__(
        self,
        model: Model,
        cost: Criterion,
        *,
        lower: Any,
        upper: Any,
        constraints: Criterion | None = None,
        equalities: Criterion | None = None,
        disturbances: Any = None,
        scale: Any = None,
        backoff: Any = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        disturbance_names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
        equality_names: Sequence[str] | None = None,
        cost_name: str = "cost",
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.lower = as_vector(lower, "lower")
        n, dtype = self.lower.size, self.lower.dtype
        if n == 0:
            raise ValueError("lower is empty: a problem needs at least one input")
        self.upper = as_vector(upper, "upper", n, dtype)
        self.disturbances = as_vector(
            [] if disturbances is None else disturbances, "disturbances", dtype=dtype
        )
        self.scale = None if scale is None else as_vector(scale, "scale", n, dtype)
        self.model, self.cost, self.constraints, self.equalities = (
            model,
            cost,
            constraints,
            equalities,
        )

        _, y, _, traced_constraints, traced_equalities = _trace_all(self)
        submodels: tuple[str, ...] = ("model",)
        if isinstance(model, Network | Flowsheet):
            wiring = model._wiring if isinstance(model, Network) else model.wiring
            signals, submodels = (
                wiring.entry_names(wiring.inputs),
                tuple(part.name for part in wiring.submodels),
            )
            input_names, disturbance_names = (
                input_names or signals[:n],
                disturbance_names or signals[n:],
            )
            output_names = output_names or wiring.entry_names(wiring.outputs)
        names = Names(
            inputs=checked_names("input_names", input_names, n, "u"),
            disturbances=checked_names(
                "disturbance_names", disturbance_names, self.disturbances.size, "d"
            ),
            outputs=checked_names("output_names", output_names, y.size, "y"),
            cost=cost_name,
            constraints=checked_names(
                "constraint_names", constraint_names, traced_constraints.output.size, "g"
            ),
            equalities=checked_names(
                "equality_names", equality_names, traced_equalities.output.size, "h"
            ),
            submodels=submodels,
            units=(),
        )
        self.backoff = (
            None
            if backoff is None
            else checked_sizes(backoff, "backoff", (len(names.constraints),), dtype)
        )
        self.names = with_units(names, units)
        _check_numbers(self)

    def outputs_at(self, u: Any) -> Array:
        """The model's outputs at the inputs `u`."""
        return jnp.ravel(jnp.asarray(self.model(self._point(u))))

    def cost_at(self, u: Any) -> Array:
        """The cost at the inputs `u`, through the model."""
        return jnp.asarray(self.cost(self._point(u), self.outputs_at(u)))

    def constraints_at(self, u: Any) -> Array:
        """The constraints at the inputs `u`, through the model."""
        return jnp.ravel(
            jnp.asarray((self.constraints or _nothing)(self._point(u), self.outputs_at(u)))
        )

    def equalities_at(self, u: Any) -> Array:
        """The equalities at the inputs `u`, through the model."""
        return jnp.ravel(
            jnp.asarray((self.equalities or _nothing)(self._point(u), self.outputs_at(u)))
        )

    def _point(self, u: Any) -> Array:
        return point(self, as_vector(u, "u", self.lower.size, self.lower.dtype))


def _nothing(x: Array, y: Array) -> Array:
    return jnp.zeros(0, x.dtype)


def _check_numbers(problem: Problem) -> None:
    lower, upper = known(problem.lower), known(problem.upper)
    if lower is not None and upper is not None:
        for name, low, high in zip(problem.names.inputs, lower, upper, strict=True):
            if low > high:
                raise ValueError(f"lower is above upper for {name}: {low} > {high}")
            if not (low < np.inf and high > -np.inf):
                raise ValueError(f"lower and upper leave no value for {name}: [{low}, {high}]")
    if (disturbances := known(problem.disturbances)) is not None and not np.isfinite(
        disturbances
    ).all():
        raise ValueError(f"disturbances must be finite, got {disturbances}")
    scale = None if problem.scale is None else known(problem.scale)
    if scale is not None and not (np.isfinite(scale) & (scale > 0)).all():
        raise ValueError(f"scale must be positive and finite, got {scale}")


def x_shape(problem: Problem) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        (problem.lower.size + problem.disturbances.size,), problem.lower.dtype
    )


def _trace_all(problem: Problem) -> tuple[Model, jax.ShapeDtypeStruct, Hoisted, Hoisted, Hoisted]:
    x = x_shape(problem)
    model = (
        traced_network(problem.model, x) if isinstance(problem.model, Network) else problem.model
    )
    if isinstance(model, Flowsheet):
        y = jax.ShapeDtypeStruct((model.wiring.size(*model.wiring.outputs),), x.dtype)
    else:
        model = trace("the model", model, x=x)
        y = model.output
    return (
        model,
        y,
        trace("the cost", problem.cost, scalar=True, x=x, y=y),
        trace(
            "the constraints",
            _nothing if problem.constraints is None else problem.constraints,
            x=x,
            y=y,
        ),
        trace(
            "the equalities",
            _nothing if problem.equalities is None else problem.equalities,
            x=x,
            y=y,
        ),
    )


def replaced(problem: Problem, **fields: Any) -> Problem:
    """A copy with other fields, unchecked."""
    result = copy.copy(problem)
    for name, value in fields.items():
        object.__setattr__(result, name, value)
    return result


def traced(problem: Problem) -> Problem:
    """The problem as a PyTree of all the arrays that its functions depend on, as the stages need it."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jrto.Problem, got {type(problem).__name__}")
    model, _, cost, constraints, equalities = _trace_all(problem)
    return replaced(problem, model=model, cost=cost, constraints=constraints, equalities=equalities)


def traced_plant(problem: Problem, plant: Model, name: str = "the plant") -> Hoisted:
    if isinstance(plant, Network) and isinstance(problem.model, Flowsheet):
        plant = aligned(plant, problem.model.wiring)
    result = trace(name, plant, x=x_shape(problem))
    if result.output.size != len(problem.names.outputs):
        raise ValueError(
            f"{name} must return the model's outputs: expected shape ({len(problem.names.outputs)},), "
            f"got {result.output.shape}"
        )
    return result


def point(problem: Problem, u: Array) -> Array:
    """The argument `x` of the problem's functions."""
    return jnp.concatenate([u, problem.disturbances]) if problem.disturbances.size else u


def criteria(problem: Problem, u: Array, y: Array) -> Array:
    """The cost, the constraints with their back-off, and the equalities of a traced problem, in one vector."""
    assert problem.constraints is not None and problem.equalities is not None
    x = point(problem, u)
    limits = (
        problem.constraints(x, y)
        if problem.backoff is None
        else problem.constraints(x, y) + problem.backoff
    )
    parts = [problem.cost(x, y)[None], limits, problem.equalities(x, y)]
    return jnp.concatenate([part for part in parts if part.size])


def predict(problem: Problem, u: Array) -> Array:
    """`criteria`, through the model."""
    return criteria(problem, u, problem.model(point(problem, u)))


def split_criteria(names: Names, values: Array) -> tuple[Array, Array, Array]:
    """The cost, the constraints and the equalities, from the last axis of `values`."""
    end = 1 + len(names.constraints)
    return values[..., 0], values[..., 1:end], values[..., end:]


def box_around(problem: Problem, start: Array) -> Box:
    scale = (
        typical_scale(problem.lower, problem.upper, start)
        if problem.scale is None
        else problem.scale
    )
    return Box(problem.lower, problem.upper, scale)


def centre(problem: Problem) -> Array:
    """A start that is on no bound, where models are most often undefined."""
    has_lower, has_upper = is_bound(problem.lower), is_bound(problem.upper)
    low, high = jnp.where(has_lower, problem.lower, 0), jnp.where(has_upper, problem.upper, 0)
    above = jnp.where(has_lower & (low >= 0), jnp.where(low == 0, 1, 2 * low), 0)
    below = jnp.where(has_upper & (high <= 0), jnp.where(high == 0, -1, 2 * high), 0)
    return jnp.where(has_lower & has_upper, (low + high) / 2, above + below)


def checked_start(problem: Problem, u0: Any) -> Array:
    """`u0` as a vector. A traced start cannot be refused, so it is moved into the bounds."""
    u0 = as_vector(u0, "u0", problem.lower.size, problem.lower.dtype)
    start, lower, upper = known(u0), known(problem.lower), known(problem.upper)
    if start is not None and not np.isfinite(start).all():
        raise ValueError(f"u0 must be finite, got {start}")
    if start is not None and lower is not None and upper is not None:
        for name, value, low, high in zip(problem.names.inputs, start, lower, upper, strict=True):
            if not low <= value <= high:
                raise ValueError(
                    f"u0 is outside the bounds: {name} = {value} is not in [{low}, {high}]"
                )
        return u0
    return project(u0, problem.lower, problem.upper)
