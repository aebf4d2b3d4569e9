"""The native CPU back end: compiles a jaxpr to machine code through LLVM.

A small solver is thousands of operations on arrays of a few numbers, most of which only slice and
reshape. XLA compiles each as a kernel of its own. Written out as scalar arithmetic, the slices cost
nothing, LLVM compiles the rest in a fraction of a second, and one instruction can serve several
cases at once.

| Stage | Module | Gives |
|---|---|---|
| Survey | `_survey` | Whether every primitive is known, and how large the expansion will be |
| Expand | `_expand`, `_rules` | A scalar `Program`, with loops in place of large arrays |
| Prune | `_prune` | Only what the outputs need |
| Lanes | `_lanes` | Which values differ from case to case |
| Memory | `_memory` | Where each array lives |
| Nests | `_nests` | The loops over large arrays, which are optimised by themselves |
| Emit | `_emit`, `_writer`, `_instructions`, `_accesses`, `_runtime` | LLVM's text |
| Compile | `_machine` | Machine code |
| Call | `_kernel`, `_grouping` | Results, for one case or for many on several threads |
"""
