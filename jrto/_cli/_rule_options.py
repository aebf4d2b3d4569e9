"""The flags for the operators' rules, which `jrto advise` and `jrto simulate` share."""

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


class RuleOptions(NamedTuple):
    """The flags as they were typed."""

    max_move: str | None
    resolution: str | None

    def settings(self) -> dict[str, float | list[float]]:
        """Those that were given, as an autopilot's arguments."""
        given = {name: text for name, text in self._asdict().items() if text is not None}
        return {name: _numbers(name, text) for name, text in given.items()}


def _numbers(name: str, text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        flag = "--" + name.replace("_", "-")
        raise ValueError(
            f"{flag} needs a number, or one per input with commas between them, got {text!r}"
        ) from None
    return numbers[0] if len(numbers) == 1 else numbers
