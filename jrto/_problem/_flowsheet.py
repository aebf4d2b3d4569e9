"""Evaluates a network whose submodels are traced, and perhaps corrected."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._solvers._root import root_along, root_of

from ._wiring import Block, Wiring

Signals = dict[str, Array]


class Unit(eqx.Module):
    """A submodel as a function of its own inputs `z` and of the network's `x`, which a correction may read."""

    function: Callable[..., Array]
    postprocess: Callable[[Array], Array] | None

    def __call__(self, z: Array, x: Array) -> Array:
        return self.function(z)


def split_signals(wiring: Wiring, names: Sequence[str], stacked: Array) -> Signals:
    """The signals that lie along the first axis of `stacked`."""
    signals, start = {}, 0
    for name in names:
        signals[name] = stacked[start : start + wiring.size(name)]
        start += wiring.size(name)
    return signals


def join_signals(signals: Mapping[str, Array], names: Sequence[str]) -> Array:
    return jnp.concatenate([signals[name] for name in names] or [next(iter(signals.values()))[:0]])


class Flowsheet(eqx.Module):
    """A model from `x` to `y`, as a PyTree of all the arrays that it depends on."""

    units: Sequence[Unit]
    guess: Signals
    nominal: (
        Array | None
    )  # The `x` to which the guess belongs, if cycles are to be solved by continuation.
    wiring: Wiring = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        signals = split_signals(self.wiring, self.wiring.inputs, x)
        if self.nominal is not None and self.guess:
            # A stage must move all that lies upstream of a cycle too, so the network is solved as one block.
            order, torn_names = (
                sum((getattr(b, part) for b in self.wiring.blocks), ())
                for part in ("order", "torn")
            )
            whole = _Whole(
                [self.units[index] for index in order], self.wiring, Block(order, torn_names)
            )
            torn = root_along(whole, join_signals(self.guess, torn_names), (self.nominal, x)).x
            return join_signals(whole.at(x).signals(torn)[0], self.wiring.outputs)
        for block in self.wiring.blocks:
            cycle = _Pass(
                [self.units[index] for index in block.order], signals, x, self.wiring, block
            )
            torn = root_of(cycle, join_signals(self.guess, block.torn)).x if block.torn else x[:0]
            # The solved values stand: evaluating them once more would amplify their rounding.
            signals = cycle.signals(torn)[0]
        return join_signals(signals, self.wiring.outputs)


class _Pass(eqx.Module):
    """One pass through a block. Called on values of the torn signals, it gives their residual."""

    units: list[Unit]
    known: Signals
    x: Array
    wiring: Wiring = eqx.field(static=True)
    block: Block = eqx.field(static=True)

    def signals(self, torn: Array) -> tuple[Signals, Signals]:
        """Every signal with the torn ones as given, and what the units produce."""
        given = self.known | split_signals(self.wiring, self.block.torn, torn)
        produced: Signals = {}
        for index, unit in zip(self.block.order, self.units, strict=True):
            ports = self.wiring.submodels[index]
            outputs = unit(join_signals(produced | given, ports.inputs), self.x)
            produced |= split_signals(self.wiring, ports.outputs, outputs)
        return produced | given, produced

    def __call__(self, torn: Array) -> Array:
        return torn - join_signals(self.signals(torn)[1], self.block.torn)


class _Whole(eqx.Module):
    """The residual of every torn signal, as a function of those and of `x`."""

    units: list[Unit]
    wiring: Wiring = eqx.field(static=True)
    block: Block = eqx.field(static=True)

    def at(self, x: Array) -> _Pass:
        return _Pass(
            self.units,
            split_signals(self.wiring, self.wiring.inputs, x),
            x,
            self.wiring,
            self.block,
        )

    def __call__(self, torn: Array, x: Array) -> Array:
        return self.at(x)(torn)
