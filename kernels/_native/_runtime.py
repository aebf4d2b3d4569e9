"""The fixed parts of every kernel, in LLVM's text: the loop over the cases, and a few helpers."""

import platform

from ._instructions import vector
from ._program import BOOL, Type

MAIN, ENTRY = "@program", "run_cases"
# Vectors that are spilled to a stack which is not aligned straddle cache lines, which slows a sweep
# by a tenth.
ATTRIBUTES = (
    'attributes #0 = { nounwind "stackrealign" '
    '"min-legal-vector-width"="512" "prefer-vector-width"="512" }'
)
_WIDTHS = (8, 16, 32, 64)  # Of an element, in bits.
# The bits of x86's control register that treat subnormal operands and results as zero, as XLA does.
_FLUSH_TO_ZERO = 0x8040


def in_memory(type: Type) -> str:
    return "i8" if type is BOOL else type.llvm


def copy_bytes(target: str, source: str, count: int | str) -> str:
    return f"call void @llvm.memcpy.p0.p0.i64(ptr {target}, ptr {source}, i64 {count}, i1 false)"


def copy_lanes(name: str, bits: int, lanes: int) -> str:
    """A function that copies only the lanes in a mask."""
    wide = vector(f"i{bits}", lanes)
    return f"""
define internal void {name}(ptr %target, ptr %source, i64 %count, <{lanes} x i1> %mask) #0 {{
entry:
  br label %loop
loop:
  %i = phi i64 [0, %entry], [%next, %loop]
  %to = getelementptr {wide}, ptr %target, i64 %i
  %from = getelementptr {wide}, ptr %source, i64 %i
  %old = load {wide}, ptr %to
  %new = load {wide}, ptr %from
  %kept = select <{lanes} x i1> %mask, {wide} %new, {wide} %old
  store {wide} %kept, ptr %to
  %next = add i64 %i, 1
  %more = icmp ult i64 %next, %count
  br i1 %more, label %loop, label %end
end:
  ret void
}}"""


def lane_by_lane(function: str, element: str, count: int, lanes: int) -> str:
    """A function that applies a scalar one of `count` arguments to each lane."""
    wide = vector(element, lanes)
    lines = []
    result = "poison"
    for lane in range(lanes):
        lines += [f"%x{k}.{lane} = extractelement {wide} %x{k}, i32 {lane}" for k in range(count)]
        arguments = ", ".join(f"{element} %x{k}.{lane}" for k in range(count))
        lines.append(f"%y{lane} = call {element} @{function}({arguments})")
        lines.append(
            f"%so_far{lane} = insertelement {wide} {result}, {element} %y{lane}, i32 {lane}"
        )
        result = f"%so_far{lane}"
    parameters = ", ".join(f"{wide} %x{k}" for k in range(count))
    head = f"define internal {wide} @{function}.lanes({parameters}) #0 {{"
    return "\n".join([head, *lines, f"ret {wide} {result}", "}"])


def _move_elements(bits: int) -> str:
    return f"""
move{bits}:
  %i{bits} = phi i64 [0, %lane], [%next{bits}, %move{bits}]
  %from{bits} = phi ptr [%source, %lane], [%from{bits}.next, %move{bits}]
  %to{bits} = phi ptr [%target, %lane], [%to{bits}.next, %move{bits}]
  %element{bits} = load i{bits}, ptr %from{bits}, align 1
  store i{bits} %element{bits}, ptr %to{bits}, align 1
  %from{bits}.next = getelementptr i{bits}, ptr %from{bits}, i64 %source_step
  %to{bits}.next = getelementptr i{bits}, ptr %to{bits}, i64 %target_step
  %next{bits} = add i64 %i{bits}, 1
  %more{bits} = icmp ult i64 %next{bits}, %size
  br i1 %more{bits}, label %move{bits}, label %moved"""


def _transfer(name: str, lanes: int, *, inward: bool) -> str:
    """A function that moves arrays between the caller's rows and the lanes.

    Spare lanes repeat the last case. Each array is described by four integers: its address, its
    buffer's offset, its elements in one case, and their width in bytes.
    """
    source, target = ("%row", "%slot") if inward else ("%slot", "%row")
    source_step, target_step = (1, lanes) if inward else (lanes, 1)
    widths = " ".join(f"i64 {bits // 8}, label %move{bits}" for bits in _WIDTHS[:-1])
    return f"""
define internal void {name}(ptr %scratch, ptr %arrays, i64 %count, i64 %first, i64 %last) #0 {{
entry:
  %source_step = add i64 0, {source_step}
  %target_step = add i64 0, {target_step}
  br label %next_array
next_array:
  %k = phi i64 [0, %entry], [%k.next, %array_done]
  %any_left = icmp ult i64 %k, %count
  br i1 %any_left, label %array, label %end
array:
  %described = getelementptr [4 x i64], ptr %arrays, i64 %k
  %fields = load <4 x i64>, ptr %described, align 8
  %address = extractelement <4 x i64> %fields, i32 0
  %offset = extractelement <4 x i64> %fields, i32 1
  %size = extractelement <4 x i64> %fields, i32 2
  %width = extractelement <4 x i64> %fields, i32 3
  %rows = inttoptr i64 %address to ptr
  %row_bytes = mul i64 %size, %width
  %buffer = getelementptr i8, ptr %scratch, i64 %offset
  br label %lane
lane:
  %l = phi i64 [0, %array], [%l.next, %moved]
  %wanted = add i64 %first, %l
  %exists = icmp ule i64 %wanted, %last
  %case = select i1 %exists, i64 %wanted, i64 %last
  %row_start = mul i64 %case, %row_bytes
  %row = getelementptr i8, ptr %rows, i64 %row_start
  %slot_start = mul i64 %l, %width
  %slot = getelementptr i8, ptr %buffer, i64 %slot_start
  %source = getelementptr i8, ptr {source}, i64 0
  %target = getelementptr i8, ptr {target}, i64 0
  switch i64 %width, label %move64 [{widths}]
{"".join(map(_move_elements, _WIDTHS))}
moved:
  %l.next = add i64 %l, 1
  %more_lanes = icmp ult i64 %l.next, {lanes}
  br i1 %more_lanes, label %lane, label %array_done
array_done:
  %k.next = add i64 %k, 1
  br label %next_array
end:
  ret void
}}"""


def _subnormal_mode() -> tuple[str, str, str]:
    """Declarations, the lines that flush subnormal numbers to zero, and those that undo that."""
    if platform.machine().lower() not in ("x86_64", "amd64"):
        return "", "", ""
    declarations = (
        "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)"
    )
    enter = f"""
  %saved = alloca i32
  %wanted = alloca i32
  call void @llvm.x86.sse.stmxcsr(ptr %saved)
  %mode = load i32, ptr %saved
  %flushing = or i32 %mode, {_FLUSH_TO_ZERO}
  store i32 %flushing, ptr %wanted
  call void @llvm.x86.sse.ldmxcsr(ptr %wanted)"""
    return declarations, enter, "call void @llvm.x86.sse.ldmxcsr(ptr %saved)"


def driver(lanes: int) -> str:
    """The entry point, which runs the cases from `first` to `last`.

    It stops early once the stop flag, which is the first byte of scratch memory, is set.
    """
    declarations, enter, leave = _subnormal_mode()
    all_lanes = "i1 1" if lanes == 1 else f"<{lanes} x i1> splat (i1 1)"
    arrays = "ptr %inputs, i64 %n_inputs, i64 %n_outputs"
    return f"""
{declarations}
declare void @llvm.memcpy.p0.p0.i64(ptr, ptr, i64, i1)
{_transfer("@read_inputs", lanes, inward=True)}
{_transfer("@write_outputs", lanes, inward=False)}
define void @{ENTRY}(ptr %scratch, ptr %tables, {arrays}, i64 %first, i64 %last) #0 {{
entry:{enter}
  %outputs = getelementptr [4 x i64], ptr %inputs, i64 %n_inputs
  br label %cases
cases:
  %case = phi i64 [%first, %entry], [%next, %cases]
  call void @read_inputs(ptr %scratch, ptr %inputs, i64 %n_inputs, i64 %case, i64 %last)
  call void {MAIN}(ptr %scratch, ptr %tables, {all_lanes})
  call void @write_outputs(ptr %scratch, ptr %outputs, i64 %n_outputs, i64 %case, i64 %last)
  %next = add i64 %case, {lanes}
  %any_left = icmp sle i64 %next, %last
  %stop = load volatile i8, ptr %scratch
  %may_go_on = icmp eq i8 %stop, 0
  %more = and i1 %any_left, %may_go_on
  br i1 %more, label %cases, label %end
end:
  {leave}
  ret void
}}"""
