"""Names for the NumPy arrays of a log, in which a row is a sample and a column is a signal."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Signals: TypeAlias = Float[np.ndarray, "samples signals"]
Series: TypeAlias = Float[np.ndarray, " samples"]  # One signal, or the samples' times.
BySignal: TypeAlias = Float[np.ndarray, " signals"]
