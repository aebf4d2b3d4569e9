"""Interprets a jaxpr on arrays of nodes, which writes it out as a scalar program."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jax.extend.core import Literal, Var
from jax.typing import ArrayLike, DTypeLike

from ._arithmetic import Arithmetic
from ._arrays import Arrays, Lazy, Value, nodes_of, scalars
from ._program import BOOL, Buffer, Function, Program, type_of
from ._rules import RULES, Callee, Form, Variable, forms, shape_of
from ._survey import Plan, Survey, without_constants

_TRIVIAL = 8  # Instructions: about the cost of testing whether any lane takes a branch.


def as_numbers(array: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    """An array on the host, laid out as native code reads it."""
    if isinstance(dtype, np.dtype):
        return np.asarray(array, dtype, order="C")
    words = np.asarray(jax.random.key_data(array), order="C")
    return words.view(np.uint64)[..., 0]


def _buffers(layout: Sequence[Form]) -> list[Buffer]:
    return [Buffer(type, math.prod(shape)) for shape, type in layout]


class _Expansion:
    """The `Context` of the rules."""

    def __init__(self, survey: Survey) -> None:
        self.code = Arithmetic()
        self.arrays = Arrays(self.code, survey.style.small_array)
        self.functions: dict[Plan, Function] = {}
        self._survey = survey

    def is_short(self, jaxpr: Callee, repeats: int) -> bool:
        plan = self._survey.plan(jaxpr)
        return not plan.has_loops and repeats * (plan.size + 1) <= self._survey.style.short_loop

    def is_trivial(self, jaxpr: Callee) -> bool:
        plan = self._survey.plan(jaxpr)
        return not plan.has_loops and plan.size <= _TRIVIAL

    def call(self, jaxpr: Callee, arguments: Sequence[Value]) -> list[Value]:
        plan = self._survey.plan(jaxpr)
        is_function = plan in self._survey.functions
        if not plan.has_loops and not is_function:
            return self._evaluate(jaxpr, arguments)
        # Equal scalar expressions are shared by themselves, but a second solve of the same
        # equations is not.
        key = jaxpr, *(x if isinstance(x, Lazy) else tuple(nodes_of(x)) for x in arguments)
        write = self._call_function if is_function else self._evaluate
        return self.code.once(key, lambda: write(jaxpr, arguments))

    def _constant(self, value: ArrayLike, variable: Variable) -> Value:
        aval = variable.aval
        type = type_of(aval.dtype)
        if isinstance(value, int | float) and not aval.shape:
            return scalars([self.code.constant(type, value)], ())
        return self.arrays.constant(as_numbers(value, aval.dtype), type)

    def _evaluate(self, callee: Callee, arguments: Sequence[Value]) -> list[Value]:
        plan = self._survey.plan(callee)
        jaxpr = without_constants(callee)
        values: dict[Var, Value] = {}

        def bind(variables: Sequence[Var], results: Sequence[Value]) -> None:
            for variable, value in zip(variables, results, strict=True):
                is_recomputed = type(value) is Lazy and variable in plan.reused
                values[variable] = self.arrays.materialised(value) if is_recomputed else value

        def read(atoms: Sequence[Var | Literal]) -> list[Value]:
            return [
                values[atom] if isinstance(atom, Var) else self._constant(atom.val, atom)
                for atom in atoms
            ]

        constants = zip(getattr(callee, "consts", ()), jaxpr.constvars, strict=True)
        bind(jaxpr.constvars, [self._constant(value, variable) for value, variable in constants])
        bind(jaxpr.invars, arguments)
        for equation in plan.equations:
            rule = RULES[equation.primitive.name]
            results = rule(self, equation, *read(equation.invars))
            bind(equation.outvars, results if equation.primitive.multiple_results else (results,))
        return read(jaxpr.outvars)

    def function(self, callee: Callee) -> Function:
        code, arrays = self.code, self.arrays
        jaxpr = without_constants(callee)
        inputs, outputs = forms(jaxpr.invars), forms(jaxpr.outvars)
        with code.function() as body:
            function = Function(body=body, parameters=_buffers(inputs), results=_buffers(outputs))
            arguments = [
                arrays.loaded(code.contents(buffer), shape)
                for buffer, (shape, _) in zip(function.parameters, inputs, strict=True)
            ]
            results = self._evaluate(callee, arguments)
            for buffer, value in zip(function.results, results, strict=True):
                arrays.write(buffer, value.shape, value)
        return function

    def _call_function(self, callee: Callee, arguments: Sequence[Value]) -> list[Value]:
        code, arrays = self.code, self.arrays
        plan = self._survey.plan(callee)
        if plan not in self.functions:
            self.functions[plan] = self.function(callee)
        function = self.functions[plan]
        passed = [Buffer(own.type, own.size, alias_of=own) for own in function.parameters]
        for buffer, value in zip(passed, arguments, strict=True):
            arrays.write(buffer, value.shape, value)
        call = code.statement("call", BOOL, (), (function, passed))

        results = []
        shapes = map(shape_of, without_constants(callee).outvars)
        for buffer, shape in zip(function.results, shapes, strict=True):
            memory = code.contents(buffer, call)
            if not arrays.is_small(shape):
                # The next call will overwrite the function's own buffer.
                kept = code.buffer(buffer.type, buffer.size)
                code.copy(kept, memory, masked=False)
                memory = code.contents(kept)
            results.append(arrays.loaded(memory, shape))
        return results


def expand(survey: Survey) -> Program:
    expansion = _Expansion(survey)
    with np.errstate(all="ignore"):  # Constants may overflow or be NaN as they are folded.
        main = expansion.function(survey.jaxpr)
    return Program(
        main=main,
        functions=list(expansion.functions.values()),
        input_shapes=[aval.shape for aval in survey.jaxpr.in_avals],
        output_shapes=[aval.shape for aval in survey.jaxpr.out_avals],
    )
