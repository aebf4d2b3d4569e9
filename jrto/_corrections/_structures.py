"""The table of correction structures, and the ways to apply one.

`corrected` is the stage that methods use. `correct` and `inconsistency` are its public forms, which
check their arguments. The package's docstring has the formulas, and says how to add a structure.
"""

from functools import partial
from typing import Protocol, TypeAlias

from jaxtyping import Array

from jrto._measuring._measurement import Measurement, checked_measurement
from jrto._problem._problem import Problem, box_around, traced
from jrto._problem._types import Inputs
from jrto.kernels._arguments import as_vector
from jrto.kernels._compiling import compiled
from jrto.kernels._trees import frozen
from jrto.kernels._types import Numbers, Vector

from ._submodels import SUBMODEL_STRUCTURES, correct_submodels
from ._whole_model import correct_criteria, correct_outputs

# A key of `_CORRECTIONS`, or "A" or "B" for each submodel.
Structure: TypeAlias = str | tuple[str, ...]


class Correction(Protocol):
    """What a structure does."""

    def __call__(
        self, problem: Problem, u: Inputs, measured: Measurement, scale: Inputs
    ) -> tuple[Problem, Vector]:
        """Corrects a traced problem to what was `measured` at the applied input `u`.

        `scale` is the size of a large move in each input. Returns the corrected problem, and for
        each submodel the share of the plant's gradient that could not be matched.
        """


_CORRECTIONS: dict[str, Correction] = {
    "D": correct_criteria,
    "I": correct_outputs,
    "A": partial(correct_submodels, "A"),
    "B": partial(correct_submodels, "B"),
}


def corrected(
    problem: Problem, structure: Structure, u: Inputs, measured: Measurement, scale: Inputs
) -> tuple[Problem, Vector]:
    """`correct` and `inconsistency` for a traced problem. See `Correction`."""
    if isinstance(structure, tuple):
        return correct_submodels(structure, problem, u, measured, scale)
    correction = _CORRECTIONS[structure]
    return correction(problem, u, measured, scale)


def checked_structure(structure: object) -> Structure:
    if isinstance(structure, str) and structure in _CORRECTIONS:
        return structure
    if isinstance(structure, tuple | list):
        letters = tuple(structure)
        if letters and all(letter in SUBMODEL_STRUCTURES for letter in letters):
            return letters
    known_letters = ", ".join(map(repr, _CORRECTIONS))
    raise ValueError(
        f"unknown structure {structure!r}: expected {known_letters}, "
        "or a tuple of 'A' and 'B', one per submodel"
    )


def correct(
    problem: Problem, structure: Structure, u: Numbers, y: Numbers, jacobian: Numbers
) -> Problem:
    """The problem, corrected so that its values and gradients at `u` are the plant's.

    Args:
        problem: The problem on the model.
        structure: Where the affine terms go. `"D"`: on the cost and constraints. `"I"`: on the
            outputs. `"A"`: on each submodel, in the inputs `u`. `"B"`: on each submodel, in its own
            inputs, which matches the gradients only if the model is consistent: see
            `inconsistency`. A tuple gives `"A"` or `"B"` for each submodel.
        u: The applied inputs.
        y: The plant's outputs there.
        jacobian: The plant's dy/du there.
    """
    corrected_problem, _ = _checked_correction(problem, structure, u, y, jacobian)
    return corrected_problem


def inconsistency(
    problem: Problem, structure: Structure, u: Numbers, y: Numbers, jacobian: Numbers
) -> dict[str, Array]:
    """For each submodel, the share of the plant's gradient that its correction cannot match.

    The keys are the submodels' names. The share is exactly zero for a consistent submodel, which
    is one whose own inputs explain how the plant's outputs move. The arguments are those of
    `correct`.
    """
    names = problem.names.submodels
    _, shares = _checked_correction(problem, structure, u, y, jacobian)
    return dict(zip(names, shares, strict=True))


def _checked_correction(
    problem: Problem, structure: Structure, u: Numbers, y: Numbers, jacobian: Numbers
) -> tuple[Problem, Vector]:
    problem = traced(problem)
    inputs = as_vector(u, "u", problem.lower.size, problem.lower.dtype)
    structure = checked_structure(structure)
    measured = checked_measurement(problem, y, jacobian)
    return _corrected_at(problem, structure, inputs, measured)


@compiled
def _corrected_at(
    problem: Problem, structure: Structure, u: Inputs, measured: Measurement
) -> tuple[Problem, Vector]:
    scale = frozen(box_around(problem, u).scale)
    return corrected(problem, structure, u, measured, scale)
