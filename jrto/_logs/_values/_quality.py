"""Decides, for each column of quality, which of its flags mark a value as bad."""

from collections import Counter
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
import pandas

from .. import _words as words
from .._layout._records import Column, Plan
from .._layout._rows import Rows
from .._notes import quoted
from . import _flags as flags

_NO_FLAG = "", "-", "NULL", "null", "NaN", "NA"
_SINGLE_WORD = r"^[^\d ]+( \(\w+\))?$"  # As "Bad_NotConnected" and "Bad (24)".
_WONDERWARE_GOOD = "0", "133"  # The latter marks the first value of a query.
_FLAG_WORDS = words.QUALITY | words.STATUS | words.TRUE_IS_GOOD | words.TRUE_IS_BAD
# Under a heading that does not speak of quality, "Bad" may cost this share of the rows unasked.
_MOST_BAD_SHARE = 1 / 3


class Sense(NamedTuple):
    """What the flags of a column mean."""

    bad: frozenset[str]
    blank_repeats: bool  # Where good values are flagged too, no flag means no change.


def _counts(rows: Rows, column: Column) -> Counter[str]:
    found = rows.counts(column)
    return Counter({flag: count for flag, count in found.items() if flag not in _NO_FLAG})


def _kind(column: Column) -> str:
    """The heading without the name of a tag. Columns of one kind share one convention."""
    known = _FLAG_WORDS | words.CONDITION | words.FILLER | words.vocabulary("percent pct")
    if words.says(column.heading, known):
        return column.heading
    return " ".join(word for word in words.words(column.heading) if word in known)


def read_senses(
    plan: Plan, rows: Rows, good: Collection[str], notes: list[str]
) -> dict[Column, Sense]:
    """The sense of the columns that do tell of quality. `good` has the user's good flags."""
    columns = sorted({column for source in plan.sources.values() for column in source.qualities})
    counts = {column: _counts(rows, column) for column in columns}
    pooled: dict[str, Counter[str]] = {}
    for column in columns:
        pooled.setdefault(_kind(column), Counter()).update(counts[column])
    found = {kind: flags.verdicts(kind, seen) for kind, seen in pooled.items()}
    has_clear_kind = any(
        True in each.values() and None not in each.values() for each in found.values()
    )
    is_chosen = any(role == "quality" for _, role in plan.request.chosen)

    senses = {}
    for column in columns:
        kind = _kind(column)
        verdicts = _with_users_word(found[kind], good)
        if not good and not is_chosen:
            _check_is_quality(plan, column, verdicts, counts[column])
        if None in verdicts.values():
            _check_own_status(plan, column, verdicts, counts[column])
            is_sparse = 2 * counts[column].total() < len(rows.lines)
            is_certain = is_chosen or words.mentions(kind, words.QUALITY)
            verdicts = _settled(
                column, verdicts, pooled[kind], is_certain, is_sparse, has_clear_kind
            )
            if len(pooled[kind]) == 1 and verdicts:
                notes.append(
                    f"The quality {quoted(pooled[kind])} never changes, and was taken for good."
                )
        if verdicts or not pooled[kind]:
            bad = frozenset(flag for flag, is_good in verdicts.items() if not is_good)
            senses[column] = Sense(bad, blank_repeats=len(bad) < len(verdicts))
    _check_unassigned(plan, rows)
    return senses


def _is_named_after_signal(plan: Plan, column: Column) -> bool:
    for name, source in plan.sources.items():
        heading = source.values[0].heading
        stem = heading.rpartition(".")[0]  # As FC101 of "FC101.PV".
        names = name, words.bare_name(heading), stem
        if column.heading == heading or any(words.remainder(column.heading, n) for n in names):
            return True
    return False


def _check_own_status(
    plan: Plan, column: Column, verdicts: Mapping[str, bool | None], counts: Counter[str]
) -> None:
    """A status of the plant may have any words. One of a value must be understood if it varies."""
    unclear = [flag for flag in counts if verdicts[flag] is None]
    if len(counts) < 2 or any(flags.code_of(flag) is not None for flag in unclear):
        return
    if plan.table.shape != "wide":
        is_understood = all(map(flags.is_state, unclear))
    else:
        is_understood = flags.are_harmless(unclear) or not _is_named_after_signal(plan, column)
    if not is_understood:
        raise _unclear_error(column, unclear)


def _check_is_quality(
    plan: Plan, column: Column, verdicts: Mapping[str, bool | None], counts: Counter[str]
) -> None:
    """Anything can be called good or bad, so those two words alone do not cost many rows."""
    if plan.table.shape != "wide" or not column.heading or _is_named_after_signal(plan, column):
        return
    bad = [flag for flag in counts if verdicts[flag] is False]
    if words.mentions(column.heading, _FLAG_WORDS) or len(bad) != 1:
        return
    if flags.is_bad_word(bad[0]) and counts[bad[0]] > _MOST_BAD_SHARE * counts.total():
        raise _unassigned_error(column, bad)


def _unclear_error(column: Column, unclear: Collection[str]) -> ValueError:
    return ValueError(
        f"the column {column.label} seems to give a quality, but it is unclear what "
        f"{quoted(unclear, 8)} means there. Name each flag of a good value with --good-quality, "
        f"or give --ignore-column {column.option}"
    )


def _unassigned_error(column: Column, bad: Collection[str]) -> ValueError:
    return ValueError(
        f"the column {column.label} has flags such as {quoted(bad)}. Say "
        f"whose quality it is with --column quality={column.option} or --column "
        f"NAME.quality={column.option}, or give --ignore-column {column.option}"
    )


def _with_users_word(
    verdicts: Mapping[str, bool | None], good: Collection[str]
) -> dict[str, bool | None]:
    """Once the user has named the good flags, other codes and unknown words are bad."""
    if not good:
        return dict(verdicts)
    named = {flag for flag in verdicts if flags.same_flag(flag, good)}
    # To accept an uncertain code is not to reject 192. But whoever says that 0 is good does.
    names_zero = any(flags.code_of(flag) == 0 and not verdicts[flag] for flag in named)
    keeps = lambda flag: not (names_zero and flags.code_of(flag) is not None)
    if not named and None in verdicts.values() and True not in verdicts.values():
        return dict(verdicts)  # The user spoke of another column.
    return {flag: flag in named or (bool(verdicts[flag]) and keeps(flag)) for flag in verdicts}


def _settled(
    column: Column,
    verdicts: Mapping[str, bool | None],
    counts: Counter[str],
    is_certain: bool,
    is_sparse: bool,
    has_clear_sibling: bool,
) -> dict[str, bool | None]:
    """Settles unclear flags, or refuses. Empty if the column is not one of quality after all."""
    unclear = [flag for flag, verdict in verdicts.items() if verdict is None]
    are_words = all(flags.code_of(flag) is None for flag in unclear)
    are_states = all(map(flags.is_state, unclear))
    if are_words and not is_certain:
        has_plain_flag = any(verdicts.values()) or any(map(flags.is_bad_word, verdicts))
        is_two_valued = {words.squeezed(flag) for flag in verdicts} == {"true", "false"}
        if not has_plain_flag and not is_two_valued and (are_states or not is_sparse):
            # The states of a plant, among which there may be a fault.
            faults = [flag for flag in verdicts if flags.is_fault(flag)]
            return {flag: flag not in faults for flag in verdicts} if faults else {}
    if are_states:
        return {flag: verdict is not False for flag, verdict in verdicts.items()}
    may_condemn = are_words and is_certain and not flags.is_top_grade(unclear[0])
    if len(verdicts) == 1 and not is_sparse and not may_condemn:
        # One code throughout tells no row from another.
        if has_clear_sibling or not flags.may_be_bad_throughout(column.heading, unclear[0]):
            return {unclear[0]: True}
    elif has_clear_sibling and is_certain and flags.code_of(counts.most_common(1)[0][0]) == 0:
        return {flag: flags.same_flag(flag, _WONDERWARE_GOOD) for flag in verdicts}
    raise _unclear_error(column, unclear)


def _check_unassigned(plan: Plan, rows: Rows) -> None:
    """Refuses a column that calls something bad, if it is unknown of what."""
    for column in plan.watched:
        is_unrelated = words.mentions(column.heading, words.OTHER_SUBJECT)
        is_unrelated &= not words.mentions(column.heading, _FLAG_WORDS)
        if is_unrelated or words.mentions(column.heading, words.COMMENT):
            continue
        is_word = rows.fits(column, _SINGLE_WORD)
        counts = _counts(rows.where(is_word), column)
        bad = [flag for flag in counts if flags.is_bad_word(flag)]
        if not bad and flags.DA_GOOD in map(flags.code_of, column.sample):
            codes = list(_counts(rows, column))
            bad = codes if flags.reads_as_quality(codes) else []
        if bad:
            raise _unassigned_error(column, bad)


def is_flagged(cells: pandas.Series, sense: Sense) -> np.ndarray:
    """In which rows the flag is bad. The cells are in the order of time."""
    is_bad = cells.isin(sense.bad).to_numpy(bool)
    if sense.blank_repeats and is_bad.any():
        own_row = np.where(cells.isin(_NO_FLAG).to_numpy(bool), 0, np.arange(len(cells)))
        return is_bad[np.maximum.accumulate(own_row)]
    return is_bad
