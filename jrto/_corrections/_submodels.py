"""Structures A and B, which correct each submodel inside the network.

A submodel y = f(z) reads some of the network's signals. The plant gives the values zₚ and yₚ at the
applied input uₖ, and their Jacobians J_z and J_y by the inputs u. With F the Jacobian of f at zₚ,
the submodel misses R = J_y − F·J_z. The corrected submodel is

    A   f(z) + yₚ − f(zₚ) + R·(u − uₖ)
    B   f(z) + yₚ − f(zₚ) + R·J_z⁺·(z − zₚ)

where J_z⁺ is the pseudo-inverse (Papasavvas's thesis, chapter 5). A always matches J_y. B leaves
R − R·J_z⁺·J_z, which is not zero if the plant's y moves in a way that z does not explain. The
submodel is then *inconsistent*, and the share of the gradient that is left is reported.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import Measurement
from jrto._problem._flowsheet import Flowsheet, Signals, Unit, join_signals, split_signals
from jrto._problem._problem import Problem, point, replaced
from jrto._problem._types import Inputs, Outputs, Point
from jrto._problem._wiring import Wiring
from jrto.kernels._linalg._dense import pseudo_inverse
from jrto.kernels._linalg._small import divide, largest, matmul, matvec, max_norm
from jrto.kernels._tolerance import Tolerance
from jrto.kernels._trees import frozen
from jrto.kernels._types import Matrix, Scalar, Vector

from ._whole_model import correct_outputs

SUBMODEL_STRUCTURES = ("A", "B")

# A signal does not move in a direction of its own if that part of its gradient is this small beside
# the whole gradient, or is lost in the rounding of the signal's value.
_RANK_TOL = Tolerance(0.6)
_SIGNAL_ROUNDING = Tolerance(0.85)
# A consistent submodel may still miss these shares of the plant's gradient and of its value. The
# first is loose, since the pseudo-inverse amplifies rounding.
_GRADIENT_TOL = Tolerance(0.4)
_VALUE_TOL = Tolerance(0.6)
_NOISE_DEVIATIONS = 3  # A measurement is taken to err by at most so many standard deviations.
_ERROR_MARGIN = 2  # On the measurement's errors, which are only carried through to first order.


class _CorrectedUnit(Unit):
    """Adds a term that is affine in the network's inputs (A) or in the unit's own (B)."""

    offset: Vector
    slope: Matrix
    anchor: Vector  # uₖ for A, and zₚ for B.
    structure: str = eqx.field(static=True)

    def __call__(self, z: Vector, x: Point) -> Vector:
        variables = x[: self.anchor.size] if self.structure == "A" else z
        move = variables - self.anchor
        y = self.function(z, x) + self.offset + matvec(self.slope, move)
        return y if self.postprocess is None else self.postprocess(y)


class _Port(NamedTuple):
    """What the plant gave for the inputs of a submodel, or for its outputs."""

    values: Vector
    jacobian: Matrix  # By the inputs u.
    errors: Vector  # See `_error_bounds`.


class _PlantSignals(NamedTuple):
    """What the plant gave for each signal of the network, and where it was measured."""

    values: Signals
    jacobians: Signals
    errors: Signals
    x: Point
    x_jacobian: Matrix  # By the inputs u: ones for those, and zeros for the disturbances.
    scale: Inputs  # Zero for an input that cannot move.
    is_exact: bool

    @property
    def u(self) -> Inputs:
        return self.x[: self.scale.size]

    def port(self, names: Sequence[str]) -> _Port:
        return _Port(
            values=join_signals(self.values, names),
            jacobian=join_signals(self.jacobians, names),
            errors=join_signals(self.errors, names),
        )

    def scaled(self, jacobian: Matrix) -> Matrix:
        """A Jacobian by the scaled inputs, so that their units do not matter."""
        return jacobian * self.scale[None, :]


class _Fit(NamedTuple):
    """The modifiers of one submodel, and what they were fitted to."""

    structure: str
    z: _Port
    y: _Port
    offset: Vector
    slope: Matrix
    model_jacobian: Matrix  # F·J_z: the submodel's dy/du before the correction.
    corrected_jacobian: Matrix  # The same after it.


def correct_submodels(
    structure: str | tuple[str, ...],
    problem: Problem,
    u: Inputs,
    measured: Measurement,
    scale: Inputs,
) -> tuple[Problem, Vector]:
    """Structure A or B on every submodel, or with a tuple, one of the two on each."""
    structures = one_per_submodel(structure, problem.names.submodels)
    model = problem.model
    if not isinstance(model, Flowsheet):
        # On a single submodel that reads all the inputs, A and B are I.
        return correct_outputs(problem, u, measured, scale)

    wiring = model.wiring
    free_scale = jnp.where(problem.lower < problem.upper, scale, 0)
    plant = _plant_signals(wiring, point(problem, u), measured, free_scale)
    units, inconsistencies = [], []
    for unit, ports, letter in zip(model.units, wiring.submodels, structures, strict=True):
        z = plant.port(ports.inputs)
        y = plant.port(ports.outputs)
        fit = _fit_modifiers(unit, letter, z, y, plant)
        units.append(_corrected_unit(unit, fit, plant))
        inconsistencies.append(_inconsistency(unit, fit, plant))

    # The plant's signals solve the corrected cycles at this input, so the solver starts from them.
    corrected_model = Flowsheet(
        units=units,
        guess={name: plant.values[name] for name in model.guess},
        nominal=None if model.nominal is None else plant.x,
        wiring=wiring,
    )
    return replaced(problem, model=corrected_model), frozen(jnp.stack(inconsistencies))


def one_per_submodel(
    structure: str | tuple[str, ...], submodels: tuple[str, ...]
) -> tuple[str, ...]:
    if isinstance(structure, str):
        return (structure,) * len(submodels)
    if len(structure) != len(submodels):
        raise ValueError(
            f"structure {structure} needs one entry per submodel {submodels}: "
            f"expected {len(submodels)}, got {len(structure)}"
        )
    return structure


def _plant_signals(wiring: Wiring, x: Point, measured: Measurement, scale: Inputs) -> _PlantSignals:
    """The signals are the network's inputs `x`, which are known exactly, and then its outputs."""
    names = wiring.inputs + wiring.outputs

    def by_name(stacked: Array) -> Signals:
        return split_signals(wiring, names, stacked)

    x_jacobian = jnp.eye(x.size, scale.size, dtype=x.dtype)
    values = by_name(jnp.concatenate([x, measured.y]))
    jacobians = by_name(jnp.concatenate([x_jacobian, measured.jacobian]))
    output_errors = _error_bounds(measured, scale)
    errors = by_name(jnp.pad(output_errors, (x.size, 0)))
    return _PlantSignals(
        values=values,
        jacobians=jacobians,
        errors=errors,
        x=x,
        x_jacobian=x_jacobian,
        scale=scale,
        is_exact=measured.errors is None,
    )


def _error_bounds(measured: Measurement, scale: Inputs) -> Outputs:
    """For each output, a bound on the error of its value plus that of its scaled gradient."""
    errors = measured.errors
    if errors is None:
        return jnp.zeros_like(measured.y)
    value_noise = _NOISE_DEVIATIONS * errors.y
    jacobian_noise = _NOISE_DEVIATIONS * errors.jacobian
    jacobian_bias = errors.bias * jnp.abs(measured.jacobian)
    scaled_jacobian_errors = (jacobian_noise + jacobian_bias) * scale[None, :]
    return value_noise + max_norm(scaled_jacobian_errors)


def _fit_modifiers(unit: Unit, structure: str, z: _Port, y: _Port, plant: _PlantSignals) -> _Fit:
    model_y, model_jacobian = _chain_rule(
        unit, arguments=(z.values, plant.x), jacobians=(z.jacobian, plant.x_jacobian)
    )
    remainder = y.jacobian - model_jacobian
    if structure == "A":
        slope = remainder
        corrected_jacobian = y.jacobian
    else:
        slope = _slope_by_own_inputs(remainder, z, plant)
        corrected_jacobian = model_jacobian + matmul(slope, z.jacobian)
    return _Fit(
        structure=structure,
        z=z,
        y=y,
        offset=y.values - model_y,
        slope=slope,
        model_jacobian=model_jacobian,
        corrected_jacobian=corrected_jacobian,
    )


def _slope_by_own_inputs(remainder: Matrix, z: _Port, plant: _PlantSignals) -> Matrix:
    """R·J_z⁺, the slope of structure B."""
    z_jacobian = plant.scaled(z.jacobian)
    # A signal that moves by no more than its rounding or its noise does not move.
    gradient_rounding = _RANK_TOL.of(z.values) * max_norm(z_jacobian)
    value_rounding = _SIGNAL_ROUNDING.of(z.values) * jnp.abs(z.values)
    least_moves = gradient_rounding + value_rounding + z.errors
    return matmul(plant.scaled(remainder), pseudo_inverse(z_jacobian, frozen(least_moves)))


def _corrected_unit(unit: Unit, fit: _Fit, plant: _PlantSignals) -> _CorrectedUnit:
    needs_second_term = fit.structure == "B" and not plant.is_exact
    corrected = _CorrectedUnit(
        function=unit,
        postprocess=None if needs_second_term else unit.postprocess,  # It comes after all terms.
        offset=fit.offset,
        slope=fit.slope,
        anchor=plant.u if fit.structure == "A" else fit.z.values,
        structure=fit.structure,
    )
    if not needs_second_term:
        return corrected
    # Noise leaves a part that the unit's own inputs cannot explain. Structure A takes that up.
    return _CorrectedUnit(
        function=corrected,
        postprocess=unit.postprocess,
        offset=0 * fit.offset,
        slope=fit.y.jacobian - fit.corrected_jacobian,
        anchor=plant.u,
        structure="A",
    )


def _inconsistency(unit: Unit, fit: _Fit, plant: _PlantSignals) -> Scalar:
    """The largest share by which the corrected submodel misses one of the plant's outputs.

    It is exactly zero if rounding and the measurement's errors can explain every miss.
    """
    if fit.structure == "A" and unit.postprocess is None:
        return jnp.zeros((), plant.x.dtype)

    z, y = fit.z, fit.y
    values, jacobian, errors = y.values, fit.corrected_jacobian, y.errors
    if unit.postprocess is not None:
        values, jacobian = _chain_rule(unit.postprocess, arguments=(values,), jacobians=(jacobian,))
        errors += largest(errors)  # It may carry the error of any output into the others.
    if fit.structure == "B":
        jacobian_by_z = jax.jacfwd(unit)(z.values, plant.x) + fit.slope
        errors += matvec(jnp.abs(jacobian_by_z), z.errors)

    both_jacobians = jnp.abs(y.jacobian) + jnp.abs(fit.model_jacobian)
    gradient_sizes = max_norm(plant.scaled(both_jacobians))
    gradient_misses = max_norm(plant.scaled(jacobian - y.jacobian))
    misses = gradient_misses + jnp.abs(values - y.values)

    gradient_rounding = _GRADIENT_TOL.of(z.values) * gradient_sizes
    value_rounding = _VALUE_TOL.of(z.values) * jnp.abs(y.values)
    explained = gradient_rounding + value_rounding + _ERROR_MARGIN * errors
    shares = divide(misses, jnp.maximum(gradient_sizes, misses), misses > explained)
    return largest(shares)


def _chain_rule(
    function: Callable[..., Vector], arguments: tuple[Vector, ...], jacobians: tuple[Matrix, ...]
) -> tuple[Vector, Matrix]:
    """The function's value and its Jacobian by the inputs u, given those of its arguments."""

    def along_one_input(*columns: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(function, arguments, columns)

    along_each_input = jax.vmap(along_one_input, in_axes=1, out_axes=(None, 1))
    return along_each_input(*jacobians)
