"""Interprets a jaxpr on arrays of nodes, which writes it out as a scalar program."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Var

from ._arithmetic import Arithmetic
from ._arrays import Arrays, Lazy, Value, nodes_of, scalars
from ._program import BOOL, Buffer, Function, Program, type_of
from ._rules import RULES
from ._survey import Plan, Survey

_TRIVIAL = 8  # Instructions: about the cost of testing whether any lane takes a branch.


def as_numbers(array: Any, dtype: Any) -> np.ndarray:
    """An array on the host, laid out as native code reads it."""
    if isinstance(dtype, np.dtype):
        return np.asarray(array, dtype, order="C")
    return np.asarray(jax.random.key_data(array), order="C").view(np.uint64)[..., 0]


def _buffers(avals: Sequence[Any]) -> list[Buffer]:
    return [Buffer(type_of(aval.dtype), math.prod(aval.shape)) for aval in avals]


class _Expansion:
    """The `Context` of the rules."""

    def __init__(self, survey: Survey) -> None:
        self.code = Arithmetic()
        self.arrays = Arrays(self.code, survey.style.small_array)
        self.functions: dict[Plan, Function] = {}
        self._survey = survey

    def is_short(self, jaxpr: Any, repeats: int) -> bool:
        plan = self._survey.plan(jaxpr)
        return not plan.has_loops and repeats * (plan.size + 1) <= self._survey.style.short_loop

    def is_trivial(self, jaxpr: Any) -> bool:
        plan = self._survey.plan(jaxpr)
        return not plan.has_loops and plan.size <= _TRIVIAL

    def call(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        plan = self._survey.plan(jaxpr)
        is_function = plan in self._survey.functions
        if not plan.has_loops and not is_function:
            return self._evaluate(jaxpr, arguments)
        # Equal scalar expressions are shared by themselves, but a second solve of the same equations is not.
        key = jaxpr, *(x if isinstance(x, Lazy) else tuple(nodes_of(x)) for x in arguments)
        write = self._call_function if is_function else self._evaluate
        return self.code.once(key, lambda: write(jaxpr, arguments))

    def _constant(self, value: Any, aval: Any) -> Value:
        type = type_of(aval.dtype)
        if isinstance(value, int | float) and not aval.shape:
            return scalars([self.code.constant(type, value)], ())
        return self.arrays.constant(as_numbers(value, aval.dtype), type)

    def _evaluate(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        plan, jaxpr = self._survey.plan(closed), getattr(closed, "jaxpr", closed)
        values: dict[Var, Value] = {}

        def bind(variables: Sequence[Var], results: Sequence[Value]) -> None:
            for variable, value in zip(variables, results, strict=True):
                is_recomputed = type(value) is Lazy and variable in plan.reused
                values[variable] = self.arrays.settled(value) if is_recomputed else value

        def read(atoms: Sequence[Any]) -> list[Value]:
            return [
                values[atom] if isinstance(atom, Var) else self._constant(atom.val, atom.aval)
                for atom in atoms
            ]

        constants = zip(getattr(closed, "consts", ()), jaxpr.constvars, strict=True)
        bind(
            jaxpr.constvars, [self._constant(value, variable.aval) for value, variable in constants]
        )
        bind(jaxpr.invars, arguments)
        for equation in plan.equations:
            results = RULES[equation.primitive.name](self, equation, *read(equation.invars))
            bind(equation.outvars, results if equation.primitive.multiple_results else (results,))
        return read(jaxpr.outvars)

    def function(self, closed: Any) -> Function:
        code, arrays, jaxpr = self.code, self.arrays, getattr(closed, "jaxpr", closed)
        inputs, outputs = (
            [variable.aval for variable in side] for side in (jaxpr.invars, jaxpr.outvars)
        )
        with code.function() as body:
            function = Function(body, _buffers(inputs), _buffers(outputs))
            memories = map(code.contents, function.parameters)
            arguments = [
                arrays.loaded(memory, aval.shape)
                for memory, aval in zip(memories, inputs, strict=True)
            ]
            for buffer, value in zip(
                function.results, self._evaluate(closed, arguments), strict=True
            ):
                arrays.write(buffer, value.shape, value)
        return function

    def _call_function(self, closed: Any, arguments: Sequence[Value]) -> list[Value]:
        code, arrays, plan = self.code, self.arrays, self._survey.plan(closed)
        if plan not in self.functions:
            self.functions[plan] = self.function(closed)
        function = self.functions[plan]
        passed = [Buffer(own.type, own.size, alias_of=own) for own in function.parameters]
        for buffer, value in zip(passed, arguments, strict=True):
            arrays.write(buffer, value.shape, value)
        call = code.statement("call", BOOL, (), (function, passed))

        results = []
        for buffer, variable in zip(
            function.results, getattr(closed, "jaxpr", closed).outvars, strict=True
        ):
            memory = code.contents(buffer, call)
            if not arrays.is_small(variable.aval.shape):
                # The next call will overwrite the function's own buffer.
                kept = code.buffer(buffer.type, buffer.size)
                code.copy(kept, memory, masked=False)
                memory = code.contents(kept)
            results.append(arrays.loaded(memory, variable.aval.shape))
        return results


def expand(survey: Survey) -> Program:
    expansion = _Expansion(survey)
    with np.errstate(all="ignore"):  # Constants may overflow or be NaN as they are folded.
        main = expansion.function(survey.jaxpr)
    inputs, outputs = (
        [aval.shape for aval in side] for side in (survey.jaxpr.in_avals, survey.jaxpr.out_avals)
    )
    return Program(main, list(expansion.functions.values()), inputs, outputs)
