"""How each primitive of JAX becomes scalar code. One that has no rule sends its program to XLA."""

from . import _control, _elementwise, _indexing, _matrices, _random, _reductions, _shapes
from ._context import Callee, Context, Form, Rule, Variable, form_of, forms, shape_of

RULES: dict[str, Rule] = {
    **_control.RULES,
    **_elementwise.RULES,
    **_indexing.RULES,
    **_matrices.RULES,
    **_random.RULES,
    **_reductions.RULES,
    **_shapes.RULES,
}
REARRANGEMENTS = frozenset(_shapes.RULES)

__all__ = [
    "REARRANGEMENTS",
    "RULES",
    "Callee",
    "Context",
    "Form",
    "Variable",
    "form_of",
    "forms",
    "shape_of",
]
