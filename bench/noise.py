"""python -m bench.noise: QNMA and KMFCaA on the noisy reactor, and QNMA beside the limits of noisy random plants."""

import functools
from typing import Any

import jax
import numpy as np

import jrto
from jrto.problems import load, random_benchmark, random_case

NOISE, STEPS, BEST_PROFIT = 5e-4, 30, 208.827497
PLANTS, PLANT_INPUTS, PLANT_NOISES = 300, (2, 4, 7), (1e-4, 1e-3, 1e-2)


def one_run(method: jrto.Method, central: bool, key: Any) -> Any:
    benchmark, gradients = load("williams-otto-reactor"), jrto.FiniteDifferences(central=central)
    result = jrto.run(
        benchmark.problem, benchmark.plant, method, u0=benchmark.u0, gradients=gradients, noise=NOISE, key=key
    )
    return result.cost + BEST_PROFIT, result.constraints.max(), result.experiments, result.status


def iterates_past_a_limit(gradients: Any, case: dict[str, Any]) -> Any:
    """How many of a run's moves ended past one of the plant's true limits, and how many it made."""
    benchmark, method = random_benchmark(case), jrto.QNMA(caution=case["caution"])
    result = jrto.run(
        benchmark.problem,
        benchmark.plant,
        method,
        u0=benchmark.u0,
        gradients=gradients,
        noise=case["noise"],
        key=case["key"],
    )
    was_made = np.arange(1, STEPS + 1) <= result.iterations
    return (was_made & (result.constraints[1:] > 0).any(axis=1)).sum(), result.iterations


def has_active_limit(case: dict[str, Any]) -> Any:
    benchmark = random_benchmark(case)
    return (jrto.run(benchmark.problem, benchmark.plant, u0=benchmark.u0).multipliers > 0).any()


def report_limits() -> None:
    ways = {
        "exact": jrto.Exact(),
        "forward": jrto.FiniteDifferences(),
        "central": jrto.FiniteDifferences(central=True),
    }
    print(f"QNMA's iterates past a limit, on those of {PLANTS} random plants whose optimum is on one.")
    print(f"In brackets with caution=0.\n{'noise':20}" + "".join(f"{noise:>17g}" for noise in PLANT_NOISES))
    for n_inputs in PLANT_INPUTS:
        cases = jax.tree.map(lambda *rows: np.stack(rows), *(random_case(seed, n_inputs) for seed in range(PLANTS)))
        is_limited = np.asarray(jrto.sweep(has_active_limit, cases, progress=False))
        for name, gradients in ways.items():
            count, cells = functools.partial(iterates_past_a_limit, gradients), []
            for noise in PLANT_NOISES:
                shares = []
                for caution in (1.0, 0.0):
                    settings = {"noise": np.full(PLANTS, noise), "caution": np.full(PLANTS, caution)}
                    past, made = jrto.sweep(count, {**cases, **settings, "key": np.arange(PLANTS)}, progress=False)
                    shares.append(past[is_limited].sum() / made[is_limited].sum())
                cells.append("{:.1%} ({:.0%})".format(*shares))
            print(f"{f'{n_inputs} inputs, {name}':20}" + "".join(f"{cell:>17}" for cell in cells), flush=True)


def report_reactor() -> None:
    print(f"Noise {NOISE} on each mass fraction, at most {STEPS} iterations. The start loses 103.1 $/s.")
    print(
        f"{'':16}{'median sum':>12}{'median last':>13}{'worst last':>12}{'violation':>11}{'experiments':>13}  statuses"
    )
    for central in (False, True):
        for method in (jrto.QNMA("I"), jrto.KMFCaA("I")):
            keys = jax.random.split(jax.random.key(0), 100)
            losses, violations, experiments, statuses = jax.device_get(
                jrto.sweep(functools.partial(one_run, method, central), keys)
            )
            tally = ", ".join(
                f"{count} {jrto.Status(code).name}" for code, count in enumerate(np.bincount(statuses)) if count
            )
            name = f"{type(method).__name__}, {'central' if central else 'forward'}"
            print(
                f"{name:16}{np.median(np.maximum(losses, 0).sum(axis=1)):12.1f}{np.median(losses[:, -1]):13.2f}"
                f"{losses[:, -1].max():12.2f}{np.median(violations):11.4f}{np.median(experiments):13.0f}  {tally}"
            )


if __name__ == "__main__":
    report_reactor()
    report_limits()
