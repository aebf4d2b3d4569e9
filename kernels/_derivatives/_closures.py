"""Turns a function into a PyTree whose leaves are the arrays that it closes over.

Solvers can then freeze those leaves while they iterate, and differentiate by them afterwards.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun, subjaxprs
from jaxtyping import Array

from jrto.kernels._arguments import on_device
from jrto.kernels._compiling._backends import unreported
from jrto.kernels._compiling._fingerprint import fingerprint

_LONG = 20  # Equations.


class _Code:
    """A traced program. Two are equal if their operations, inner constants and derivative rules are."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr
        self._fingerprint = fingerprint(jaxpr, with_rules=True)

    @functools.cached_property
    def call(self) -> Callable[..., Array]:
        """A function of the constants and the arguments. Under `jit`, JAX derives a long program only once."""
        jaxpr = self.jaxpr

        def evaluate(constants: list[Array], *arguments: Array) -> Array:
            return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*arguments)[0]

        return jax.jit(evaluate) if len(jaxpr.eqns) > _LONG else evaluate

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
        return [variable.aval.shape for variable in self.code.jaxpr.invars]  # type: ignore[attr-defined]

    @property
    def output(self) -> jax.ShapeDtypeStruct:
        aval: Any = self.code.jaxpr.outvars[0].aval
        return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def hoist(
    function: Callable[..., Any],
    *examples: Array | jax.ShapeDtypeStruct,
    finish: Callable[[Array], Array] = lambda result: result,
) -> Hoisted:
    """Traces `finish(function(...))` afresh, so that it sees today's globals, in the first example's dtype."""

    def as_array(*arguments: Array) -> Array:
        result = function(*arguments)
        if any(
            jnp.result_type(leaf).kind == "b"
            for leaf in jax.tree.leaves(result)
            if eqx.is_array_like(leaf)
        ):
            raise TypeError(
                "it returns true or false; return a number instead, such as `x - 5` for `x <= 5`"
            )
        return finish(jnp.asarray(result, examples[0].dtype))

    with unreported():
        closed = jax.make_jaxpr(as_array)(
            *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in examples)
        )
        return Hoisted([on_device(constant) for constant in closed.consts], _Code(closed.jaxpr))


def program_length(jaxpr: Jaxpr) -> int:
    """Its equations, with those of what it calls."""
    return len(jaxpr.eqns) + sum(map(program_length, subjaxprs(jaxpr)))


def count_equations(tree: Any) -> int:
    """The length of all the traced functions in a PyTree."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Hoisted))
    return sum(program_length(node.code.jaxpr) for node in nodes if isinstance(node, Hoisted))
