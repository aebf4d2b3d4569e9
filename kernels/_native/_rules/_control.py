"""Calls, branches and loops. Small values pass through as scalars, and large ones in buffers."""

import functools
import itertools
import math
from collections.abc import Sequence

from jax.extend.core import JaxprEqn

from jrto.kernels._native._arrays import Arrays, Index, Lazy, Value, nodes_of, scalars
from jrto.kernels._native._program import BOOL, Node

from ._context import Callee, Context, Form, Rule, forms
from ._shapes import stacked

# The primitives that only call a jaxpr, and the setting in which each holds it.
_CALLED = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class _State:
    """The values that a loop carries, or that a branch returns."""

    def __init__(self, arrays: Arrays, layout: Sequence[Form]) -> None:
        self._arrays, self._layout = arrays, layout
        self._buffers = [
            None if arrays.is_small(shape) else arrays.code.buffer(type, math.prod(shape))
            for shape, type in layout
        ]

    def _scalars(self, values: Sequence[Value]) -> list[Node]:
        small = [
            value for value, buffer in zip(values, self._buffers, strict=True) if buffer is None
        ]
        return [node for value in small for node in nodes_of(value)]

    def start(self, values: Sequence[Value]) -> list[Node]:
        """Stores the large values, and returns the elements of the small ones."""
        for value, buffer in zip(values, self._buffers, strict=True):
            if buffer is not None:
                self._arrays.write(buffer, value.shape, value)
        return self._scalars(values)

    def update(self, values: Sequence[Value], *, masked: bool) -> list[Node]:
        """`start` for values that may follow from the present ones.

        So none is overwritten before all are known.
        """
        code = self._arrays.code
        copies = []
        for value, buffer in zip(values, self._buffers, strict=True):
            held_in = value.memory if isinstance(value, Lazy) else None
            source = None if held_in is None else held_in.detail
            if buffer is None or source is buffer:
                continue
            memory = self._arrays.stored(value)
            if source is not None and source in self._buffers:
                spare = code.buffer(buffer.type, buffer.size)
                code.copy(spare, memory, masked=False)
                memory = code.contents(spare)
            copies.append((buffer, memory))
        for buffer, memory in copies:
            code.copy(buffer, memory, masked=masked)
        return self._scalars(values)

    def values(self, nodes: Sequence[Node]) -> list[Value]:
        """The present values, given the elements of the small ones."""
        arrays, remaining = self._arrays, iter(nodes)
        return [
            scalars(itertools.islice(remaining, math.prod(shape)), shape)
            if buffer is None
            else arrays.loaded(arrays.code.contents(buffer), shape)
            for (shape, _), buffer in zip(self._layout, self._buffers, strict=True)
        ]


def _call(name: str, context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    return context.call(equation.params[name], operands)


def _linear_solve(context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    lengths = equation.params["const_lengths"]
    constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    right_sides = operands[sum(lengths) :]
    return context.call(equation.params["jaxprs"].solve, constants + right_sides)


def _cond(context: Context, equation: JaxprEqn, index: Value, *operands: Value) -> list[Value]:
    code, arrays = context.code, context.arrays
    branches = equation.params["branches"]
    (which,) = nodes_of(index)
    if which.op == "constant":
        return context.call(branches[which.detail], operands)
    arguments = [arrays.materialised(operand) for operand in operands]
    layout = forms(equation.outvars)
    state = _State(arrays, layout)

    def take(branch: Callee) -> list[Node]:
        return state.update(context.call(branch, arguments), masked=True)

    # A trivial branch, such as one that keeps the old state, serves as the value where no other is
    # taken.
    trivial = (number for number, branch in enumerate(branches) if context.is_trivial(branch))
    default = next(trivial, None)
    if default is None:
        small = [(shape, type) for shape, type in layout if arrays.is_small(shape)]
        nodes = [code.constant(type, 0) for shape, type in small for _ in range(math.prod(shape))]
    else:
        nodes = state.start(context.call(branches[default], arguments))
    for number, branch in enumerate(branches):
        if number != default:
            is_chosen = code.equal(which, number)
            nodes = code.when(is_chosen, functools.partial(take, branch), nodes)
    return state.values(nodes)


def _any_of(arrays: Arrays, flags: Value) -> Node:
    code = arrays.code

    def step(index: Index, found: list[Node]) -> list[Node]:
        return [code.binary("or", found[0], arrays.read(flags, index))]

    none_yet = [code.constant(BOOL, False)]
    (found,) = arrays.fold(flags.shape, step, none_yet, unrolled=arrays.is_small(flags.shape))
    return found


def _where(arrays: Arrays, flags: Value, form: Form, new: Value, old: Value) -> Value:
    """`new` where the flags, which belong to the leading axes, are set, and `old` elsewhere."""
    shape, type = form
    spread = arrays.broadcast(flags, shape, range(len(flags.shape)))
    return arrays.map(arrays.code.select, type, shape, spread, new, old)


def _while(context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    code, arrays = context.code, context.arrays
    condition, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    n_test = equation.params["cond_nconsts"]
    n_constants = n_test + equation.params["body_nconsts"]
    constants = [arrays.materialised(operand) for operand in operands[:n_constants]]
    is_batched = bool(condition.out_avals[0].shape)
    layout = forms(equation.outvars)
    state = _State(arrays, layout)

    def test(values: list[Value]) -> Value:
        """One flag; or under `vmap`, one for each member of the batch."""
        (flags,) = context.call(condition, constants[:n_test] + values)
        return arrays.materialised(flags)

    def goes_on(nodes: list[Node]) -> Node:
        return _any_of(arrays, test(state.values(nodes)))

    def step(nodes: list[Node]) -> tuple[list[Node], Node]:
        old = state.values(nodes)
        new = context.call(body, constants[n_test:] + old)
        if is_batched:  # The members that have finished keep their values.
            flags = test(old)
            new = [
                _where(arrays, flags, form, new_value, old_value)
                for form, new_value, old_value in zip(layout, new, old, strict=True)
            ]
        following = state.update(new, masked=True)
        return following, goes_on(following)

    first = state.start(operands[n_constants:])
    last = code.when(goes_on(first), lambda: code.iterate(step, first), first)
    return state.values(last)


def _scan_counts(equation: JaxprEqn) -> tuple[int, int]:
    """How many operands are constants, and how many are carried."""
    if "num_carry" in equation.params:
        return equation.params["num_consts"], equation.params["num_carry"]
    constants, carried, _ = equation.params["ft_in"].unpack()  # From jax 0.11.
    return len(list(constants)), len(list(carried))


def _scan(context: Context, equation: JaxprEqn, *operands: Value) -> list[Value]:
    code, arrays = context.code, context.arrays
    body = equation.params["jaxpr"]
    length = equation.params["length"]
    is_reversed = equation.params["reverse"]
    n_constants, n_carried = _scan_counts(equation)
    constants = [arrays.materialised(operand) for operand in operands[:n_constants]]
    carried = list(operands[n_constants : n_constants + n_carried])
    inputs = operands[n_constants + n_carried :]
    layout = forms(equation.outvars)
    carried_forms, output_forms = layout[:n_carried], layout[n_carried:]

    def advance(values: list[Value], position: int | Node) -> tuple[list[Value], list[Value]]:
        """The next carried values, and one row of each output."""
        input_rows = [arrays.row(x, position) for x in inputs]
        results = context.call(body, constants + values + input_rows)
        return results[:n_carried], results[n_carried:]

    if length <= 1 or context.is_short(body, length):
        rows: list[list[Value]] = [[] for _ in range(length)]
        for position in reversed(range(length)) if is_reversed else range(length):
            carried, rows[position] = advance(carried, position)
        return carried + [
            stacked(arrays, [row[number] for row in rows], 0, shape, type)
            for number, (shape, type) in enumerate(output_forms)
        ]

    state = _State(arrays, carried_forms)
    outputs = [(code.buffer(type, math.prod(shape)), shape) for shape, type in output_forms]

    def step(counter: Node, nodes: list[Node]) -> list[Node]:
        position = code.sub(length - 1, counter) if is_reversed else counter
        following, row = advance(state.values(nodes), position)
        for (buffer, shape), value in zip(outputs, row, strict=True):
            arrays.write(buffer, shape, value, lambda index: (position, *index))
        return state.update(following, masked=False)

    last = code.repeat(length, step, state.start(carried), is_interruptible=True)
    return state.values(last) + [
        arrays.loaded(code.contents(buffer), shape) for buffer, shape in outputs
    ]


RULES: dict[str, Rule] = {
    **{primitive: functools.partial(_call, name) for primitive, name in _CALLED.items()},
    "custom_linear_solve": _linear_solve,
    "cond": _cond,
    "while": _while,
    "scan": _scan,
}
