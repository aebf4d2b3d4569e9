"""Looks a jaxpr over before it is expanded.

It finds which equations matter, whether all of them have a rule, and how large they get.
"""

import collections
import dataclasses
import math
from collections.abc import Iterator, Sequence

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from ._program import UnsupportedError
from ._rules import REARRANGEMENTS, RULES, Callee, form_of, shape_of

# About how many times LAPACK's work the plain loops of `_rules._matrices` take.
_ELIMINATION_OVERHEAD = 16
_LOOP_SIZE = 25  # In instructions, about that of a nest of loops over a large array.


@dataclasses.dataclass(frozen=True)
class Style:
    """How far a program is written out. More makes it quicker to run, and slower to compile.

    Attributes:
        small_array: The most elements of an array that becomes scalars.
        short_loop: The most instructions of a counted loop that is written out.
        shared_function: From so many instructions, a jaxpr that is called in several places is
            written only once.
    """

    small_array: int
    short_loop: int
    shared_function: int


FOR_ONE_CASE = Style(small_array=32, short_loop=0, shared_function=200)
FOR_MANY_CASES = Style(small_array=256, short_loop=3000, shared_function=3000)


@dataclasses.dataclass(eq=False)
class Plan:
    """What is known of one jaxpr.

    Attributes:
        equations: Those that its results need.
        reused: The variables that are read more than once.
        inner: The plans of the jaxprs that it calls.
        own_size: An estimate of its instructions, without those.
        size: The same with them all written out.
        heaviest: The operations of its largest equation, or of theirs.
    """

    equations: list[JaxprEqn]
    reused: set[Var]
    inner: list["Plan"]
    own_size: int
    size: int
    heaviest: int
    has_loops: bool


def without_constants(callee: Callee) -> Jaxpr:
    jaxpr = getattr(callee, "jaxpr", callee)  # In jax 0.12 the two classes are one.
    assert isinstance(jaxpr, Jaxpr)
    return jaxpr


def _called(equation: JaxprEqn) -> Iterator[Callee]:
    name = equation.primitive.name
    if name == "custom_linear_solve":
        yield equation.params["jaxprs"].solve
        return
    for setting in equation.params.values():
        are_branches = name == "cond" and type(setting) is tuple
        for candidate in setting if are_branches else (setting,):
            if isinstance(getattr(candidate, "jaxpr", candidate), Jaxpr):
                yield candidate


def _operations(equation: JaxprEqn) -> int:
    name = equation.primitive.name
    elements = math.prod(shape_of(equation.outvars[0]))
    if name == "dot_general":
        left_shape = shape_of(equation.invars[0])
        summed, _ = equation.params["dimension_numbers"][0]
        return elements * math.prod(left_shape[axis] for axis in summed)
    if name in ("lu", "cholesky", "triangular_solve", "sort"):
        axis = equation.params.get("dimension", -1)
        length = shape_of(equation.invars[0])[axis]
        return _ELIMINATION_OVERHEAD * elements * length
    if name.startswith(("reduce_", "arg")):
        return math.prod(shape_of(equation.invars[0]))
    return elements


def _check(equation: JaxprEqn) -> None:
    name = equation.primitive.name
    if "callback" in name or name == "debug_print":
        raise UnsupportedError("it calls back to Python")
    if name not in RULES:
        raise UnsupportedError(f"it uses the primitive `{name}`")
    for variable in equation.outvars:
        form_of(variable)  # It refuses a type that native code lacks.


class Survey:
    """The plans of a program and of all that it calls.

    It raises `UnsupportedError` for what cannot be expanded.

    Attributes:
        functions: The plans to write once and call.
        size: An estimate of the instructions in all.
    """

    def __init__(self, jaxpr: ClosedJaxpr, style: Style) -> None:
        if jaxpr.effects:
            raise UnsupportedError("it calls back to Python, or has another effect")
        self.jaxpr, self.style = jaxpr, style
        self._plans: dict[Callee, Plan] = {}
        self._calls: collections.Counter[Plan] = collections.Counter()
        self.main = self.plan(jaxpr)
        self.size = self._count(self.main)
        self.functions = {plan for plan, calls in self._calls.items() if calls > 1}

    def plan(self, callee: Callee) -> Plan:
        if callee not in self._plans:
            self._plans[callee] = self._new_plan(without_constants(callee))
        return self._plans[callee]

    def _new_plan(self, jaxpr: Jaxpr) -> Plan:
        plan = Plan(
            equations=[], reused=set(), inner=[], own_size=0, size=0, heaviest=0, has_loops=False
        )
        needed: set[Var] = set()

        def read(atoms: Sequence[Var | Literal]) -> None:
            for atom in atoms:
                if isinstance(atom, Var):
                    (plan.reused if atom in needed else needed).add(atom)

        read(jaxpr.outvars)
        for equation in reversed(jaxpr.eqns):
            if not needed.isdisjoint(equation.outvars):
                _check(equation)
                read(equation.invars)
                self._include(equation, plan)
        plan.equations.reverse()
        plan.size = plan.own_size + sum(inner.size for inner in plan.inner)
        plan.heaviest = max([plan.heaviest, *(inner.heaviest for inner in plan.inner)])
        plan.has_loops |= any(inner.has_loops for inner in plan.inner)
        return plan

    def _include(self, equation: JaxprEqn, plan: Plan) -> None:
        name = equation.primitive.name
        plan.equations.append(equation)
        if name in REARRANGEMENTS:
            return
        inner = [self.plan(called) for called in _called(equation)]
        plan.inner += inner
        plan.has_loops |= name in ("while", "scan")
        if not inner:
            operations = _operations(equation)
            plan.own_size += operations if operations <= self.style.small_array else _LOOP_SIZE
            plan.heaviest = max(plan.heaviest, operations)

    def _count(self, plan: Plan) -> int:
        """The instructions that one more call adds."""
        if plan.size < self.style.shared_function:
            return plan.size
        self._calls[plan] += 1
        if self._calls[plan] > 1:
            return 0
        return plan.own_size + sum(map(self._count, plan.inner))
