"""A compiled program, and how it is called: on one case, or on many with every core."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ._emit import emit
from ._expand import as_numbers
from ._machine import MachineCode, assemble
from ._memory import ALIGNMENT, lay_out
from ._program import FLOAT64, Buffer, Program
from ._threads import LEAST_STACK, MOST_STACK, on_threads

# Each thread takes about so many turns, so that all end together although some cases are slower
# than others.
_TURNS = 8
_SLOTS_PER_VALUE = 2  # The stack has room for every value to leave its register twice over.
_MEGABYTE = 2**20
_STOP_FLAG = 0  # Its place in scratch memory. Every loop that may be long looks at it.

Argument = np.ndarray | jax.Array


class _Slot(NamedTuple):
    """An argument or a result, and where the program keeps it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    elements: int  # Zero for one that is not used.


def _slots(buffers: list[Buffer], shapes: list[tuple[int, ...]]) -> tuple[_Slot, ...]:
    return tuple(
        _Slot(
            shape=shape,
            dtype=buffer.type.dtype,
            offset=buffer.offset,
            elements=buffer.size if buffer.is_live else 0,
        )
        for buffer, shape in zip(buffers, shapes, strict=True)
    )


def _new_scratch(size: int) -> np.ndarray:
    block = np.empty(size + ALIGNMENT, np.uint8)
    padding = -block.ctypes.data % ALIGNMENT
    scratch = block[padding : padding + size]
    scratch[_STOP_FLAG] = 0
    return scratch


def _stack_bytes(program: Program, lanes: int) -> int:
    """A generous size for the stack, of which only what is touched takes memory."""
    n_values = sum(1 for _ in program.walk())
    slot_bytes = lanes * FLOAT64.dtype.itemsize
    megabytes = _SLOTS_PER_VALUE * n_values * slot_bytes // _MEGABYTE
    return min(LEAST_STACK + megabytes * _MEGABYTE, MOST_STACK)


def _divided_up(count: int, divisor: int) -> int:
    """The quotient, rounded up."""
    return -(-count // divisor)


@dataclasses.dataclass(frozen=True)
class Kernel:
    """Machine code, with all that is needed to call it.

    Random keys go in and out as `as_numbers` gives them.
    """

    lanes: int
    is_optimised: bool
    object_files: tuple[bytes, ...]
    library: frozenset[str]
    tables: bytes
    scratch_bytes: int
    stack_bytes: int
    inputs: tuple[_Slot, ...]
    outputs: tuple[_Slot, ...]

    def __getstate__(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def code(self) -> MachineCode:
        return MachineCode(self.object_files, self.library)

    @functools.cached_property
    def _tables(self) -> np.ndarray:
        return np.frombuffer(self.tables, np.uint8).copy()

    def __call__(self, *arguments: Argument) -> list[np.ndarray]:
        """The results of one case."""
        work = _Work(self, arguments, ())
        self._run([lambda scratch: work.run(scratch, 0, 1)])
        return work.results

    def map(self, arguments: Sequence[Argument], threads: int) -> list[np.ndarray]:
        """The results for each row of the arguments, of which there is at least one."""
        count = len(arguments[0])
        work = _Work(self, arguments, (count,))
        groups = _divided_up(count, self.lanes)
        threads = min(threads, groups)
        cases_per_turn = _divided_up(groups, threads * _TURNS) * self.lanes
        starts = iter(range(0, count, cases_per_turn))  # All threads draw from it.

        def take_turns(scratch: np.ndarray) -> None:
            for start in starts:
                if not scratch[_STOP_FLAG]:
                    work.run(scratch, start, min(start + cases_per_turn, count))

        self._run([take_turns] * threads)
        return work.results

    def _run(self, tasks: list[Callable[[np.ndarray], None]]) -> None:
        """Gives each task a thread and scratch memory. Ctrl-C stops them within a loop's pass."""
        blocks = [_new_scratch(self.scratch_bytes) for _ in tasks]
        try:
            on_threads(list(map(functools.partial, tasks, blocks)), self.stack_bytes)
        finally:
            for scratch in blocks:
                scratch[_STOP_FLAG] = 1


def _as_input(argument: Argument, slot: _Slot, batch: tuple[int, ...]) -> np.ndarray:
    is_key = not isinstance(argument.dtype, np.dtype)
    numbers = as_numbers(argument, argument.dtype if is_key else slot.dtype)
    expected = batch + slot.shape
    if argument.shape != expected:
        raise ValueError(
            f"an argument has the wrong shape: expected {expected}, got {argument.shape}"
        )
    return numbers


class _Work:
    """The arrays of one call. It keeps them alive for as long as any thread may touch them."""

    def __init__(
        self, kernel: Kernel, arguments: Sequence[Argument], batch: tuple[int, ...]
    ) -> None:
        self._kernel = kernel
        self._entry = kernel.code.entry
        inputs = [
            (_as_input(argument, slot, batch), slot)
            for argument, slot in zip(arguments, kernel.inputs, strict=True)
            if slot.elements
        ]
        self.results = [np.empty(batch + slot.shape, slot.dtype) for slot in kernel.outputs]
        outputs = [
            (array, slot)
            for array, slot in zip(self.results, kernel.outputs, strict=True)
            if slot.elements
        ]
        self._arrays = inputs + outputs
        self._counts = len(inputs), len(outputs)
        # The four integers by which `_runtime` knows an array.
        rows = [
            (array.ctypes.data, slot.offset, slot.elements, array.itemsize)
            for array, slot in self._arrays
        ]
        self._described = np.array(rows, np.uint64)

    def run(self, scratch: np.ndarray, start: int, stop: int) -> None:
        blocks = scratch, self._kernel._tables, self._described
        self._entry(*(block.ctypes.data for block in blocks), *self._counts, start, stop - 1)


def build_kernel(program: Program, lanes: int, *, optimise: bool) -> Kernel:
    """Compiles a pruned program. The results are the same for all `lanes` and `optimise`."""
    layout = lay_out(program, lanes)
    text = emit(program, lanes)

    def object_files() -> tuple[bytes, ...]:
        nests = [assemble(text.nests, optimise=True, vectorise=True)] if text.nests else []
        return *nests, assemble(text.main, optimise=optimise)

    return Kernel(
        lanes=lanes,
        is_optimised=optimise,
        object_files=on_threads([object_files])[0],
        library=text.library,
        tables=layout.tables,
        scratch_bytes=layout.scratch_bytes,
        stack_bytes=_stack_bytes(program, lanes),
        inputs=_slots(program.main.parameters, program.input_shapes),
        outputs=_slots(program.main.results, program.output_shapes),
    )
