"""python -m bench.uncertainty [--runs N] [--seed S] [--plants ...] [--methods ...] [--gradients ...]: does it hold?

Each run has a random start and its own noise. It counts as a miss if it ends as CONVERGED further from the optimum
than its `uncertainty` in any input. The optimum is the one that `jrto.optimum` finds on the plant, without noise,
from the run's last input.
"""

import argparse
import functools
import sys
from typing import Any

import jax
import numpy as np

import jrto
from jrto.problems import load, random_benchmark, random_case

STEPS = 40
NOISES = (1e-6, 1e-5, 1e-4, 1e-3)
MOST_MISSES = 0.01
REACTORS = {
    "reactor": "williams-otto-reactor",
    "free-reactor": "williams-otto-reactor-mode-2",
    "two-limits": "williams-otto-constrained",
}
RANDOM_SIZES = {"random-2": 2, "random-5": 5}
METHODS = {"QNMA": jrto.QNMA("I"), "KMFCaA": jrto.KMFCaA("I"), "MA": jrto.MA("I", 0.3, convexify=True)}
GRADIENTS = {
    "forward": jrto.FiniteDifferences(),
    "central": jrto.FiniteDifferences(central=True),
    "exact": jrto.Exact(),
}

Case = dict[str, Any]


def draw(plant: str, runs: int, seed: int) -> Case:
    """So many cases for each noise."""
    rng, count = np.random.default_rng(seed), runs * len(NOISES)
    cases: Case = {"noise": np.repeat(NOISES, runs), "key": rng.integers(2**31, size=count)}
    if plant in REACTORS:
        problem = load(REACTORS[plant]).problem
        return cases | {"u0": rng.uniform(problem.lower, problem.upper, (count, problem.lower.size))}
    drawn = [random_case(int(each), RANDOM_SIZES[plant]) for each in rng.integers(2**31, size=runs)]
    return cases | jax.tree.map(lambda *rows: np.stack(rows * len(NOISES)), *drawn)


def one_run(plant: str, method: str, gradients: str, case: Case) -> Case:
    benchmark = load(REACTORS[plant]) if plant in REACTORS else random_benchmark(case)
    problem = benchmark.problem
    # Where a benchmark states a noise for each output, their proportions are kept.
    proportions = 1 if np.ndim(benchmark.noise) == 0 else benchmark.noise / benchmark.noise.min()
    settings = {"gradients": GRADIENTS[gradients], "noise": case["noise"] * proportions, "key": case["key"]}
    result = jrto.run(problem, benchmark.plant, METHODS[method], u0=case["u0"], steps=STEPS, **settings)
    best = jrto.optimum(problem, benchmark.plant, u0=result.u[-1])
    ranges = problem.upper - problem.lower
    return {
        "converged": result.status == jrto.Status.CONVERGED,
        "iterations": result.iterations,
        "error": abs(result.u[-1] - best.u) / ranges,
        "uncertainty": result.uncertainty / ranges,
    }


def summary(runs: Case) -> str:
    """The share that converged, and their median iterations and uncertainty."""
    converged = runs["converged"]
    if not converged.any():
        return "0%"
    iterations, uncertainty = np.median(runs["iterations"][converged]), np.median(runs["uncertainty"][converged].max(1))
    return f"{converged.mean():.0%} {iterations:3.0f} {uncertainty:6.2g}"


def report(plant: str, method: str, gradients: str, cases: Case) -> float:
    """Prints one row, and returns its share of misses."""
    runs = jax.device_get(jrto.sweep(functools.partial(one_run, plant, method, gradients), cases, progress=False))
    # The reference itself is only good to the solver's tolerance.
    is_outside = (runs["error"] > runs["uncertainty"] + 1e-7).any(axis=1)
    misses, others = np.mean(is_outside & runs["converged"]), np.mean(is_outside & ~runs["converged"])
    levels = [{name: values[cases["noise"] == noise] for name, values in runs.items()} for noise in NOISES]
    cells = "".join(f"{summary(level):>18}" for level in levels)
    print(f"{plant:13}{method:7}{gradients:8}{cells}{misses:9.2%}{others:9.2%}", flush=True)
    return float(misses)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.uncertainty")
    parser.add_argument("--runs", type=int, default=250, help="for each row and noise")
    parser.add_argument("--seed", type=int, default=0)
    for name, choices in (("plants", [*REACTORS, *RANDOM_SIZES]), ("methods", METHODS), ("gradients", GRADIENTS)):
        parser.add_argument(f"--{name}", nargs="+", default=list(choices), choices=choices)
    options = parser.parse_args()

    print(f"For each noise: the share CONVERGED in {STEPS} steps, their median iterations and uncertainty by range.")
    print("Then the shares of all runs that end outside their uncertainty, as CONVERGED and otherwise.")
    print(f"{'':28}" + "".join(f"{noise:18g}" for noise in NOISES) + f"{'misses':>9}{'others':>9}")
    misses = []
    for plant in options.plants:
        cases = draw(plant, options.runs, options.seed)
        for method in options.methods:
            misses += [report(plant, method, gradients, cases) for gradients in options.gradients]
    return int(max(misses) > MOST_MISSES)


if __name__ == "__main__":
    sys.exit(main())
