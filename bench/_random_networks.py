"""Random networks of four units, with a hard limit on the last unit's output.

A unit's model is linear in its inputs, and its error is a sum of waves in them. That is nearly a sample of a Gaussian
process, so the true `model_error` is known. The length scales are left to the autopilot.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jrto

INPUTS = "u0", "u1", "u2", "u3"
OUTPUTS = "y0", "y1", "y2", "y3"
# What each unit reads.
WIRINGS = {
    "series": (["u0"], ["u1", "y0"], ["u2", "y1"], ["u3", "y2"]),
    "recycle": (["u0", "y3"], ["u1", "y0"], ["u2", "y1"], ["u3", "y2"]),
    "branches": (["u0"], ["u1"], ["u2", "y0"], ["u3", "y1", "y2"]),
    "all inputs": (INPUTS, INPUTS, INPUTS, INPUTS),
}
_WAVES = 30


class Unit(eqx.Module):
    slopes: np.ndarray
    heights: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray

    def value(self, z, numpy):
        return self.slopes @ z + self.heights @ numpy.cos(self.frequencies @ z + self.phases)

    def __call__(self, z):
        return self.value(z, jnp)


class Plant(eqx.Module):
    """`hidden` is the slope of each unit's output by the inputs, beyond what it reads."""

    units: list[Unit]
    hidden: np.ndarray
    wiring: str = eqx.field(static=True)

    def sweep(self, u, y, numpy):
        signals = dict(zip(INPUTS + OUTPUTS, [*u, *y], strict=True))
        for unit, reads, name, hidden in zip(self.units, WIRINGS[self.wiring], OUTPUTS, self.hidden, strict=True):
            signals[name] = unit.value(numpy.array([signals[read] for read in reads]), numpy) + hidden @ u
        return numpy.array([signals[name] for name in OUTPUTS])

    def outputs(self, u):
        """In NumPy, by substitution."""
        y = np.zeros(4)
        for _ in range(40 if self.wiring == "recycle" else 1):
            y = self.sweep(u, y, np)
        return y

    def __call__(self, u):
        return jax.lax.fori_loop(0, 40, lambda _, y: self.sweep(u, y, jnp), jnp.zeros(4))


class Cost(eqx.Module):
    centre: np.ndarray
    prices: np.ndarray

    def __call__(self, u, y):
        return ((u - self.centre) ** 2).sum() + self.prices @ y


class Limit(eqx.Module):
    most: np.ndarray

    def __call__(self, u, y):
        return y[3] - self.most


class Case(NamedTuple):
    problem: jrto.Problem
    plant: Plant
    settings: dict

    def loss(self, u):
        """Against the plant's local optimum, by SciPy."""
        problem, outputs = self.problem, self.plant.outputs
        cost = lambda u: problem.cost(u, outputs(u))
        limit = {"type": "ineq", "fun": lambda u: -problem.constraints(u, outputs(u))}
        return cost(u) - scipy.optimize.minimize(cost, u, bounds=[(0, 1)] * 4, constraints=limit, tol=1e-9).fun


def random_network(wiring, seed, hidden_slope=0.0):
    """The start is safe. With a `hidden_slope`, unit 1 also responds to an input that it does not read."""
    rng = np.random.default_rng([list(WIRINGS).index(wiring), seed])
    deviations = rng.uniform(0.04, 0.12, 4)
    units = []
    for reads, deviation in zip(WIRINGS[wiring], deviations, strict=True):
        size = len(reads)
        unit = Unit(
            slopes=rng.uniform(0.4, 0.9, size) / (2 if size > 2 else 1),
            heights=np.full(_WAVES, deviation * np.sqrt(2 / _WAVES)),
            frequencies=rng.normal(0, 1 / rng.uniform(0.6, 1.2), (_WAVES, size)),
            phases=rng.uniform(0, 2 * np.pi, _WAVES),
        )
        units.append(unit)
    hidden = np.zeros((4, 4))
    hidden[1, rng.choice([2, 3])] = hidden_slope * rng.choice([-1, 1])
    plant = Plant(units, hidden, wiring)

    start, centre = rng.uniform(0.1, 0.3, 4), rng.uniform(0.6, 0.9, 4)
    at_start, at_centre = plant.outputs(start)[3], plant.outputs(centre)[3]
    models = [eqx.tree_at(lambda unit: unit.heights, unit, 0 * unit.heights) for unit in units]
    submodels = [
        jrto.Submodel(model, reads, [name], name=f"unit {name[1]}")
        for model, reads, name in zip(models, WIRINGS[wiring], OUTPUTS, strict=True)
    ]
    problem = jrto.Problem(
        jrto.Network(INPUTS, submodels),
        Cost(centre, rng.uniform(-1, 0.6, 4)),
        constraints=Limit(np.array([at_start + rng.uniform(0.5, 0.8) * abs(at_centre - at_start)])),
        lower=np.zeros(4),
        upper=np.ones(4),
    )
    noise = deviations / rng.uniform(10, 40, 4)
    settings = {
        "model_error": 2 * deviations,
        "noise": noise,
        "acceptable_loss": 2 * noise.max(),
        "small_step": 0.01,
        "start": start,
    }
    return Case(problem, plant, settings)


def monte_carlo_deviations(autopilot, case, u, draws=4000):
    """The outputs' standard deviations at `u`, from solving the network with random draws of each unit's GP.

    A draw is the GP's mean, plus a random value and slope around the point where the network is expected to run.
    A deviation is a quarter of the band that holds 95 % of the draws, since a few make a recycle run away.
    """
    from jrto.kernels._gp._regression import GaussianProcess

    rng = np.random.default_rng(0)
    mean, _ = autopilot.predict(u)
    expected = dict(zip(INPUTS + OUTPUTS, [*u, *mean], strict=True))
    processes = autopilot._state.known.processes
    width = processes.kernel.lengthscales.shape[1]
    signals = {name: np.full(draws, value) for name, value in expected.items()}

    def point(values, reads):
        return np.stack([values[name] for name in reads] + [0 * values["u0"]] * (width - len(reads)), axis=-1)

    units = []
    for index, reads in enumerate(WIRINGS[case.plant.wiring]):
        process = jax.tree.map(lambda rows, index=index: rows[index], processes)
        _, covariance = process.predict_joint(point(expected, reads))
        errors = rng.multivariate_normal(np.zeros(width + 1), covariance, draws, check_valid="ignore")
        units.append((reads, process, errors))
    means = jax.jit(jax.vmap(GaussianProcess.predict, (None, 0)))
    for _ in range(25):
        for (reads, process, errors), unit, name in zip(units, case.plant.units, OUTPUTS, strict=True):
            z = point(signals, reads)
            drawn = errors[:, 0] + np.sum(errors[:, 1:] * (z - point(expected, reads)[None]), axis=1)
            signals[name] = z[:, : len(reads)] @ unit.slopes + np.asarray(means(process, z)[0]) + drawn
    low, high = np.quantile([signals[name] for name in OUTPUTS], [0.0228, 0.9772], axis=1)
    return (high - low) / 4
