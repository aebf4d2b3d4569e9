"""Evaluates a network whose submodels are traced, and perhaps corrected.

The blocks of the `Wiring` are evaluated in turn. In a block with a cycle, one pass through the
submodels turns assumed values t of the torn signals into new ones, and Newton's method solves

    t − pass(t) = 0

If the guess for t belongs to a nominal `x`, the solver can move from there to the wanted `x` in
stages, each of which starts from the solution of the last. That is called continuation.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jrto.kernels._solvers._root import root_along, root_of
from jrto.kernels._types import Vector

from ._types import Outputs, Point
from ._wiring import Block, Wiring

Signals = dict[str, Array]
_Rows = TypeVar("_Rows", Array, np.ndarray)


class Unit(eqx.Module):
    """A traced submodel, as a function of its own inputs `z` and of the network's `x`.

    Only a corrected unit reads `x`, or applies `postprocess`.
    """

    function: Callable[..., Vector]
    postprocess: Callable[[Vector], Vector] | None

    def __call__(self, z: Vector, x: Point) -> Vector:
        return self.function(z)


def split_signals(wiring: Wiring, names: Sequence[str], stacked: _Rows) -> dict[str, _Rows]:
    """The signals that lie along the first axis of `stacked`."""
    signals = {}
    start = 0
    for name in names:
        end = start + wiring.size(name)
        signals[name] = stacked[start:end]
        start = end
    return signals


def join_signals(signals: Mapping[str, Array], names: Sequence[str]) -> Array:
    """The named signals, one after the other along the first axis."""
    parts = [signals[name] for name in names]
    if not parts:
        # An empty slice of any signal has the right type, and the right further axes.
        any_signal = next(iter(signals.values()))
        parts = [any_signal[:0]]
    return jnp.concatenate(parts)


class Flowsheet(eqx.Module):
    """A model from `x` to `y`, as a PyTree of all the arrays that it depends on."""

    units: Sequence[Unit]
    guess: Signals  # For each torn signal.
    # The `x` to which the guess belongs, if cycles are to be solved by continuation.
    nominal: Point | None
    wiring: Wiring = eqx.field(static=True)

    def __call__(self, x: Point) -> Outputs:
        if self.nominal is not None and self.guess:
            signals = _solve_by_continuation(self, self.nominal, x)
        else:
            signals = _solve_block_by_block(self, x)
        return join_signals(signals, self.wiring.outputs)


def _solve_block_by_block(flowsheet: Flowsheet, x: Point) -> Signals:
    wiring = flowsheet.wiring
    signals = split_signals(wiring, wiring.inputs, x)
    for block in wiring.blocks:
        one_pass = _Pass(
            units=[flowsheet.units[index] for index in block.order],
            upstream=signals,
            x=x,
            wiring=wiring,
            block=block,
        )
        if block.torn:
            guess = join_signals(flowsheet.guess, block.torn)
            torn = root_of(one_pass, guess).x
        else:
            torn = x[:0]
        # The solved values stand: evaluating them once more would amplify their rounding.
        signals = one_pass.evaluate(torn).assumed
    return signals


def _solve_by_continuation(flowsheet: Flowsheet, nominal: Point, x: Point) -> Signals:
    """Solves all the blocks as one, since a stage must move all that is upstream of a cycle too."""
    wiring = flowsheet.wiring
    order = tuple(index for block in wiring.blocks for index in block.order)
    whole = _WholeNetwork(
        units=[flowsheet.units[index] for index in order],
        wiring=wiring,
        block=Block(order=order, torn=wiring.torn),
    )
    guess = join_signals(flowsheet.guess, wiring.torn)
    torn = root_along(whole, guess, (nominal, x)).x
    return whole.pass_at(x).evaluate(torn).assumed


class _PassResult(NamedTuple):
    assumed: Signals  # Every signal so far, with the torn ones as they were given.
    produced: Signals  # The outputs of the block's units, with the torn ones computed anew.


class _Pass(eqx.Module):
    """One pass through a block. Called on values of the torn signals, it gives their residual."""

    units: list[Unit]  # In the block's order.
    upstream: Signals  # The network's inputs, and the outputs of the blocks before this one.
    x: Point
    wiring: Wiring = eqx.field(static=True)
    block: Block = eqx.field(static=True)

    def evaluate(self, torn: Vector) -> _PassResult:
        given = self.upstream | split_signals(self.wiring, self.block.torn, torn)
        produced: Signals = {}
        for index, unit in zip(self.block.order, self.units, strict=True):
            ports = self.wiring.submodels[index]
            z = join_signals(produced | given, ports.inputs)
            outputs = unit(z, self.x)
            produced |= split_signals(self.wiring, ports.outputs, outputs)
        return _PassResult(assumed=produced | given, produced=produced)

    def __call__(self, torn: Vector) -> Vector:
        produced = self.evaluate(torn).produced
        return torn - join_signals(produced, self.block.torn)


class _WholeNetwork(eqx.Module):
    """The residual of every torn signal, as a function of those and of `x`."""

    units: list[Unit]
    wiring: Wiring = eqx.field(static=True)
    block: Block = eqx.field(static=True)

    def pass_at(self, x: Point) -> _Pass:
        return _Pass(
            units=self.units,
            upstream=split_signals(self.wiring, self.wiring.inputs, x),
            x=x,
            wiring=self.wiring,
            block=self.block,
        )

    def __call__(self, torn: Vector, x: Point) -> Vector:
        return self.pass_at(x)(torn)
