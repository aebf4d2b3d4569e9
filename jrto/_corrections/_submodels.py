"""Structures A and B, which correct each submodel inside the network."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto._measuring._measurement import Measurement
from jrto._problem._flowsheet import Flowsheet, Unit, join_signals, split_signals
from jrto.kernels._linalg._dense import pseudo_inverse
from jrto.kernels._linalg._small import divide, largest, matmul, matvec, max_norm, precision
from jrto.kernels._trees import frozen


class _CorrectedUnit(Unit):
    """Adds a term that is affine in the network's inputs (A) or in the unit's own (B)."""

    offset: Array
    slope: Array
    anchor: Array
    kind: str = eqx.field(static=True)

    def __call__(self, z: Array, x: Array) -> Array:
        move = (x[: self.anchor.size] if self.kind == "A" else z) - self.anchor
        y = self.function(z, x) + self.offset + matvec(self.slope, move)
        return y if self.postprocess is None else self.postprocess(y)


def correct_flowsheet(
    model: Flowsheet, kinds: tuple[str, ...], x: Array, measured: Measurement, scale: Array
) -> tuple[Flowsheet, Array]:
    """The corrected model, and by how much each submodel still misses the plant: zero if it is consistent.

    `scale` is zero for an input that cannot move.
    """
    wiring, n, (y, jacobian, _) = model.wiring, scale.size, measured
    names, moves = wiring.inputs + wiring.outputs, jnp.eye(x.size, n, dtype=x.dtype)
    values = split_signals(wiring, names, jnp.concatenate([x, y]))
    slopes = split_signals(wiring, names, jnp.concatenate([moves, jacobian]))
    errors = split_signals(wiring, names, jnp.pad(_doubt(measured, scale), (x.size, 0)))

    units, misses = [], []
    for unit, ports, kind in zip(model.units, wiring.submodels, kinds, strict=True):
        z, z_slopes, z_errors = (
            join_signals(signals, ports.inputs) for signals in (values, slopes, errors)
        )
        own, own_slopes, own_errors = (
            join_signals(signals, ports.outputs) for signals in (values, slopes, errors)
        )
        predicted, predicted_slopes = _along(unit, (z, x), (z_slopes, moves))
        slope = remainder = own_slopes - predicted_slopes
        reached = own_slopes
        if kind == "B":
            scaled = z_slopes * scale[None, :]
            # A signal that moves by no more than its rounding or its noise does not move.
            floors = (
                precision(z, 0.6) * max_norm(scaled) + precision(z, 0.85) * jnp.abs(z) + z_errors
            )
            slope = matmul(remainder * scale[None, :], pseudo_inverse(scaled, frozen(floors)))
            reached = predicted_slopes + matmul(slope, z_slopes)
        after, offset = unit.postprocess, own - predicted
        if kind == "B" and measured.errors is not None:
            # Noise leaves a part that the unit's own inputs cannot explain. Structure A takes that up.
            inner = _CorrectedUnit(unit, None, offset, slope, z, "B")
            units.append(_CorrectedUnit(inner, after, 0 * offset, own_slopes - reached, x[:n], "A"))
        else:
            units.append(
                _CorrectedUnit(unit, after, offset, slope, x[:n] if kind == "A" else z, kind)
            )

        if kind == "A" and unit.postprocess is None:
            misses.append(jnp.zeros((), x.dtype))
            continue
        value = own
        if unit.postprocess is not None:
            value, reached = _along(unit.postprocess, (own,), (reached,))
            own_errors += largest(own_errors)
        if kind == "B":
            own_errors += matvec(jnp.abs(jax.jacfwd(unit)(z, x) + slope), z_errors)
        size = max_norm((jnp.abs(own_slopes) + jnp.abs(predicted_slopes)) * scale[None, :])
        miss = max_norm((reached - own_slopes) * scale[None, :]) + jnp.abs(value - own)
        allowed = precision(z, 0.4) * size + precision(z, 0.6) * jnp.abs(own) + 2 * own_errors
        misses.append(largest(divide(miss, jnp.maximum(size, miss), miss > allowed)))
    guess = {name: values[name] for name in model.guess}
    return Flowsheet(units, guess, None if model.nominal is None else x, wiring), frozen(
        jnp.stack(misses)
    )


def _doubt(measured: Measurement, scale: Array) -> Array:
    """A bound on the error of each output's value and scaled gradient."""
    if measured.errors is None:
        return jnp.zeros_like(measured.y)
    noise, jacobian_noise, bias = measured.errors
    return 3 * noise + max_norm(
        (3 * jacobian_noise + bias * jnp.abs(measured.jacobian)) * scale[None, :]
    )


def _along(
    function: Callable[..., Array], point: tuple[Array, ...], slopes: tuple[Array, ...]
) -> tuple[Array, Array]:
    """The value, and its Jacobian by the inputs, given the Jacobians of the arguments."""
    return jax.vmap(lambda *moves: jax.jvp(function, point, moves), in_axes=1, out_axes=(None, 1))(
        *slopes
    )
