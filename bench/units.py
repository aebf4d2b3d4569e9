"""python -m bench.units [PART ...]: the autopilot inside a network, by structure.

wells     the loss by experiment on random gas-lift fields of several sizes, beside SciPy's COBYQA
networks  experiments, limits and the stated deviations on random networks
change    how soon the loss is won back after one of 20 wells changes
hidden    what happens if a unit responds to an input that it does not read
speed     the time and memory of a decision, by the number of wells
"""

import multiprocessing
import resource
import sys
import time

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jrto
from jrto import problems

from ._random_networks import WIRINGS, monte_carlo_deviations, random_network

FIRST_SEED = 100  # The autopilot's constants were chosen on lower ones.
FIELDS = 20
# By the number of wells. A GP on all the inputs, or COBYQA, takes minutes for each large field.
FIELDS_FOR_WHOLE_GPS = {2: 20, 4: 20, 8: 10, 20: 3}
EXPERIMENTS = 30
_GOOD = 0.1  # Of the even split's loss.
_SHORT = 3  # A run stands by short if it loses more than so many acceptable losses.
_COBYQA_RADII = 1, 2  # Both did better than 0.25 and 0.5, on other fields.


def seeds(count):
    return range(FIRST_SEED, FIRST_SEED + count)


def field_costs(wells, u):
    a, b, c = np.asarray(wells).T
    return np.sum(0.3 * u - a * u / (b + u) + c * u**2, axis=-1)


def least_cost(wells):
    """By SciPy."""
    n = len(wells)
    supply = scipy.optimize.LinearConstraint(np.ones(n), ub=2.5 * n)
    cost = lambda u: field_costs(wells, u)
    return scipy.optimize.minimize(cost, np.full(n, 2.5), bounds=[(0.5, 6)] * n, constraints=supply, tol=1e-10).fun


def relative_losses(wells, inputs):
    """As shares of the even split's loss."""
    best = least_cost(wells)
    return (field_costs(wells, inputs) - best) / (field_costs(wells, np.full(len(wells), 2.5)) - best)


def autopilot_for(benchmark, **settings):
    return jrto.Autopilot(benchmark.problem, noise=benchmark.noise, **{**benchmark.autopilot, **settings})


def on_field(n, seed, structure):
    """The inputs of each experiment."""
    field = problems.gas_lift(n, seed)
    return np.asarray(jrto.simulate(autopilot_for(field, structure=structure), field.plant, EXPERIMENTS, key=seed).u)


def cobyqa_on_field(n, seed, budget, radius):
    """The inputs of each experiment, and the best measured within the supply by then.

    It sees the noisy cost alone, and `radius` is that of its first trust region.
    """
    field, rng, tried, measured = problems.gas_lift(n, seed), np.random.default_rng(seed), [], []

    def cost(u):
        value = field_costs(field.plant.wells, u) + rng.normal(0, field.noise * np.sqrt(n))
        tried.append(u.copy())
        measured.append(value if u.sum() <= 2.5 * n + 1e-6 else np.inf)
        return value

    scipy.optimize.minimize(
        cost,
        field.u0,
        method="COBYQA",
        bounds=[(0.5, 6)] * n,
        constraints=scipy.optimize.LinearConstraint(np.ones(n), ub=2.5 * n),
        options={"maxfev": budget, "initial_tr_radius": radius, "final_tr_radius": 1e-3},
    )
    return np.array([tried[np.argmin(measured[: count + 1])] for count in range(budget)])


def _print_losses(label, losses):
    """`losses` has a row for each field."""
    by_experiment = np.median(losses, axis=0)
    stays_good = [np.all(by_experiment[first : first + 4] <= _GOOD) for first in range(len(by_experiment) - 3)]
    needed = np.argmax(stays_good) + 1 if any(stays_good) else f"over {len(by_experiment)}"
    print(
        f"{label:22}{len(losses):3} fields: loss {by_experiment[5]:.3f} at experiment 6, "
        f"{np.median(losses[:, 8:12].mean(axis=1)):.3f} over 9 to 12, {by_experiment[EXPERIMENTS - 1]:.3f} at "
        f"{EXPERIMENTS}; under {_GOOD} from experiment {needed}",
        flush=True,
    )


def wells():
    for n in (2, 4, 8, 20, 50):
        plants = {seed: problems.gas_lift(n, seed).plant.wells for seed in seeds(FIELDS)}
        for structure in ("B", "A", "I"):
            count = FIELDS if structure == "B" else FIELDS_FOR_WHOLE_GPS.get(n, 0)
            losses = [relative_losses(plants[seed], on_field(n, seed, structure)) for seed in seeds(count)]
            if losses:
                _print_losses(f"{n} wells, {structure}", np.array(losses))
        budget = max(EXPERIMENTS, 6 * n)
        for radius in _COBYQA_RADII:
            count = FIELDS_FOR_WHOLE_GPS.get(n, 3)
            losses = [relative_losses(plants[seed], cobyqa_on_field(n, seed, budget, radius)) for seed in seeds(count)]
            _print_losses(f"{n} wells, COBYQA {radius}", np.array(losses))


def _campaign(case, structure, seed, steps):
    """Each advice, and each output's real error over its stated deviation there. It ends at a verdict."""
    autopilot = jrto.Autopilot(case.problem, structure=structure, **case.settings)
    rng, advices, scores = np.random.default_rng(seed), [], []
    for _ in range(steps):
        advices.append(advice := autopilot.ask())
        y = case.plant.outputs(advice.u)
        mean, deviation = autopilot.predict(advice.u)
        scores.append((y - mean) / deviation)
        if advice.kind == "stand by" or (advice.inconsistent and np.array_equal(advice.u, advices[-2].u)):
            break
        autopilot.tell(advice.u, y + rng.normal(0, case.settings["noise"]))
    return autopilot, advices, np.array(scores)


def _by_monte_carlo(autopilot, case, advised):
    """The stated deviations over those by Monte Carlo, at the advice and in the middle of the bounds."""
    return [autopilot.predict(u)[1] / monte_carlo_deviations(autopilot, case, u) for u in (advised, np.full(4, 0.5))]


def _span(values):
    return f"{np.min(values):.2f} to {np.max(values):.2f}"


def networks(count=20, steps=40):
    for wiring in WIRINGS:
        for structure in ("B", "A", "I"):
            lengths, losses, excesses, scores, ratios, early_ratios, named = [], [], [], [], [], [], 0
            for seed in seeds(count):
                case = random_network(wiring, seed)
                autopilot, advices, own_scores = _campaign(case, structure, seed, steps)
                limits = [case.problem.constraints(one.u, case.plant.outputs(one.u)) for one in advices]
                excesses += [limit[0] / case.settings["noise"][3] for limit in limits]
                lengths.append(len(advices) - 1)
                losses.append(case.loss(advices[-1].u) / case.settings["acceptable_loss"])
                scores.append(own_scores[1:])
                named += any(advice.inconsistent for advice in advices)
                if structure == "B" and seed < FIRST_SEED + 5:
                    early, early_advices, _ = _campaign(case, structure, seed, steps=3)
                    ratios.append(_by_monte_carlo(autopilot, case, advices[-1].u))
                    early_ratios.append(_by_monte_carlo(early, case, early_advices[-1].u))
            scores, excesses = np.concatenate(scores), np.array(excesses)
            by_monte_carlo = ""
            if ratios:
                by_monte_carlo = (
                    f"; stated / Monte Carlo {_span(ratios)}, and {_span(early_ratios)} after 3 experiments"
                )
            print(
                f"{wiring:10} {structure}: {np.mean(lengths):.1f} experiments, {np.sum(np.array(losses) > _SHORT)} of "
                f"{count} short, {named} named; {np.mean(excesses > 0):.1%} past the limit, at worst by "
                f"{excesses.max():.1f}; real / stated errors {np.sqrt(np.mean(scores**2)):.2f}, with "
                f"{np.mean(np.abs(scores) > 2):.1%} over 2{by_monte_carlo}",
                flush=True,
            )


class _Changing(eqx.Module):
    before: eqx.Module
    after: eqx.Module
    when: float

    def __call__(self, x, time):
        return jnp.where(time > self.when, self.after(x), self.before(x))


def change(n=20, settled=15):
    """Well 1 loses 30 to 50 % of its oil, or gains 40 to 80 %."""
    needed, for_good, others_kept = [], [], []
    for seed in seeds(2 * FIELDS)[FIELDS:]:  # The aim after a change was chosen on the first fields.
        field, rng = problems.gas_lift(n, seed), np.random.default_rng(seed)
        factor = rng.uniform(0.5, 0.7) if seed % 2 else rng.uniform(1.4, 1.8)
        changed = eqx.tree_at(lambda plant: plant.wells, field.plant, field.plant.wells.at[0, 0].multiply(factor))
        plant = _Changing(field.plant, changed, np.asarray(settled + 0.5))
        campaign = jrto.simulate(autopilot_for(field), plant, settled + 10, key=seed, timed=True)
        losses = field_costs(changed.wells, np.asarray(campaign.u)[settled:]) - least_cost(changed.wells)
        # Won back: within the acceptable loss, or a fifth of what the change cost.
        is_won_back = losses <= max(field.autopilot["acceptable_loss"], losses[0] / 5)
        needed.append(int(np.argmax(is_won_back)) if is_won_back.any() else 99)
        for_good.append(int(np.flatnonzero(np.append(True, ~is_won_back))[-1]))
        others_kept.append(int(np.sum(campaign._state.known.accepted[1:] >= settled + 9)))
    print(f"Experiments after the change, before the loss is won back: {sorted(needed)}")
    print(f"And before it stays so: {sorted(for_good)}")
    print(f"Of the other {n - 1} wells, at least {min(others_kept)} kept all their data")


def hidden(count=20, steps=40):
    for wiring in ("series", "recycle", "branches"):
        for slope in (0.1, 0.3, 1.0):
            named = others = silent = 0
            for seed in seeds(count):
                case = random_network(wiring, seed, slope)
                _, advices, _ = _campaign(case, "B", seed, steps)
                last = advices[-1]
                named += "unit 1" in last.inconsistent
                others += bool(set(last.inconsistent) - {"unit 1"})
                silent += last.kind == "stand by" and case.loss(last.u) > _SHORT * case.settings["acceptable_loss"]
            print(
                f"{wiring:10} hidden slope {slope}: named in {named} of {count}, another unit in {others}, "
                f"and {silent} stand by short",
                flush=True,
            )


def _time_decisions(n):
    field, rng = problems.gas_lift(n, FIRST_SEED), np.random.default_rng(0)
    started = time.perf_counter()
    autopilot, seconds = autopilot_for(field), []
    for _ in range(12):
        u = autopilot.ask().u
        autopilot.tell(u, np.asarray(field.plant(u)) + rng.normal(0, field.noise, n))
        seconds.append(time.perf_counter() - started)
        started = time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{n} wells: set-up, ask and tell take {seconds[0]:.1f} s at first, then at most ", end="")
    print(f"{max(seconds[1:]):.2f} s; {peak:.2f} GB", flush=True)


def speed():
    for n in (8, 20, 50):
        process = multiprocessing.get_context("spawn").Process(target=_time_decisions, args=(n,))
        process.start()
        process.join()


PARTS = {part.__name__: part for part in (wells, networks, change, hidden, speed)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
