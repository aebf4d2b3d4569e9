"""The graph of a network: which signal goes where, and in what order the submodels are evaluated."""

import dataclasses
import difflib
import graphlib
from collections.abc import Collection, Mapping, Sequence


@dataclasses.dataclass(frozen=True)
class Ports:
    """A submodel as the graph sees it."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Block:
    """Submodels to evaluate in this order. If they form a cycle, the `torn` signals are solved for."""

    order: tuple[int, ...]
    torn: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Wiring:
    inputs: tuple[str, ...]
    submodels: tuple[Ports, ...]
    vector_sizes: tuple[tuple[str, int], ...]
    blocks: tuple[Block, ...]

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for ports in self.submodels for name in ports.outputs)

    def size(self, *signals: str) -> int:
        return sum(dict(self.vector_sizes).get(name, 1) for name in signals)

    def entry_names(self, signals: Sequence[str]) -> tuple[str, ...]:
        """One name per number: a vector signal `c` gives `c[0]`, `c[1]` and so on."""
        sizes = dict(self.vector_sizes)
        return tuple(
            f"{name}[{i}]" if name in sizes else name
            for name in signals
            for i in range(self.size(name))
        )


def wire(
    inputs: tuple[str, ...],
    submodels: tuple[Ports, ...],
    sizes: Mapping[str, int],
    guessed: Collection[str],
) -> Wiring:
    """Checks the graph and orders it. Cycles are torn at `guessed` signals where possible."""
    producers: dict[str, str] = {}
    for source, signals in [
        ("the network's inputs", inputs),
        *((f"submodel {p.name!r}", p.outputs) for p in submodels),
    ]:
        for signal in signals:
            if signal in producers:
                raise ValueError(
                    f"signal {signal!r} is produced twice: by {producers[signal]} and by {source}"
                )
            producers[signal] = source
    for user, used in [
        *((f"submodel {p.name!r}", p.inputs) for p in submodels),
        ("guess", guessed),
        ("sizes", sizes),
    ]:
        for signal in used:
            if signal not in producers:
                close = difflib.get_close_matches(str(signal), producers, n=1)
                hint = (
                    f"did you mean {close[0]!r}?"
                    if close
                    else f"the signals are {', '.join(producers)}"
                )
                raise ValueError(f"{user} names the unknown signal {signal!r}; {hint}")
    blocks = tuple(_tear(group, submodels, guessed) for group in _ordered_groups(submodels))
    return Wiring(inputs, submodels, tuple(sizes.items()), blocks)


def _ordered_groups(submodels: tuple[Ports, ...]) -> list[tuple[int, ...]]:
    """The strongly connected components, each after those that it reads."""
    source = {signal: index for index, ports in enumerate(submodels) for signal in ports.outputs}
    upstream = [
        {index} | {source[s] for s in ports.inputs if s in source}
        for index, ports in enumerate(submodels)
    ]
    for via, beyond in enumerate(upstream):
        for reached in upstream:
            if via in reached:
                reached |= beyond
    group = [
        tuple(sorted(j for j in reached if i in upstream[j])) for i, reached in enumerate(upstream)
    ]
    graph = {
        group[i]: sorted({group[j] for j in reached} - {group[i]})
        for i, reached in enumerate(upstream)
    }
    return list(graphlib.TopologicalSorter(graph).static_order())


def _tear(group: tuple[int, ...], submodels: tuple[Ports, ...], guessed: Collection[str]) -> Block:
    waiting, order = list(group), []
    torn: list[str] = []

    def missing(index: int) -> list[str]:
        pending = {signal for other in waiting for signal in submodels[other].outputs} - set(torn)
        return [signal for signal in dict.fromkeys(submodels[index].inputs) if signal in pending]

    while waiting:
        best = min(
            waiting,
            key=lambda index: (sum(s not in guessed for s in missing(index)), len(missing(index))),
        )
        torn += missing(best)
        waiting.remove(best)
        order.append(best)
    return Block(tuple(order), tuple(torn))
