"""A network as one equation in all its signals, in which like units are evaluated together.

The *signals* are the entries of `x` and then of `y`. Given values for all of them, every unit can
be evaluated at once, which makes the network the fixed point

    y = units(x, y)

Units are of one *kind* if their code differs only in its numbers. A kind is traced and compiled
once, however many units it has.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from jrto._problem._flowsheet import Flowsheet, split_signals
from jrto._problem._types import Outputs, Point
from jrto._problem._wiring import Wiring
from jrto.kernels._arguments import on_device
from jrto.kernels._compiling import has_tracers
from jrto.kernels._derivatives._closures import Hoisted, with_numbers_hoisted
from jrto.kernels._types import Vector

Signals: TypeAlias = Float[Array, " x+outputs"]
Positions: TypeAlias = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Layout:
    """Which unit reads and writes what. It is made of tuples, so that `jit` can hash it."""

    x_size: int
    reads: tuple[Positions, ...]  # By unit, among the signals.
    unit_of: Positions  # By output.
    has_cycle: bool

    def writes(self, unit: int) -> Positions:
        """Among the outputs."""
        return tuple(output for output, owner in enumerate(self.unit_of) if owner == unit)

    def siblings(self) -> np.ndarray:
        """For each pair of outputs, whether one unit gives both."""
        return np.equal.outer(self.unit_of, self.unit_of)

    def links(self) -> np.ndarray:
        """For each pair of outputs, whether the unit of the first reads the second."""
        is_read = np.zeros((len(self.reads), self.x_size + len(self.unit_of)), bool)
        for unit, positions in enumerate(self.reads):
            is_read[unit, list(positions)] = True
        return is_read[list(self.unit_of), self.x_size :]

    def upstream(self) -> tuple[np.ndarray, int]:
        """For each pair of outputs, whether the first is the second or depends on it.

        Also the most units on a path through the network, if it has no cycle.
        """
        links = self.links()
        reached = at_path_end = np.eye(len(links), dtype=bool)
        for depth in range(1, len(links) + 1):
            at_path_end = at_path_end @ links
            reached = reached | at_path_end
            if not at_path_end.any():
                return reached, depth
        return reached, len(links)


class _Kind(eqx.Module):
    """Like units. Their functions are stacked, with a row of numbers for each."""

    function: Callable[[Vector], Vector]
    postprocess: Callable[[Vector], Vector] | None
    units: Positions = eqx.field(static=True)


class UnitGraph(eqx.Module):
    """All the units of a network."""

    kinds: tuple[_Kind, ...]
    layout: Layout = eqx.field(static=True)

    def modelled(self, signals: Signals) -> Outputs:
        """What each unit's model gives for these values of its inputs."""
        by_kind = []
        for kind in self.kinds:
            reads = np.array([self.layout.reads[unit] for unit in kind.units], int)
            by_kind.append(_each(kind.function, signals[reads]))
        return self._in_order(by_kind)

    def postprocessed(self, y: Outputs) -> Outputs:
        if all(kind.postprocess is None for kind in self.kinds):
            return y
        by_kind = []
        for kind in self.kinds:
            rows = y[self._writes(kind)]
            by_kind.append(rows if kind.postprocess is None else _each(kind.postprocess, rows))
        return self._in_order(by_kind)

    def swept(self, units: Callable[[Outputs], Outputs], like: Array) -> Outputs:
        """The fixed point of `units`, if there is no cycle: each sweep settles one more level."""
        _, depth = self.layout.upstream()
        guess = jnp.zeros(len(self.layout.unit_of), like.dtype)
        return lax.fori_loop(0, depth, lambda _, y: units(y), guess)

    def whole_model(self, flowsheet: Callable[[Point], Outputs], x: Point) -> Outputs:
        """The uncorrected outputs. Only the flowsheet knows where to start on a cycle."""
        if self.layout.has_cycle:
            return flowsheet(x)
        return self.swept(lambda y: self.modelled(jnp.append(x, y)), like=x)

    def _writes(self, kind: _Kind) -> np.ndarray:
        return np.array([self.layout.writes(unit) for unit in kind.units])

    def _in_order(self, by_kind: Sequence[Array]) -> Outputs:
        positions = np.concatenate([self._writes(kind).ravel() for kind in self.kinds])
        outputs = jnp.concatenate([rows.ravel() for rows in by_kind])
        return outputs[np.argsort(positions)]


def _each(stacked: Callable[[Vector], Vector], rows: Array) -> Array:
    """Each function on its own row."""
    if len(rows) == 1:
        return jax.tree.map(lambda numbers: numbers[0], stacked)(rows[0])[None]
    return jax.vmap(lambda function, row: function(row))(stacked, rows)


def unit_graph(flowsheet: Flowsheet) -> UnitGraph:
    like_units: dict[object, dict[int, PyTree]] = {}
    for index, unit in enumerate(flowsheet.units):
        functions = [
            with_numbers_hoisted(function) if isinstance(function, Hoisted) else None
            for function in (unit.function, unit.postprocess)
        ]
        like_units.setdefault(jax.tree.structure(functions), {})[index] = functions
    kinds = []
    for members in like_units.values():
        function, postprocess = jax.tree.map(_stacked, *members.values())
        kinds.append(_Kind(function, postprocess, units=tuple(members)))
    return UnitGraph(tuple(kinds), _layout_of(flowsheet.wiring))


def _stacked(*arrays: Array) -> Array:
    """By NumPy where it can, since JAX would compile a program for each stack."""
    is_key = jax.dtypes.issubdtype(arrays[0].dtype, jax.dtypes.prng_key)
    return jnp.stack(arrays) if has_tracers(arrays) or is_key else on_device(np.stack(arrays))


def _layout_of(wiring: Wiring) -> Layout:
    names = wiring.inputs + wiring.outputs
    positions = split_signals(wiring, names, np.arange(wiring.size(*names)))
    reads, unit_of = [], []
    for unit, ports in enumerate(wiring.submodels):
        reads.append(tuple(int(entry) for name in ports.inputs for entry in positions[name]))
        unit_of += [unit] * wiring.size(*ports.outputs)
    return Layout(
        x_size=wiring.size(*wiring.inputs),
        reads=tuple(reads),
        unit_of=tuple(unit_of),
        has_cycle=bool(wiring.torn),
    )


@dataclasses.dataclass(frozen=True)
class GpInputs:
    """Which signals the GP of each output reads. Narrower GPs are padded with a constant."""

    positions: tuple[Positions, ...]

    @property
    def width(self) -> int:
        return max(1, *map(len, self.positions))

    def of(self, signals: Array, padding: float) -> Float[Array, "outputs width"]:
        """Any quantity that each signal has, arranged by GP."""
        return jnp.append(signals, padding)[self.table(len(signals))]

    def points(self, signals: Signals, time: Vector) -> Float[Array, "outputs gp_inputs"]:
        times = jnp.tile(time, (len(self.positions), 1))
        return jnp.concatenate([self.of(signals, padding=0), times], axis=1)

    def table(self, padding: int) -> np.ndarray:
        """The positions, with a row for each output."""
        return np.array([row + (padding,) * (self.width - len(row)) for row in self.positions])
