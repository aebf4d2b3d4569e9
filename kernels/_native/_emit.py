"""Writes a scalar program as LLVM's text, for a number of cases side by side.

A loop runs while any lane wants to, and a lane that has finished keeps its results. A branch that
no lane takes is skipped. Both obey the mask of the loops and branches around them, so an idle
lane's garbage can neither keep a loop going nor reach a result.

This module writes functions, control flow and calls. `_instructions` writes the arithmetic, and
`_accesses` the loads and stores.
"""

import hashlib
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

from . import _runtime
from ._accesses import start_of, write_copy, write_load, write_store
from ._instructions import operation
from ._lanes import mark_varying
from ._nests import Nest, as_nest
from ._program import Formula, Function, Node, Program, Scope
from ._writer import Mask, Module, Writer

# These take no instruction of their own: a loop or a branch writes its phis, and memory is a name.
_WITHOUT_INSTRUCTION = frozenset(("memory", "result", "counter", "carried"))
# The numbers of nodes in names and labels, which are all that tells two equal nests apart.
_NODE_NUMBER = re.compile(r"(?<=%v)\d+|(?<=loop)\d+")
_DIGEST_LENGTH = 32  # In hexadecimal digits. At 128 bits, no two nests share a name by chance.


class Text(NamedTuple):
    """A program as two of LLVM's modules, and the names of the C functions that they call."""

    main: str
    nests: str
    library: frozenset[str]


def emit(program: Program, lanes: int) -> Text:
    """The text of a program whose buffers have been laid out."""
    names = {function: f"@function{number}" for number, function in enumerate(program.functions)}
    nests = Module(lanes=1, names={}, nests=None)
    main = Module(lanes=lanes, names=names, nests=nests if lanes == 1 else None)
    all_names = {program.main: _runtime.MAIN} | names
    functions = [_function_text(main, name, function) for function, name in all_names.items()]
    return Text(
        main=main.text(*functions, _runtime.driver(lanes)),
        nests=nests.text() if nests.definitions else "",
        library=frozenset(main.library | nests.library),
    )


def _function_text(module: Module, name: str, function: Function) -> str:
    writer = Writer(module)
    mark_varying(function.body, module.lanes)
    may_have_idle_lanes = module.lanes > 1 and name != _runtime.MAIN
    _write_scope(writer, function.body, "%mask" if may_have_idle_lanes else None)
    signature = f"internal void {name}(ptr %scratch, ptr %tables, {writer.flags} %mask)"
    return writer.finish(signature, "ret void")


def _write_scope(writer: Writer, scope: Scope, mask: Mask) -> None:
    lines, declarations = writer.lines, writer.module.declarations
    for position, node in enumerate(scope.nodes):
        op = node.op
        if op in _WITHOUT_INSTRUCTION:
            continue
        if op == "when":
            _write_branch(writer, node, _results_after(scope, position), mask)
        elif op == "loop":
            _write_loop_or_nest(writer, node, _results_after(scope, position), mask)
        elif op in _ACCESSES_AND_CALLS:
            _ACCESSES_AND_CALLS[op](writer, node, mask)
        else:
            operands = [writer.value(arg, node.varies) for arg in node.args]
            lanes = writer.lanes if node.varies else 1
            lines.append(operation(node, f"%v{node.number}", operands, lanes, declarations))
        if not node.varies:
            writer.defined_at[node] = len(lines) - 1


def _results_after(scope: Scope, position: int) -> list[Node]:
    """The results of the loop or the branch at that position, which directly follow it."""
    nodes = scope.nodes
    end = position + 1
    while end < len(nodes) and nodes[end].op == "result":
        end += 1
    return nodes[position + 1 : end]


# Branches and loops


def _write_branch(writer: Writer, branch: Node, results: list[Node], mask: Mask) -> None:
    (condition,) = branch.args
    label = f"when{branch.number}"
    block_before = writer.label
    if branch.varies:
        mask = writer.narrowed(mask, condition)
        is_taken = writer.any_lane(mask)
    else:
        is_taken = writer.value(condition, is_wide=False)
    writer.lines.append(f"br i1 {is_taken}, label %{label}, label %{label}.end")

    writer.begin_block(label)
    _write_scope(writer, branch.detail.body, mask)
    phis = []
    for result in results:
        _, if_taken, if_skipped = result.args
        value = writer.value(if_taken, result.varies)
        otherwise = writer.value(if_skipped, result.varies)
        type = writer.type_name(result.type, result.varies)
        if branch.varies:
            flags = writer.typed(condition, is_wide=True)
            value = writer.let(f"select {flags}, {type} {value}, {type} {otherwise}")
        incoming = f"[{otherwise}, %{block_before}], [{value}, %{writer.label}]"
        phis.append(f"%v{result.number} = phi {type} {incoming}")
    writer.lines.append(f"br label %{label}.end")

    writer.begin_block(f"{label}.end")
    writer.lines += phis
    writer.end_phis(results)


class _Phi(NamedTuple):
    """A variable of a loop, with its value in the first pass and in the next."""

    name: str
    type: str
    first: str
    following: str


def _write_loop(writer: Writer, loop: Node, results: list[Node], outer_mask: Mask) -> None:
    body = loop.detail.body
    label = f"loop{loop.number}"
    mask = f"%{label}.mask" if loop.varies else outer_mask
    variables = list(itertools.takewhile(_is_loop_variable, body.nodes))
    block_before = writer.label
    writer.lines.append(f"br label %{label}")

    writer.begin_block(label)
    phis_at = writer.reserve_line()  # They name values that the body has yet to compute.
    writer.end_phis(variables)
    _write_scope(writer, body, mask)
    carried = _carried_phis(writer, loop, variables, results, mask)
    goes_on, control_phis = _write_loop_test(writer, loop, mask, outer_mask)
    writer.lines.append(f"br i1 {goes_on}, label %{label}, label %{label}.end")
    last_block = writer.label
    writer.lines[phis_at] = "\n".join(
        f"{name} = phi {type} [{first}, %{block_before}], [{following}, %{last_block}]"
        for name, type, first, following in (*carried.values(), *control_phis)
    )

    writer.begin_block(f"{label}.end")
    for result in results:
        type = writer.type_name(result.type, result.varies)
        last_value = carried[result.args[1]].following
        writer.lines.append(f"%v{result.number} = phi {type} [{last_value}, %{last_block}]")
    writer.end_phis(results)


def _is_loop_variable(node: Node) -> bool:
    return node.op in ("counter", "carried")


def _carried_phis(
    writer: Writer, loop: Node, variables: list[Node], results: list[Node], mask: Mask
) -> dict[Node, _Phi]:
    """The phi of each carried value. A lane that has finished keeps those that are read later."""
    read_later = {result.args[1] for result in results}
    phis = {}
    for node in variables:
        if node.op == "counter":
            continue
        _, start, update = node.args
        name = f"%v{node.number}"
        type = writer.type_name(node.type, node.varies)
        first = writer.value(start, node.varies)
        following = writer.value(update, node.varies)
        if loop.varies and node in read_later:
            choice = f"select {writer.flags} {mask}, {type} {following}, {type} {name}"
            following = writer.let(choice)
        phis[node] = _Phi(name, type, first, following)
    return phis


def _write_loop_test(
    writer: Writer, loop: Node, mask: Mask, outer_mask: Mask
) -> tuple[str, list[_Phi]]:
    """Whether the loop goes on, and the phi of the counter or of the mask if that decides it."""
    block = loop.detail
    phis = []
    if block.count is not None:
        counter = f"%v{block.body.nodes[0].number}"
        passes = writer.let(f"add nuw nsw i64 {counter}, 1")
        phis.append(_Phi(name=counter, type="i64", first="0", following=passes))
        goes_on = writer.let(f"icmp ne i64 {passes}, {block.count}")
    elif loop.varies:
        first_mask = writer.active_lanes(outer_mask)
        next_mask = writer.narrowed(mask, loop.args[0])
        phis.append(_Phi(name=f"{mask}", type=writer.flags, first=first_mask, following=next_mask))
        goes_on = writer.any_lane(next_mask)
    else:
        goes_on = writer.value(loop.args[0], is_wide=False)
    if block.is_interruptible:
        stop_flag = writer.let("load volatile i8, ptr %scratch")
        may_go_on = writer.let(f"icmp eq i8 {stop_flag}, 0")
        goes_on = writer.let(f"and i1 {goes_on}, {may_go_on}")
    return goes_on, phis


# Nests


def _write_loop_or_nest(writer: Writer, loop: Node, results: list[Node], mask: Mask) -> None:
    nests = writer.module.nests
    if results or nests is None or (nest := as_nest(loop)) is None:
        _write_loop(writer, loop, results, mask)
        return
    name = _define_nest(nests, loop, nest)
    arguments = [f"ptr {start_of(writer, buffer)}" for buffer in nest.buffers]
    arguments += [writer.typed(node, is_wide=False) for node in nest.scalars]
    types = ", ".join(argument.split()[0] for argument in arguments)
    writer.module.declarations.add(f"declare void {name}({types})")
    writer.lines.append(f"call void {name}({', '.join(arguments)})")


def _define_nest(module: Module, loop: Node, nest: Nest) -> str:
    """Defines a function for the nest, unless an equal one has been, and returns its name."""
    writer = Writer(module)
    pointers = {buffer: f"%buffer{number}" for number, buffer in enumerate(nest.buffers)}
    writer.nest_pointers = pointers
    _write_loop(writer, loop, results=[], outer_mask=None)
    parameters = [f"ptr noalias {pointer}" for pointer in pointers.values()]
    parameters += [writer.typed(node, is_wide=False) for node in nest.scalars]
    signature = f"void @nest({', '.join(parameters)})"
    text = _renumbered(writer.finish(signature, "ret void"))
    digest = hashlib.sha256(text.encode()).hexdigest()
    name = f"@nest.{digest[:_DIGEST_LENGTH]}"
    module.define(name, lambda: text.replace("@nest", name))
    return name


def _renumbered(text: str) -> str:
    """The text with its nodes numbered from zero, in the order in which they appear."""
    numbers: dict[str, int] = {}

    def new_number(found: re.Match[str]) -> str:
        return str(numbers.setdefault(found[0], len(numbers)))

    return _NODE_NUMBER.sub(new_number, text)


# Calls


def _call_function(writer: Writer, node: Node, mask: Mask) -> None:
    function, _ = node.detail
    if name := writer.module.names.get(function):  # One that pruning left empty has no name.
        active = f"{writer.flags} {writer.active_lanes(mask)}"
        writer.lines.append(f"call void {name}(ptr %scratch, ptr %tables, {active})")


def _call_formula(writer: Writer, node: Node, mask: Mask) -> None:
    module, formula = writer.module, node.detail
    lanes = writer.lanes if node.varies else 1
    name = f"@formula.{formula.name}.{lanes}"
    module.define(name, lambda: _formula_text(module, name, formula, node.varies))
    _call_on_operands(writer, node, name)


def _formula_text(module: Module, name: str, formula: Formula, is_wide: bool) -> str:
    writer = Writer(module)
    for node in (*formula.parameters, *formula.body.nodes):
        node.varies = is_wide
    _write_scope(writer, formula.body, mask=None)
    parameters = ", ".join(writer.typed(node, is_wide) for node in formula.parameters)
    result_type = writer.type_name(formula.result.type, is_wide)
    signature = f"internal {result_type} {name}({parameters}) alwaysinline"
    return writer.finish(signature, f"ret {writer.typed(formula.result, is_wide)}")


def _call_library(writer: Writer, node: Node, mask: Mask) -> None:
    module, function = writer.module, node.detail
    element, count = node.type.llvm, len(node.args)
    name = f"@{function}"
    parameters = ", ".join([element] * count)
    module.library.add(function)
    # Without `nobuiltin` the optimiser would put in its own versions, with other rounding.
    module.declarations.add(f"declare {element} {name}({parameters}) nobuiltin nounwind")
    if node.varies:
        name += ".lanes"
        module.define(name, lambda: _runtime.lane_by_lane(function, element, count, writer.lanes))
    _call_on_operands(writer, node, name)


def _call_on_operands(writer: Writer, node: Node, function: str) -> None:
    arguments = ", ".join(writer.typed(arg, node.varies) for arg in node.args)
    type = writer.type_name(node.type, node.varies)
    writer.lines.append(f"%v{node.number} = call {type} {function}({arguments})")


_ACCESSES_AND_CALLS: dict[str, Callable[[Writer, Node, Mask], None]] = {
    "load": write_load,
    "store": write_store,
    "copy": write_copy,
    "call": _call_function,
    "formula": _call_formula,
    "library": _call_library,
}
