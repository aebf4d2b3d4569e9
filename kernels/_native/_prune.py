"""Removes all that the outputs do not need: single elements, values that a loop carries, whole loops and calls."""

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
        if node.scope.owner is not None and not node.scope.owner.is_live:
            waiting.append(node.scope.owner)
        if node.op == "memory":
            need(node.detail)
        elif node.op == "call":
            # An argument is needed once both this call and the function's parameter are.
            for passed in node.detail[1]:
                (waiting if passed.alias_of.is_live else passed.alias_of.writers).extend(
                    passed.writers
                )


def _sweep(scope: Scope) -> None:
    scope.nodes = [node for node in scope.nodes if node.is_live or node.op == "counter"]
    for node in scope.nodes:
        if node.op in ("loop", "when"):
            _sweep(node.detail.body)


def prune(program: Program) -> Program:
    _mark_live(program.main.results)
    for function in (program.main, *program.functions):
        _sweep(function.body)
    return dataclasses.replace(
        program, functions=[function for function in program.functions if function.body.nodes]
    )
