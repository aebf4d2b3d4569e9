"""Writes `plant_log.csv`: three simulated days of `williams-otto-plant`, which settles in about eight hours."""

import numpy as np
import pandas

import jrto
from jrto import problems


def plant_log(points, hours=18, seconds=300, seed=0):
    """Holds each row of (F_B, d) for so many hours, and samples the plant every so many seconds."""
    points, rows = np.array(points, float), hours * 3600 // seconds
    steady = np.asarray(jrto.sweep(problems.RecyclePlant(), points))
    decay, y = np.exp(-np.arange(1, rows + 1) * seconds / 3600 / 1.6)[:, None], [steady[:1]]
    for target in steady:
        y.append(target + (y[-1][-1] - target) * decay)
    y = np.concatenate(y[1:]) + np.random.default_rng(seed).normal(
        0, 0.005, (rows * len(points), 3)
    )
    table = pandas.DataFrame(
        np.hstack([points.repeat(rows, axis=0), y]), columns=["F_B", "d", "F_G", "F_P", "F_D"]
    )
    table.insert(
        0, "time", pandas.date_range("2026-03-16 06:00", periods=len(table), freq=f"{seconds}s")
    )
    return table.round(dict.fromkeys(table.columns[1:], 4))


if __name__ == "__main__":
    plant_log([(18.25, 0), (17.6, 0), (17.6, 0.3), (15.5, 0.3)]).to_csv(
        "plant_log.csv", index=False
    )
