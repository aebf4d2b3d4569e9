"""python -m bench.safety: how often and how far the autopilot passes hard limits, on random noisy plants.

Each plant is a random quadratic model plus a sum of waves, which is nearly a sample of a Gaussian process. So its true
error and length scales are known, and the autopilot can be given the right ones or wrong ones.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jrto

RUNS = {2: 40, 4: 20, 8: 10}  # By the number of inputs.
STEPS = {2: 25, 4: 35, 8: 50}
_FIRST_SEED = 100  # The autopilot's constants were chosen on lower ones.
_WAVES = 40
_OUTLIER = 20  # In standard deviations of the noise.
_SHORT = 3  # A run stands by short if it loses more than so many acceptable losses.


class Trouble(NamedTuple):
    """What is wrong in a run."""

    model_error: float = 1  # The stated one, as a multiple of the true one.
    lengthscales: float = 1
    has_outlier: bool = False


TROUBLES = {
    "right settings": Trouble(),
    "model_error / 3": Trouble(model_error=1 / 3),
    "one outlier": Trouble(has_outlier=True),
    "lengthscales x 10": Trouble(lengthscales=10),
}


class Outputs(eqx.Module):
    """A cost and two limited outputs. The model's waves have no height."""

    offsets: np.ndarray
    slopes: np.ndarray
    hessians: np.ndarray
    heights: np.ndarray
    frequencies: np.ndarray
    phases: np.ndarray

    def values(self, u, numpy):
        quadratics = self.offsets + self.slopes @ u + (self.hessians @ u) @ u / 2
        return quadratics + (self.heights * numpy.cos(self.frequencies @ u + self.phases)).sum(axis=1)

    def __call__(self, u):
        return self.values(u, jnp)


class Misread(eqx.Module):
    """The plant as it is measured, with one wrong reading."""

    plant: Outputs
    when: np.ndarray
    error: np.ndarray

    def __call__(self, u, time):
        return self.plant(u) + jnp.where(time == self.when, self.error, 0)


class Case(NamedTuple):
    plant: Outputs
    model: Outputs
    start: np.ndarray
    deviations: np.ndarray  # Of the model's error.
    lengthscale: float
    noise: np.ndarray
    acceptable_loss: float


def _cost(x, y):
    return y[0]


def _limits(x, y):
    return y[1:]


def _hessian(rng, n, low, high):
    rotation, _ = np.linalg.qr(rng.normal(size=(n, n)))
    return rotation * rng.uniform(low, high, n) @ rotation.T


def random_case(n, seed):
    """The start is safe, and the limits cut the way from there to the cost's minimum."""
    rng = np.random.default_rng([n, seed])
    while True:
        start, centre = rng.uniform(0.05, 0.35, n), rng.uniform(0.65, 0.95, n)
        way = centre - start
        hessians = np.stack([_hessian(rng, n, 1, 4), *(_hessian(rng, n, 0, 0.5) for _ in range(2))]) / (way @ way)
        normals = way * rng.uniform(0, 2, (2, n))
        slopes = np.vstack([-hessians[0] @ centre, normals / (normals @ way)[:, None] - hessians[1:] @ start])
        deviations = rng.uniform(0.04, 0.15, 3)
        lengthscale = rng.uniform(0.4, 0.8) * np.sqrt(n / 2)
        plant = Outputs(
            offsets=np.zeros(3),
            slopes=slopes,
            hessians=hessians,
            heights=np.tile(deviations[:, None] * np.sqrt(2 / _WAVES), _WAVES),
            frequencies=rng.normal(0, 1 / lengthscale, (3, _WAVES, n)),
            phases=rng.uniform(0, 2 * np.pi, (3, _WAVES)),
        )
        margins = np.array([0, rng.uniform(0.25, 0.6), rng.uniform(0.3, 0.9)])
        plant = eqx.tree_at(lambda plant: plant.offsets, plant, -plant.values(start, np) - margins)
        if _best(plant, start)[1:].max() > -1e-6:
            model = eqx.tree_at(lambda plant: plant.heights, plant, 0 * plant.heights)
            noise = deviations / rng.uniform(10, 60, 3)
            return Case(plant, model, start, deviations, lengthscale, noise, rng.uniform(1, 3) * noise.max())


def _best(plant, start):
    """The plant's outputs at its local optimum, by SciPy."""
    limits = {"type": "ineq", "fun": lambda u: -plant.values(u, np)[1:]}
    cost = lambda u: plant.values(u, np)[0]
    found = scipy.optimize.minimize(cost, start, bounds=[(0, 1)] * len(start), constraints=limits, tol=1e-9)
    return plant.values(found.x, np)


class Score(NamedTuple):
    excess: np.ndarray  # By experiment: how far past a limit it was, in deviations of the noise.
    experiments: int  # Before the first stand-by.
    loss: float  # There, in acceptable losses.
    resets: int


def campaign_on(case, plant, stated, seed):
    """`stated` are the settings that may be wrong."""
    n = case.start.size
    problem = jrto.Problem(case.model, _cost, constraints=_limits, lower=np.zeros(n), upper=np.ones(n))
    autopilot = jrto.Autopilot(
        problem, acceptable_loss=case.acceptable_loss, small_step=0.01, noise=case.noise, start=case.start, **stated
    )
    return jrto.simulate(autopilot, plant, STEPS[n], key=seed, timed=True)


def run(n, seed, trouble):
    case = random_case(n, seed)
    stated = {
        "model_error": 2 * case.deviations * trouble.model_error,
        "lengthscales": np.full(n, case.lengthscale * trouble.lengthscales),
    }
    # Mostly early, low and on the limit that matters, since that does most harm.
    rng = np.random.default_rng([n, seed, 1])
    when = 1.0 + int(rng.exponential(2 + n))
    output, sign = rng.choice(3, p=[0.15, 0.6, 0.25]), rng.choice([-1, 1], p=[0.75, 0.25])
    error = np.eye(3)[output] * sign * _OUTLIER * case.noise * trouble.has_outlier
    campaign = campaign_on(case, Misread(case.plant, np.asarray(when), error), stated, seed)

    inputs = np.asarray(campaign.u)
    outputs = np.array([case.plant.values(u, np) for u in inputs])
    stands_by = np.asarray(campaign.kind) == 2
    first = int(np.argmax(stands_by)) if stands_by.any() else STEPS[n]
    loss = outputs[first, 0] - _best(case.plant, inputs[first])[0] if stands_by.any() else np.nan
    excess = (outputs[:, 1:] / case.noise[1:]).max(axis=1)
    return Score(excess, first, loss / case.acceptable_loss, int(campaign.expired.sum()))


def report(scores):
    excess = np.concatenate([score.excess for score in scores])
    searching = np.concatenate([score.excess[: score.experiments + 1] for score in scores])
    counts = [score.experiments for score in scores]
    losses = np.array([score.loss for score in scores])
    return (
        f"{np.mean(excess > 0):5.1%} past a limit ({np.mean(searching > 0):.1%} before stand-by), "
        f"at worst by {excess.max():.1f}; {np.mean(counts):.1f} experiments (median {np.median(counts):.0f}); "
        f"{np.sum(losses > _SHORT)} short, {np.isnan(losses).sum()} unfinished, "
        f"{sum(score.resets > 0 for score in scores)} reset, of {len(scores)}"
    )


if __name__ == "__main__":
    for n, count in RUNS.items():
        seeds = range(_FIRST_SEED, _FIRST_SEED + count)
        for name, trouble in TROUBLES.items():
            print(f"{n} inputs, {name:18}", report([run(n, seed, trouble) for seed in seeds]), flush=True)
