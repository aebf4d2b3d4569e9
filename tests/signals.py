"""Simulated raw signals."""

import numpy as np
from scipy.signal import lfilter

KINDS = "white", "AR(1)", "constant", "quantised", "coarse", "resampled", "interpolated"


def lagged(values, lag):
    if not lag:
        return values
    keep = np.exp(-1 / lag)
    return values[0] + lfilter([1 - keep], [1, -keep], values - values[0], axis=0)


def measured(truth, kind, rng, deviation=0.005):
    white, rows = rng.normal(0, deviation, (len(truth) + 100, truth.shape[1])), np.arange(len(truth))
    if kind in ("quantised", "coarse"):
        quantum = deviation * (1 if kind == "quantised" else 5)
        return np.round((truth + white[100:]) / quantum) * quantum
    if kind == "interpolated":
        return truth + np.column_stack([np.interp(rows / 10, rows, column[100:]) for column in white.T])
    autocorrelated = lfilter([0.19**0.5], [1, -0.9], white, axis=0)[100:]
    return truth + {"white": white[100:], "AR(1)": autocorrelated, "constant": 0, "resampled": white[rows // 10]}[kind]


def stepping_plant(rng, holds, dwell, lag):
    """The input, three outputs' steady states, and those outputs as they lag behind. Moves are of every size."""
    u = np.repeat(15 + np.cumsum(rng.choice([-1, 1], holds) * 10 ** rng.uniform(-1.3, 0.3, holds)), dwell)[:, None]
    steady = np.array([[1.7, 2.1, 17.7]]) + (u - 15) * np.array([[-0.1, 0.05, 0.9]])
    return u, steady, lagged(steady, lag)
