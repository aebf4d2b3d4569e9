"""LLVM's text for loads, stores and copies.

In scratch memory, the lanes of one element lie side by side. So an index that all lanes share
takes one vector load or store, and only an index that varies takes a gather or a scatter.
"""

from . import _runtime
from ._instructions import suffix, vector
from ._program import BOOL, Buffer, Node, Type
from ._writer import Mask, Writer

# The operands of a gather or a scatter that say the alignment, and which lanes take part.
_UNALIGNED, _ALL_LANES = "i32 1", "splat (i1 1)"


def start_of(writer: Writer, buffer: Buffer) -> str:
    """The address of the buffer's first element."""
    block = "%scratch" if buffer.values is None else "%tables"
    offset = (buffer.alias_of or buffer).offset
    return writer.let(f"getelementptr i8, ptr {block}, i64 {offset}")


def _pointer(writer: Writer, buffer: Buffer, index: Node, offset: int) -> str:
    """An element's address, with its type: a pointer, or one for each lane if the index varies."""
    is_table = buffer.values is not None
    stride = 1 if is_table else writer.lanes  # All lanes share a table.
    if writer.nest_pointers:
        block, slot = writer.nest_pointers[buffer], offset
    else:
        block = "%tables" if is_table else "%scratch"
        first_slot = (buffer.alias_of or buffer).offset // buffer.type.dtype.itemsize
        slot = first_slot + offset * stride

    element = _runtime.in_memory(buffer.type)
    if index.op == "constant":
        slot += index.detail * stride
        return "ptr " + writer.let(f"getelementptr {element}, ptr {block}, i64 {slot}")
    position = writer.typed(index, index.varies)
    indexed = f"getelementptr [{stride} x {element}], ptr {block}, {position}"
    if not index.varies:
        return "ptr " + writer.let(f"{indexed}, i64 {slot}")
    lanes = writer.lanes
    slots = ", ".join(f"i64 {slot + lane % stride}" for lane in range(lanes))
    pointers = writer.let(f"{indexed}, {vector('i64', lanes)} <{slots}>")
    return f"{vector('ptr', lanes)} {pointers}"


def _masked_intrinsic(name: str, type: Type, lanes: int) -> str:
    values = f"v{lanes}i8" if type is BOOL else suffix(type, lanes)
    return f"@llvm.masked.{name}.{values}.v{lanes}p0"


def write_load(writer: Writer, node: Node, mask: Mask) -> None:
    memory, index = node.args
    lanes = writer.lanes if node.varies else 1
    type = vector(_runtime.in_memory(node.type), lanes)
    pointer = _pointer(writer, memory.detail, index, node.detail)
    if index.varies:
        gather = _masked_intrinsic("gather", node.type, writer.lanes)
        parameters = f"{vector('ptr', lanes)}, i32, {writer.flags}, {type}"
        writer.module.declarations.add(f"declare {type} {gather}({parameters})")
        arguments = f"{pointer}, {_UNALIGNED}, {writer.flags} {_ALL_LANES}, {type} poison"
        loaded = f"call {type} {gather}({arguments})"
    else:
        loaded = f"load {type}, {pointer}"
    if node.type is BOOL:
        loaded = f"icmp ne {type} {writer.let(loaded)}, zeroinitializer"
    writer.lines.append(f"%v{node.number} = {loaded}")


def write_store(writer: Writer, node: Node, mask: Mask) -> None:
    value, index = node.args
    buffer, offset = node.detail
    lanes = writer.lanes
    type = vector(_runtime.in_memory(node.type), lanes)
    stored = writer.value(value, lanes > 1)
    if node.type is BOOL:
        stored = writer.let(f"zext {writer.flags} {stored} to {type}")
    pointer = _pointer(writer, buffer, index, offset)
    if index.varies:
        scatter = _masked_intrinsic("scatter", node.type, lanes)
        parameters = f"{type}, {vector('ptr', lanes)}, i32, {writer.flags}"
        writer.module.declarations.add(f"declare void {scatter}({parameters})")
        arguments = f"{type} {stored}, {pointer}, {_UNALIGNED}, {writer.flags} {_ALL_LANES}"
        writer.lines.append(f"call void {scatter}({arguments})")
    else:
        writer.lines.append(f"store {type} {stored}, {pointer}")


def write_copy(writer: Writer, node: Node, mask: Mask) -> None:
    target, is_masked = node.detail
    source = node.args[0].detail
    if target.alias_of is None and target.offset == source.offset:  # It was changed in place.
        return
    to = start_of(writer, target)
    origin = start_of(writer, source)
    if is_masked and mask is not None:
        bits = target.type.bits
        name = f"@copy_lanes.{bits}"
        writer.module.define(name, lambda: _runtime.copy_lanes(name, bits, writer.lanes))
        arguments = f"ptr {to}, ptr {origin}, i64 {target.size}, {writer.flags} {mask}"
        writer.lines.append(f"call void {name}({arguments})")
    else:
        n_bytes = target.size * writer.lanes * target.type.dtype.itemsize
        writer.lines.append(_runtime.copy_bytes(to, origin, n_bytes))
