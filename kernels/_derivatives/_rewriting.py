"""Replaces operations in a traced program, at every depth, by others with the same results.

The solvers of diffrax are built on Equinox's loops, checks and primitives. Those serve reverse
mode and `vmap` under XLA, but they bar forward mode and native kernels, and a failed check would
stop a whole sweep. They are recognised by name here. One that is not stays as it is, which costs
only speed.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun
from jax.extend.core.primitives import closed_call_p
from jaxtyping import Array, PyTree

from ._obstacles import is_inexact

# Gives the program to call in place of an equation, or None to keep the equation.
StandIn: TypeAlias = Callable[[JaxprEqn], ClosedJaxpr | None]

_CHECKPOINTED_LOOP = "checkpointed-no-vjp"  # Equinox's name for the loop under its reverse rule.
_CHECKS_MODULE = "equinox._errors"


def rewritten(program: ClosedJaxpr, stand_in: StandIn) -> ClosedJaxpr:
    """The program with the stand-ins, which are rewritten in their turn."""

    @functools.cache
    def of_jaxpr(jaxpr: Jaxpr) -> Jaxpr:
        equations = [of_equation(equation) for equation in jaxpr.eqns]
        return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)

    @functools.cache
    def of_program(program: ClosedJaxpr) -> ClosedJaxpr:
        jaxpr = of_jaxpr(program.jaxpr)
        return program if jaxpr is program.jaxpr else ClosedJaxpr(jaxpr, program.consts)

    def of_equation(equation: JaxprEqn) -> JaxprEqn:
        if (called := stand_in(equation)) is not None:
            settings = {"call_jaxpr": of_program(called)}
            return equation.replace(primitive=closed_call_p, params=settings)
        old = list(equation.params.values())
        new = [of_setting(setting) for setting in old]
        if _are_same(new, old):
            return equation
        return equation.replace(params=dict(zip(equation.params, new, strict=True)))

    def of_setting(setting: object) -> object:
        if isinstance(setting, Jaxpr):
            return of_jaxpr(setting)
        if isinstance(setting, ClosedJaxpr):
            return of_program(setting)
        if type(setting) is tuple:  # Such as the branches of a `cond`.
            parts = tuple(map(of_setting, setting))
            return setting if _are_same(parts, setting) else parts
        return setting

    return of_program(program)


def _are_same(new: Sequence[object], old: Sequence[object]) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def traced_for(equation: JaxprEqn, function: Callable[..., PyTree[Array]]) -> ClosedJaxpr:
    """The function as a program on the equation's operands."""
    return jax.make_jaxpr(function)(*(operand.aval for operand in equation.invars))


def as_function_of_operands(equation: JaxprEqn) -> Callable[..., list[Array]]:
    """The one call as a function, with its derivative rules."""
    operands = [Var(operand.aval) for operand in equation.invars]
    results = [Var(result.aval) for result in equation.outvars]
    alone = equation.replace(invars=[*operands], outvars=results)
    source = equation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    jaxpr = Jaxpr([], operands, results, [alone], equation.effects, source)
    return jaxpr_as_fun(ClosedJaxpr(jaxpr, []))


def without_checkpoints(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The bare loop for a checkpointed one, whose reverse rule only saves memory."""
    if equation.primitive.name != "custom_vjp_call":
        return None
    called = equation.params["call_jaxpr"]
    loops = (inner for inner in called.eqns if inner.primitive.name == "while")
    is_checkpointed = any(_CHECKPOINTED_LOOP in str(loop.source_info.name_stack) for loop in loops)
    return called if is_checkpointed else None


def plain(equation: JaxprEqn) -> ClosedJaxpr | None:
    """JAX's own operations, with no derivative rules, for a program that is only evaluated."""
    primitive = equation.primitive
    if primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        return equation.params["call_jaxpr"]
    if _is_failed_check(equation):
        return traced_for(equation, lambda *_: _undefined_results(equation))
    if _module_of(primitive.impl).startswith("equinox."):  # It is written in JAX.
        return traced_for(equation, functools.partial(primitive.impl, **equation.params))
    return None


def _module_of(function: object) -> str:
    return getattr(function, "__module__", None) or ""


def _is_failed_check(equation: JaxprEqn) -> bool:
    """Whether it is the callback by which `equinox.error_if` raises, and NaN can tell the same."""
    if equation.primitive.name != "pure_callback":
        return False
    function = getattr(equation.params["callback"], "callback_func", None)
    return _module_of(function) == _CHECKS_MODULE and any(map(is_inexact, equation.outvars))


def _undefined_results(equation: JaxprEqn) -> list[Array]:
    """What Equinox itself gives under `EQX_ON_ERROR=nan`."""

    def undefined(form: jax.core.ShapedArray) -> Array:
        if jnp.issubdtype(form.dtype, jnp.integer):
            return jnp.full(form.shape, np.iinfo(form.dtype).max, form.dtype)
        return jnp.full(form.shape, True if form.dtype == bool else np.nan, form.dtype)

    return [undefined(form) for form in equation.params["result_avals"]]
