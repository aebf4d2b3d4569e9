"""How each primitive of JAX becomes scalar code. One that is missing here sends its program to XLA."""

from . import _control, _elementwise, _indexing, _matrices, _random, _reductions, _shapes
from ._context import Context, Rule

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

__all__ = ["REARRANGEMENTS", "RULES", "Context"]
