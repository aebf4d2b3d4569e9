"""Puts similar cases side by side.

Lanes wait for each other in every loop, and cases with similar arguments tend to need the same iterations. So the
cases are halved by one argument after another, as in a k-d tree, until each part fills the lanes once.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

# With more numbers than this that vary, no case has close neighbours.
_MOST_DIMENSIONS = 12


def similar_together(arguments: Sequence[Any], lanes: int) -> np.ndarray | None:
    """An order for the rows of the arguments; None if there is none better than their own."""
    count = len(arguments[0])
    numeric = [
        np.asarray(x).reshape(count, x.size // count)
        for x in arguments
        if isinstance(x.dtype, np.dtype)
    ]
    columns = [
        rows[:, k] for rows in numeric for k in np.flatnonzero((rows != rows[0]).any(axis=0))
    ]
    if not 0 < len(columns) <= _MOST_DIMENSIONS:
        return None
    positions = order = np.arange(count)
    halvings = ((count - 1) // lanes).bit_length()
    for level in range(halvings):
        part = positions // (lanes << (halvings - level))
        order = order[np.lexsort((columns[level % len(columns)][order], part))]
    return order
