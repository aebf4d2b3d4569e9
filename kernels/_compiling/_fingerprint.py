"""Tells whether two traced programs are the same.

A fingerprint covers a program's operations, its constants and, if it may yet be differentiated, its
derivative rules. JAX's own text of a jaxpr leaves out the last two, so programs that differ can
print alike.
"""

import enum
import functools
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, MutableMapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jrto.kernels._native._rules import RULES

# The Hessian of a run takes fourth derivatives of its model, and some rules go on to every order.
_DEEPEST_RULE = 5
_DIGEST_LENGTH = 32  # In hexadecimal digits. At 128 bits, no two digests are equal by chance.
# Settings that matter only to a later transformation. The rule of `custom_jvp` is traced, and the
# rest compared.
_RULE_SETTINGS = frozenset(
    ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "rule", "policy")
)
# Types of JAX whose `repr` tells all about them.
_PRINTABLE = frozenset(
    ("NamedSharding", "UnspecifiedValue", "Mesh", "AbstractMesh", "PRNGImpl", "FTTuple", "KeyTy")
)


class Same:
    """Equal only for the very same object, which it keeps alive so that none takes its address."""

    def __init__(self, item: object) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.item is other.item


def comparable(item: object) -> Hashable:
    """The item as a key: by its own equality if it has a hash, and else by identity."""
    try:
        hash(item)
    except TypeError:
        return Same(item)
    return item


class Fingerprint(NamedTuple):
    """A digest, and the objects that it cannot describe.

    Without any of those it holds in other processes too.
    """

    digest: str
    objects: tuple[Any, ...] = ()


def digest_of(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


# By the name of the rule, which is all that a traced program tells about it.
_DESCRIBED_RULES: dict[str, Fingerprint] = {}
_rule_numbers = itertools.count()


def describe_rule(rule: Callable[..., object], description: Fingerprint) -> None:
    """Lets a fingerprint stand for a rule of `custom_jvp` that would take long to trace."""
    name = rule.__name__ = rule.__qualname__ = f"jrto_rule_{next(_rule_numbers)}"
    _DESCRIBED_RULES[name] = description
    weakref.finalize(rule, _DESCRIBED_RULES.pop, name)


def described_rule(equation: JaxprEqn) -> Fingerprint | None:
    """What `describe_rule` was given for the rule of this `custom_jvp`, if anything."""
    return _DESCRIBED_RULES.get(equation.params["jvp_jaxpr_fun"].debug_info.func_name)


@functools.lru_cache(4096)
def _form(aval: jax.core.AbstractValue) -> str:
    return f"{aval}{getattr(aval, 'weak_type', '')}"


class _Printer:
    """Writes programs and values as text, and collects the objects that no text describes."""

    def __init__(self, with_rules: bool, enclosing_rules: tuple[object, ...] = ()) -> None:
        self._with_rules = with_rules
        self._enclosing_rules = enclosing_rules
        self.objects: list[Hashable] = []

    def program(self, jaxpr: Jaxpr) -> str:
        # Inside a rule, the fingerprint of a program depends on the rules around it.
        known = {} if self._enclosing_rules else _KNOWN[self._with_rules]
        if jaxpr not in known:
            printer = _Printer(self._with_rules, self._enclosing_rules)
            digest = digest_of(printer._text(jaxpr).encode())
            known[jaxpr] = Fingerprint(digest=digest, objects=tuple(printer.objects))
        self.objects += known[jaxpr].objects
        return known[jaxpr].digest

    def _text(self, jaxpr: Jaxpr) -> str:
        inputs = *jaxpr.constvars, *jaxpr.invars
        names = {variable: str(number) for number, variable in enumerate(inputs)}
        words = [str(len(jaxpr.constvars)), *(_form(variable.aval) for variable in names)]

        def read(atoms: Sequence[Var | Literal]) -> list[str]:
            return [
                names[atom] if isinstance(atom, Var) else _form(atom.aval) + self.value(atom.val)
                for atom in atoms
            ]

        for equation in jaxpr.eqns:
            words += self._operation(equation)
            words += read(equation.invars)
            for variable in equation.outvars:
                names[variable] = str(len(words))
                words.append(_form(variable.aval))
        return " ".join([*words, "->", *read(jaxpr.outvars)])

    def _operation(self, equation: JaxprEqn) -> list[str]:
        name = equation.primitive.name
        if name == "jit":
            return [name, self.value(equation.params["jaxpr"])]
        words = [name if name in RULES else self._object(equation.primitive)]
        for key, setting in equation.params.items():
            if key not in _RULE_SETTINGS or name not in RULES:
                words.append(self.value(setting))
            elif self._with_rules:
                words.append(
                    self._rule(equation) if key == "jvp_jaxpr_fun" else self.value(setting)
                )
        return words

    def _rule(self, equation: JaxprEqn) -> str:
        """A rule that calls its own function, as most do, is traced only once."""
        if (description := described_rule(equation)) is not None:
            self.objects += description.objects
            return description.digest
        rule = equation.params["jvp_jaxpr_fun"]
        primal = _Printer(with_rules=False)
        try:
            primal_text = primal.value(equation.params["call_jaxpr"])
            identity = primal_text, primal.objects, rule.debug_info.func_src_info
            if identity in self._enclosing_rules or len(self._enclosing_rules) == _DEEPEST_RULE:
                return "again"
            n_tangents = len(equation.invars) - equation.params["num_consts"]
            tangents_are_zero = [False] * n_tangents
            jaxpr, constants, zeros = rule.call_wrapped(*tangents_are_zero)
        except Exception:
            # A rule that fails is reported when it is needed. Until then, nothing equals it.
            return self._object(object())
        printer = _Printer(with_rules=True, enclosing_rules=(*self._enclosing_rules, identity))
        text = printer.program(jaxpr) + printer.value((constants, zeros))
        self.objects += printer.objects
        return text

    def value(self, value: object) -> str:
        if value is None or isinstance(value, int | float | complex | str | np.dtype | enum.Enum):
            return repr(value)
        if isinstance(value, tuple | list):
            return f"({','.join(map(self.value, value))})"
        if isinstance(jaxpr := getattr(value, "jaxpr", value), Jaxpr):
            return self.program(jaxpr) + self.value(getattr(value, "consts", ()))
        if isinstance(value, jax.core.Tracer):
            return self._object(Same(value))
        if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
            with jax.ensure_compile_time_eval():
                return self.value((value.dtype, jax.random.key_data(value)))
        if hasattr(value, "__array__"):
            array = np.asarray(value)
            return f"{array.dtype.str}{array.shape}{digest_of(array.tobytes())}"
        if type(value).__name__ in _PRINTABLE and type(value).__module__.startswith("jax"):
            return repr(value)
        if isinstance(value, jax.core.AbstractValue):
            return _form(value)
        return self._object(value)

    def _object(self, value: object) -> str:
        self.objects.append(comparable(value))
        return "object"


# Without rules and with them. JAX hands out the same jaxpr again for a `jit` that it has traced
# before.
_KNOWN: dict[bool, MutableMapping[Jaxpr, Fingerprint]] = {
    False: weakref.WeakKeyDictionary(),
    True: weakref.WeakKeyDictionary(),
}


def fingerprint(jaxpr: ClosedJaxpr | Jaxpr, *, with_rules: bool) -> Fingerprint:
    printer = _Printer(with_rules)
    return Fingerprint(printer.value(jaxpr), tuple(printer.objects))
