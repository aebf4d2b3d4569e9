"""Which columns hold times, and whose times they are."""

import functools
import itertools
from collections.abc import Mapping, Sequence

from .. import _words as words
from .._times import Role, names_only_time, names_time, says_elapsed, time_role
from ._records import Column

_PLAINEST = "time", "timestamp", "datetime", "date"  # The likeliest first.
_QUERY_BOUNDS = "_start", "_stop"  # InfluxDB repeats the range of the query in every row.
_COMPLETE = Role.STAMP, Role.DATE, Role.CLOCK


@functools.lru_cache(maxsize=256)
def role_of(column: Column) -> Role | None:
    return time_role(column.heading, column.sample)


def _rank(column: Column) -> tuple[int, bool, int]:
    plainness = [words.says(column.heading, frozenset([word])) for word in _PLAINEST]
    role = role_of(column)
    kind = 0 if role in (Role.STAMP, Role.CLOCK) else 3 if role is Role.PART else 1
    return kind, not names_time(column.heading), [*plainness, True].index(True)


def _runs_one_way(column: Column) -> bool:
    """Whether numbers mostly rise, or mostly fall, as times do and a residence time does not."""
    digits = [cell.replace(",", ".") for cell in column.sample if words.is_number(cell)]
    numbers = [float(cell) for cell in digits if cell.count(".") < 2]
    rises = [b > a for a, b in itertools.pairwise(numbers) if a != b]
    return bool(rises) and min(sum(rises), len(rises) - sum(rises)) <= len(rises) / 10


def find_times(columns: Sequence[Column], chosen: Sequence[Column]) -> list[Column]:
    """The columns that tell something of the time, from left to right."""
    roles = {column: role_of(column) for column in columns if column.heading not in _QUERY_BOUNDS}
    stamps = [column for column, role in roles.items() if role is Role.STAMP]
    has_text = any(role in _COMPLETE for role in roles.values())
    has_named = any(names_time(column.heading) and role for column, role in roles.items())
    stamps_vary = any(len(set(column.sample)) > 1 for column in stamps)
    # The columns that are called just "time" or the like, and can do without a further clock.
    main = [
        column
        for column, role in roles.items()
        if role in (Role.STAMP, Role.CLOCK, Role.NUMBER)
        and names_only_time(column.heading)
        and not says_elapsed(column.heading)
    ]
    numbers_run = any(roles[column] is Role.NUMBER and _runs_one_way(column) for column in main)
    found = list(chosen)
    for column, role in roles.items():
        is_plain = words.says(column.heading, frozenset(_PLAINEST))
        if role is Role.NUMBER and not is_plain:
            is_named = names_time(column.heading)
            is_alone = not (has_text or has_named or chosen)
            is_time = is_alone or (is_named and _runs_one_way(column))
            is_time = is_time or (is_named and not has_text and len(set(column.sample)) == 1)
        elif role is Role.STAMP and not is_plain:
            # One time in every row is that of the export, or the start of a batch.
            has_rival = stamps_vary or (numbers_run and not names_time(column.heading))
            is_time = not has_rival or len(set(column.sample)) > 1 or _is_short(column, stamps)
        elif role is Role.CLOCK and says_elapsed(column.heading):
            is_time = not main
        else:
            is_time = role is not None
        if is_time and column not in found:
            found.append(column)
    if all(role_of(column) is Role.PART for column in found):
        # Left to the reader of times, whose error shows the cell.
        plain = [column for column in columns if words.says(column.heading, frozenset(_PLAINEST))]
        found += [column for column in plain if column not in found]
    if any("source" in words.words(column.heading) for column in found):
        # In OPC, the source stamps the measurement, and the server only its receipt.
        is_receipt = lambda column: "server" in words.words(column.heading) and column not in chosen
        found = [column for column in found if not is_receipt(column)]
    return sorted(found)


def _is_short(column: Column, stamps: Sequence[Column]) -> bool:
    return len(column.sample) == 1 < max(len(other.sample) for other in stamps)


def likeliest_first(times: Sequence[Column], chosen: Sequence[Column]) -> tuple[Column, ...]:
    return tuple(sorted(times, key=lambda column: (column not in chosen, _rank(column))))


def _is_complete(group: Sequence[Column], chosen: Sequence[Column]) -> bool:
    roles = {role_of(column) for column in group}
    is_chosen = any(column in chosen for column in group) and not roles & {Role.DATE, Role.CLOCK}
    return is_chosen or bool(roles & {Role.STAMP, Role.NUMBER}) or {Role.DATE, Role.CLOCK} <= roles


def share_times(
    times: Sequence[Column],
    values: Sequence[Column],
    owners: Mapping[Column, Column],
    chosen: Sequence[Column],
) -> dict[Column, list[Column]]:
    """The time columns of each column of values. `owners` has those whose heading says whose.

    Times that stand between the values divide the table into groups. Each value has the times
    to its left, or those to its right if the table begins with a value and ends with a time.
    """
    unowned = [column for column in times if column not in owners]
    values_before = lambda time: sum(value.position < time.position for value in values)
    groups = {count: list(group) for count, group in itertools.groupby(unowned, values_before)}
    complete = {count: group for count, group in groups.items() if _is_complete(group, chosen)}
    if any(role_of(column) in _COMPLETE for column in unowned):
        # Beside dates, a column of numbers is a second opinion and starts no group.
        is_dated = lambda group: any(role_of(column) in _COMPLETE for column in group)
        complete = {count: group for count, group in complete.items() if is_dated(group)}
    if any(names_time(column.heading) for column in unowned):
        # Nor does a column such as "Last calibration", beside one that is called a time.
        is_time = lambda column: (
            names_time(column.heading) or not column.heading or column in chosen
        )
        complete = {count: group for count, group in complete.items() if any(map(is_time, group))}
    times_follow = 0 not in complete and len(values) in complete
    dividing = [count for count in complete if 0 < count < len(values)]
    shared = {}
    for index, value in enumerate(values):
        if own := [time for time in times if owners.get(time) == value]:
            dates = [time for time in unowned if role_of(time) is Role.DATE]
            shared[value] = own if _is_complete(own, chosen) else own + dates
        elif not unowned:
            # One named time may serve the columns that follow it.
            before = [time for time in times if time.position < value.position] or times[:1]
            shared[value] = [time for time in times if owners[time] == owners[before[-1]]]
        elif len(complete) < 2 or not dividing:
            shared[value] = unowned
        elif times_follow:
            shared[value] = complete[min(count for count in complete if count > index)]
        else:
            earlier = [count for count in complete if count <= index]
            shared[value] = complete[max(earlier, default=min(complete))]
    return shared
