"""Translates a JAX function to CasADi's expressions, so that IPOPT gets exact derivatives that are not JAX's.

An array that depends on the argument is a column of its entries in C order. The others stay NumPy's.
"""

import functools
import operator
from collections.abc import Callable, Sequence

import casadi
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

Value = casadi.SX | np.ndarray

_ELEMENTWISE: dict[str, Callable[..., casadi.SX]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow", "lt", "ne")},
    **{name: getattr(casadi, name) for name in ("sin", "cos", "exp", "log", "sqrt", "erf")},
    "div": operator.truediv,
    "copy": lambda x: x,
    "convert_element_type": lambda x: x,
    "select_n": lambda which, if_false, if_true: casadi.if_else(which, if_true, if_false),
}
# These only move entries. NumPy does the most frequent ones, since JAX would compile each.
_MOVES: dict[str, Callable[..., np.ndarray]] = {
    "slice": lambda x, start_indices, limit_indices, strides: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "squeeze": lambda x, dimensions: x,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
}
_OTHER_MOVES = {"reshape", "broadcast_in_dim", "transpose", "rev", "gather", "scatter"}
_SUMS = {"reduce_sum", "cumsum", "scatter-add"}


def to_casadi(function: Callable[[jax.Array], jax.Array], n: int) -> casadi.Function:
    x = casadi.SX.sym("x", n)
    (values,) = _evaluate(jax.make_jaxpr(function)(np.zeros(n)), [x])
    return casadi.Function("values", [x], [casadi.densify(_column(values))])


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    jaxpr = closed.jaxpr
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

    def read(variables: Sequence) -> list[Value]:
        return [variable.val if isinstance(variable, Literal) else known[variable] for variable in variables]

    for equation in jaxpr.eqns:
        operands = read(equation.invars)
        if equation.primitive.name == "jit":
            results = _evaluate(equation.params["jaxpr"], operands)
        else:
            results = [_apply(equation, operands)]
        known.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def _apply(equation: JaxprEqn, operands: list[Value]) -> Value:
    name, shape = equation.primitive.name, equation.outvars[0].aval.shape
    if not any(isinstance(operand, casadi.SX) for operand in operands):
        return np.asarray(equation.primitive.bind(*operands, **equation.params))
    if name in _MOVES.keys() | _OTHER_MOVES | _SUMS:
        return _apply_linear(equation, operands)

    columns = [_column(operand) for operand in operands]
    positions = [np.arange(variable.aval.size).reshape(variable.aval.shape) for variable in equation.invars]
    if name in _ELEMENTWISE:
        spread = [np.broadcast_to(position, shape) for position in positions]
        return _ELEMENTWISE[name](*map(_entries, columns, spread))
    if name == "integer_pow":
        return columns[0] ** equation.params["y"]
    if name == "reduce_prod" and shape == ():
        return functools.reduce(operator.mul, casadi.vertsplit(columns[0]))
    if name == "dot_general" and not equation.params["dimension_numbers"][1][0]:
        left, right = map(_as_matrix, columns, positions, equation.params["dimension_numbers"][0])
        return casadi.vec(casadi.mtimes(right, left.T))
    raise NotImplementedError(f"no translation of {equation}")


def _column(value: Value) -> casadi.SX:
    return value if isinstance(value, casadi.SX) else casadi.SX(np.asarray(value, float).reshape(-1, 1))


def _entries(column: casadi.SX, positions: np.ndarray) -> casadi.SX:
    return casadi.vec(column[positions.astype(int).ravel().tolist()])


def _as_matrix(column: casadi.SX, positions: np.ndarray, contracted: Sequence[int]) -> casadi.SX:
    """The array with its contracted axes along the rows."""
    at_end = np.moveaxis(positions, contracted, range(-len(contracted), 0))
    length = int(np.prod([positions.shape[axis] for axis in contracted]))
    return casadi.reshape(_entries(column, at_end), length, -1).T


def _apply_linear(equation: JaxprEqn, operands: list[Value]) -> casadi.SX:
    """An operation that is linear in its floating-point operands, found by applying it to stand-ins for them."""
    name, avals = equation.primitive.name, [variable.aval for variable in equation.invars]
    is_float = [np.issubdtype(aval.dtype, np.floating) for aval in avals]
    ends = np.cumsum([aval.size * used for aval, used in zip(avals, is_float, strict=True)])
    entries = casadi.vertcat(*(_column(operand) for operand, used in zip(operands, is_float, strict=True) if used))

    def applied_to(flat: np.ndarray) -> np.ndarray:
        arrays = [
            flat[end - aval.size : end].reshape(aval.shape) if used else operand
            for operand, aval, used, end in zip(operands, avals, is_float, ends, strict=True)
        ]
        return np.ravel(_MOVES.get(name, equation.primitive.bind)(*arrays, **equation.params))

    if name in _SUMS:
        matrix = np.column_stack([applied_to(unit) for unit in np.eye(entries.numel())])
        return casadi.mtimes(casadi.sparsify(casadi.DM(matrix)), entries)
    positions = applied_to(np.arange(entries.numel(), dtype=float))
    return _entries(entries, positions)
