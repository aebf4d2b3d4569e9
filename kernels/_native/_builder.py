"""Writes a scalar program.

Equal expressions are shared, and each lands in the outermost loop that it can.
"""

import contextlib
import struct
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

from ._program import BOOL, INT64, Block, Buffer, Formula, Node, Scope, Type

Address = tuple[Node, int]  # An index, and a constant to add to it.
Written = TypeVar("Written")


class Builder:
    """A program's scopes, memory and control flow. `Arithmetic` adds the operations."""

    def __init__(self) -> None:
        self.scope = Scope()
        self._scope_of_constants = Scope()
        self._constants: dict[tuple[Type, float | bytes], Node] = {}
        self._remembered: dict[Hashable, tuple[Scope, Any]] = {}
        self._expressions: dict[Hashable, Node] = {}
        self._formulas: dict[str, Formula] = {}
        self.assumed: dict[Node, bool] = {}  # The conditions of the enclosing branches.

    def constant(self, type: Type, value: float) -> Node:
        # As keys, 0.0 would equal -0.0, and NaN would not equal itself.
        is_ambiguous = type.kind == "f" and not abs(value) > 0
        key = type, struct.pack("d", value) if is_ambiguous else value
        node = self._constants.get(key)
        if node is None:
            rounded = type.dtype.type(value).item()
            node = Node("constant", type, (), rounded, self._scope_of_constants)
            self._constants[key] = node
        return node

    def pure(self, op: str, type: Type, args: tuple[Node, ...], detail: Hashable = None) -> Node:
        """An operation without effects, or an equal one that has already been computed."""
        key = op, type, args, detail
        node = self._expressions.get(key)
        if node is None or not node.scope.is_open:
            scope = self.outermost(args)
            node = self._expressions[key] = Node(op, type, args, detail, scope)
            scope.nodes.append(node)
        return node

    def outermost(self, args: Sequence[Node]) -> Scope:
        """The outermost scope in which all of `args` are known."""
        scope = self.scope.floor
        if scope is not self.scope:
            for arg in args:
                if arg.scope.depth > scope.depth:
                    scope = arg.scope
        return scope

    def statement(self, op: str, type: Type, args: tuple[Node, ...], detail: object = None) -> Node:
        """An operation that stays where it is written."""
        node = Node(op, type, args, detail, self.scope)
        self.scope.nodes.append(node)
        return node

    def once(self, key: Hashable, write: Callable[[], Written]) -> Written:
        """`write()`, or what it gave for an equal key if that is still in scope."""
        if (remembered := self._remembered.get(key)) is not None:
            scope, value = remembered
            if scope.is_open:
                return value
        value = write()
        self._remembered[key] = self.scope, value
        return value

    @contextlib.contextmanager
    def inside(self, scope: Scope) -> Iterator[None]:
        """Goes on writing at the end of that scope."""
        outer, self.scope = self.scope, scope
        yield
        self.scope = outer

    @contextlib.contextmanager
    def function(self) -> Iterator[Scope]:
        """The body of a function, which sees nothing of its caller."""
        outer = self._expressions, self._remembered, self.assumed
        self._expressions, self._remembered, self.assumed = {}, {}, {}
        with self.inside(Scope()):
            yield self.scope
        self._expressions, self._remembered, self.assumed = outer

    def formula(self, write: Callable[..., Node], *args: Node) -> Node:
        """A call of `write(self, *args)`, whose code is written only once.

        So its arguments must have the same types in every call.
        """
        if all(arg.op == "constant" for arg in args):
            return write(self, *args)
        name = write.__name__.strip("_")
        if name not in self._formulas:
            with self.function() as body:
                parameters = [Node("parameter", arg.type, (), None, body) for arg in args]
                result = write(self, *parameters)
            self._formulas[name] = Formula(name, body, parameters, result)
        formula = self._formulas[name]
        return self.pure("formula", formula.result.type, args, formula)

    def buffer(self, type: Type, size: int) -> Buffer:
        return Buffer(type, size, self.scope)

    def contents(self, buffer: Buffer, *after: Node) -> Node:
        """The buffer as it is now, to load from until it is next written."""
        return self.statement("memory", buffer.type, after, buffer)

    def load(self, memory: Node, address: Address) -> Node:
        index, offset = address
        table = memory.detail.values
        if table is not None and index.op == "constant":
            return self.constant(memory.type, table[index.detail + offset].item())
        return self.pure("load", memory.type, (memory, index), offset)

    def store(self, buffer: Buffer, address: Address, value: Node) -> None:
        index, offset = address
        store = self.statement("store", buffer.type, (value, index), (buffer, offset))
        buffer.writers.append(store)

    def copy(self, buffer: Buffer, memory: Node, *, masked: bool) -> None:
        """Fills a buffer from another. If `masked`, idle lanes keep their values."""
        copy = self.statement("copy", buffer.type, (memory,), (buffer, masked))
        buffer.writers.append(copy)

    @contextlib.contextmanager
    def _block(self, op: str, block: Block) -> Iterator[Node]:
        node = block.body.owner = Node(op, BOOL, (), block, self.scope)
        with self.inside(block.body):
            yield node
        block.body.is_open = False
        self.scope.nodes.append(node)

    def when(
        self, condition: Node, body: Callable[[], list[Node]], otherwise: Sequence[Node]
    ) -> list[Node]:
        """`body()` where the condition holds, and `otherwise` elsewhere.

        The body is skipped if no lane needs it.
        """
        if condition.op == "constant":
            return body() if condition.detail else list(otherwise)
        assumed = self.assumed
        if condition.op == "not":
            self.assumed = assumed | {condition.args[0]: False}
        else:
            self.assumed = assumed | {condition: True}
        with self._block("when", Block(Scope(self.scope))) as branch:
            branch.args = (condition,)
            values = body()
        self.assumed = assumed
        results = []
        for value, other in zip(values, otherwise, strict=True):
            if value is not other:
                value = self.statement("result", value.type, (branch, value, other))
            results.append(value)
        return results

    def repeat(
        self,
        count: int,
        body: Callable[[Node, list[Node]], list[Node]],
        first: Sequence[Node] = (),
        *,
        is_interruptible: bool = False,
    ) -> list[Node]:
        """Applies `body(counter, values)` to `first`, `count` times but at least once."""
        scope = Scope(self.scope, is_loop=True)
        block = Block(body=scope, count=count, is_interruptible=is_interruptible)
        with self._block("loop", block) as loop:
            counter = self.statement("counter", INT64, ())
            carried = [self.statement("carried", value.type, ()) for value in first]
            following = body(counter, carried)
        return self._close_loop(loop, carried, first, following)

    def iterate(
        self, body: Callable[[list[Node]], tuple[list[Node], Node]], first: Sequence[Node]
    ) -> list[Node]:
        """Applies `body` to `first` at least once. It returns new values, and whether to go on."""
        block = Block(body=Scope(self.scope, is_loop=True), is_interruptible=True)
        with self._block("loop", block) as loop:
            carried = [self.statement("carried", value.type, ()) for value in first]
            following, goes_on = body(carried)
            loop.args = (goes_on,)
        return self._close_loop(loop, carried, first, following)

    def _close_loop(
        self, loop: Node, carried: list[Node], first: Sequence[Node], following: list[Node]
    ) -> list[Node]:
        results = []
        for node, start, after in zip(carried, first, following, strict=True):
            node.args = loop, start, after
            if after is node:  # The loop leaves it as it is.
                results.append(start)
            else:
                results.append(self.statement("result", node.type, (loop, node)))
        return results
