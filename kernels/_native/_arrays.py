"""JAX's arrays in terms of scalars.

A small array is a NumPy array of nodes, so slicing and reshaping it write no code. A large one is
`Lazy`: a rule that gives the element at any index. Rules compose, so a chain of operations becomes
one loop, which is written only when the array must be stored.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ._arithmetic import Arithmetic
from ._builder import Address
from ._program import INT64, Buffer, Node, Type

Shape = tuple[int, ...]
Position = int | Node
Index = tuple[Position, ...]
Element = Callable[[Index], Node]

# In operations. Longer chains gain nothing more from sharing a loop, and would exhaust Python's
# stack.
_LONGEST_FUSION = 32
LOOP_COST = _LONGEST_FUSION + 1


@dataclasses.dataclass(eq=False)
class Lazy:
    """A large array.

    Attributes:
        cost: The operations behind one element.
        memory: What holds it whole, if anything does.
        views: How many views in a row lead to it. They cost nothing, but each takes Python's stack.
    """

    shape: Shape
    type: Type
    element: Element
    cost: int = 0
    memory: Node | None = None
    views: int = 0


Value = np.ndarray | Lazy


def scalars(nodes: Iterable[Node], shape: Shape) -> np.ndarray:
    return np.fromiter(nodes, object).reshape(shape)


def nodes_of(value: Value) -> list[Node]:
    """The elements of a small array."""
    assert isinstance(value, np.ndarray)
    return value.ravel().tolist()


def is_constant(value: Value) -> bool:
    """Whether it is a small array whose elements are all known."""
    return isinstance(value, np.ndarray) and all(node.op == "constant" for node in nodes_of(value))


def cost_of(*values: Value) -> int:
    return sum(value.cost for value in values if isinstance(value, Lazy))


def _type_of(value: Value) -> Type:
    """That of the elements of a value which is not empty."""
    return value.type if isinstance(value, Lazy) else value.flat[0].type


def _long_axes(shape: Shape) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length > 1]


def _repeated(value: Value, shape: Shape) -> np.ndarray:
    """A small array, broadcast as NumPy does."""
    assert isinstance(value, np.ndarray)
    return np.broadcast_to(value, shape)


def indices(shape: Shape) -> Iterable[tuple[int, ...]]:
    return itertools.product(*map(range, shape))


class Arrays:
    """Makes and reads values. Every array of at most `limit` elements is small."""

    def __init__(self, code: Arithmetic, limit: int) -> None:
        self.code = code
        self.limit = limit
        self._tables: dict[tuple[Type, bytes], Buffer] = {}

    def is_small(self, shape: Shape) -> bool:
        return math.prod(shape) <= self.limit

    def constant(self, values: np.ndarray, type: Type) -> Value:
        if self.is_small(values.shape):
            nodes = [self.code.constant(type, value) for value in values.ravel().tolist()]
            return scalars(nodes, values.shape)
        table = self._lazy(self._table(values, type), values.shape)
        # A table has one copy for all lanes, so it cannot stand in for a buffer.
        return dataclasses.replace(table, memory=None)

    def _table(self, values: np.ndarray, type: Type) -> Node:
        flat = np.array(values, type.dtype).ravel()
        key = type, flat.tobytes()
        buffer = self._tables.setdefault(key, Buffer(type, flat.size, values=flat))
        return self.code.contents(buffer)

    def generate(self, shape: Shape, type: Type, element: Element, cost: int = 0) -> Value:
        """The array of these elements. One that holds a loop has the cost `LOOP_COST`."""
        holds_loops = cost >= LOOP_COST and math.prod(shape) > 1
        if self.is_small(shape) and not holds_loops:
            return scalars(map(element, indices(shape)), shape)
        lazy = Lazy(shape, type, element, cost)
        return self.materialised(lazy) if cost > _LONGEST_FUSION else lazy

    def map(
        self, function: Callable[..., Node], type: Type, shape: Shape, *operands: Value
    ) -> Value:
        """`function` of each element. An operand may have no axes, or axes of length one."""
        if self.is_small(shape):
            if 0 in shape:
                return np.empty(shape, object)
            columns = [nodes_of(x if x.shape == shape else _repeated(x, shape)) for x in operands]
            return scalars(map(function, *columns), shape)
        spread = [self.broadcast(x, shape, range(len(x.shape))) for x in operands]

        def element(index: Index) -> Node:
            return function(*[self.read(x, index) for x in spread])

        return self.generate(shape, type, element, 1 + cost_of(*spread))

    def converted(self, x: Value, type: Type) -> Value:
        return self.map(lambda node: self.code.convert(node, type), type, x.shape, x)

    def view(self, x: Value, shape: Shape, source: Callable[[Index], Index]) -> Value:
        """The array whose element at an index is that of `x` at `source(index)`."""
        if 0 in shape:
            return np.empty(shape, object)
        type = _type_of(x)
        if isinstance(x, Lazy) and x.views >= _LONGEST_FUSION:
            x = self.loaded(self.stored(x), x.shape)
        result = self.generate(shape, type, lambda index: self.read(x, source(index)), cost_of(x))
        if isinstance(x, Lazy) and isinstance(result, Lazy):
            result.views = x.views + 1
        return result

    def broadcast(self, x: Value, shape: Shape, axes: Sequence[int]) -> Value:
        """`x` repeated to fill `shape`, in which its own axes are `axes`."""
        keeps_order = list(axes) == sorted(axes)
        if x.shape == shape and keeps_order:
            return x
        if isinstance(x, np.ndarray) and self.is_small(shape) and keeps_order:
            padded = [1] * len(shape)
            for axis, length in zip(axes, x.shape, strict=True):
                padded[axis] = length
            result = np.empty(shape, object)
            result[...] = x.reshape(padded)
            return result
        if math.prod(x.shape) < math.prod(shape):
            x = self.materialised(x)  # Or each element would be computed again for each repeat.
        kept = [(axis, length > 1) for axis, length in zip(axes, x.shape, strict=True)]

        def source(index: Index) -> Index:
            return tuple(index[axis] if varies else 0 for axis, varies in kept)

        return self.view(x, shape, source)

    def transpose(self, x: Value, order: Sequence[int]) -> Value:
        if isinstance(x, np.ndarray):
            return x.transpose(order)
        shape = tuple(x.shape[axis] for axis in order)
        return self.broadcast(x, shape, np.argsort(order).tolist())

    def reshape(self, x: Value, shape: Shape) -> Value:
        if isinstance(x, np.ndarray):
            return x.reshape(shape)
        if x.shape == shape:
            return x
        old_axes, new_axes = _long_axes(x.shape), _long_axes(shape)
        old_lengths = [x.shape[axis] for axis in old_axes]
        new_lengths = [shape[axis] for axis in new_axes]
        only_adds_or_drops_axes = old_lengths == new_lengths
        if x.memory is not None or not only_adds_or_drops_axes:
            return self._lazy(self.stored(x), shape)
        moved = dict(zip(old_axes, new_axes, strict=True))
        axes = range(len(x.shape))

        def source(index: Index) -> Index:
            return tuple(index[moved[axis]] if axis in moved else 0 for axis in axes)

        return self.view(x, shape, source)

    def row(self, x: Value, position: Position, axis: int = 0) -> Value:
        """`x` at one position along an axis."""
        if isinstance(x, np.ndarray) and isinstance(position, int):
            return np.moveaxis(x, axis, 0)[position, ...] if axis else x[position, ...]
        shape = x.shape[:axis] + x.shape[axis + 1 :]
        return self.view(x, shape, lambda index: (*index[:axis], position, *index[axis:]))

    def read(self, x: Value, index: Index) -> Node:
        if isinstance(x, Lazy):
            return x.element(index)
        if all(type(position) is int for position in index):
            return x[index]  # type: ignore[index, return-value]
        nodes = tuple(nodes_of(x))
        if len(set(nodes)) == 1:
            return nodes[0]
        with self.code.inside(self.code.outermost(nodes)):
            memory = self.code.once(nodes, lambda: self._memory_for(x, nodes))
        return self.code.load(memory, self.address(index, x.shape))

    def _memory_for(self, x: np.ndarray, nodes: tuple[Node, ...]) -> Node:
        """Memory that holds a small array, so that it can be read at a computed index."""
        if not all(node.op == "constant" for node in nodes):
            return self.stored(x)
        numbers = np.array([node.detail for node in nodes], object)
        return self._table(numbers, nodes[0].type)

    def shifted(self, position: Position, offset: Position, stride: int = 1) -> Position:
        """`offset + stride * position`."""
        if isinstance(position, int):
            position *= stride
            if isinstance(offset, int):
                return position + offset
            return self.code.add(offset, position)
        return self.code.add(self.code.mul(position, stride), offset)

    def address(self, index: Index, shape: Shape) -> Address:
        """Where an element lies in a buffer that holds the array row after row."""
        code = self.code
        moving = None  # The part that is computed as the program runs.
        fixed = 0
        for axis, position in enumerate(index):
            stride = math.prod(shape[axis + 1 :])
            if isinstance(position, int):
                fixed += stride * position
                continue
            if position.op == "add" and position.args[1].op == "constant":
                position, constant = position.args
                fixed += stride * constant.detail
            term = code.mul(position, stride)
            moving = term if moving is None else code.add(moving, term)
        return moving or code.constant(INT64, 0), fixed

    def fold(
        self,
        shape: Shape,
        step: Callable[[Index, list[Node]], list[Node]],
        first: list[Node],
        *,
        unrolled: bool,
    ) -> list[Node]:
        """Applies `step(index, values)` for every index in turn, starting from `first`."""
        if unrolled or 0 in shape:
            for index in indices(shape):
                first = step(index, first)
            return first

        def inner(outer: Index, values: list[Node]) -> list[Node]:
            if len(outer) == len(shape):
                return step(outer, values)
            if (count := shape[len(outer)]) == 1:
                return inner((*outer, 0), values)

            def body(counter: Node, carried: list[Node]) -> list[Node]:
                return inner((*outer, counter), carried)

            return self.code.repeat(count, body, values)

        return inner((), first)

    def each(self, shape: Shape, action: Callable[[Index], None], *, unrolled: bool) -> None:
        def step(index: Index, nothing: list[Node]) -> list[Node]:
            action(index)
            return nothing

        self.fold(shape, step, [], unrolled=unrolled)

    def write(
        self, buffer: Buffer, shape: Shape, x: Value, target: Callable[[Index], Index] = tuple
    ) -> None:
        """Stores each element of `x` at `target(index)` of an array of that shape."""
        if isinstance(x, Lazy) and x.memory is not None and target is tuple:
            self.code.copy(buffer, x.memory, masked=False)
            return

        def store(index: Index) -> None:
            address = self.address(target(index), shape)
            self.code.store(buffer, address, self.read(x, index))

        self.each(x.shape, store, unrolled=isinstance(x, np.ndarray))

    def stored(self, x: Value) -> Node:
        """Memory that holds a value which is not empty."""
        if isinstance(x, Lazy) and x.memory is not None:
            return x.memory
        buffer = self.code.buffer(_type_of(x), math.prod(x.shape))
        self.write(buffer, x.shape, x)
        return self.code.contents(buffer)

    def loaded(self, memory: Node, shape: Shape) -> Value:
        if not self.is_small(shape):
            return self._lazy(memory, shape)
        zero = self.code.constant(INT64, 0)
        nodes = [self.code.load(memory, (zero, offset)) for offset in range(math.prod(shape))]
        return scalars(nodes, shape)

    def _lazy(self, memory: Node, shape: Shape) -> Lazy:
        def element(index: Index) -> Node:
            return self.code.load(memory, self.address(index, shape))

        return Lazy(shape=shape, type=memory.type, element=element, memory=memory)

    def materialised(self, x: Value) -> Value:
        """The same value in a form that costs nothing to read again."""
        return self.loaded(self.stored(x), x.shape) if cost_of(x) else x
