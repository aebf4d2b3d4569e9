"""Puts similar cases side by side.

Lanes wait for each other in every loop, and cases with similar arguments tend to need the same
iterations. So the cases are halved by one argument after another, as in a k-d tree, until each part
fills the lanes once.
"""

from collections.abc import Sequence

import jax
import numpy as np

# With more numbers than this that vary, no case has close neighbours.
_MOST_DIMENSIONS = 12


def similar_together(arguments: Sequence[np.ndarray | jax.Array], lanes: int) -> np.ndarray | None:
    """An order for the rows of the arguments; None if there is none better than their own."""
    count = len(arguments[0])
    columns = []  # The numbers that differ from case to case.
    for argument in arguments:
        if isinstance(argument.dtype, np.dtype):  # Random keys have no neighbours.
            rows = np.asarray(argument).reshape(count, argument.size // count)
            varies = (rows != rows[0]).any(axis=0)
            columns += [rows[:, k] for k in np.flatnonzero(varies)]
    if not 0 < len(columns) <= _MOST_DIMENSIONS:
        return None
    positions = order = np.arange(count)
    halvings = ((count - 1) // lanes).bit_length()
    for level in range(halvings):
        part_size = lanes << (halvings - level)
        part = positions // part_size
        column = columns[level % len(columns)]
        order = order[np.lexsort((column[order], part))]
    return order
