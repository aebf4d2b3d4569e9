"""CasADi functions, mapped serially over the rows of NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np

from ._generated import compile_functions

# A loop in the generated code is up to a tenth faster than a map around it, but its length is fixed.
_BLOCK = 100


class Mapped:
    """Works in NumPy's own memory, since converting to and from `DM` costs more than a small function does."""

    def __init__(self, function: ca.Function, *, compiled: bool) -> None:
        self._function = function
        self._block: ca.Function | None = None
        if compiled:
            self._function, self._block = compile_functions(function, function.map(_BLOCK, "serial"))
        self._buffers: dict[int, Any] = {}

    def _map(self, count: int) -> ca.Function:
        if self._block is None or count % _BLOCK:
            return self._function.map(count, "serial")
        return self._block.map(count // _BLOCK, "serial")

    def _in_two_parts(self, arguments: tuple[np.ndarray, ...], split: int) -> list[np.ndarray]:
        head = self(*(argument[:split] for argument in arguments))
        tail = self(*(argument[split:] for argument in arguments))
        return [np.concatenate(parts) for parts in zip(head, tail, strict=True)]

    def __call__(self, *arguments: np.ndarray) -> list[np.ndarray]:
        function, count = self._function, len(arguments[0])
        in_blocks = count - count % _BLOCK
        if self._block is not None and 0 < in_blocks < count:
            return self._in_two_parts(arguments, in_blocks)
        if count not in self._buffers:
            self._buffers[count] = self._map(count).buffer()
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
        return self._in_two_parts(arguments, count // 2)


def mapped_expressions(inputs: list[ca.SX], outputs: list[ca.SX], *, compiled: bool) -> Mapped:
    """A matrix comes out as one row, column after column."""
    dense = [ca.densify(output) for output in outputs]
    function = ca.Function("expressions", inputs, dense, {"cse": True})
    return Mapped(function, compiled=compiled)
