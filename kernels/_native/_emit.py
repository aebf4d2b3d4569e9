"""Writes a scalar program as LLVM's text, for a number of cases side by side.

A loop runs while any lane wants to, and a lane that has finished keeps its results. A branch that no lane takes is
skipped. Both obey the mask of the loops and branches around them, so an idle lane's garbage can neither keep a loop
going nor reach a result.
"""

import hashlib
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from . import _runtime
from ._instructions import constant, operation, splat, suffix, vector
from ._lanes import mark_varying
from ._nests import Nest, as_nest
from ._program import BOOL, Buffer, Formula, Function, Node, Program, Scope, Type

Mask = str | None  # None if all lanes are active.


class Text(NamedTuple):
    """A program as two of LLVM's modules, and the names of the C functions that they call."""

    main: str
    nests: str
    library: frozenset[str]


class _Module:
    """What the functions of one module share. `nests` is the module that takes its loops over large arrays."""

    def __init__(self, lanes: int, names: dict[Function, str], nests: "_Module | None") -> None:
        self.lanes, self.names, self.nests = lanes, names, nests
        self.declarations: set[str] = set()
        self.definitions: dict[str, str] = {}
        self.library: set[str] = set()

    def text(self, *functions: str) -> str:
        return "\n".join(
            [
                *sorted(self.declarations),
                *self.definitions.values(),
                *functions,
                _runtime.ATTRIBUTES,
            ]
        )

    def define(self, name: str, write: Callable[[], str]) -> str:
        if name not in self.definitions:
            self.definitions[name] = write()
        return name


class _Writer:
    """Writes one function."""

    def __init__(self, module: _Module) -> None:
        self._module, self._lanes = module, module.lanes
        self._flags = vector("i1", module.lanes)
        self._lines: list[str] = []
        self._label = "entry"
        self._numbers = itertools.count()
        self._defined_at: dict[
            Node, int
        ] = {}  # The line after which a scalar can be spread over the lanes.
        self._texts: dict[tuple[Node, bool], str] = {}
        self._passed: dict[Buffer, str] = {}  # In a nest, each buffer has a pointer of its own.

    def function(self, name: str, function: Function) -> str:
        mark_varying(function.body, self._lanes)
        self._scope(function.body, "%mask" if self._lanes > 1 and name != _runtime.MAIN else None)
        return self._finish(
            f"internal void {name}(ptr %scratch, ptr %tables, {self._flags} %mask)", "ret void"
        )

    def formula(self, name: str, formula: Formula, is_wide: bool) -> str:
        for node in (*formula.parameters, *formula.body.nodes):
            node.varies = is_wide
        self._scope(formula.body, None)
        parameters = ", ".join(self._typed(node, is_wide) for node in formula.parameters)
        result = self._type(formula.result.type, is_wide)
        return self._finish(
            f"internal {result} {name}({parameters}) alwaysinline",
            f"ret {self._typed(formula.result, is_wide)}",
        )

    def nest(self, loop: Node, nest: Nest) -> str:
        """Defines a function for the nest, unless an equal one has been, and returns its name."""
        self._passed = {buffer: f"%buffer{number}" for number, buffer in enumerate(nest.buffers)}
        self._loop(loop, [], None)
        parameters = [f"ptr noalias {name}" for name in self._passed.values()]
        parameters += [self._typed(node, False) for node in nest.scalars]
        numbers: dict[str, int] = {}
        text = self._finish(f"void @nest({', '.join(parameters)})", "ret void")
        text = re.sub(
            r"(?<=%v)\d+|(?<=loop)\d+",
            lambda found: str(numbers.setdefault(found[0], len(numbers))),
            text,
        )
        name = f"@nest.{hashlib.sha256(text.encode()).hexdigest()[:32]}"
        return self._module.define(name, lambda: text.replace("@nest", name))

    def _finish(self, signature: str, last_line: str) -> str:
        return "\n".join([f"define {signature} #0 {{", "entry:", *self._lines, last_line, "}"])

    def _type(self, type: Type, is_wide: bool) -> str:
        return vector(type.llvm, self._lanes) if is_wide else type.llvm

    def _value(self, node: Node, is_wide: bool) -> str:
        if node.varies == is_wide and node.op != "constant":
            return f"%v{node.number}"
        text = self._texts.get((node, is_wide))
        if text is None:
            if node.op == "constant":
                text = constant(node.type, node.detail, self._lanes if is_wide else 1)
            else:
                text = f"%wide{node.number}"
                spread = splat(text, node.type.llvm, f"%v{node.number}", self._lanes)
                self._lines[self._defined_at[node]] += "\n" + spread
            self._texts[node, is_wide] = text
        return text

    def _typed(self, node: Node, is_wide: bool) -> str:
        return f"{self._type(node.type, is_wide)} {self._value(node, is_wide)}"

    def _let(self, expression: str) -> str:
        name = f"%t{next(self._numbers)}"
        self._lines.append(f"{name} = {expression}")
        return name

    def _begin(self, label: str) -> None:
        self._lines.append(f"{label}:")
        self._label = label

    def _narrowed(self, mask: Mask, condition: Node) -> str:
        flags = self._value(condition, True)
        return flags if mask is None else self._let(f"and {self._flags} {mask}, {flags}")

    def _any(self, mask: str) -> str:
        return self._let(
            f"icmp ne i{self._lanes} {self._let(f'bitcast {self._flags} {mask} to i{self._lanes}')}, 0"
        )

    def _scope(self, scope: Scope, mask: Mask) -> None:
        for position, node in enumerate(scope.nodes):
            op = node.op
            if op in ("memory", "result", "counter", "carried"):
                continue
            if op in ("loop", "when"):
                following = (scope.nodes[later] for later in range(position + 1, len(scope.nodes)))
                results = list(itertools.takewhile(lambda later: later.op == "result", following))
                if op == "when":
                    self._when(node, results, mask)
                elif results or self._module.nests is None or (nest := as_nest(node)) is None:
                    self._loop(node, results, mask)
                else:
                    self._call_nest(_Writer(self._module.nests).nest(node, nest), nest)
            elif op in _SPECIAL:
                _SPECIAL[op](self, node, mask)
            else:
                operands = [self._value(arg, node.varies) for arg in node.args]
                lanes = self._lanes if node.varies else 1
                self._lines.append(
                    operation(node, f"%v{node.number}", operands, lanes, self._module.declarations)
                )
            if not node.varies:
                self._defined_at[node] = len(self._lines) - 1

    def _end_of_phis(self, nodes: list[Node]) -> None:
        self._defined_at.update(dict.fromkeys(nodes, len(self._lines)))
        self._lines.append("")

    def _when(self, branch: Node, results: list[Node], mask: Mask) -> None:
        (condition,), before, label = branch.args, self._label, f"when{branch.number}"
        if branch.varies:
            mask = self._narrowed(mask, condition)
        is_taken = self._any(mask) if mask and branch.varies else self._value(condition, False)
        self._lines.append(f"br i1 {is_taken}, label %{label}, label %{label}.end")
        self._begin(label)
        self._scope(branch.detail.body, mask)
        phis = []
        for result in results:
            value, otherwise = (self._value(arg, result.varies) for arg in result.args[1:])
            type = self._type(result.type, result.varies)
            if branch.varies:
                value = self._let(
                    f"select {self._typed(condition, True)}, {type} {value}, {type} {otherwise}"
                )
            phis.append(
                f"%v{result.number} = phi {type} [{otherwise}, %{before}], [{value}, %{self._label}]"
            )
        self._lines.append(f"br label %{label}.end")
        self._begin(f"{label}.end")
        self._lines += phis
        self._end_of_phis(results)

    def _loop(self, loop: Node, results: list[Node], mask: Mask) -> None:
        block, before, label = loop.detail, self._label, f"loop{loop.number}"
        heads = list(
            itertools.takewhile(lambda node: node.op in ("counter", "carried"), block.body.nodes)
        )
        self._lines.append(f"br label %{label}")
        self._begin(label)
        phis_at = len(self._lines)
        self._lines.append("")
        self._end_of_phis(heads)
        outer_mask, mask = mask, f"%{label}.mask" if loop.varies else mask
        self._scope(block.body, mask)

        incoming = []  # The name, the type, the first value and the next.
        kept = {result.args[1] for result in results}
        following = {}
        for node in heads[block.count is not None :]:
            name, type = f"%v{node.number}", self._type(node.type, node.varies)
            first, following[node] = (self._value(arg, node.varies) for arg in node.args[1:])
            if loop.varies and node in kept:
                following[node] = self._let(
                    f"select {self._flags} {mask}, {type} {following[node]}, {type} {name}"
                )
            incoming.append((name, type, first, following[node]))
        if block.count is not None:
            counter = f"%v{heads[0].number}"
            incoming.append((counter, "i64", "0", self._let(f"add nuw nsw i64 {counter}, 1")))
            goes_on = self._let(f"icmp ne i64 {incoming[-1][-1]}, {block.count}")
        elif loop.varies:
            next_mask = self._narrowed(mask, loop.args[0])
            incoming.append(
                (f"{mask}", self._flags, outer_mask or constant(BOOL, True, self._lanes), next_mask)
            )
            goes_on = self._any(next_mask)
        else:
            goes_on = self._value(loop.args[0], False)
        if block.is_interruptible:
            may_go_on = self._let(f"icmp eq i8 {self._let('load volatile i8, ptr %scratch')}, 0")
            goes_on = self._let(f"and i1 {goes_on}, {may_go_on}")
        self._lines.append(f"br i1 {goes_on}, label %{label}, label %{label}.end")

        last = self._label
        phis = [
            f"{name} = phi {type} [{first}, %{before}], [{after}, %{last}]"
            for name, type, first, after in incoming
        ]
        self._lines[phis_at] = "\n".join(phis)
        self._begin(f"{label}.end")
        for result in results:
            type = self._type(result.type, result.varies)
            self._lines.append(
                f"%v{result.number} = phi {type} [{following[result.args[1]]}, %{last}]"
            )
        self._end_of_phis(results)

    def _call_nest(self, name: str, nest: Nest) -> None:
        arguments = [f"ptr {self._start_of(buffer)}" for buffer in nest.buffers]
        arguments += [self._typed(node, False) for node in nest.scalars]
        self._module.declarations.add(
            f"declare void {name}({', '.join(text.split()[0] for text in arguments)})"
        )
        self._lines.append(f"call void {name}({', '.join(arguments)})")

    def _start_of(self, buffer: Buffer) -> str:
        block = "%scratch" if buffer.values is None else "%tables"
        return self._let(f"getelementptr i8, ptr {block}, i64 {(buffer.alias_of or buffer).offset}")

    def _pointer(self, buffer: Buffer, index: Node, offset: int) -> str:
        """The address of an element, with its type: one pointer, or one for each lane if the index varies."""
        is_table = buffer.values is not None
        block, lanes = ("%tables", 1) if is_table else ("%scratch", self._lanes)
        element = _runtime.in_memory(buffer.type)
        slot = (buffer.alias_of or buffer).offset // buffer.type.dtype.itemsize + offset * lanes
        if self._passed:
            block, slot = self._passed[buffer], offset
        if index.op == "constant":
            return "ptr " + self._let(
                f"getelementptr {element}, ptr {block}, i64 {slot + index.detail * lanes}"
            )
        start = (
            f"getelementptr [{lanes} x {element}], ptr {block}, {self._typed(index, index.varies)}"
        )
        if not index.varies:
            return "ptr " + self._let(f"{start}, i64 {slot}")
        slots = ", ".join(f"i64 {slot + lane % lanes}" for lane in range(self._lanes))
        return f"{vector('ptr', self._lanes)} " + self._let(
            f"{start}, {vector('i64', self._lanes)} <{slots}>"
        )

    def _load(self, node: Node, mask: Mask) -> None:
        (memory, index), lanes = node.args, self._lanes if node.varies else 1
        type = vector(_runtime.in_memory(node.type), lanes)
        pointer = self._pointer(memory.detail, index, node.detail)
        loaded = f"load {type}, {pointer}"
        if index.varies:
            function = f"@llvm.masked.gather.{self._access_suffix(node.type)}"
            self._module.declarations.add(
                f"declare {type} {function}({vector('ptr', lanes)}, i32, {self._flags}, {type})"
            )
            loaded = f"call {type} {function}({pointer}, i32 1, {self._flags} splat (i1 1), {type} poison)"
        if node.type is BOOL:
            loaded = f"icmp ne {type} {self._let(loaded)}, zeroinitializer"
        self._lines.append(f"%v{node.number} = {loaded}")

    def _store(self, node: Node, mask: Mask) -> None:
        (value, index), (buffer, offset), lanes = node.args, node.detail, self._lanes
        type, stored = vector(_runtime.in_memory(node.type), lanes), self._value(value, lanes > 1)
        if node.type is BOOL:
            stored = self._let(f"zext {self._flags} {stored} to {type}")
        pointer = self._pointer(buffer, index, offset)
        if index.varies:
            function = f"@llvm.masked.scatter.{self._access_suffix(node.type)}"
            self._module.declarations.add(
                f"declare void {function}({type}, {vector('ptr', lanes)}, i32, {self._flags})"
            )
            self._lines.append(
                f"call void {function}({type} {stored}, {pointer}, i32 1, {self._flags} splat (i1 1))"
            )
        else:
            self._lines.append(f"store {type} {stored}, {pointer}")

    def _access_suffix(self, type: Type) -> str:
        return (
            f"v{self._lanes}i8" if type is BOOL else suffix(type, self._lanes)
        ) + f".v{self._lanes}p0"

    def _copy(self, node: Node, mask: Mask) -> None:
        (target, is_masked), source, lanes = node.detail, node.args[0].detail, self._lanes
        if target.alias_of is None and target.offset == source.offset:  # It was changed in place.
            return
        to, origin = self._start_of(target), self._start_of(source)
        if is_masked and mask is not None:
            name = f"@copy_lanes.{target.type.bits}"
            self._module.define(name, lambda: _runtime.copy_lanes(name, target.type.bits, lanes))
            self._lines.append(
                f"call void {name}(ptr {to}, ptr {origin}, i64 {target.size}, {self._flags} {mask})"
            )
        else:
            self._lines.append(
                _runtime.copy_bytes(to, origin, target.size * lanes * target.type.dtype.itemsize)
            )

    def _call(self, node: Node, mask: Mask) -> None:
        active = mask or constant(BOOL, True, self._lanes)
        if name := self._module.names.get(node.detail[0]):
            self._lines.append(
                f"call void {name}(ptr %scratch, ptr %tables, {self._flags} {active})"
            )

    def _apply(self, node: Node, name: str) -> None:
        arguments = ", ".join(self._typed(arg, node.varies) for arg in node.args)
        self._lines.append(
            f"%v{node.number} = call {self._type(node.type, node.varies)} {name}({arguments})"
        )

    def _formula(self, node: Node, mask: Mask) -> None:
        name = f"@formula.{node.detail.name}.{self._lanes if node.varies else 1}"
        self._apply(
            node,
            self._module.define(
                name, lambda: _Writer(self._module).formula(name, node.detail, node.varies)
            ),
        )

    def _library(self, node: Node, mask: Mask) -> None:
        module, name, element, count = (
            self._module,
            f"@{node.detail}",
            node.type.llvm,
            len(node.args),
        )
        module.library.add(node.detail)
        # Without `nobuiltin` the optimiser would put in its own versions, with other rounding.
        module.declarations.add(
            f"declare {element} {name}({', '.join([element] * count)}) nobuiltin nounwind"
        )
        if node.varies:
            name = module.define(
                f"{name}.lanes",
                lambda: _runtime.lane_by_lane(node.detail, element, count, self._lanes),
            )
        self._apply(node, name)


_SPECIAL: dict[str, Callable[[_Writer, Node, Mask], None]] = {
    "load": _Writer._load,
    "store": _Writer._store,
    "copy": _Writer._copy,
    "call": _Writer._call,
    "formula": _Writer._formula,
    "library": _Writer._library,
}


def emit(program: Program, lanes: int) -> Text:
    """The text of a program whose buffers have been laid out."""
    nests = _Module(1, {}, None)
    names = {function: f"@function{number}" for number, function in enumerate(program.functions)}
    main = _Module(lanes, names, nests if lanes == 1 else None)
    named = {program.main: _runtime.MAIN} | names
    functions = [_Writer(main).function(name, function) for function, name in named.items()]
    return Text(
        main=main.text(*functions, _runtime.driver(lanes)),
        nests=nests.text() if nests.definitions else "",
        library=frozenset(main.library | nests.library),
    )
