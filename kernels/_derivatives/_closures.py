"""Turns a function into a PyTree whose leaves are the arrays that it closes over.

Solvers can then freeze those leaves while they iterate, and differentiate by them afterwards.
The function is traced once. The traced program is the PyTree's static part, and its constants are
*hoisted* out of it to become the leaves. If JAX cannot differentiate the program in every mode,
`_modes.py` supplies what is missing.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun, subjaxprs
from jaxtyping import Array, PyTree

from jrto.kernels._arguments import on_device
from jrto.kernels._compiling._backends import unreported
from jrto.kernels._compiling._fingerprint import fingerprint

from ._modes import EveryMode, Origin
from ._obstacles import has_obstacle

# With more equations than this, a program is worth a `jit` of its own, in which JAX differentiates
# and batches it only once, however often it is called.
_LONG_PROGRAM = 20


class _Code:
    """A traced program. Two are equal if operations, inner constants and derivative rules agree."""

    def __init__(self, jaxpr: Jaxpr, name: str) -> None:
        self.jaxpr = jaxpr
        self._name = name
        self._fingerprint = fingerprint(jaxpr, with_rules=True)

    @functools.cached_property
    def call(self) -> Callable[..., Array]:
        """The program as a function of its constants and its arguments."""
        jaxpr = self.jaxpr

        def evaluate(constants: list[Array], *arguments: Array) -> Array:
            function = jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))
            return function(*arguments)[0]

        if has_obstacle(jaxpr):
            return self._in_every_mode(evaluate)
        return jax.jit(evaluate) if len(jaxpr.eqns) > _LONG_PROGRAM else evaluate

    def _in_every_mode(self, evaluate: Callable[..., Array]) -> Callable[..., Array]:
        constants = [variable.aval for variable in self.jaxpr.constvars]
        arguments = [variable.aval for variable in self.jaxpr.invars]
        program = jax.make_jaxpr(evaluate)(constants, *arguments)
        function = EveryMode(program, Origin(self._name, self._fingerprint))
        return lambda constants, *arguments: function(*constants, *arguments)

    def __hash__(self) -> int:
        return hash(self._fingerprint.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self._fingerprint == other._fingerprint


class Hoisted(eqx.Module):
    """A function from arrays to one array, traced for fixed shapes."""

    constants: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(self, *arguments: Array) -> Array:
        return self.code.call(self.constants, *arguments)

    @property
    def input_shapes(self) -> list[tuple[int, ...]]:
        return [_form_of(variable).shape for variable in self.code.jaxpr.invars]

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        return _form_of(self.code.jaxpr.outvars[0])


def _form_of(variable: Var | Literal) -> jax.ShapeDtypeStruct:
    aval: Any = variable.aval  # JAX declares it as a base class that has no shape.
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def hoist(
    function: Callable[..., object],
    *examples: Array | jax.ShapeDtypeStruct,
    name: str = "the function",
    finish: Callable[[Array], Array] = lambda result: result,
) -> Hoisted:
    """`finish(function(...))` for arguments like the examples, in the first example's dtype.

    The function is traced afresh at every call, so that it sees the present values of its globals.
    `name` is for the error that is raised if a derivative is taken, and the function has none.
    """

    def as_array(*arguments: Array) -> Array:
        result = function(*arguments)
        if _has_booleans(result):
            raise TypeError(
                "it returns true or false; return a number instead, such as `x - 5` for `x <= 5`"
            )
        return finish(jnp.asarray(result, examples[0].dtype))

    with unreported():
        forms = [jax.ShapeDtypeStruct(example.shape, example.dtype) for example in examples]
        traced = jax.make_jaxpr(as_array)(*forms)
        constants = [on_device(constant) for constant in traced.consts]
        return Hoisted(constants=constants, code=_Code(traced.jaxpr, name))


class _WithNumbers(eqx.Module):
    """A function whose first arguments are fixed."""

    function: Hoisted
    numbers: list[Array]

    def __call__(self, *arguments: Array) -> Array:
        return self.function(*self.numbers, *arguments)


def with_numbers_hoisted(function: Hoisted) -> Callable[..., Array]:
    """The function as a PyTree in which the floats that are written in its code are leaves too.

    Functions that differ only in those then have one structure, and can be stacked.
    """
    jaxpr = function.code.jaxpr
    variables, numbers = [], []

    def as_argument(operand: Var | Literal) -> Var | Literal:
        form = _form_of(operand) if isinstance(operand, Literal) else None
        if form is None or not jnp.issubdtype(form.dtype, jnp.floating):
            return operand
        assert isinstance(operand, Literal)
        variables.append(Var(operand.aval))
        numbers.append(on_device(np.asarray(operand.val, form.dtype)))
        return variables[-1]

    equations = [
        equation.replace(invars=list(map(as_argument, equation.invars))) for equation in jaxpr.eqns
    ]
    general = jaxpr.replace(
        invars=[*variables, *jaxpr.invars],
        eqns=equations,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return _WithNumbers(Hoisted(function.constants, _Code(general, function.code._name)), numbers)


def _has_booleans(result: object) -> bool:
    arrays = filter(eqx.is_array_like, jax.tree.leaves(result))
    return any(jnp.result_type(array).kind == "b" for array in arrays)


def count_equations(tree: PyTree) -> int:
    """The length of all the traced functions in a PyTree."""
    nodes = jax.tree.leaves(tree, is_leaf=_is_hoisted)
    functions = filter(_is_hoisted, nodes)
    return sum(_program_length(function.code.jaxpr) for function in functions)


def _is_hoisted(node: object) -> bool:
    return isinstance(node, Hoisted)


def _program_length(jaxpr: Jaxpr) -> int:
    """The number of its equations, with those of the programs that it calls."""
    return len(jaxpr.eqns) + sum(map(_program_length, subjaxprs(jaxpr)))
