"""The flags that amend an autopilot's settings, which several commands share."""

from typing import Annotated, NamedTuple

import typer

MaxMove = Annotated[
    str | None,
    typer.Option(
        help="How far advice may move: one number, or one per input, as 2,0.5,inf.",
        metavar="NUMBERS",
    ),
]
Resolution = Annotated[
    str | None,
    typer.Option(
        help="The steps of the set-points: one number, or one per input, as 1,0.1,0.",
        metavar="NUMBERS",
    ),
]
UnitStructure = Annotated[
    str | None,
    typer.Option(
        help="How the autopilot learns: I, or for a network A, B, or by submodel, as ABB."
    ),
]


class RuleOptions(NamedTuple):
    """The flags as they were typed."""

    max_move: str | None
    resolution: str | None
    structure: str | None = None

    def settings(self) -> dict[str, object]:
        """Those that were given, as an autopilot's arguments."""
        rules = {"max_move": self.max_move, "resolution": self.resolution}
        given: dict[str, object] = {
            name: _numbers(name, text) for name, text in rules.items() if text is not None
        }
        if self.structure is not None:
            given["structure"] = parse_structure(self.structure)
        return given


def parse_structure(text: str) -> str | tuple[str, ...]:
    """Several of the letters A and B, as in "ABB" or "a,b,b", are one for each submodel."""
    letters = text.upper().replace(",", "")
    if len(letters) > 1 and set(letters) <= {"A", "B"}:
        return tuple(letters)
    return letters


def _numbers(name: str, text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        flag = "--" + name.replace("_", "-")
        raise ValueError(
            f"{flag} needs a number, or one per input with commas between them, got {text!r}"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers
