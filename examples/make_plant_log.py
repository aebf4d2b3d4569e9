"""Writes `plant_log.csv`: three simulated days of `williams-otto-plant`.

After each step the outputs approach their new steady state, and settle in about eight hours.
"""

import numpy as np
import pandas

import jrto
from jrto import problems

TIME_CONSTANT = 1.6  # Hours.
NOISE = 0.005  # The standard deviation of each measured flow, in t/h.
COLUMNS = ["F_B", "d", "F_G", "F_P", "F_D"]


def plant_log(points, hours=18, seconds=300, seed=0):
    """Holds each row of (F_B, d) for so many hours, and samples the plant every so many seconds."""
    points = np.array(points, float)
    samples_per_point = hours * 3600 // seconds
    steady_states = np.asarray(jrto.sweep(problems.RecyclePlant(), points))

    hours_since_step = np.arange(1, samples_per_point + 1) * seconds / 3600
    decay = np.exp(-hours_since_step / TIME_CONSTANT)[:, None]
    responses = []
    current = steady_states[0]
    for steady in steady_states:
        response = steady + (current - steady) * decay
        responses.append(response)
        current = response[-1]

    outputs = np.concatenate(responses)
    outputs += np.random.default_rng(seed).normal(0, NOISE, outputs.shape)
    inputs = points.repeat(samples_per_point, axis=0)
    table = pandas.DataFrame(np.hstack([inputs, outputs]), columns=COLUMNS).round(4)
    times = pandas.date_range("2026-03-16 06:00", periods=len(table), freq=f"{seconds}s")
    table.insert(0, "time", times)
    return table


if __name__ == "__main__":
    log = plant_log([(18.25, 0), (17.6, 0), (17.6, 0.3), (15.5, 0.3)])
    log.to_csv("plant_log.csv", index=False)
