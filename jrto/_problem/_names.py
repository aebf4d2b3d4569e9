"""What a problem's quantities are called, for tables and plots."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

_ENTRY_INDEX = r"\[\d+\]$"  # What follows a vector signal's name in that of an entry, as in `c[0]`.


@dataclasses.dataclass(frozen=True)
class Names:
    """The names of a problem's quantities, and the units of those that have one."""

    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]
    cost: str
    constraints: tuple[str, ...]
    equalities: tuple[str, ...]
    submodels: tuple[str, ...]
    units: tuple[tuple[str, str], ...]  # Pairs of a name and its unit, since `jit` hashes them.

    def unit(self, name: str) -> str:
        """The quantity's unit; empty if it has none."""
        return dict(self.units).get(name, "")

    def label(self, name: str) -> str:
        """The name with its unit, as on an axis."""
        unit = self.unit(name)
        return f"{name} [{unit}]" if unit else name

    def quantity(self, name: str, value: float, digits: int = 9) -> str:
        """The name with a value and its unit, such as `flow = 2 t/h`."""
        number = f"{value:.{digits}g}"
        return f"{name} = {number} {self.unit(name)}".rstrip()


def checked_names(
    argument: str, names: Sequence[str] | None, size: int, prefix: str
) -> tuple[str, ...]:
    """`size` names: those given, or else the prefix with a number from 1 on."""
    if names is None:
        return tuple(f"{prefix}{number}" for number in range(1, size + 1))
    names = (names,) if isinstance(names, str) else tuple(names)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be strings, got {names!r}")
    if len(names) != size:
        raise ValueError(f"{argument} has the wrong length: expected {size}, got {len(names)}")
    return names


def with_units(names: Names, units: Mapping[str, str] | None) -> Names:
    """The names with their units, once it is clear that each stands for one quantity."""
    quantities = [
        *names.inputs,
        *names.disturbances,
        *names.outputs,
        *names.constraints,
        *names.equalities,
    ]
    _check_distinct(quantities)

    units = dict(units or {})
    signal_of = {name: re.sub(_ENTRY_INDEX, "", name) for name in quantities}
    with_cost = [*quantities, names.cost]
    allowed = {*with_cost, *signal_of.values()}
    unknown = set(units) - allowed
    if unknown:
        raise ValueError(f"units has unknown names {sorted(unknown)}; the names are {with_cost}")
    # A vector signal's unit is that of each of its entries, unless the entry has its own.
    inherited = {name: units[signal] for name, signal in signal_of.items() if signal in units}
    all_units = inherited | units
    return dataclasses.replace(names, units=tuple(all_units.items()))


def _check_distinct(names: list[str]) -> None:
    repeated = {name for name in names if names.count(name) > 1}
    if repeated:
        listed = ", ".join(map(repr, sorted(repeated)))
        raise ValueError(f"names must be distinct, but {listed} stands twice")
