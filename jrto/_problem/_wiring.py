"""The graph of a network: which signal goes where, and in what order the submodels are evaluated.

The order is found as in a sequential-modular flowsheet simulator. Submodels that depend on each
other through a recycle form a block, and each block comes after those whose signals it reads.
Within a block some signals are *torn*: with values assumed for those, the submodels can be
evaluated in turn. A solver then looks for the values that such a pass reproduces.
"""

import dataclasses
import difflib
import graphlib
from collections.abc import Collection, Iterable, Mapping, Sequence


@dataclasses.dataclass(frozen=True)
class Ports:
    """A submodel as the graph sees it."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]


@dataclasses.dataclass(frozen=True)
class Block:
    """Submodels that are evaluated together."""

    order: tuple[int, ...]  # Their indices, in the order of evaluation.
    torn: tuple[str, ...]  # The signals to solve for, if they form a cycle.


@dataclasses.dataclass(frozen=True)
class Wiring:
    """All that is fixed about a network. It is made of tuples, so that `jit` can hash it."""

    inputs: tuple[str, ...]
    submodels: tuple[Ports, ...]
    vector_sizes: tuple[tuple[str, int], ...]  # Every other signal is a scalar.
    blocks: tuple[Block, ...]  # In the order of evaluation.

    @property
    def outputs(self) -> tuple[str, ...]:
        return tuple(name for ports in self.submodels for name in ports.outputs)

    @property
    def torn(self) -> tuple[str, ...]:
        return tuple(name for block in self.blocks for name in block.torn)

    def size(self, *signals: str) -> int:
        """How many numbers these signals hold together."""
        sizes = dict(self.vector_sizes)
        return sum(sizes.get(name, 1) for name in signals)

    def entry_names(self, signals: Sequence[str]) -> tuple[str, ...]:
        """One name per number: a vector signal `c` gives `c[0]`, `c[1]` and so on."""
        sizes = dict(self.vector_sizes)
        names = []
        for signal in signals:
            if signal in sizes:
                names += [f"{signal}[{i}]" for i in range(sizes[signal])]
            else:
                names.append(signal)
        return tuple(names)


def wire(
    inputs: tuple[str, ...],
    submodels: tuple[Ports, ...],
    sizes: Mapping[str, int],
    guessed: Collection[str],
) -> Wiring:
    """Checks the graph and orders it. Cycles are torn at `guessed` signals where possible."""
    signals = _produced_signals(inputs, submodels)
    for ports in submodels:
        _check_signals_exist(f"submodel {ports.name!r}", ports.inputs, signals)
    _check_signals_exist("guess", guessed, signals)
    _check_signals_exist("sizes", sizes, signals)
    groups = _ordered_groups(submodels)
    return Wiring(
        inputs=inputs,
        submodels=submodels,
        vector_sizes=tuple(sizes.items()),
        blocks=tuple(_tear(group, submodels, guessed) for group in groups),
    )


def _produced_signals(inputs: tuple[str, ...], submodels: tuple[Ports, ...]) -> list[str]:
    """All the signals, once it is clear that each has just one source."""
    sources = [("the network's inputs", inputs)]
    for ports in submodels:
        sources.append((f"submodel {ports.name!r}", ports.outputs))

    source_of: dict[str, str] = {}
    for source, signals in sources:
        for signal in signals:
            if signal in source_of:
                raise ValueError(
                    f"signal {signal!r} is produced twice: by {source_of[signal]} and by {source}"
                )
            source_of[signal] = source
    return list(source_of)


def _check_signals_exist(user: str, used: Iterable[str], signals: list[str]) -> None:
    for signal in used:
        if signal in signals:
            continue
        similar = difflib.get_close_matches(str(signal), signals, n=1)
        if similar:
            hint = f"did you mean {similar[0]!r}?"
        else:
            hint = f"the signals are {', '.join(signals)}"
        raise ValueError(f"{user} names the unknown signal {signal!r}; {hint}")


def _upstream_sets(submodels: tuple[Ports, ...]) -> list[set[int]]:
    """For each submodel, itself and all those on which it depends, directly or through others."""
    producer_of = {}
    for index, ports in enumerate(submodels):
        for signal in ports.outputs:
            producer_of[signal] = index

    upstream = []
    for index, ports in enumerate(submodels):
        producers = {producer_of[signal] for signal in ports.inputs if signal in producer_of}
        upstream.append({index} | producers)

    # Warshall's transitive closure: what depends on a submodel depends on all upstream of that.
    for via, upstream_of_via in enumerate(upstream):
        for reached in upstream:
            if via in reached:
                reached |= upstream_of_via
    return upstream


def _ordered_groups(submodels: tuple[Ports, ...]) -> list[tuple[int, ...]]:
    """The strongly connected components, each after those that it reads."""
    upstream = _upstream_sets(submodels)
    group_of = []
    for index, reached in enumerate(upstream):
        # Two submodels share a cycle if each is upstream of the other.
        members = [other for other in reached if index in upstream[other]]
        group_of.append(tuple(sorted(members)))

    predecessors = {}
    for group, reached in zip(group_of, upstream, strict=True):
        groups_upstream = {group_of[other] for other in reached}
        predecessors[group] = sorted(groups_upstream - {group})
    return list(graphlib.TopologicalSorter(predecessors).static_order())


def _tear(group: tuple[int, ...], submodels: tuple[Ports, ...], guessed: Collection[str]) -> Block:
    """Orders a group greedily: next is the submodel that lacks the least, and that is torn."""
    waiting = list(group)
    order: list[int] = []
    torn: list[str] = []

    def missing_inputs(index: int) -> list[str]:
        not_yet_produced = {signal for other in waiting for signal in submodels[other].outputs}
        unavailable = not_yet_produced - set(torn)
        distinct_inputs = dict.fromkeys(submodels[index].inputs)
        return [signal for signal in distinct_inputs if signal in unavailable]

    def cost_of_tearing(index: int) -> tuple[int, int]:
        """Signals without a guess count first, and the number of all signals breaks ties."""
        missing = missing_inputs(index)
        n_without_guess = sum(signal not in guessed for signal in missing)
        return n_without_guess, len(missing)

    while waiting:
        cheapest = min(waiting, key=cost_of_tearing)
        torn += missing_inputs(cheapest)
        waiting.remove(cheapest)
        order.append(cheapest)
    return Block(order=tuple(order), torn=tuple(torn))
