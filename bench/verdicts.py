"""python -m bench.verdicts [--cases N] [--seed S] [--methods ...] [--families ...]: is CONVERGED true?"""

import argparse
import functools
import sys
from typing import Any

import numpy as np

import jrto

from ._known_optima import FAMILIES, Case, Family, errors, problem_and_plant

STEPS = 100
TOLERANCE = 1e-3  # Of each input's optimal value, which is far stricter than that share of its range.
METHODS = {
    "QNMA": lambda: {"method": jrto.QNMA("I")},
    "KMFCaA": lambda: {"method": jrto.KMFCaA("I")},
    "MFCA": lambda: {"method": jrto.MFCA("D")},
    "MA": lambda: {"method": jrto.MA("I", 0.5)},
    "QNMA, probes": lambda: {"method": jrto.QNMA("I"), "gradients": jrto.FiniteDifferences()},
    "optimum": None,
}


def solve(family: Family, name: str, case: Case) -> tuple[Any, Any, Any]:
    problem, plant = problem_and_plant(family, case)
    settings = METHODS[name]
    if settings is None:
        best = jrto.optimum(problem, plant, u0=case["u0"])
        return best.u, best.status, 0 * best.u
    result = jrto.run(problem, plant, u0=case["u0"], steps=STEPS, **settings())
    return result.u[-1], result.status, result.uncertainty


def tally(family: Family, name: str, count: int, seed: int) -> tuple[float, int]:
    """The share of the cases that are solved, and how many are called converged or infeasible though they are not."""
    cases = family.draw(np.random.default_rng(seed), count)
    u, status, uncertainty = map(np.asarray, jrto.sweep(functools.partial(solve, family, name), cases, progress=False))
    converged, is_right = status == jrto.Status.CONVERGED, errors(cases, u) <= TOLERANCE
    # Finite differences shift the optimum by half a probe. If a run says so, it has not solved the case, nor lied.
    is_as_stated = np.all(np.abs(u - cases["best"]) <= uncertainty, axis=1)
    false = (converged & ~is_right & ~is_as_stated) | (status == jrto.Status.INFEASIBLE)
    return float(np.mean(converged & is_right)), int(false.sum())


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.verdicts")
    parser.add_argument("--cases", type=int, default=4000, help="for each family and method")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=FAMILIES)
    options = parser.parse_args()

    print(f"The share solved in {STEPS} steps, and in brackets the false verdicts, of {options.cases:,} cases each")
    print(f"{'':18}" + "".join(f"{name:>16}" for name in options.methods))
    n_false = 0
    for title in options.families:
        row = [tally(FAMILIES[title], name, options.cases, options.seed) for name in options.methods]
        print(f"{title:18}" + "".join(f"{f'{solved:.1%} ({false})':>16}" for solved, false in row), flush=True)
        n_false += sum(false for _, false in row)
    return int(n_false > 0)


if __name__ == "__main__":
    sys.exit(main())
