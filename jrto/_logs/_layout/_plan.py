"""Gives each column its part: a signal's value, time, quality or unit, or none."""

import itertools
import re
from collections.abc import Sequence

from .. import _words as words
from .._files import Reading
from .._notes import quoted
from .._times import Role, names_time
from .._values._flags import DA_GOOD, code_of, reads_as_quality
from ._header import find_table
from ._records import Column, Plan, Request, Source, Table, missing_error, one_place_each, positions
from ._time_columns import find_times, likeliest_first, role_of, share_times

_FLAG_WORDS = words.QUALITY | words.STATUS | words.TRUE_IS_GOOD | words.TRUE_IS_BAD
_MEASURED = words.vocabulary("pv")
_AMOUNT = rf"{words.NUMBER}( ?[^\d\s:.,-]\S*)?"
_MOST_CODES = 12  # A column with more distinct numbers is a measurement, whatever it is called.

Chosen = dict[tuple[str, str], list[Column]]


def make_plan(readings: Sequence[Reading], request: Request) -> Plan:
    table = find_table(readings, request)
    headings = [column.heading for column in table.columns]

    def named(heading: str, option: str) -> list[Column]:
        if found := positions(heading, headings):
            return [table.columns[at] for at in found]
        if not option:
            raise ValueError(
                f"--ignore-column names {heading!r}, but it has {quoted(headings, 30)}"
            )
        raise missing_error({option: heading}, "column", headings)

    ignored = [column for heading in request.ignored for column in named(heading, "")]
    chosen = {
        key: named(heading, ".".join(filter(None, key))) for key, heading in request.chosen.items()
    }
    free = [column for column in table.columns if column not in ignored]
    plan = (_wide if table.shape == "wide" else _tall)(table, request, free, chosen)
    if not all(source.times for source in plan.sources.values()):
        raise missing_error({"time": "time"}, "column", headings)
    return plan._replace(chosen_times=_with_role(chosen, "time"))


def _with_role(chosen: Chosen, role: str) -> list[Column]:
    return [column for key, found in chosen.items() if key[1] == role for column in found]


def _may_be_quality(column: Column) -> bool:
    if words.mentions(column.heading, words.COMMENT):
        return False
    if not words.mentions(column.heading, _FLAG_WORDS):
        if words.mentions(column.heading, words.OTHER_SUBJECT):
            return False
        is_mark = lambda cell: len(cell) == 1 and not cell.isdigit()  # As a star beside a value.
        has_marks = not column.heading and bool(column.sample) and all(map(is_mark, column.sample))
        return has_marks or reads_as_quality(column.sample)
    return _may_hold_flags(column)


def _may_hold_flags(column: Column) -> bool:
    """Whether the cells bear out a heading that suggests flags."""
    if not column.is_numeric:
        return True
    if words.stated_unit(column.heading) and not words.mentions(column.heading, words.QUALITY):
        return False
    if words.squeezed(column.heading) == "q":  # As often a flow of heat or of volume.
        return any(code_of(cell) == DA_GOOD for cell in column.sample)
    numbers = {cell.replace(",", ".") for cell in column.sample if words.is_number(cell)}
    are_whole = all(cell.count(".") < 2 and float(cell).is_integer() for cell in numbers)
    return are_whole and len(numbers) <= _MOST_CODES


def _watched(columns: Sequence[Column]) -> list[Column]:
    """Text, and what may be codes. The first column may also label a row of totals."""

    def may_be_codes(column: Column) -> bool:
        distinct = set(column.sample)
        return len(distinct) <= _MOST_CODES and None not in map(code_of, distinct)

    return [
        column
        for column in columns
        if not column.is_numeric or not column.position or may_be_codes(column)
    ]


def _tall(table: Table, request: Request, free: list[Column], chosen: Chosen) -> Plan:
    if own := [f"{name}.{role}" for name, role in chosen if name]:
        raise ValueError(f"--column {own[0]}= is for a table with a column for each signal")
    free = [column for column in free if not any(column in found for found in chosen.values())]
    tag = None
    if table.shape == "tall":
        tag = (_with_role(chosen, "tag") or [_tag_column(table, request, free)])[0]
    free = [column for column in free if column != tag]
    named_values = [column for column in free if words.says(column.heading, words.VALUE)]
    free = [column for column in free if column not in named_values]
    times = find_times(free, _with_role(chosen, "time"))
    free = [column for column in free if column not in times]
    qualities = _with_role(chosen, "quality") or list(filter(_may_be_quality, free))
    units = [column for column in free if words.says(column.heading, words.UNIT)]
    free = [column for column in free if column not in qualities + units]

    named_values.sort(key=lambda column: words.squeezed(column.heading) != "value")
    values = _with_role(chosen, "value") or named_values or _only_numbers(table, free)
    source = Source(
        values=tuple(values),
        times=likeliest_first(times, _with_role(chosen, "time")),
        qualities=tuple(qualities),
        units=tuple(units),
    )
    watched = _watched([column for column in free if column not in values])
    return Plan(table, request, dict.fromkeys(request.tags, source), tag, watched)


def _tag_column(table: Table, request: Request, free: Sequence[Column]) -> Column:
    """That which holds the most of the tags. The head of a file sorted by tag may show none."""

    def merit(column: Column) -> tuple[int, bool, bool]:
        cells = list(set(column.sample))
        count = sum(bool(words.matches(tag, cells)) for tag in request.tags.values())
        return count, words.says(column.heading, words.TAG), not column.is_numeric

    best = max(free, key=merit, default=None)
    if best is None or not any(merit(best)[:2]):
        raise missing_error({"tag": "tag"}, "column", table.names)
    return best


def _has_amounts(column: Column) -> bool:
    """Whether most cells are numbers, with or without a unit."""
    amounts = [cell for cell in column.sample if re.fullmatch(_AMOUNT, cell)]
    return 2 * len(amounts) > len(column.sample)


def _numbers_rows(column: Column) -> bool:
    counts = [int(cell) for cell in column.sample if cell.isdecimal()]
    steps = {after - before for before, after in itertools.pairwise(counts)}
    return not column.position and steps in ({1}, {-1})


def _only_numbers(table: Table, free: Sequence[Column]) -> list[Column]:
    """The column of values, where no heading says which it is."""
    numeric = [column for column in free if _has_amounts(column)]
    # Not among the words for "value", as in a tag's name it tells FC1.PV from FC1.SP.
    if measured := [column for column in free if words.says(column.heading, _MEASURED)]:
        numeric = measured
    if len(numeric) > 1:
        are_whole = lambda column: all(map(str.isdigit, column.sample))
        is_index = lambda column: are_whole(column) and not column.position
        numeric = [column for column in numeric if not is_index(column)]
    numeric = [column for column in numeric if not _numbers_rows(column)]
    if len(numeric) != 1:
        raise missing_error({"value": "value"}, "column", table.names)
    return numeric


def _signal_columns(table: Table, request: Request, free: list[Column]) -> dict[str, Column]:
    headings = [column.heading if column in free else "" for column in table.columns]
    places = {}
    for name, tag in request.tags.items():
        found = [_beside_its_times(table, at) for at in positions(tag, headings)]
        # The name may stand above each of a tag's columns.
        holds_values = lambda column: column.is_numeric and not role_of(column)
        numeric = [at for at in found if holds_values(table.columns[at])]
        others = [table.columns[at] for at in found if at not in numeric]
        is_plain = all(reads_as_quality(column.sample) or role_of(column) for column in others)
        places[name] = sorted(set(numeric if numeric and is_plain else found))
    found_at = one_place_each(places, request.tags, "column", headings)
    return {name: table.columns[at] for name, at in found_at.items()}


def _beside_its_times(table: Table, at: int) -> int:
    """Where a tag's name stands above its times, the values are in the next column."""
    column, following = table.columns[at], table.columns[at + 1 : at + 2]
    for after in following:
        is_unnamed = after.heading in ("", column.heading) or words.says(after.heading, words.VALUE)
        if is_unnamed and after.sample and role_of(column) in (Role.STAMP, Role.DATE):
            return at + 1
    return at


def _owner(column: Column, values: Sequence[Column], names: dict[Column, str]) -> Column | None:
    """The column of values that the heading names, as "F_B Quality" does."""
    fits = []
    for value in values:
        for name in (value.heading, words.bare_name(value.heading), names.get(value, "")):
            if words.squeezed(name) and words.squeezed(name) == words.squeezed(column.heading):
                fits.append((0, value))
            elif (rest := words.remainder(column.heading, name)) and _describes(rest):
                fits.append((len(rest), value))
    if not fits and "." in column.heading:  # As "FC101.Quality" beside "FC101.PV".
        stem = column.heading.rpartition(".")[0] + "."
        fits = [(0, value) for value in values if value.heading.startswith(stem)]
    nearest = lambda fit: (fit[0], abs(fit[1].position - column.position))
    return min(fits, key=nearest)[1] if fits else None


def _describes(rest: Sequence[str]) -> bool:
    """Whether the words beside a signal's name leave the column one of that signal."""
    has_flag_word = not (_FLAG_WORDS | words.CONDITION).isdisjoint(rest)
    return _is_generic(rest) or (has_flag_word and words.OTHER_SUBJECT.isdisjoint(rest))


def _tells_condition(column: Column, names: dict[Column, str]) -> bool:
    """Whether it has flags under a signal's name and a word such as "Health"."""
    rests = [words.remainder(column.heading, name) for name in _spellings(names)]
    known = words.CONDITION | words.FILLER | _MEASURED
    is_named = any(rest and set(rest) <= known and set(rest) & words.CONDITION for rest in rests)
    return is_named and _may_hold_flags(column)


def _spellings(names: dict[Column, str]) -> list[str]:
    return [*names.values(), *(words.bare_name(column.heading) for column in names)]


def _is_generic(rest: Sequence[str]) -> bool:
    """Whether the words say what a column holds, but not of what."""
    known = _FLAG_WORDS | words.FILLER | words.UNIT
    is_known = lambda word: word in known or word.isdigit()
    return names_time(" ".join(rest)) or "".join(rest) in known or all(map(is_known, rest))


def _share_flags(
    flags: Sequence[Column], values: Sequence[Column], names: dict[Column, str], has_groups: bool
) -> dict[Column, list[Column]]:
    """The qualities, or the units, of each column of values."""
    owners = {flag: _owner(flag, values, names) for flag in flags}
    unowned = [flag for flag in flags if owners[flag] is None]
    values_before = {flag: sum(value < flag for value in values) for flag in unowned}
    places = set(values_before.values())
    flags_lead = 0 in places and len(values) not in places
    is_for_row = len(places) == 1 and not has_groups
    shared: dict[Column, list[Column]] = {value: [] for value in values}
    for flag, owner in owners.items():
        if owner is not None:
            shared[owner].append(flag)
        elif is_for_row or not (values_before[flag] or flags_lead):
            for value in values:
                shared[value].append(flag)
        else:
            shared[values[values_before[flag] - (not flags_lead)]].append(flag)
    return shared


def _wide(table: Table, request: Request, free: list[Column], chosen: Chosen) -> Plan:
    signals = _signal_columns(table, request, free)
    names = {column: name for name, column in signals.items()}
    for (_, role), found in chosen.items():
        if role in ("tag", "value"):
            raise ValueError(f"--column {role}= is for a table with one row per value")
        if clash := [column for column in found if column in names]:
            raise ValueError(
                f"column {clash[0].label} matches both {role!r} and {names[clash[0]]!r}; "
                "settle it by --column"
            )
    taken = [*names, *(column for key, found in chosen.items() if key[0] for column in found)]
    free = [column for column in free if column not in taken]
    chosen_times = chosen.get(("", "time"), [])
    row_qualities = chosen.get(("", "quality"), [])
    free = [column for column in free if column not in row_qualities]
    times = find_times(free, chosen_times)
    free = [column for column in free if column not in times]
    flags = [
        column for column in free if _may_be_quality(column) or _tells_condition(column, names)
    ]
    units = [column for column in free if _holds_units(column, names)]
    free = [column for column in free if column not in flags + units]
    values = sorted([*names, *filter(_is_other_signal, free)])

    # "Product quality" and "Pump status" are of something else than the signals.
    strays = [flag for flag in flags if _is_stray(flag) and not _owner(flag, values, names)]
    owners = {time: owner for time in times if (owner := _owner(time, values, names))}
    clocks = share_times(times, values, owners, chosen_times) if times else {}
    has_groups = len(set(map(tuple, clocks.values()))) > 1
    flags = [flag for flag in flags if flag not in strays]
    qualities = _share_flags(flags, values, names, has_groups)
    unit_columns = _share_flags(units, values, names, has_groups)
    sources = {}
    for name, value in signals.items():
        own_times = chosen.get((name, "time")) or clocks.get(value, [])
        sources[name] = Source(
            values=(value,),
            times=likeliest_first(own_times, chosen_times),
            qualities=(*chosen.get((name, "quality"), qualities[value]), *row_qualities),
            units=tuple(unit_columns[value]),
        )
    return Plan(table, request, sources, None, _watched(free) + strays)


def _is_other_signal(column: Column) -> bool:
    """Row numbers, and the like at the left edge, are not."""
    is_count = all(map(str.isdigit, column.sample)) and len(set(column.sample)) == len(
        column.sample
    )
    has_digits = any(cell[0].isdigit() for cell in column.sample)
    return (column.is_numeric or has_digits) and not (is_count and column.position < 2)


def _holds_units(column: Column, names: dict[Column, str]) -> bool:
    if column.is_numeric or not words.mentions(column.heading, words.UNIT):
        return False
    return words.says(column.heading, words.UNIT) or bool(_owner(column, list(names), names))


def _is_stray(flag: Column) -> bool:
    heading = words.words(flag.heading)
    return words.mentions(flag.heading, _FLAG_WORDS) and not _is_generic(heading)
