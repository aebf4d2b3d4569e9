"""python -m bench.live_tennessee_eastman [SEED ...]: the autopilot, unattended, on the dynamic simulator.

It makes the campaign of `examples/live_tennessee_eastman.py` for each seed of the noise, by default 1 to 5, and
fails if one misses a target. A shutdown ends it with an error.
"""

import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jrto
from examples import live_tennessee_eastman as live
from jrto import problems

from ._measure import describe_machine

RICKERS_SET_POINTS = [2800, 122.9, 63.14, 51.0]

# In hours.
SETTLED = 50  # The plant needs about 20 after a move.
AVERAGED = 100  # A mean of the cost over so long is good to about 0.2 $/h.
STALL = 100  # So long without a new experiment, unless the advice is to stand by.

MOST_EXCESS_COST = 3  # %
MOST_EXPERIMENTS_PAST_LIMIT = 2.3  # %


def cost_at_rickers_set_points(seed: int) -> float:
    plant = live.Plant(seed)
    plant.move_to(RICKERS_SET_POINTS)
    costs = []
    while plant.time < SETTLED + AVERAGED:
        now, _, (purge_loss, other_costs, _) = plant.sample()
        if now > SETTLED:
            costs.append(purge_loss + other_costs)
    return float(np.mean(costs))


@jrto.jit
def settled_cost(u: jnp.ndarray) -> jnp.ndarray:
    """What the simulator would settle at without noise, from the plant's steady-state equations."""
    pressure, temperature, ya, yac = u
    plant = problems.TennesseeEastmanPlant(reactor_pressure=pressure)
    measurements = plant.measurements(jnp.array([live.PRODUCTION, live.SHARE_OF_G, ya, yac, temperature]))
    purge_loss, other_costs, _ = live.outputs(measurements)
    return purge_loss + other_costs


def longest_wait(samples: pd.DataFrame, experiments: pd.DataFrame) -> float:
    """The most hours that passed without a new experiment, not counting those on stand-by."""
    experiments_begun = np.searchsorted(experiments["start"], samples.index)
    is_waiting = samples["advice"] != "stand by"
    return is_waiting.groupby(experiments_begun).sum().max() * live.SAMPLE_INTERVAL


def figures(samples: pd.DataFrame, experiments: pd.DataFrame, reference: float) -> dict[str, float]:
    samples, experiments = live.with_cost(samples), live.with_cost(experiments)
    final_cost = samples["cost"].loc[samples.index[-1] - AVERAGED :].mean()
    settled = [float(settled_cost(u)) for u in experiments[list(live.INPUTS)].to_numpy()]
    errors = experiments["cost"] - settled
    is_searching = samples["advice"] != "stand by"
    return {
        "cost at Ricker's set-points, $/h": reference,
        "first experiment's cost, $/h": experiments["cost"].iloc[0],
        "final cost, $/h": final_cost,
        "excess, %": 100 * (final_cost / reference - 1),
        "experiments": len(experiments),
        "stands by from, h": np.nan if is_searching.iloc[-1] else samples.index[is_searching][-1],
        "longest wait, h": longest_wait(samples, experiments),
        "worst error of an experiment's cost, $/h": errors.abs().max(),
        "experiments past the limit, %": 100 * (experiments["pressure"] > live.PRESSURE_LIMIT).mean(),
        "samples past the limit, %": 100 * (samples["pressure"] > live.PRESSURE_LIMIT).mean(),
        "highest pressure, kPa": samples["pressure"].max(),
    }


def campaign(seed: int) -> dict[str, float]:
    reference = cost_at_rickers_set_points(seed)
    started = time.process_time()
    autopilot = live.new_autopilot()
    samples = live.operate(live.Plant(seed), autopilot, live.CAMPAIGN_TIME)
    seconds = time.process_time() - started
    return figures(samples, autopilot.experiments(), reference) | {"CPU s": seconds}


def main() -> int:
    seeds = [int(seed) for seed in sys.argv[1:]] or range(1, 6)
    table = pd.DataFrame({f"seed {seed}": campaign(seed) for seed in seeds})
    print(table.round(2).to_string())
    print(describe_machine())
    targets = {
        "excess, %": MOST_EXCESS_COST,
        "stands by from, h": live.CAMPAIGN_TIME,
        "longest wait, h": STALL,
        "experiments past the limit, %": MOST_EXPERIMENTS_PAST_LIMIT,
    }
    missed = [name for name, most in targets.items() if not (table.loc[name] <= most).all()]
    print(f"Targets MISSED: {'; '.join(missed)}" if missed else "Every seed meets the targets.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
