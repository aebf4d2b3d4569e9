"""Removes all that the outputs do not need.

That may be a single element, a value that a loop carries, or a whole loop or call.
"""

import dataclasses

from ._program import Buffer, Node, Program, Scope


def _mark_live(outputs: list[Buffer]) -> None:
    waiting: list[Node] = []

    def need(buffer: Buffer) -> None:
        if not buffer.is_live:
            buffer.is_live = True
            waiting.extend(buffer.writers)

    for buffer in outputs:
        need(buffer)
    while waiting:
        node = waiting.pop()
        if node.is_live:
            continue
        node.is_live = True
        waiting.extend(node.args)
        owner = node.scope.owner
        if owner is not None and not owner.is_live:
            waiting.append(owner)
        if node.op == "memory":
            need(node.detail)
        elif node.op == "call":
            # An argument is needed once both this call and the function's parameter are.
            _, arguments = node.detail
            for argument in arguments:
                parameter = argument.alias_of
                if parameter.is_live:
                    waiting.extend(argument.writers)
                else:
                    parameter.writers.extend(argument.writers)


def _sweep(scope: Scope) -> None:
    scope.nodes = [node for node in scope.nodes if node.is_live or node.op == "counter"]
    for node in scope.nodes:
        if node.op in ("loop", "when"):
            _sweep(node.detail.body)


def prune(program: Program) -> Program:
    _mark_live(program.main.results)
    for function in (program.main, *program.functions):
        _sweep(function.body)
    not_empty = [function for function in program.functions if function.body.nodes]
    return dataclasses.replace(program, functions=not_empty)
