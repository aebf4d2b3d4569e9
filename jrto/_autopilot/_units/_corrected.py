"""The network with its GPs, and how their uncertainty travels through it.

With the GPs' values e, the corrected network is the fixed point of

    y = G(x, y) = postprocess(units(x, y) + e(x, y))

An error δe in those values moves the outputs by δy = M δe, where the *amplification*

    M = (I − ∂G/∂y)⁻¹

sums its way through the units downstream and round every recycle. The GPs are independent, so a
criterion c has the variance Σ wᵢ² var(eᵢ), with the weights w = ∂c/∂y · M.

The solver needs two derivatives of y and one of w, and nested implicit derivatives would take
minutes to compile. So y and M are found without derivatives. A *chord step*, y + M (G(x, y) − y),
then leaves the value as it is, and makes one more derivative exact each time that it is taken.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jrto._autopilot._blocks._combiner import CorrectedModel, Prediction
from jrto._autopilot._blocks._types import GpPoints
from jrto._measuring._measurement import value_and_jacobian
from jrto._problem._problem import criteria, point
from jrto._problem._types import Inputs, Outputs, Point
from jrto.kernels._gp._regression import GaussianProcess
from jrto.kernels._linalg._dense import inverse
from jrto.kernels._linalg._small import divide
from jrto.kernels._solvers._root import root_along
from jrto.kernels._trees import frozen
from jrto.kernels._types import Matrix, Vector

from ._graph import GpInputs, Signals, UnitGraph


class Anchor(NamedTuple):
    """A steady state from which recycles are solved, so that they stay on the plant's branch."""

    x: Point
    y: Outputs


class CorrectedUnits(eqx.Module):
    """G. Called on `y` and `x`, it gives the residual of the fixed point."""

    graph: UnitGraph
    processes: GaussianProcess
    coefficients: Matrix  # Those of each GP's mean.
    shift: Outputs
    time: Vector
    gp_inputs: GpInputs = eqx.field(static=True)

    def points(self, signals: Signals) -> GpPoints:
        return self.gp_inputs.points(signals, self.time)

    def before_postprocess(self, signals: Signals) -> Outputs:
        covariances = jax.vmap(GaussianProcess._cross_covariance)(
            self.processes, self.points(signals)
        )
        errors = jnp.sum(covariances * self.coefficients, axis=1)
        return self.graph.modelled(signals) + errors + self.shift

    def outputs(self, x: Point, y: Outputs) -> Outputs:
        return self.graph.postprocessed(self.before_postprocess(jnp.append(x, y)))

    def __call__(self, y: Outputs, x: Point) -> Outputs:
        return y - self.outputs(x, y)


@jax.jit
def _solved(units: CorrectedUnits, anchor: Anchor, x: Point) -> tuple[Outputs, Matrix]:
    """The outputs, which are NaN if a recycle has no solution, and the amplification."""
    layout = units.graph.layout
    if layout.has_cycle:
        y = root_along(units, anchor.y, (anchor.x, x)).x
    else:
        y = units.graph.swept(lambda y: units.outputs(x, y), like=x)
    is_upstream, _ = layout.upstream()
    # Rounding must not make a limit seem to depend on a unit that is downstream of it.
    return y, jnp.where(is_upstream, inverse(jax.jacfwd(units)(y, x)), 0)


class _SteadyState(NamedTuple):
    """The corrected network at some `x`."""

    y: Outputs
    points: GpPoints
    # Turns the derivatives of anything by the outputs into those by the GPs' values.
    by_error: Callable[[Outputs], Outputs]


class CorrectedNetwork(CorrectedModel):
    """A `CorrectedModel` whose GPs sit inside the units."""

    units: CorrectedUnits
    anchor: Anchor
    ranges: Point

    def gp_points(self, u: Inputs) -> GpPoints:
        return self._steady_state(point(self.problem, u)).points

    def lengthscales_along_x(self, u: Inputs) -> Point:
        """No more than its range, for an entry that hardly moves any GP."""
        slopes = jax.jacfwd(lambda x: self._steady_state(x).points)(point(self.problem, u))
        rates = jnp.abs(slopes) / self.processes.kernel.lengthscales[:, :, None]
        return divide(1.0, jnp.fmax(rates.max(axis=(0, 1)), 1 / self.ranges))

    def outputs(self, u: Inputs) -> tuple[Outputs, Outputs]:
        state = self._steady_state(point(self.problem, u))
        by_error = jax.vmap(state.by_error)(jnp.eye(state.y.size, dtype=u.dtype))
        return state.y, by_error**2 @ self._errors(state.points).variance

    def prediction(self, u: Inputs) -> Prediction:
        return _prediction(self, u)

    def _steady_state(self, x: Point) -> _SteadyState:
        units, graph = self.units, self.units.graph
        if not graph.layout.links().any():
            signals = jnp.append(x, self.anchor.y)  # No unit reads the outputs.
            y, through_postprocess = jax.vjp(graph.postprocessed, units.before_postprocess(signals))
            return _SteadyState(y, units.points(signals), lambda by_y: through_postprocess(by_y)[0])

        solution, amplification = _solved(*frozen((units, self.anchor, x)))
        y = solution - amplification @ units(solution, x)
        raw, through_units = jax.vjp(lambda y: units.before_postprocess(jnp.append(x, y)), y)
        produced, through_postprocess = jax.vjp(graph.postprocessed, raw)
        y += amplification @ (produced - y)

        def by_error(by_y: Outputs) -> Outputs:
            """Solves w = by_y + w · ∂G/∂y, with one chord step."""
            weights = frozen(by_y) @ amplification
            (fed_back,) = through_units(*through_postprocess(weights))
            weights += (by_y + fed_back - weights) @ amplification
            return through_postprocess(weights)[0]

        return _SteadyState(y, units.points(jnp.append(x, y)), by_error)


@jax.jit  # So that it is traced, and differentiated, once for all its callers.
def _prediction(model: CorrectedNetwork, u: Inputs) -> Prediction:
    state = model._steady_state(point(model.problem, u))
    values, by_output = value_and_jacobian(lambda y: criteria(model.problem, u, y), state.y)
    by_error = jax.vmap(state.by_error)(by_output)
    return model._prediction(values, by_error, state.points, model._errors(state.points))
