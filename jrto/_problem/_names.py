"""What a problem's quantities are called, for tables and plots."""

import dataclasses
import re
from collections.abc import Mapping, Sequence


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
    units: tuple[tuple[str, str], ...]

    def unit(self, name: str) -> str:
        return dict(self.units).get(name, "")

    def label(self, name: str) -> str:
        """The name with its unit, as on an axis."""
        return f"{name} [{self.unit(name)}]" if self.unit(name) else name

    def quantity(self, name: str, value: float, digits: int = 9) -> str:
        return f"{name} = {value:.{digits}g} {self.unit(name)}".rstrip()


def checked_names(
    argument: str, names: Sequence[str] | None, size: int, prefix: str
) -> tuple[str, ...]:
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
    every = [
        *names.inputs,
        *names.disturbances,
        *names.outputs,
        *names.constraints,
        *names.equalities,
    ]
    if repeated := sorted({name for name in every if every.count(name) > 1}):
        raise ValueError(
            f"names must be distinct, but {', '.join(map(repr, repeated))} stands twice"
        )
    units, vectors = dict(units or {}), {name: re.sub(r"\[\d+\]$", "", name) for name in every}
    if unknown := sorted(set(units) - {*every, *vectors.values(), names.cost}):
        raise ValueError(f"units has unknown names {unknown}; the names are {[*every, names.cost]}")
    # A vector signal's unit is that of each of its entries.
    inherited = {name: units[vector] for name, vector in vectors.items() if vector in units}
    return dataclasses.replace(names, units=tuple((inherited | units).items()))
