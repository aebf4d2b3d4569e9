"""Collects LLVM's text: the lines of one function, and the definitions of one module.

A value is *wide* if it is a vector with one lane for each case. A scalar that a wide operation
needs is spread over the lanes once, right after its definition, where every use can see it.
"""

import itertools
from collections.abc import Callable

from . import _runtime
from ._instructions import constant, splat, vector
from ._program import BOOL, Buffer, Function, Node, Type

Mask = str | None  # The name of the flags of the active lanes; None if all are active.


class Module:
    """What the functions of one module share.

    Attributes:
        names: Those of the program's functions.
        nests: The module that takes this one's loops over large arrays, if any does.
        library: The C functions that it calls.
    """

    def __init__(self, lanes: int, names: dict[Function, str], nests: "Module | None") -> None:
        self.lanes = lanes
        self.names = names
        self.nests = nests
        self.declarations: set[str] = set()
        self.definitions: dict[str, str] = {}
        self.library: set[str] = set()

    def text(self, *functions: str) -> str:
        declarations = sorted(self.declarations)
        helpers = self.definitions.values()
        return "\n".join([*declarations, *helpers, *functions, _runtime.ATTRIBUTES])

    def define(self, name: str, write: Callable[[], str]) -> None:
        """Adds the function that `write` gives, unless one of that name is there already."""
        if name not in self.definitions:
            self.definitions[name] = write()


class Writer:
    """The text of one function, as it grows.

    Attributes:
        flags: The type of a mask.
        label: That of the basic block which is being written.
        defined_at: For each scalar, the line after which it can be spread over the lanes.
        nest_pointers: In a nest, each buffer has a pointer of its own.
    """

    def __init__(self, module: Module) -> None:
        self.module = module
        self.lanes = module.lanes
        self.flags = vector("i1", module.lanes)
        self.lines: list[str] = []
        self.label = "entry"
        self.defined_at: dict[Node, int] = {}
        self.nest_pointers: dict[Buffer, str] = {}
        self._temporaries = itertools.count()
        self._texts: dict[tuple[Node, bool], str] = {}  # Of constants, and of spread scalars.

    def finish(self, signature: str, last_line: str) -> str:
        head = f"define {signature} #0 {{"
        return "\n".join([head, "entry:", *self.lines, last_line, "}"])

    def type_name(self, type: Type, is_wide: bool) -> str:
        return vector(type.llvm, self.lanes) if is_wide else type.llvm

    def value(self, node: Node, is_wide: bool) -> str:
        """The node as an operand."""
        if node.varies == is_wide and node.op != "constant":
            return f"%v{node.number}"
        text = self._texts.get((node, is_wide))
        if text is None:
            if node.op == "constant":
                text = constant(node.type, node.detail, self.lanes if is_wide else 1)
            else:
                text = f"%wide{node.number}"
                spread = splat(text, node.type.llvm, f"%v{node.number}", self.lanes)
                self.lines[self.defined_at[node]] += "\n" + spread
            self._texts[node, is_wide] = text
        return text

    def typed(self, node: Node, is_wide: bool) -> str:
        """The node as an operand, with its type in front."""
        return f"{self.type_name(node.type, is_wide)} {self.value(node, is_wide)}"

    def let(self, expression: str) -> str:
        """Computes the expression, and returns the name of its value."""
        name = f"%t{next(self._temporaries)}"
        self.lines.append(f"{name} = {expression}")
        return name

    def begin_block(self, label: str) -> None:
        self.lines.append(f"{label}:")
        self.label = label

    def reserve_line(self) -> int:
        """Adds an empty line to fill later, and returns its position."""
        self.lines.append("")
        return len(self.lines) - 1

    def end_phis(self, nodes: list[Node]) -> None:
        """Nothing may stand among a block's phis, so their nodes are spread after the last."""
        self.defined_at.update(dict.fromkeys(nodes, self.reserve_line()))

    def active_lanes(self, mask: Mask) -> str:
        """The mask as an operand."""
        return mask or constant(BOOL, True, self.lanes)

    def narrowed(self, mask: Mask, condition: Node) -> str:
        """The mask of the active lanes in which the condition holds."""
        holds = self.value(condition, is_wide=True)
        if mask is None:
            return holds
        return self.let(f"and {self.flags} {mask}, {holds}")

    def any_lane(self, mask: str) -> str:
        """Whether any lane of the mask is active."""
        bits = self.let(f"bitcast {self.flags} {mask} to i{self.lanes}")
        return self.let(f"icmp ne i{self.lanes} {bits}, 0")
