"""The wording of the account that a log gives of itself."""

from collections.abc import Iterable, Sequence

import numpy as np

_SHOWN_CHARACTERS = 40


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(texts: Iterable[str], most: int = 4) -> str:
    """The first few of the texts."""
    texts = list(texts)
    shown = ", ".join(repr(text[:_SHOWN_CHARACTERS]) for text in texts[:most])
    return shown + (", …" if len(texts) > most else "")


def note_skipped(lines: Sequence[int] | np.ndarray, why: str, notes: list[str]) -> None:
    if count := len(lines):
        notes.append(f"Skipped {counted(count, 'row')} {why}, first in line {np.min(lines)}.")


def as_kept(note: str, name: str) -> str:
    """If the note tells of rows skipped for that signal, it now tells only of their values."""
    if note.startswith("Skipped ") and f" for {name}, first in line " in note:
        return "Found " + note.removeprefix("Skipped ")
    return note
