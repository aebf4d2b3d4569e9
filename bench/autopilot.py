"""python -m bench.autopilot: the autopilot's campaigns over 30 seeds, and the time that it takes to decide."""

import time

import numpy as np

import jrto
from jrto import problems

SEEDS = range(30)


def _short_campaigns() -> None:
    for name in ("study-1", "study-1-unvalidated", "study-2", "study-2-brief", "study-2-mid-search"):
        runs = [problems.campaign(name, seed) for seed in SEEDS]
        firsts = [np.argmax(run.simulation.kind == 2) for run in runs]
        losses = np.array([run.simulation.cost - run.ideal for run in runs])
        then, last = losses[np.arange(len(runs)), firsts], losses[:, -1]
        expired = sum(bool(run.simulation.expired.any()) for run in runs)
        print(f"{name}: stands by after {np.median(firsts):.0f} experiments, losing {np.median(then):.2f}")
        print(f"  final loss {np.median(last):.2f}, at worst {last.max():.2f}; the data expire in {expired} runs")


def _years() -> None:
    losses, resets, seconds = [], 0, []
    for seed in SEEDS:
        started = time.perf_counter()
        run = problems.campaign("study-3", seed)
        settled = np.flatnonzero(np.diff(run.simulation.disturbances[:, 0]))
        losses.append(np.abs(run.simulation.cost - run.ideal)[settled].mean())
        resets += int(run.simulation.expired.sum())
        seconds.append(time.perf_counter() - started)
    print(f"study-3: mean loss when settled {np.median(losses):.3f}; {resets} false resets in {len(SEEDS)} years")
    print(f"  a year takes {np.median(seconds):.1f} s, and {seconds[0]:.0f} s with compilation")

    autopilot, noise, times = run.autopilot, np.random.default_rng(0), []
    for x, y in zip(
        np.column_stack([run.simulation.u, run.simulation.disturbances]), np.asarray(run.simulation.y), strict=True
    ):
        started = time.perf_counter()
        autopilot.tell(x, y + noise.normal(0, 0.005, (60, 3)))
        autopilot.ask()
        times.append(1e3 * (time.perf_counter() - started))
    early, late = np.median(times[1:200]), np.median(times[-200:])
    print(f"  tell and ask take {early:.0f} ms early and {late:.0f} ms late; with a refit {max(times[1:]):.0f} ms")


def _constrained() -> None:
    benchmark = problems.load("williams-otto-constrained")
    autopilot = problems.campaign("williams-otto-constrained").autopilot
    first = problems.campaign("williams-otto-constrained").simulation.u[:5]
    runs = [jrto.simulate(autopilot, benchmark.plant, 25, key=seed, first=first) for seed in SEEDS]
    median, low = np.quantile([-run.cost[-1] for run in runs], [0.5, 0.05])
    over = np.mean([(run.constraints[5:] > 0).any(axis=1) for run in runs])
    print(f"williams-otto-constrained: final profit {median:.2f}, fifth percentile {low:.2f}; {over:.1%} over a limit")


if __name__ == "__main__":
    _short_campaigns()
    _years()
    _constrained()
