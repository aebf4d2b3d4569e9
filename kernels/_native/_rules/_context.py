"""What a rule is given."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import Arrays, Shape, Value
from jrto.kernels._native._program import Type, type_of

# Some primitives hold their jaxpr with its constants, and others without.
Callee = ClosedJaxpr | Jaxpr
Form = tuple[Shape, Type]


class Variable(Protocol):
    """A variable or a literal of a jaxpr. JAX's own types do not tell that it has a shape."""

    aval: Any


class Context(Protocol):
    """The expansion in progress."""

    code: Arithmetic
    arrays: Arrays

    def call(self, jaxpr: Callee, arguments: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr."""

    def is_short(self, jaxpr: Callee, repeats: int) -> bool:
        """Whether a loop's body is worth writing out so many times."""

    def is_trivial(self, jaxpr: Callee) -> bool:
        """Whether a branch costs less to compute than to skip."""


# Maps (context, equation, *operands) to a value, or to a list if the primitive has several results.
Rule = Callable[..., Any]


def shape_of(variable: Variable) -> Shape:
    return variable.aval.shape


def form_of(variable: Variable) -> Form:
    aval = variable.aval
    return aval.shape, type_of(aval.dtype)


def result_form(equation: JaxprEqn) -> Form:
    aval: Any = equation.outvars[0].aval
    return aval.shape, type_of(aval.dtype)


def forms(variables: Sequence[Variable]) -> list[Form]:
    return list(map(form_of, variables))
