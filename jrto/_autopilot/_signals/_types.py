"""Names for the NumPy arrays of a log, in which a row is a sample and a column is a signal."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

Signals: TypeAlias = Float[np.ndarray, "samples signals"]
Series: TypeAlias = Float[np.ndarray, " samples"]  # One signal, or the samples' times.
BySignal: TypeAlias = Float[np.ndarray, " signals"]
SampleMask: TypeAlias = Bool[np.ndarray, "samples signals"]
RowNumbers: TypeAlias = Int[np.ndarray, " rows"]


class Stretch(NamedTuple):
    """The rows from `start` to before `stop`."""

    start: int
    stop: int

    @property
    def length(self) -> int:
        return self.stop - self.start

    @property
    def rows(self) -> slice:
        return slice(self.start, self.stop)
