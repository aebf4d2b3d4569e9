"""CasADi functions, mapped serially over the rows of NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np


class Mapped:
    """Works in NumPy's own memory, since converting to and from `DM` costs more than a small function does."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._buffers: dict[int, Any] = {}

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        function, count = self._function, len(arguments[0])
        if count not in self._buffers:
            self._buffers[count] = function.map(count, "serial").buffer()
        buffer, evaluate = self._buffers[count]
        inputs = [np.ascontiguousarray(argument, float) for argument in arguments]
        outputs = [np.full((count, function.nnz_out(i)), np.nan) for i in range(function.n_out())]
        for i, array in enumerate(inputs):
            buffer.set_arg(i, memoryview(array))
        for i, array in enumerate(outputs):
            buffer.set_res(i, memoryview(array))
        try:
            evaluate()
            if not buffer.ret():
                return outputs
        except RuntimeError:
            pass
        # A case that breaks down stops the map. It is found by halving, and answered with NaN.
        if count == 1:
            return [np.full_like(output, np.nan) for output in outputs]
        halves = (self(*(array[half] for array in inputs)) for half in (slice(count // 2), slice(count // 2, None)))
        return [np.concatenate(parts) for parts in zip(*halves, strict=True)]


def mapped_expressions(inputs: list[ca.SX], outputs: list[ca.SX]) -> Mapped:
    """A matrix comes out as one row, column after column."""
    return Mapped(ca.Function("expressions", inputs, [ca.densify(output) for output in outputs], {"cse": True}))
