"""The scalar program: operations on single numbers, in nested scopes.

Every value is computed once and never changes. A node's `args` are all that it depends on, control
flow included, so the later stages can walk the program without knowing each operation.
"""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import Any, final

import jax
import numpy as np
from jax.typing import DTypeLike


class UnsupportedError(Exception):
    """The program cannot be a native kernel. The message says why."""


@dataclasses.dataclass(frozen=True, eq=False)
class Type:
    """A scalar type. `kind` is NumPy's: f, i, u or b."""

    dtype: np.dtype
    kind: str
    bits: int
    llvm: str


def _new_type(name: str) -> Type:
    dtype = np.dtype(name)
    bits = 8 * dtype.itemsize
    llvm = _LLVM_NAMES.get(name, f"i{bits}")
    return Type(dtype=dtype, kind=dtype.kind, bits=bits, llvm=llvm)


_LLVM_NAMES = {"float64": "double", "float32": "float", "bool": "i1"}
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_TYPES = {name: _new_type(name) for name in ("bool", "float32", "float64", *_INTEGERS)}
BOOL = _TYPES["bool"]
FLOAT64 = _TYPES["float64"]
INT64 = _TYPES["int64"]
UINT32 = _TYPES["uint32"]
UINT64 = _TYPES["uint64"]


@functools.cache
def type_of(dtype: DTypeLike) -> Type:
    """The type that holds a JAX dtype. A random key's two words share one integer."""
    if str(dtype) == "key<fry>":
        return UINT64
    if dtype == jax.dtypes.float0 or str(dtype) not in _TYPES:
        raise UnsupportedError(f"it computes with the type {dtype}")
    return _TYPES[str(dtype)]


def unsigned(type: Type) -> Type:
    """The unsigned integer of the same width."""
    return _TYPES[f"uint{type.bits}"]


def signed(type: Type) -> Type:
    return _TYPES[f"int{type.bits}"]


class Scope:
    """Nodes that run in order: the body of a function, of a loop or of a branch.

    Work that does not depend on a loop may move out of it, but no further than `floor`.
    """

    __slots__ = ("depth", "floor", "is_open", "nodes", "owner", "parent")

    def __init__(self, parent: "Scope | None" = None, *, is_loop: bool = False) -> None:
        self.parent = parent
        self.depth: int = parent.depth + 1 if parent else 0
        self.floor: Scope = parent.floor if parent and is_loop else self
        self.owner: Node | None = None
        self.nodes: list[Node] = []
        self.is_open = True

    def walk(self) -> Iterator["Node"]:
        """Its nodes and those of the scopes inside it, in order."""
        for node in self.nodes:
            if node.op in ("loop", "when"):
                yield from node.detail.body.walk()
            yield node


_numbers = itertools.count()


@final
class Node:
    """One operation, and its value.

    | `op` | `args` | `detail` |
    |---|---|---|
    | `constant` | | The number |
    | `add`, `lt`, `select`, ... | The operands | |
    | `library`, `formula` | The operands | The C function's name, or the `Formula` |
    | `memory` | The call that filled it, if any | The `Buffer`, for its present contents |
    | `load` | Memory, index | A constant offset |
    | `store` | Value, index | The buffer and a constant offset |
    | `copy` | Memory | The buffer to fill, and whether idle lanes must keep their values |
    | `loop` | Whether to go on, unless it is counted | The `Block` |
    | `counter` | | |
    | `carried` | The loop, the first value, the next value | |
    | `when` | The condition | The `Block` |
    | `result` | The loop and the carried node; or the branch, its value and the value otherwise | |
    | `call` | | The `Function`, and the buffers of its arguments |
    """

    __slots__ = ("args", "detail", "is_live", "number", "op", "scope", "type", "varies")

    def __init__(
        self, op: str, type: Type, args: tuple["Node", ...], detail: object, scope: Scope
    ) -> None:
        self.op = op
        self.type = type
        self.args = args
        self.detail: Any = detail
        self.scope = scope
        self.number = next(_numbers)
        self.is_live = False  # Whether the outputs need it; set by `_prune`.
        self.varies = False  # Whether it may differ between the lanes; set by `_lanes`.


@dataclasses.dataclass(eq=False)
class Block:
    """What a loop or a branch runs. A loop runs at least once."""

    body: Scope
    count: int | None = None
    is_interruptible: bool = False


@dataclasses.dataclass(eq=False)
class Buffer:
    """An array in memory.

    Attributes:
        scope: Where it is needed; None if throughout, as for arguments and results.
        values: The contents of a constant table, which all lanes share.
        alias_of: For an argument of a call, the function's own buffer.
        offset: Its place in bytes, once `_memory` has chosen it.
    """

    type: Type
    size: int
    scope: Scope | None = None
    values: np.ndarray | None = None
    alias_of: "Buffer | None" = None
    writers: list[Node] = dataclasses.field(default_factory=list)
    is_live: bool = False
    offset: int = 0


@dataclasses.dataclass(eq=False)
class Function:
    """Code that is written once, and exchanges its arguments and results through buffers."""

    body: Scope
    parameters: list[Buffer]
    results: list[Buffer]


@dataclasses.dataclass(eq=False)
class Formula:
    """A long expression such as `exp`, written once and called on scalars."""

    name: str
    body: Scope
    parameters: list[Node]
    result: Node


@dataclasses.dataclass(eq=False)
class Program:
    main: Function
    functions: list[Function]  # Those that `main` calls, directly or not.
    input_shapes: list[tuple[int, ...]]
    output_shapes: list[tuple[int, ...]]

    def walk(self) -> Iterator[Node]:
        """The nodes of all its functions."""
        functions = self.main, *self.functions
        return itertools.chain.from_iterable(function.body.walk() for function in functions)
