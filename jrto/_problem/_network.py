"""Models made of submodels that exchange named, measured signals.

Since the plant measures every signal between the submodels, each submodel can be corrected by
itself. Structures A and B do so (chapter 5 of Papasavvas's thesis). A `Network` is what users
write. `traced_network` turns it into the `Flowsheet` that is evaluated and corrected.
"""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from jrto.kernels._arguments import as_vector, checked_count
from jrto.kernels._derivatives._closures import Hoisted
from jrto.kernels._types import Numbers, Vector

from ._flowsheet import Flowsheet, Unit, join_signals, split_signals
from ._tracing import trace
from ._types import Outputs, Point
from ._wiring import Ports, Wiring, wire

_SIZES_HINT = "A signal is a scalar, unless the network's `sizes` says otherwise"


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

    f: Callable[[Vector], Numbers]
    postprocess: Callable[[Vector], Numbers] | None
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    name: str = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[[Vector], Numbers],
        inputs: Sequence[str],
        outputs: Sequence[str],
        *,
        name: str | None = None,
        postprocess: Callable[[Vector], Numbers] | None = None,
    ) -> None:
        self.f = f
        self.postprocess = postprocess
        self.inputs = _signal_names(inputs, "inputs")
        self.outputs = _signal_names(outputs, "outputs")
        if not self.outputs:
            raise ValueError(
                f"a submodel needs at least one output; the one that reads {self.inputs} has none"
            )
        self.name = ", ".join(self.outputs) if name is None else name


class Network(eqx.Module):
    """A model whose outputs `y` are those of its submodels, in the order declared.

    The order of evaluation follows from the signals. Cycles are solved by Newton's method, and give
    NaN where it finds no solution.

    Args:
        inputs: The signals in `x`: the problem's inputs, then its disturbances.
        submodels: The parts, in any order.
        guess: Starting values for signals in cycles, by name; zero for the rest.
        sizes: The length of each signal that is a vector.
        nominal: The `x` to which `guess` belongs. If it is given, a cycle that cannot be solved
            from the guess at once is solved in stages, which move from there to the wanted `x`.
    """

    submodels: tuple[Submodel, ...]
    guess: dict[str, Vector]
    nominal: Point | None
    _wiring: Wiring = eqx.field(static=True)

    def __init__(
        self,
        inputs: Sequence[str],
        submodels: Sequence[Submodel],
        guess: Mapping[str, Numbers] | None = None,
        *,
        sizes: Mapping[str, int] | None = None,
        nominal: Numbers | None = None,
    ) -> None:
        self.submodels = _checked_submodels(submodels)
        if not isinstance(guess, Mapping | None) or not isinstance(sizes, Mapping | None):
            raise TypeError(
                f"guess and sizes must map signal names to values, got {guess!r} and {sizes!r}"
            )
        guess = guess or {}
        sizes = _checked_signal_sizes(sizes or {})
        inputs = _signal_names(inputs, "inputs")
        ports = tuple(map(_ports, submodels))
        self._wiring = wiring = wire(inputs, ports, sizes, guess)
        _check_distinct_names(submodels)

        self.guess = {
            name: as_vector(value, f"guess[{name!r}]", wiring.size(name))
            for name, value in guess.items()
        }
        x_size = wiring.size(*inputs)
        self.nominal = None if nominal is None else as_vector(nominal, "nominal", x_size)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the signals in `x`."""
        return self._wiring.inputs

    @property
    def outputs(self) -> tuple[str, ...]:
        """The names of the signals in `y`."""
        return self._wiring.outputs

    def signals(self, y: Numbers) -> dict[str, Vector]:
        """The outputs by name, each as a vector, for use in a cost or a limit."""
        y = as_vector(y, "y", self._wiring.size(*self.outputs))
        return split_signals(self._wiring, self.outputs, y)

    def __call__(self, x: Numbers) -> Outputs:
        x = as_vector(x, "x")
        flowsheet = traced_network(self, jax.ShapeDtypeStruct(x.shape, x.dtype))
        return flowsheet(x)


def _signal_names(names: Sequence[str], argument: str) -> tuple[str, ...]:
    """The names as a tuple. A bare string is one name."""
    if isinstance(names, str):
        return (names,)
    if not _is_sequence_of(str, names):
        raise TypeError(f"{argument} must be a sequence of signal names, got {names!r}")
    return tuple(names)


def _checked_submodels(submodels: Sequence[Submodel]) -> tuple[Submodel, ...]:
    if not _is_sequence_of(Submodel, submodels) or not submodels:
        raise TypeError(f"submodels must be a list of one or more jrto.Submodel, got {submodels!r}")
    return tuple(submodels)


def _is_sequence_of(kind: type, items: object) -> bool:
    return isinstance(items, Sequence) and all(isinstance(item, kind) for item in items)


def _checked_signal_sizes(sizes: Mapping[str, int]) -> dict[str, int]:
    return {
        name: checked_count(size, f"the size of {name!r}", least=1) for name, size in sizes.items()
    }


def _check_distinct_names(submodels: Sequence[Submodel]) -> None:
    names = [submodel.name for submodel in submodels]
    for name in names:
        if names.count(name) > 1:
            raise ValueError(f"two submodels are named {name!r}")


def _ports(submodel: Submodel) -> Ports:
    return Ports(name=submodel.name, inputs=submodel.inputs, outputs=submodel.outputs)


def traced_network(network: Network, x: jax.ShapeDtypeStruct) -> Flowsheet:
    """The network as a PyTree of all the arrays that it depends on, for an `x` like this one."""
    wiring = network._wiring
    x_size = wiring.size(*wiring.inputs)
    if x.size != x_size:
        raise ValueError(
            f"the network's inputs {wiring.inputs} make {x_size} numbers, but x has {x.size}"
        )
    units = [_traced_unit(submodel, wiring, x.dtype) for submodel in network.submodels]
    guess = {}
    for name in wiring.torn:
        zeros = jnp.zeros(wiring.size(name))
        guess[name] = network.guess.get(name, zeros).astype(x.dtype)
    nominal = None if network.nominal is None else network.nominal.astype(x.dtype)
    return Flowsheet(units=units, guess=guess, nominal=nominal, wiring=wiring)


def _traced_unit(submodel: Submodel, wiring: Wiring, dtype: DTypeLike) -> Unit:
    outputs = submodel.outputs
    n_outputs = wiring.size(*outputs)

    def traced(label: str, function: Callable[[Vector], Numbers], n_inputs: int) -> Hoisted:
        z = jax.ShapeDtypeStruct((n_inputs,), dtype)
        try:
            result = trace(label, function, z=z)
        except ValueError as error:
            raise ValueError(f"{error}. {_SIZES_HINT}") from error
        if result.output.size != n_outputs:
            raise ValueError(
                f"{label} returns the wrong number of values for {outputs}: "
                f"expected {n_outputs}, got {result.output.size}. {_SIZES_HINT}"
            )
        return result

    label = f"submodel {submodel.name!r}"
    postprocess = None
    if submodel.postprocess is not None:
        postprocess = traced(f"the postprocess of {label}", submodel.postprocess, n_outputs)
    function = traced(label, submodel.f, wiring.size(*submodel.inputs))
    return Unit(function=function, postprocess=postprocess)


def aligned(plant: Network, model: Wiring) -> Callable[[Point], Outputs]:
    """The plant with its signals in the model's order, as far as the two use the same names."""
    has_same_inputs = set(model.inputs) == set(plant.inputs)
    has_all_outputs = set(model.outputs) <= set(plant.outputs)
    inputs = model.inputs if has_same_inputs else plant.inputs
    outputs = model.outputs if has_all_outputs else plant.outputs
    _check_same_positions(inputs, model.inputs)
    _check_same_positions(outputs, model.outputs)
    if inputs == plant.inputs and outputs == plant.outputs:
        return plant
    return _Reordered(network=plant, inputs=inputs, outputs=outputs)


def _check_same_positions(in_plant: tuple[str, ...], in_model: tuple[str, ...]) -> None:
    """Where signals are matched by position, a name that both use must have the same one."""
    for plant_name, model_name in zip(in_plant, in_model, strict=False):
        if plant_name != model_name and plant_name in in_model:
            raise ValueError(
                f"signal {plant_name!r} stands elsewhere in the plant's {in_plant} "
                f"than in the model's {in_model}"
            )


class _Reordered(eqx.Module):
    """A network that takes these inputs and returns these outputs, in this order."""

    network: Network
    inputs: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: Point) -> Outputs:
        wiring = self.network._wiring
        input_signals = split_signals(wiring, self.inputs, x)
        y = self.network(join_signals(input_signals, wiring.inputs))
        output_signals = split_signals(wiring, wiring.outputs, y)
        return join_signals(output_signals, self.outputs)
