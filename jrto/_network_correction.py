"""Structures A and B, which correct each submodel inside the network."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ._flowsheet import Flowsheet, Unit, join_signals, split_signals
from .kernels._linalg import pseudo_inverse
from .kernels._small import divide, largest, magnitude, matmul, matvec, precision
from .kernels._trees import frozen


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
    model: Flowsheet, kinds: tuple[str, ...], x: Array, y: Array, jacobian: Array, scale: Array, error: Array
) -> tuple[Flowsheet, Array]:
    """The corrected model, and by how much each submodel still misses the plant: zero if it is consistent.

    `scale` is zero for an input that cannot move, and `error` bounds that of each entry of `jacobian`.
    """
    wiring, n = model.wiring, scale.size
    names, moves = wiring.inputs + wiring.outputs, jnp.eye(x.size, n, dtype=x.dtype)
    values = split_signals(wiring, names, jnp.concatenate([x, y]))
    slopes = split_signals(wiring, names, jnp.concatenate([moves, jacobian]))
    errors = split_signals(wiring, names, jnp.pad(magnitude(error * scale[None, :]), (x.size, 0)))

    units, misses = [], []
    for unit, ports, kind in zip(model.units, wiring.submodels, kinds, strict=True):
        z, z_slopes, z_errors = (join_signals(signals, ports.inputs) for signals in (values, slopes, errors))
        own, own_slopes, own_errors = (join_signals(signals, ports.outputs) for signals in (values, slopes, errors))
        predicted, predicted_slopes = _along(unit, (z, x), (z_slopes, moves))
        slope = remainder = own_slopes - predicted_slopes
        reached = own_slopes
        if kind == "B":
            scaled = z_slopes * scale[None, :]
            # A signal that moves by no more than its rounding or its noise does not move.
            floors = precision(z, 0.6) * magnitude(scaled) + precision(z, 0.85) * jnp.abs(z) + z_errors
            slope = matmul(remainder * scale[None, :], pseudo_inverse(scaled, frozen(floors)))
            reached = predicted_slopes + matmul(slope, z_slopes)
        units.append(_CorrectedUnit(unit, unit.postprocess, own - predicted, slope, x[:n] if kind == "A" else z, kind))

        if kind == "A" and unit.postprocess is None:
            misses.append(jnp.zeros((), x.dtype))
            continue
        value = own
        if unit.postprocess is not None:
            value, reached = _along(unit.postprocess, (own,), (reached,))
            own_errors += largest(own_errors)
        if kind == "B":
            own_errors += matvec(jnp.abs(jax.jacfwd(unit)(z, x) + slope), z_errors)
        size = magnitude((jnp.abs(own_slopes) + jnp.abs(predicted_slopes)) * scale[None, :])
        miss = magnitude((reached - own_slopes) * scale[None, :]) + jnp.abs(value - own)
        allowed = precision(z, 0.4) * size + precision(z, 0.6) * jnp.abs(own) + 2 * own_errors
        misses.append(largest(divide(miss, jnp.maximum(size, miss), miss > allowed)))
    guess = {name: values[name] for name in model.guess}
    return Flowsheet(units, guess, wiring), frozen(jnp.stack(misses))


def _along(function: Callable[..., Array], point: tuple[Array, ...], slopes: tuple[Array, ...]) -> tuple[Array, Array]:
    """The value, and its Jacobian by the inputs, given the Jacobians of the arguments."""
    return jax.vmap(lambda *moves: jax.jvp(function, point, moves), in_axes=1, out_axes=(None, 1))(*slopes)
