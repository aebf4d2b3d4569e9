"""What a rule is given."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from jax.extend.core import JaxprEqn

from jrto.kernels._native._arithmetic import Arithmetic
from jrto.kernels._native._arrays import Arrays, Shape, Value
from jrto.kernels._native._program import Type, type_of


class Context(Protocol):
    """The expansion in progress."""

    code: Arithmetic
    arrays: Arrays

    def call(self, jaxpr: Any, arguments: Sequence[Value]) -> list[Value]:
        """The results of a jaxpr."""

    def is_short(self, jaxpr: Any, repeats: int) -> bool:
        """Whether a loop's body is worth writing out so many times."""

    def is_trivial(self, jaxpr: Any) -> bool:
        """Whether a branch costs less to compute than to skip."""


# Maps (context, equation, *operands) to a value, or to a list if the primitive has several results.
Rule = Callable[..., Any]


def result_form(equation: JaxprEqn) -> tuple[Shape, Type]:
    aval: Any = equation.outvars[0].aval
    return aval.shape, type_of(aval.dtype)


def forms(variables: Sequence[Any]) -> list[tuple[Shape, Type]]:
    return [(variable.aval.shape, type_of(variable.aval.dtype)) for variable in variables]
