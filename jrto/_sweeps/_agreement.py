"""Checks that a worker in another process would compute what the caller would.

A traced program cannot be sent, so the worker traces the function again. What it imports by name is
its own: it lacks the caller's changes to a module, and may have read another version of the file.
"""

from typing import NamedTuple

import jax
from jaxtyping import PyTree

from jrto._measuring._external import ExternalCallback

from ._case_function import CaseFunction
from ._manifest import digest, program_parts
from ._python_facts import python_facts

_REMEDY = (
    "Workers import your modules for themselves, so they do not see a global that was changed or "
    "a file that was edited since. Pass such values in the cases or with functools.partial, or "
    "restart the workers, with the caller's files and its versions of jrto and JAX"
)


class Description(NamedTuple):
    """A swept function, in terms that hold in any process."""

    program: str  # The digest of its operations, its constants and the names of its outputs.
    externals: list[dict[str, str]]  # The `python_facts` of each external function that it calls.


def description_of(function: CaseFunction, case: PyTree) -> Description:
    outputs = jax.tree.leaves_with_path(function.output_shapes)
    output_names = [jax.tree_util.keystr(path) for path, _ in outputs]
    # The fingerprint is at hand, whereas lowering takes a while. But it leaves out some objects.
    fingerprint = function.fingerprint
    parts = program_parts(function, case) if fingerprint.objects else [fingerprint.digest]

    callbacks = [each for each in function.callbacks if isinstance(each, ExternalCallback)]
    wrappers = dict.fromkeys(callback.wrapper for callback in callbacks)
    return Description(
        program=digest(*output_names, *parts),
        externals=[python_facts(wrapper._function) for wrapper in wrappers],
    )


def refuse_other_function(function: CaseFunction, case: PyTree, callers: Description) -> None:
    """Raises in a worker whose function differs from the caller's."""
    own = description_of(function, case)
    if own.program != callers.program:
        raise ValueError(f"a worker traced another program than the caller did. {_REMEDY}")
    for own_facts, callers_facts in zip(own.externals, callers.externals, strict=False):
        # What only one of them has is no constant, but something like a cache.
        for path, fact in callers_facts.items():
            if own_facts.get(path, fact) != fact:
                raise ValueError(
                    f"a worker's external function differs from the caller's in {path}. {_REMEDY}"
                )
