"""python -m bench.hock_schittkowski [PROBLEM ...]: `jrto.optimum` beside IPOPT, on problems that others wrote."""

import argparse
import sys
from collections import Counter

import numpy as np

import jrto

from ._hs_problems import Program, catalogue, load, starts
from ._hs_referee import Referee

OUTCOMES = ("solved", "gave up", "false claim")


def jrto_optima(program: Program, all_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where `optimum` ends from each start, and whether it claims success."""
    first_equality = 1 + program.n_inequalities
    problem = jrto.Problem(
        program.values,
        lambda x, y: y[0],
        constraints=(lambda x, y: y[1:first_equality]) if program.n_inequalities else None,
        equalities=(lambda x, y: y[first_equality:]) if program.n_equalities else None,
        lower=program.lower,
        upper=program.upper,
    )
    best = jrto.sweep(lambda u0: jrto.optimum(problem, u0=u0), all_starts, progress=False, vectorize=False)
    return np.asarray(best.u), np.asarray(best.status == jrto.Status.CONVERGED)


def outcomes(referee: Referee, ends: np.ndarray, claims: np.ndarray) -> Counter[str]:
    return Counter(
        "gave up" if not claim else "solved" if referee.is_optimal(end) else "false claim"
        for end, claim in zip(ends, claims, strict=True)
    )


def _print_row(title: str, ours: Counter[str], theirs: Counter[str]) -> None:
    counts = "".join(f"{tally[outcome]:13}" for tally in (ours, theirs) for outcome in OUTCOMES)
    print(f"{title:8}{counts}", flush=True)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.hock_schittkowski", description=__doc__)
    parser.add_argument("problems", nargs="*", help="such as HS71; by default all")
    parser.add_argument("--seed", type=int, default=0, help="of the random starts")
    parser.add_argument("--starts", type=int, default=12, help="for each problem, with the published one")
    options = parser.parse_args()
    if unknown := set(options.problems) - set(catalogue()):
        parser.error(f"unknown problems {sorted(unknown)}")
    if options.starts < 1:
        parser.error("--starts must be at least 1")

    names = options.problems or list(catalogue())
    print(f"{len(names)} problems, {options.starts} starts each, seed {options.seed}. Those with a failure:")
    print(f"{'':8}{'jrto':>13}{'IPOPT':>39}")
    print(f"{'':8}" + "".join(f"{outcome:>13}" for outcome in 2 * OUTCOMES))
    all_ours, all_theirs = Counter[str](), Counter[str]()
    for name in names:
        program = load(name)
        referee, all_starts = Referee(program), starts(program, options.seed, options.starts)
        ours = outcomes(referee, *jrto_optima(program, all_starts))
        theirs = outcomes(referee, *referee.ipopt(all_starts))
        if min(ours["solved"], theirs["solved"]) < options.starts:
            _print_row(name, ours, theirs)
        all_ours += ours
        all_theirs += theirs
    _print_row("All", all_ours, all_theirs)
    return int(all_ours["false claim"] > 0 or all_ours["solved"] < all_theirs["solved"])


if __name__ == "__main__":
    sys.exit(main())
