"""A swept function as a program on flat arrays, kept so that a second sweep does not compile."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr
from jaxtyping import PyTree

from jrto._problem._tracing import refuse_untraceable
from jrto.kernels._compiling import has_tracers
from jrto.kernels._compiling._fingerprint import Fingerprint, comparable
from jrto.kernels._compiling._recent import Recent
from jrto.kernels._compiling._supervising import Callback, exclusive_hosts, supervised
from jrto.kernels._compiling._traced import (
    PROGRAMS_KEPT,
    Call,
    Traced,
    name_of,
    signature,
    split_arrays,
)

from ._batching import FlatFunction, compile_chunk, padded_positions, round_up
from ._cases import CaseArray

SweptFunction: TypeAlias = Callable[[PyTree], PyTree]  # From one case to its outputs.
Outputs: TypeAlias = list[np.ndarray]  # The leaves of a chunk's outputs, each stacked.
PendingOutputs: TypeAlias = Callable[[], Outputs]  # Waits until they are computed.

_LOCK = threading.RLock()  # So that an executor's threads compile once between them.


class CaseFunction:
    """A function of one case, traced.

    Attributes:
        program: From the case's arrays to the outputs' arrays.
        output_shapes: The outputs of one case, with a shape and a type in place of each array.
    """

    def __init__(self, name: str, call: Call) -> None:
        self._traced = Traced(name, call, eqx.is_array_like, for_many_cases=True)
        try:
            self.program: ClosedJaxpr = self._traced.jaxpr
        except (TypeError, IndexError) as error:
            refuse_untraceable("the swept function", error)
            raise
        self._output_skeleton = self._traced.outputs
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in self.program.out_avals]
        self.output_shapes = self.as_outputs(shapes)

    @property
    def fingerprint(self) -> Fingerprint:
        return self._traced.fingerprint

    @property
    def callbacks(self) -> list[Callback]:
        """Its calls of `external` functions."""
        return self._traced.callbacks

    @property
    def calls_a_plant(self) -> bool:
        """Whether it calls an `external` function that must never be called twice at once."""
        return bool(exclusive_hosts(self.callbacks))

    def as_outputs(self, leaves: Sequence[object]) -> PyTree:
        """The PyTree that the function returns, with these in place of its arrays."""
        return self._output_skeleton.filled(leaves)

    def runs_natively(self) -> bool:
        """Chooses the back end, and tells whether it is the native one."""
        with _LOCK:
            backend = self._traced.executable.backend(self._traced.trace)
        return backend.name == "native"

    def map_natively(
        self, arrays: list[CaseArray], *, total_count: int, threads: int, vectorize: bool | None
    ) -> Outputs:
        """The outputs of one chunk, in a sweep of `total_count` cases."""
        return self._traced.executable.map(
            self._traced.trace,
            arrays,
            expected=total_count,
            threads=threads,
            in_lanes=vectorize is not False,
        )

    def start_on_xla(
        self, arrays: list[CaseArray], *, chunk: int, vectorize: bool | None
    ) -> PendingOutputs:
        """Starts on at most `chunk` cases, and returns a function that waits for their outputs."""
        count = len(arrays[0])
        padded_count = self._padded_count(count, chunk)
        if padded_count > count:
            positions = padded_positions(count, padded_count)
            arrays = [array[positions] for array in arrays]

        def compile_program(program: ClosedJaxpr) -> FlatFunction:
            return compile_chunk(program, arrays, vectorize, self._count_shards(padded_count))

        with _LOCK:
            compiled = self._traced.on_xla((padded_count, vectorize), compile_program)
        if self.callbacks:
            outputs = supervised(lambda: compiled(*arrays), self.callbacks)
        else:
            outputs = compiled(*arrays)
        return lambda: [np.asarray(output)[:count] for output in outputs]

    def _padded_count(self, count: int, chunk: int) -> int:
        """A short chunk is padded with its last case, which keeps the compiled shape."""
        if self.program.effects or self.calls_a_plant:  # Padding would repeat experiments.
            return count
        return round_up(chunk, self._count_shards(chunk))

    def _count_shards(self, chunk: int) -> int:
        """Over how many devices a chunk is split. Effects and experiments stay on one."""
        if self.program.effects or self.calls_a_plant:
            return 1
        return min(jax.local_device_count(), chunk)


class _SharedByAllCases:
    """Hides the arrays of a function that is a PyTree, since they are the same for all cases."""

    def __init__(self, fn: SweptFunction) -> None:
        self._fn = fn

    def __call__(self, case: PyTree) -> PyTree:
        return self._fn(case)

    def __hash__(self) -> int:
        return hash(comparable(self._fn))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _SharedByAllCases):
            return False
        return comparable(self._fn) == comparable(other._fn)


_recent: Recent[CaseFunction] = Recent(PROGRAMS_KEPT)


def case_function(fn: SweptFunction, case: PyTree) -> CaseFunction:
    """`fn` traced for cases like this one, or an earlier trace if nothing it reads has changed."""
    function_and_arguments: PyTree = (_SharedByAllCases(fn), (case,), {})
    skeleton, arrays = split_arrays(function_and_arguments, eqx.is_array)
    call = Call(skeleton, tuple(map(jax.typeof, arrays)))
    with _LOCK:
        function = _recent.find(signature(call))
        if function is None:
            function = CaseFunction(name_of(fn), call)
            if not has_tracers(function.program.consts):
                # The signature is taken again, since tracing may change what `fn` reads.
                _recent.keep(signature(call), function)
    return function
