"""The autopilot campaigns of chapters 4 and 6 of the thesis, and those on the other reactors."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jrto
from jrto import Autopilot, Benchmark, SimpleAutopilot, Simulation

from ._williams_otto import reactor
from ._williams_otto_constrained import constrained_reactor
from ._williams_otto_plant import RECYCLE, RecyclePlant, recycle_plant

# On the plant with the recycle.
_PERIOD_HOURS = 8.5  # Eight hours to settle, and half an hour of samples.
_SAMPLES = 60  # In each period.
_STUDY_PERIODS = 24
_PERIODS_IN_A_YEAR = int(365 * 24 / _PERIOD_HOURS)
_FEED_HOLD_PERIODS = (10, 19)  # The range of the time between the feed's steps: about five days.
_RECYCLE_IN_MAINTENANCE = 0.5
_NEVER = 99  # A period after the end of the campaign.

_PERIODS_PER_MODE = 120  # On the reactor: thirty iterations of four experiments.
_FIRST_EXPERIMENTS = (5.7, 74), (6.35, 74.9), (6.6, 75), (6.75, 79), (6.9, 83)  # (F_B, T_R)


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


class _PlantWithMaintenance(eqx.Module):
    """The recycle plant, whose recycle is cut back between two times."""

    begins: Array
    ends: Array

    def at(self, time: Array) -> RecyclePlant:
        in_maintenance = (time > self.begins) & (time <= self.ends)
        return RecyclePlant(jnp.where(in_maintenance, _RECYCLE_IN_MAINTENANCE, RECYCLE))

    def __call__(self, x: Array, time: Array) -> Array:
        return self.at(time)(x)


def _middle_of(period: int) -> Array:
    """The time in hours. Halfway through a period, rounding cannot put it in the wrong one."""
    return jnp.asarray((period + 0.5) * _PERIOD_HOURS, float)


def _feed_steps(seed: int, steps: int) -> np.ndarray:
    """The disturbance of the feed in each period: random levels, held for random times."""
    rng = np.random.default_rng(seed)
    levels = rng.uniform(-1, 1, steps)
    durations = rng.integers(*_FEED_HOLD_PERIODS, size=steps)
    return np.repeat(levels, durations)[:steps, None]


def _least_cost(case: dict[str, Array]) -> Array:
    nominal = recycle_plant().problem
    problem = eqx.tree_at(lambda problem: problem.disturbances, nominal, case["disturbances"])
    return jrto.optimum(problem, RecyclePlant(case["recycle"])).cost


def _on_recycle_plant(
    seed: int,
    *,
    steps: int = _STUDY_PERIODS,
    maintenance: tuple[int, int] = (0, 0),
    validate: bool = True,
    feed_varies: bool = False,
) -> Campaign:
    """`maintenance` gives the periods in which it begins and ends."""
    benchmark = recycle_plant()
    settings = benchmark.autopilot or {}
    autopilot = Autopilot(benchmark.problem, noise=benchmark.noise, validate=validate, **settings)
    disturbances = _feed_steps(seed, steps) * feed_varies
    begins, ends = map(_middle_of, maintenance)
    plant = _PlantWithMaintenance(begins=begins, ends=ends)
    simulation = jrto.simulate(
        autopilot,
        plant,
        steps,
        key=seed,
        disturbances=disturbances,
        samples=_SAMPLES,
        period=_PERIOD_HOURS,
        timed=True,
    )
    conditions = {"disturbances": disturbances, "recycle": plant.at(simulation.time).recycle}
    return Campaign(
        autopilot=autopilot,
        plant=plant.at(simulation.time[-1]),
        simulation=simulation,
        ideal=jrto.sweep(_least_cost, conditions, progress=False),
    )


def _mode_switch(seed: int) -> Campaign:
    """The reactor in mode 1 and then in mode 2, without noise, as in the thesis."""
    first = _in_mode(1, seed, after=None)
    second = _in_mode(2, seed, after=first.simulation)
    return dataclasses.replace(
        second,
        simulation=first.simulation.then(second.simulation),
        ideal=jnp.concatenate([first.ideal, second.ideal]),
    )


def _in_mode(mode: int, seed: int, after: Simulation | None) -> Campaign:
    benchmark = reactor(mode)
    problem, plant = benchmark.problem, benchmark.plant
    autopilot = SimpleAutopilot(
        problem,
        jrto.KMFCaA("I"),
        step=(1e-7, 1e-7, 1e-6),
        small_step=1e-4,
        noise=0,
        start=reactor(1).u0,
    )
    simulation = jrto.simulate(autopilot, plant, _PERIODS_PER_MODE, key=seed, after=after)
    ideal = jnp.full(_PERIODS_PER_MODE, jrto.optimum(problem, plant).cost)
    return Campaign(autopilot=autopilot, plant=plant, simulation=simulation, ideal=ideal)


def campaign_on(benchmark: Benchmark, seed: int = 0, steps: int = 25, **options: Any) -> Campaign:
    """`Autopilot` on any benchmark that states its `noise` and its `autopilot` settings.

    The `options` are those of `simulate`.
    """
    if benchmark.autopilot is None or benchmark.noise is None:
        raise ValueError(
            "the benchmark must give `noise` and `autopilot`, "
            "the keyword arguments of a jrto.Autopilot"
        )
    problem, plant = benchmark.problem, benchmark.plant
    settings = {"noise": benchmark.noise, **benchmark.autopilot}
    autopilot = Autopilot(problem, **settings)
    simulation = jrto.simulate(autopilot, plant, steps, key=seed, **options)
    best = jrto.optimum(problem, plant, u0=simulation.u[-1])
    ideal = jnp.full(steps, best.cost)
    return Campaign(autopilot=autopilot, plant=plant, simulation=simulation, ideal=ideal)


def _on_constrained_reactor(seed: int) -> Campaign:
    return campaign_on(constrained_reactor(), seed, first=_FIRST_EXPERIMENTS)


class _Entry(NamedTuple):
    description: str
    simulate: Callable[[int], Campaign]  # Given the seed.


_CAMPAIGNS = {
    "mode-switch": _Entry(
        description="The simple autopilot on the reactor, whose limit is then lifted",
        simulate=_mode_switch,
    ),
    "study-1": _Entry(
        description="A simple optimization",
        simulate=_on_recycle_plant,
    ),
    "study-1-unvalidated": _Entry(
        description="The same without validation",
        simulate=partial(_on_recycle_plant, validate=False),
    ),
    "study-2": _Entry(
        description="A lasting step in the recycle, during stand-by",
        simulate=partial(_on_recycle_plant, maintenance=(10, _NEVER)),
    ),
    "study-2-brief": _Entry(
        description="A brief step, during stand-by",
        simulate=partial(_on_recycle_plant, maintenance=(10, 11)),
    ),
    "study-2-mid-search": _Entry(
        description="A lasting step, during the search",
        simulate=partial(_on_recycle_plant, maintenance=(3, _NEVER)),
    ),
    "study-3": _Entry(
        description="A year in which the feed keeps changing",
        simulate=partial(_on_recycle_plant, steps=_PERIODS_IN_A_YEAR, feed_varies=True),
    ),
    "williams-otto-constrained": _Entry(
        description="Five given experiments and twenty of its own",
        simulate=_on_constrained_reactor,
    ),
}


def campaign_names() -> dict[str, str]:
    """The names that `campaign` accepts, each with a description."""
    return {name: entry.description for name, entry in _CAMPAIGNS.items()}


def campaign(name: str, seed: int = 0) -> Campaign:
    """Simulates the named campaign.

    The studies are those of chapter 6 of the thesis, on `williams-otto-plant`.
    """
    if name not in _CAMPAIGNS:
        raise ValueError(f"unknown campaign {name!r}: expected one of {', '.join(_CAMPAIGNS)}")
    return _CAMPAIGNS[name].simulate(seed)
