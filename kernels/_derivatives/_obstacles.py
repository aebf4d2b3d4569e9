"""Finds out from a traced program whether JAX may fail to differentiate it in some mode or order.

An *obstacle* is an operation that lacks a mode, such as a `while`, and that derivatives can reach.
A solver that iterates on frozen data is therefore none. The search traces nothing that the
program's fingerprint has not, and where it cannot tell, it reports an obstacle.
"""

from collections.abc import Iterable

import jax.numpy as jnp
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters import ad

from jrto.kernels._compiling._fingerprint import described_rule

# The first lacks reverse mode, and the second forward mode. The others have neither.
_OBSTACLES = frozenset(("while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call"))


def has_obstacle(jaxpr: Jaxpr) -> bool:
    """Whether a derivative by the program's constants or arguments may meet one."""
    return _Search().finds_in(jaxpr, [*jaxpr.constvars, *jaxpr.invars])


def is_inexact(variable: Var | Literal) -> bool:
    dtype = getattr(variable.aval, "dtype", None)  # A token has none.
    return dtype is not None and jnp.issubdtype(dtype, jnp.inexact)


class _Search:
    """Follows the variables that have derivatives, through calls and derivative rules."""

    def __init__(self) -> None:
        self._visited: set[tuple[Jaxpr, frozenset[Var]]] = set()
        self._enclosing_rules: list[str] = []

    def finds_in(self, jaxpr: Jaxpr, inputs: Iterable[Var]) -> bool:
        varied = set(filter(is_inexact, inputs))
        visit = jaxpr, frozenset(varied)
        if visit in self._visited:
            return False
        self._visited.add(visit)
        for equation in jaxpr.eqns:
            is_varied = [isinstance(atom, Var) and atom in varied for atom in equation.invars]
            if not any(is_varied) or equation.primitive.name == "stop_gradient":
                continue
            results = list(filter(is_inexact, equation.outvars))
            if self._finds_at(equation, is_varied, has_derivative=bool(results)):
                return True
            varied.update(results)
        return False

    def _finds_at(self, equation: JaxprEqn, is_varied: list[bool], has_derivative: bool) -> bool:
        name = equation.primitive.name
        if name == "custom_linear_solve":  # It needs no derivative of the solver that it holds.
            return False
        if name in _OBSTACLES:
            # Ordered callbacks are experiments, which nothing may differentiate.
            return not equation.params.get("ordered", False)
        if name == "custom_jvp_call":
            return self._finds_in_rule(equation)
        called = list(jaxprs_in_params(equation.params))
        if not called:
            return has_derivative and equation.primitive not in ad.primitive_jvps
        if name == "jit":
            pairs = zip(called[0].invars, is_varied, strict=True)
            return self.finds_in(called[0], (variable for variable, varies in pairs if varies))
        return any(self.finds_in(jaxpr, jaxpr.invars) for jaxpr in called)

    def _finds_in_rule(self, equation: JaxprEqn) -> bool:
        """The rule takes the place of the function, and is itself differentiated in its turn."""
        rule = equation.params["jvp_jaxpr_fun"]
        source = rule.debug_info.func_src_info
        if source in self._enclosing_rules or described_rule(equation) is not None:
            return False
        n_tangents = len(equation.invars) - equation.params["num_consts"]
        tangents_are_zero = [False] * n_tangents
        try:
            jaxpr, _, _ = rule.call_wrapped(*tangents_are_zero)
        except Exception:
            return True
        self._enclosing_rules.append(source)
        is_found = self.finds_in(jaxpr, jaxpr.invars)
        self._enclosing_rules.pop()
        return is_found
