"""The autopilot campaigns of chapters 4 and 6 of the thesis, and those on the other reactors."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jrto
from jrto import Autopilot, Benchmark, SimpleAutopilot, Simulation

from ._williams_otto import reactor
from ._williams_otto_constrained import constrained_reactor
from ._williams_otto_plant import RECYCLE, RecyclePlant, recycle_plant

_HOURS, _SAMPLES = 8.5, 60  # Eight hours to settle, and half an hour of samples.
_FIRST_EXPERIMENTS = (5.7, 74), (6.35, 74.9), (6.6, 75), (6.75, 79), (6.9, 83)


@dataclasses.dataclass(frozen=True)
class Campaign:
    """A simulated campaign.

    Attributes:
        autopilot: As it was set up.
        plant: The plant as it is at the end.
        simulation: What happened.
        ideal: The plant's least cost in each period.
    """

    autopilot: Autopilot | SimpleAutopilot
    plant: Callable[[Array], Array]
    simulation: Simulation
    ideal: Array


class _Maintenance(eqx.Module):
    """The recycle plant, whose recycle is cut to 0.5 between two times."""

    begins: Array
    ends: Array

    def at(self, time: Array) -> RecyclePlant:
        return RecyclePlant(jnp.where((time > self.begins) & (time <= self.ends), 0.5, RECYCLE))

    def __call__(self, x: Array, time: Array) -> Array:
        return self.at(time)(x)


def _least_cost(case: dict[str, Array]) -> Array:
    problem = eqx.tree_at(lambda p: p.disturbances, recycle_plant().problem, case["disturbances"])
    return jrto.optimum(problem, RecyclePlant(case["recycle"])).cost


def _on_recycle_plant(
    seed: int,
    steps: int,
    cut: tuple[float, float] = (0, 0),
    *,
    validate: bool = True,
    fed: bool = False,
) -> Campaign:
    """`cut` gives the periods of a maintenance. If `fed`, the feed steps about every five days."""
    benchmark = recycle_plant()
    autopilot = Autopilot(
        benchmark.problem, noise=benchmark.noise, validate=validate, **benchmark.autopilot or {}
    )
    rng = np.random.default_rng(seed)
    disturbances = (
        np.repeat(rng.uniform(-1, 1, steps), rng.integers(10, 19, steps))[:steps, None] * fed
    )
    plant = _Maintenance(*(jnp.asarray((edge + 0.5) * _HOURS, float) for edge in cut))
    options: dict[str, Any] = {"key": seed, "samples": _SAMPLES, "period": _HOURS, "timed": True}
    simulation = jrto.simulate(autopilot, plant, steps, disturbances=disturbances, **options)
    cases = {"disturbances": disturbances, "recycle": plant.at(simulation.time).recycle}
    return Campaign(
        autopilot,
        plant.at(simulation.time[-1]),
        simulation,
        jrto.sweep(_least_cost, cases, progress=False),
    )


def _mode_switch(seed: int) -> Campaign:
    """Thirty iterations of four experiments in each mode, without noise, as in the thesis."""
    simulations: list[Simulation] = []
    ideals = []
    for benchmark in (reactor(1), reactor(2)):
        settings: dict[str, Any] = {
            "step": (1e-7, 1e-7, 1e-6),
            "small_step": 1e-4,
            "noise": 0,
            "start": reactor(1).u0,
        }
        autopilot = SimpleAutopilot(benchmark.problem, jrto.KMFCaA("I"), **settings)
        simulations.append(
            jrto.simulate(
                autopilot, benchmark.plant, 120, key=seed, after=next(iter(simulations), None)
            )
        )
        ideals.append(jnp.full(120, jrto.optimum(benchmark.problem, benchmark.plant).cost))
    return Campaign(
        autopilot, benchmark.plant, simulations[0].then(simulations[1]), jnp.concatenate(ideals)
    )


def campaign_on(benchmark: Benchmark, seed: int = 0, steps: int = 25, **options: Any) -> Campaign:
    """`Autopilot` on any benchmark that states its `noise` and its `autopilot` settings."""
    if benchmark.autopilot is None or benchmark.noise is None:
        raise ValueError(
            "the benchmark must give `noise` and `autopilot`, the keyword arguments of a jrto.Autopilot"
        )
    autopilot = Autopilot(benchmark.problem, **{"noise": benchmark.noise, **benchmark.autopilot})
    simulation = jrto.simulate(autopilot, benchmark.plant, steps, key=seed, **options)
    ideal = jrto.optimum(benchmark.problem, benchmark.plant, u0=simulation.u[-1]).cost
    return Campaign(autopilot, benchmark.plant, simulation, jnp.full(steps, ideal))


_CAMPAIGNS: dict[str, tuple[str, Callable[[int], Campaign]]] = {
    "mode-switch": (
        "The simple autopilot on the reactor, whose limit is then lifted",
        _mode_switch,
    ),
    "study-1": ("A simple optimization", lambda seed: _on_recycle_plant(seed, 24)),
    "study-1-unvalidated": (
        "The same without validation",
        lambda seed: _on_recycle_plant(seed, 24, validate=False),
    ),
    "study-2": (
        "A lasting step in the recycle, during stand-by",
        lambda seed: _on_recycle_plant(seed, 24, (10, 99)),
    ),
    "study-2-brief": (
        "A brief step, during stand-by",
        lambda seed: _on_recycle_plant(seed, 24, (10, 11)),
    ),
    "study-2-mid-search": (
        "A lasting step, during the search",
        lambda seed: _on_recycle_plant(seed, 24, (3, 99)),
    ),
    "study-3": (
        "A year in which the feed keeps changing",
        lambda seed: _on_recycle_plant(seed, int(8760 / _HOURS), fed=True),
    ),
    "williams-otto-constrained": (
        "Five given experiments and twenty of its own",
        lambda seed: campaign_on(constrained_reactor(), seed, first=_FIRST_EXPERIMENTS),
    ),
}


def campaign_names() -> dict[str, str]:
    """The names that `campaign` accepts, each with a description."""
    return {name: description for name, (description, _) in _CAMPAIGNS.items()}


def campaign(name: str, seed: int = 0) -> Campaign:
    """Simulates the named campaign. The studies are those of chapter 6, on `williams-otto-plant`."""
    if name not in _CAMPAIGNS:
        raise ValueError(f"unknown campaign {name!r}: expected one of {', '.join(_CAMPAIGNS)}")
    return _CAMPAIGNS[name][1](seed)
