"""A swept function as a program on flat arrays, remembered so that a second sweep does not compile."""

import threading
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jrto._problem._tracing import refuse_untraceable
from jrto.kernels._compiling import has_tracers
from jrto.kernels._compiling._fingerprint import comparable
from jrto.kernels._compiling._recent import Recent
from jrto.kernels._compiling._traced import (
    PROGRAMS_KEPT,
    Call,
    Traced,
    name_of,
    signature,
    split_arrays,
)

from ._batching import compile_chunk, count_shards

_LOCK = threading.RLock()  # So that an executor's threads compile once between them.


class CaseFunction:
    """A function of one case, traced. `example` has the shapes and types of its outputs."""

    def __init__(self, name: str, call: Call) -> None:
        self._traced = Traced(name, call, eqx.is_array_like, for_many_cases=True)
        try:
            self.program = self._traced.jaxpr
        except (TypeError, IndexError) as error:
            refuse_untraceable("the swept function", error)
            raise
        self.outputs = self._traced.outputs.filled
        self.example = self.outputs(
            [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in self.program.out_avals]
        )

    def runs_natively(self) -> bool:
        """Chooses the back end."""
        with _LOCK:
            return self._traced.executable.backend(self._traced.trace).name == "native"

    def map_natively(
        self, arrays: list[Any], expected: int, threads: int, vectorize: bool | None
    ) -> list[np.ndarray]:
        """The outputs of some of the `expected` cases."""
        executable, in_lanes = self._traced.executable, vectorize is not False
        return executable.map(
            self._traced.trace, arrays, expected=expected, threads=threads, in_lanes=in_lanes
        )

    def start_on_xla(
        self, arrays: list[Any], chunk: int, vectorize: bool | None
    ) -> Callable[[], list[np.ndarray]]:
        """Starts on at most `chunk` cases, and returns a function that waits for their outputs."""
        size, shards = len(arrays[0]), count_shards(self.program, chunk)
        # Padding with the last case keeps the compiled shape, but would repeat an external plant's experiments.
        padded = size if self.program.effects else -(-chunk // shards) * shards
        if padded > size:
            arrays = [array[np.minimum(np.arange(padded), size - 1)] for array in arrays]
        with _LOCK:
            program = self._traced.on_xla(
                (padded, vectorize), lambda jaxpr: compile_chunk(jaxpr, arrays, vectorize)
            )
        outputs = program(*arrays)
        return lambda: [np.asarray(output)[:size] for output in outputs]


class _Fixed:
    """Hides the arrays of a function that is a PyTree, since they are the same for all cases."""

    def __init__(self, fn: Callable[[Any], Any]) -> None:
        self._fn = fn

    def __call__(self, case: Any) -> Any:
        return self._fn(case)

    def __hash__(self) -> int:
        return hash(comparable(self._fn))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and comparable(self._fn) == comparable(other._fn)


_recent: Recent[CaseFunction] = Recent(PROGRAMS_KEPT)


def case_function(fn: Callable[[Any], Any], case: Any) -> CaseFunction:
    skeleton, arrays = split_arrays((_Fixed(fn), (case,), {}), eqx.is_array)
    call = Call(skeleton, tuple(map(jax.typeof, arrays)))
    with _LOCK:
        if (function := _recent.find(signature(call))) is None:
            function = CaseFunction(name_of(fn), call)
            if not has_tracers(function.program.consts):
                _recent.keep(signature(call), function)
    return function
