"""Derivatives in every mode and of every order, for a function to which JAX gives only some.

A `lax.while_loop` has only forward mode, and a `jax.custom_vjp` only reverse mode. The solvers need
both, one over the other. So such a function f gets the rule

    df = J(x) dx,

which is a plain product, and works in either mode. The Jacobian J is a second function, traced in
whichever mode works. It gets the same rule in its turn, and so on for as many orders as are taken.
If J itself has no derivative, differences of it serve. First derivatives decide where an optimum
lies, so they are never differences.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, JaxprEqn, jaxpr_as_fun
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jrto.kernels._compiling._fingerprint import Fingerprint, describe_rule
from jrto.kernels._trees import frozen
from jrto.kernels._types import Vector

from ._differences import jacobian_by_differences
from ._obstacles import is_inexact
from ._rewriting import as_function_of_operands, plain, rewritten, traced_for, without_checkpoints

# Gives a function's derivative at a point, with a last axis for the entries of the point.
_Differentiate: TypeAlias = Callable[[Callable[[Vector], Array], Vector], Array]
_Positions: TypeAlias = tuple[int, ...]  # Of the inputs that a derivative is taken by.


class Origin(NamedTuple):
    """The user's function that a program is, or is derived from."""

    name: str
    fingerprint: Fingerprint


class EveryMode:
    """A program from arrays to one array, as a function with all derivatives.

    It may be the Jacobian of another such function, or a part of one that is not divided further.
    """

    def __init__(
        self,
        program: ClosedJaxpr,
        origin: Origin,
        *,
        is_jacobian: bool = False,
        is_part: bool = False,
    ) -> None:
        self._program = program
        self._origin = origin
        self._is_jacobian = is_jacobian
        self._is_part = is_part
        self._jacobians: dict[_Positions, EveryMode] = {}

    def __call__(self, *inputs: Array) -> Array:
        return self._with_rule(*inputs)

    @functools.cached_property
    def _with_rule(self) -> Callable[..., Array]:
        def rule(inputs: Sequence[Array], changes: Sequence[Array]) -> tuple[Array, Array]:
            value = self(*inputs)
            return value, self._change(inputs, changes).astype(value.dtype)

        describe_rule(rule, self._origin.fingerprint)
        evaluate = jax.jit(_as_function(rewritten(self._program, plain)))
        function = jax.custom_jvp(evaluate)
        function.defjvp(rule, symbolic_zeros=True)
        return function

    def _change(self, inputs: Sequence[Array], changes: Sequence[Array]) -> Array:
        varied = tuple(
            position
            for position, variable in enumerate(self._program.jaxpr.invars)
            if is_inexact(variable) and not isinstance(changes[position], SymbolicZero)
        )
        flat_changes, _ = ravel_pytree([changes[position] for position in varied])
        if flat_changes.size == 0:
            return jnp.zeros_like(self._program.out_avals[0])
        if varied not in self._jacobians:
            program = self._jacobian_program(varied)
            self._jacobians[varied] = EveryMode(
                program, self._origin, is_jacobian=True, is_part=self._is_part
            )
        jacobian = self._jacobians[varied](*inputs)
        return jnp.matmul(jacobian, flat_changes, precision="highest")

    def _jacobian_program(self, varied: _Positions) -> ClosedJaxpr:
        """The Jacobian by the first means that works. Only tracing it can tell which."""

        def traced(differentiate: _Differentiate, function: Callable[..., Array]) -> ClosedJaxpr:
            jacobian = functools.partial(_jacobian, differentiate, function, varied)
            return jax.make_jaxpr(jacobian)(*self._program.in_avals)

        bare_loops = rewritten(self._program, without_checkpoints)
        with contextlib.suppress(Exception):
            return traced(_forward, _as_function(bare_loops))
        try:
            return traced(_reverse, _as_function(self._program))
        except Exception as error:
            cause = error
        # One part may have only forward mode, and another only reverse mode.
        if not self._is_part:
            with contextlib.suppress(Exception):
                in_parts = rewritten(bare_loops, self._with_forward_mode)
                return traced(_forward, _as_function(in_parts))
        if self._is_jacobian:
            return traced(jacobian_by_differences, self)
        raise _no_derivative(self._origin.name, cause) from cause

    def _with_forward_mode(self, equation: JaxprEqn) -> ClosedJaxpr | None:
        """A stand-in for a `custom_vjp`, whose floating results pass through one vector."""
        if equation.primitive.name != "custom_vjp_call":
            return None
        call = as_function_of_operands(equation)

        def floating_results(*operands: Array) -> Vector:
            return ravel_pytree(eqx.filter(call(*operands), eqx.is_inexact_array))[0]

        part = EveryMode(traced_for(equation, floating_results), self._origin, is_part=True)

        def stand_in(*operands: Array) -> list[Array]:
            results = jaxpr_as_fun(equation.params["call_jaxpr"])(*frozen(operands))
            floats, others = eqx.partition(results, eqx.is_inexact_array)
            _, unflatten = ravel_pytree(floats)
            return eqx.combine(unflatten(part(*operands)), others)

        return traced_for(equation, stand_in)


def _as_function(program: ClosedJaxpr) -> Callable[..., Array]:
    return lambda *inputs: jaxpr_as_fun(program)(*inputs)[0]


def _jacobian(
    differentiate: _Differentiate,
    function: Callable[..., Array],
    varied: _Positions,
    *inputs: Array,
) -> Array:
    """The derivative by the varied inputs, whose entries follow each other on its last axis."""
    point, unflatten = ravel_pytree([inputs[position] for position in varied])

    def of_point(point: Vector) -> Array:
        moved = dict(zip(varied, unflatten(point), strict=True))
        return function(*(moved.get(position, old) for position, old in enumerate(inputs)))

    return differentiate(of_point, point)


def _forward(function: Callable[[Vector], Array], point: Vector) -> Array:
    return jax.jacfwd(function)(point)


def _reverse(function: Callable[[Vector], Array], point: Vector) -> Array:
    """One row after another, since a hand-written rule need not work under `vmap`."""
    value, pull_back = jax.vjp(function, point)
    seeds = jnp.eye(value.size, dtype=value.dtype).reshape(value.size, *value.shape)
    (rows,) = lax.map(pull_back, seeds)
    return rows.reshape(*value.shape, point.size)


def _no_derivative(name: str, cause: Exception) -> TypeError:
    first_line, _, _ = str(cause).partition("\n")
    return TypeError(
        f"JAX cannot differentiate {name}. Give the part that has no derivative a rule with "
        "jax.custom_jvp or jax.custom_vjp, or wrap that part in jrto.external, which takes finite "
        f"differences. ({type(cause).__name__}: {first_line})"
    )
