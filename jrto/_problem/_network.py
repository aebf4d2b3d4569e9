"""Models made of submodels that exchange named, measured signals."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jrto.kernels._arguments import as_vector, checked_count

from ._flowsheet import Flowsheet, Unit, join_signals, split_signals
from ._tracing import trace
from ._wiring import Ports, Wiring, wire


def _signal_names(names: Any, argument: str) -> tuple[str, ...]:
    names = (names,) if isinstance(names, str) else names
    if not isinstance(names, Sequence) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a sequence of signal names, got {names!r}")
    return tuple(names)


class Submodel(eqx.Module):
    """One part of a `Network`.

    Args:
        f: Maps the vector of the `inputs` to the vector of the `outputs`.
        inputs: The signals that it reads: the network's inputs, or any submodel's outputs.
        outputs: The signals that it produces. The plant must measure them all.
        name: For messages; by default its outputs.
        postprocess: Applied to the outputs after a correction A or B, for instance to renormalise
            fractions. It must leave the plant's own outputs as they are.
    """

    f: Callable[[Array], Any]
    postprocess: Callable[[Array], Any] | None
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Array], Any],
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        name: str | None = None,
        postprocess: Callable[[Array], Any] | None = None,
    ) -> None:
        self.f, self.postprocess = f, postprocess
        self.inputs, self.outputs = (
            _signal_names(inputs, "inputs"),
            _signal_names(outputs, "outputs"),
        )
        if not self.outputs:
            raise ValueError(
                f"a submodel needs at least one output; the one that reads {self.inputs} has none"
            )
        self.name = ", ".join(self.outputs) if name is None else name


class Network(eqx.Module):
    """A model whose outputs `y` are those of its submodels, in the order declared.

    The order of evaluation follows from the signals. Cycles are solved by Newton's method, and give NaN
    where it finds no solution.

    Args:
        inputs: The signals in `x`: the problem's inputs, then its disturbances.
        submodels: The parts, in any order.
        guess: Starting values for signals in cycles, by name; zero for the rest.
        sizes: The length of each signal that is a vector.
        nominal: The `x` to which `guess` belongs. Where one jump from there fails, cycles are then solved in stages.
    """

    submodels: tuple[Submodel, ...]
    guess: dict[str, Array]
    nominal: Array | None
    _wiring: Wiring = eqx.field(static=True)

    def __init__(
        self,
        inputs: Sequence[str],
        submodels: Sequence[Submodel],
        guess: Mapping[str, Any] | None = None,
        *,
        sizes: Mapping[str, int] | None = None,
        nominal: Any = None,
    ) -> None:
        if (
            not isinstance(submodels, Sequence)
            or not submodels
            or not all(isinstance(s, Submodel) for s in submodels)
        ):
            raise TypeError(
                f"submodels must be a list of one or more jrto.Submodel, got {submodels!r}"
            )
        if not isinstance(guess, Mapping | None) or not isinstance(sizes, Mapping | None):
            raise TypeError(
                f"guess and sizes must map signal names to values, got {guess!r} and {sizes!r}"
            )
        self.submodels, guess = tuple(submodels), guess or {}
        names = [part.name for part in submodels]
        ports = tuple(Ports(part.name, part.inputs, part.outputs) for part in submodels)
        sizes = {
            name: checked_count(size, f"the size of {name!r}", 1)
            for name, size in (sizes or {}).items()
        }
        self._wiring = wiring = wire(_signal_names(inputs, "inputs"), ports, sizes, guess)
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two submodels are named {repeated[0]!r}")
        self.guess = {
            name: as_vector(value, f"guess[{name!r}]", wiring.size(name))
            for name, value in guess.items()
        }
        self.nominal = (
            None if nominal is None else as_vector(nominal, "nominal", wiring.size(*wiring.inputs))
        )

    @property
    def inputs(self) -> tuple[str, ...]:
        return self._wiring.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        return self._wiring.outputs

    def signals(self, y: Any) -> dict[str, Array]:
        """The outputs by name, each as a vector, for use in a cost or a limit."""
        return split_signals(
            self._wiring, self.outputs, as_vector(y, "y", self._wiring.size(*self.outputs))
        )

    def __call__(self, x: Any) -> Array:
        x = as_vector(x, "x")
        return traced_network(self, jax.ShapeDtypeStruct(x.shape, x.dtype))(x)


def traced_network(network: Network, x: jax.ShapeDtypeStruct) -> Flowsheet:
    wiring = network._wiring
    if x.size != wiring.size(*wiring.inputs):
        raise ValueError(
            f"the network's inputs {wiring.inputs} make {wiring.size(*wiring.inputs)} numbers, but x has {x.size}"
        )

    def traced(label: str, function: Any, given: tuple[str, ...], outputs: tuple[str, ...]) -> Any:
        hint = "A signal is a scalar, unless the network's `sizes` says otherwise"
        try:
            result = trace(label, function, z=jax.ShapeDtypeStruct((wiring.size(*given),), x.dtype))
        except ValueError as error:
            raise ValueError(f"{error}. {hint}") from error
        if result.output.size != wiring.size(*outputs):
            raise ValueError(
                f"{label} returns the wrong number of values for {outputs}: "
                f"expected {wiring.size(*outputs)}, got {result.output.size}. {hint}"
            )
        return result

    units = []
    for part in network.submodels:
        label, after = f"submodel {part.name!r}", part.postprocess
        after = (
            None
            if after is None
            else traced(f"the postprocess of {label}", after, part.outputs, part.outputs)
        )
        units.append(Unit(traced(label, part.f, part.inputs, part.outputs), after))
    torn = [name for block in wiring.blocks for name in block.torn]
    guess = {
        name: network.guess.get(name, jnp.zeros(wiring.size(name))).astype(x.dtype) for name in torn
    }
    return Flowsheet(
        units, guess, None if network.nominal is None else network.nominal.astype(x.dtype), wiring
    )


def aligned(plant: Network, model: Wiring) -> Callable[[Array], Array]:
    """The plant with its signals in the model's order, as far as the two use the same names."""
    own = plant._wiring
    inputs = model.inputs if set(model.inputs) == set(own.inputs) else own.inputs
    outputs = model.outputs if set(model.outputs) <= set(own.outputs) else own.outputs
    for ours, theirs in ((inputs, model.inputs), (outputs, model.outputs)):
        if moved := [
            name
            for name, other in zip(ours, theirs, strict=False)
            if name != other and name in theirs
        ]:
            raise ValueError(
                f"signal {moved[0]!r} stands elsewhere in the plant's {ours} than in the model's {theirs}"
            )
    return (
        plant
        if (inputs, outputs) == (own.inputs, own.outputs)
        else _Reordered(plant, inputs, outputs)
    )


class _Reordered(eqx.Module):
    network: Network
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        wiring = self.network._wiring
        y = self.network(join_signals(split_signals(wiring, self.inputs, x), wiring.inputs))
        return join_signals(split_signals(wiring, wiring.outputs, y), self.outputs)
