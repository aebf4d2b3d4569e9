"""The table that every maker's form holds, and templates to write it with.

In a template, `{t:...}` is the time as `spell` writes it, `{v}` the value, `{q}` its flag, `{n}` the number of the row,
`{tag}` the name and `{k}` the number of the signal. Text in « » is repeated for each signal.
"""

import dataclasses
import datetime
import re

from log_forms import TAGS
from log_writers import aligned, microseconds, spell

TIMES = [datetime.datetime(2026, 3, 16, 12, 30) + datetime.timedelta(minutes=5 * row) for row in range(14)]  # UTC
VALUES = [
    (18.25, 0.1, 1.38, 2.39, 21.05),
    (18.25, 0.1, 1.3822, 2.3861, 21.0585),
    (18.25, 0.1, 1.3844, 2.3822, 21.0568),
    (18.25, 0.1, 1.3811, 2.3874, 21.0551),
    (18.25, 0.1, 1.3833, 2.3835, 21.0534),
    (18.25, 0.1, 1.38, 2.3887, 21.0517),
    (18.25, 0.1, 1.3822, 2.3848, 21.05),
    (18.25, 0.1, 1.3844, 2.39, 21.0585),
    (18.25, 0.1, 1.3811, 2.3861, 21.0568),
    (18.25, 0.1, 1.3833, 2.3822, 21.0551),
    (18.25, 0.1, 1.38, 2.3874, 21.0534),
    (18.25, 0.1, 1.3822, 2.3835, 21.0517),
    (18.25, 0.1, 1.3844, 2.3887, 21.05),
    (18.25, 0.1, 1.3811, 2.3848, 21.0585),
]
BAD, FAILING_TAG = (5, 6, 7), "F_P"


@dataclasses.dataclass
class _Stamp:
    time: datetime.datetime
    halves: tuple[str, str]

    def __format__(self, pattern):
        return spell(self.time, pattern, self.halves)


def _fields(row, tag, flags=("", ""), failed=None, hours=0, halves=("AM", "PM"), decimal=".", number="{}"):
    """`flags` are the good and the bad flag, `failed` stands for a bad value, and the clock is `hours` ahead of UTC."""
    is_bad = row in BAD and tag == FAILING_TAG
    value = number.format(VALUES[row][TAGS.index(tag)]).replace(".", decimal)
    return {
        "t": _Stamp(TIMES[row] + datetime.timedelta(hours=hours), halves),
        "v": failed if is_bad and failed is not None else value,
        "q": flags[is_bad],
        "n": row + 1,
        "tag": tag,
        "k": TAGS.index(tag) + 1,
    }


def _line(template, row=0, tag=TAGS[0], **style):
    pieces = re.split("[«»]", template)
    tags_of_piece = [TAGS if at % 2 else [tag] for at in range(len(pieces))]
    filled = (
        piece.format(**_fields(row, each, **style))
        for piece, tags in zip(pieces, tags_of_piece, strict=True)
        for each in tags
    )
    return "".join(filled) + "\n"


def wide(head, line, foot="", **style):
    return _line(head) + "".join(_line(line, row, **style) for row in range(len(TIMES))) + foot


def tall(head, line, foot="", by_tag=False, **style):
    cells = [(row, tag) for row in range(len(TIMES)) for tag in TAGS]
    if by_tag:
        cells.sort(key=lambda cell: TAGS.index(cell[1]))
    return _line(head) + "".join(_line(line, row, tag, **style) for row, tag in cells) + foot


def cells(failed=None):
    """The rows as a time and numbers, for files whose cells have types."""
    rows = [[time, *values] for time, values in zip(TIMES, VALUES, strict=True)]
    for row in BAD if failed is not None else ():
        rows[row][1 + TAGS.index(FAILING_TAG)] = failed
    return rows


def split(text, separator=","):
    return [line.split(separator) for line in text.splitlines()]


def named(pattern, **others):
    """The option for a file that calls each signal by `pattern`."""
    return {"columns": {tag: pattern.format(tag=tag, k=at + 1) for at, tag in enumerate(TAGS)} | others}


def timed(pattern, header="time", **style):
    return wide(header + "«,{tag}»", "{t:" + pattern + "}«,{v}»", **style)


def european(pattern, header="time", **style):
    return wide(header + "«;{tag}»", "{t:" + pattern + "}«;{v}»", decimal=",", **style)


def counted(header, count):
    """A file whose times are the numbers `count(time)`."""
    rows = [[header, *TAGS]] + [[count(time), *values] for time, *values in cells()]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def ticks(year):
    return lambda time: 10 * microseconds(time, since=datetime.datetime(year, 1, 1))


def ruled(text, gap, justify=str.ljust):
    """Aligned, with dashes under the header, as database shells print it."""
    head, *body = split(text)
    rule = ["-" * max(map(len, column)) for column in zip(head, *body, strict=True)]
    return aligned([head, rule, *body], justify, gap)


def staggered(header):
    """A time for each tag. The inputs are stored once, and F_G starts two samples before the rest."""
    series = [[(time, value) for time, value in zip(TIMES, SIGNALS[tag], strict=True)] for tag in TAGS]
    series[0], series[1] = series[0][:1], series[1][:1]
    series[2] = [(TIMES[0] - datetime.timedelta(minutes=minutes), 1.1) for minutes in (10, 5)] + series[2]
    rows = [[cell for pairs in series for cell in (pairs[at] if at < len(pairs) else ("", ""))] for at in range(16)]
    return [[title.format(tag=tag) for tag in TAGS for title in header], *rows]


HEAD, LINE = "time«,{tag}»", "{t:%F %T}«,{v}»"
CLEAN = wide(HEAD, LINE)
US = "{t:%-m/%-d/%Y %-I:%M:%S %p}"
SIGNALS = {tag: [row[at] for row in VALUES] for at, tag in enumerate(TAGS)}
