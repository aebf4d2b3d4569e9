"""python -m bench.noise: lost profit on the reactor with noise and finite differences, over 100 keys."""

import functools
from typing import Any

import jax
import numpy as np

import jrto
from jrto.problems import load

NOISE, STEPS, BEST_PROFIT = 5e-4, 30, 208.827497


def one_run(method: jrto.Method, central: bool, key: Any) -> Any:
    benchmark, gradients = load("williams-otto-reactor"), jrto.FiniteDifferences(central=central)
    result = jrto.run(
        benchmark.problem, benchmark.plant, method, u0=benchmark.u0, gradients=gradients, noise=NOISE, key=key
    )
    return result.cost + BEST_PROFIT, result.constraints.max(), result.experiments, result.status


def main() -> None:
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
    main()
