"""python -m bench.detector [FIRST_SEED [SEEDS]]: the steady-state detector on troublesome signals.

It is given the signals alone. A plateau counts as found if it gives one or two periods, and a mean
as off if it lies over three stated deviations from the true steady state at the period's inputs.
"""

import sys
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jrto._autopilot._signals._detector import Detection

from ._signal_kinds import KINDS, Case

_LAG_ROWS = 5  # The outputs have hardly begun to follow a change in so many last rows.


class Score(NamedTuple):
    found: float  # The share of the plateaus.
    steady: float  # The share of the plateaus' rows that lie in a period.
    off: float  # The share of the means.
    error: float  # The median error of a mean, in stated deviations. It is 0.67 if they are exact.
    stray: float  # Periods outside any plateau, per plateau.


def score(cases: Iterable[Case]) -> Score:
    found, steady, errors, n_stray = [], [], [], 0
    for signals, truth, plateaus in cases:
        times = np.arange(len(signals), dtype=float)
        detection = Detection(times, signals, 1, np.zeros(signals.shape[1]))
        middles = np.array([(period.start + period.stop) // 2 for period in detection.periods])
        is_steady = np.zeros(len(signals), bool)
        for period in detection.periods:
            is_steady[period.start : period.stop] = True
            mean, variance = detection.summary(period)
            true_mean = truth[period.start : period.stop - _LAG_ROWS].mean(axis=0)
            errors += list(np.abs(mean[1:] - true_mean) / np.sqrt(variance[1:]))
        counts = [np.sum((start <= middles) & (middles < stop)) for start, stop in plateaus]
        found += [count in (1, 2) for count in counts]
        steady += [is_steady[start:stop].mean() for start, stop in plateaus]
        n_stray += len(middles) - sum(counts)
    measured = np.array(errors)[~np.isnan(errors)]
    return Score(
        found=np.mean(found),
        steady=np.mean(steady),
        off=np.mean(measured > 3),
        error=np.median(measured),
        stray=n_stray / len(found),
    )


def main(first_seed: int = 0, n_seeds: int = 100) -> None:
    print("| Kind | Plateaus found | Time steady | Means off | Median error | Stray periods |")
    print("|---|---|---|---|---|---|")
    seeds = range(first_seed, first_seed + n_seeds)
    for kind in KINDS:
        found, steady, off, error, stray = score(kind(np.random.default_rng(s)) for s in seeds)
        name = kind.__name__.replace("_", " ")
        print(f"| {name} | {found:.0%} | {steady:.0%} | {off:.1%} | {error:.2f} | {stray:.2f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
