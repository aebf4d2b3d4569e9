"""Random tables, each written in a random combination of forms. `draw(seed)` always gives the same case."""

import csv
import dataclasses
import datetime
import gzip
import io
import random
import zoneinfo

from log_forms import TAGS, Expect, Form
from log_writers import aligned, html_table, parquet, spell, workbook, zipped

# A date's pattern, and the order that settles it where day, month and year could be swapped.
DATES = {
    **dict.fromkeys(["%F", "%Y/%m/%d", "%Y.%m.%d", "%d-%b-%Y", "%d %B %Y", "%b %-d, %Y", "%a %d %b %Y"]),
    **dict.fromkeys(["%d/%m/%Y", "%d.%m.%Y", "%-d-%-m-%Y", "%d.%m.%y", "%d-%b-%y"], "dmy"),
    **dict.fromkeys(["%m/%d/%Y", "%-m/%-d/%Y", "%m/%d/%y"], "mdy"),
}
CLOCKS = ["%T{}", "%T{}", "%-H:%M:%S{}", "%H.%M.%S{}", "%I:%M:%S{} %p", "%-I:%M:%S{} %p"]
HALVES = [("AM", "PM"), ("am", "pm"), ("a. m.", "p. m."), ("上午", "下午")]
NUMERIC_TIMES = ["%s{}", "%Q", "%Q000", "%Q000000", "%J", "%Y%m%d%H%M%S{}"]
ZONES = ["Europe/Berlin", "America/Denver", "Asia/Tokyo", "Australia/Adelaide", "America/New_York"]
MONTHS = {
    "German": "Januar Februar März April Mai Juni Juli August September Oktober November Dezember",
    "French": "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "Italian": "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
}
# The header of the flags, the good flag, and the bad ones.
FLAGS = {
    "words": ("Quality", "Good", ["Bad", "Uncertain", "Bad - Comm Failure"]),
    "status": ("Status", "OK", ["Error", "Invalid"]),
    "OPC DA": ("Quality", "192", ["0", "24", "64"]),
    "OPC UA": ("StatusCode", "Good", ["BadNoCommunication", "UncertainLastUsableValue"]),
    "OPC UA codes": ("StatusCode", "0x00000000", ["0x80000000", "0x40900000"]),
    "true": ("Valid", "True", ["False"]),
    "zero is good": ("Status", "0", ["1"]),
    "one is good": ("Quality", "1", ["0"]),
}
UNCLEAR_FLAGS = ("zero is good", "one is good")
MARKERS = ["-9999", "-9999.0", "-99999", "#N/A", "#VALUE!", "NaN", "Bad Input", "NULL"]
TALL_HEADERS = [("tag", "value"), ("TagName", "Value"), ("Name", "Val"), ("Variable", "Reading"), ("Point", "PV")]
TEXT_CONTAINERS = ("csv", "csv.gz", "zip")


@dataclasses.dataclass
class Case:
    form: Form
    times: list  # UTC
    values: list
    style: "Style"


class Style:
    """The choices that make up a form, drawn so that together they lose nothing of the table."""

    def __init__(self, rng, has_fractions):
        pick = rng.choice
        self.container = pick([*TEXT_CONTAINERS, "csv", "csv", "csv", "parquet", "xlsx", "xls", "txt"])
        self.layout = pick(["wide", "wide", "tall", "time per tag"])
        self._draw_times(rng, has_fractions)
        self.signal_header = pick(["{}", "{}", "{} [kg/s]", "{} (kg/s)", "Plant.{}.PV"])
        self.tall_header = pick(TALL_HEADERS)
        self.by_tag = pick([False, True])
        self.flags = pick([None] * 6 + list(FLAGS))
        self.flag_per_row = self.layout == "wide" and pick([False, True])
        self.marker = None if self.flags else pick([None] * 6 + MARKERS)
        self.newest_first = rng.random() < 0.2
        self.extras = {extra for extra in ("index", "operator", "title", "comment", "summary") if rng.random() < 0.2}
        self.separator = pick(",;\t|")
        self.decimal = pick(".,")
        self.number = pick(["{}", "{}", "{:.5f}", "{:.7E}", "{} kg/s"])
        self.encoding = pick(["utf-8", "utf-8-sig", "utf-16", "cp1252"])
        self.line_end = pick(["\n", "\r\n"])
        self.quoting = pick([csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
        self.typed = self.container in ("parquet", "xlsx") and rng.random() < 0.7
        if self.typed:
            self.decimal, self.number = ".", "{}"
        if self.container == "parquet":
            self.extras -= {"title", "comment", "summary"}
        if self.layout == "tall" and "kg/s" in self.signal_header:
            self.signal_header = "{}"

    def _draw_times(self, rng, has_fractions):
        pick = rng.choice
        self.fraction = pick([".%L", ".%f"] + [""] * (0 if has_fractions else 5))
        self.numeric_time = pick(NUMERIC_TIMES) if rng.random() < 0.2 else None
        self.date, self.clock, self.halves = pick(list(DATES)), pick(CLOCKS), pick(HALVES)
        self.language = pick([None, *MONTHS])
        self.joint = pick(["date clock"] * 4 + ["clock date", "date|clock", "clock|date", "ISO", "ISO"])
        self.zone_mark = pick([None] * 4 + ["Z", "offset", "abbreviation", "name", "header", "option"])
        self.time_header = pick(["time", "Timestamp", "DateTime", "Date/Time", "Zeitstempel", "t_stamp", ""])
        if self.numeric_time:
            self.joint, self.zone_mark, self.time_header = "date clock", None, pick(["time", "Timestamp"])
        if self.layout == "time per tag" and "|" in self.joint:
            self.joint = "date clock"
        if self.joint == "ISO":
            self.date, self.clock = "%F", "%T{}"
        if self.zone_mark == "Z" and self.joint != "ISO":
            self.zone_mark = None
        if self.zone_mark == "header" or self.container in ("txt", "parquet"):
            self.time_header = self.time_header or "Time"
        self.zone = "UTC" if self.zone_mark in (None, "Z") else pick(ZONES)


def draw(seed):
    rng = random.Random(seed)
    times, values = _table(rng)
    style = Style(rng, has_fractions=any(time.microsecond for time in times))
    bad = sorted(rng.sample(range(len(times)), rng.randint(1, 3))) if style.flags or style.marker else []
    failures = {(row, rng.choice(TAGS[2:])) for row in bad}
    samples = {
        tag: [(time, *_reading(rng, style, values[row][at], (row, tag) in failures)) for row, time in enumerate(times)]
        for at, tag in enumerate(TAGS)
    }
    rows = {"wide": _wide, "tall": _tall, "time per tag": _time_per_tag}[style.layout](style, samples)
    content = _contain(style, _with_extras(rng, style, rows))
    options = {"timezone": style.zone} if style.zone_mark == "option" else {}
    if "." in style.signal_header:
        options["columns"] = {tag: style.signal_header.format(tag) for tag in TAGS}
    answer = _answer(style, times)
    expect = Expect.ASK if answer else Expect.READ
    form = Form(f"case_{seed}.{style.container}", content, tuple(bad), expect, options, answer)
    return Case(form, times, values, style)


def _table(rng):
    count = rng.randint(12, 30)
    step = datetime.timedelta(seconds=rng.choice([0.1, 0.25, 1, 30, 60, 300, 3600]))
    # No clock changes in these months, in any of the zones.
    day = datetime.datetime(rng.randint(2019, 2026), rng.choice([1, 2, 5, 6, 7, 8, 9, 12]), rng.randint(1, 28))
    middle = day + datetime.timedelta(hours=rng.choice([0, 12, rng.randrange(24)]))
    times = [middle + (row - count // 2) * step for row in range(count)]
    feeds = rng.choice([(18.25, 17.5), (1017.25, 998.5)])
    levels = (1.38, rng.choice([2.39, -2.39]), 21.05)
    outputs = [[round(rng.gauss(level, 0.01), 4) for level in levels] for _ in times]
    return times, [(feeds[row >= count // 3], 0.1, *outputs[row]) for row in range(count)]


def _answer(style, times):
    """The options that the reader may ask for, because the file alone could be taken in two ways."""
    answer = {}
    order = None if style.numeric_time else DATES[style.date]
    day_could_be_month = all(_local(style, time).day <= 12 for time in times) and "%b" not in style.date
    if order and (day_could_be_month or "%y" in style.date):
        answer["date_order"] = order
    if style.zone_mark == "abbreviation":
        answer["timezone"] = style.zone
    if style.flags in UNCLEAR_FLAGS:
        answer["good_quality"] = [FLAGS[style.flags][1]]
    return answer


def _reading(rng, style, value, failed):
    """The cell of a value, and its flag."""
    _, good, bad = FLAGS.get(style.flags, (None, None, None))
    if failed and style.marker:
        is_number = style.marker.startswith("-")
        return (float(style.marker) if is_number and style.typed else style.marker.replace(".", style.decimal)), None
    if failed:
        value = rng.choice([0.0, value])
    cell = value if style.typed else style.number.format(value).replace(".", style.decimal)
    flag = rng.choice(bad) if failed else good
    return cell, int(flag) if style.typed and flag and flag.isdigit() else flag


def _local(style, time):
    return time.replace(tzinfo=datetime.UTC).astimezone(zoneinfo.ZoneInfo(style.zone))


def _time_cells(style, time):
    local = _local(style, time)
    if style.numeric_time:
        text = spell(time, style.numeric_time.format(style.fraction))
        if style.typed and len(text) <= 16:  # A cell of a workbook holds no more digits.
            return [float(text) if "." in text else int(text)]
        return [text.replace(".", style.decimal)]
    if style.typed and style.joint == "ISO" and style.zone_mark in (None, "header", "option"):
        return [local.replace(tzinfo=None)]
    pattern = style.date
    if style.language:
        pattern = pattern.replace("%B", MONTHS[style.language].split()[local.month - 1])
    date = spell(local, pattern)
    offset = local.isoformat()[-6:]
    marks = {"Z": "Z", "offset": offset if style.joint == "ISO" else f" {offset}"}
    marks |= {"abbreviation": f" {local.tzname()}", "name": f" {style.zone}"}
    clock = spell(local, style.clock.format(style.fraction), style.halves) + marks.get(style.zone_mark, "")
    joint = "dateTclock" if style.joint == "ISO" else style.joint
    return joint.replace("date", date).replace("clock", clock).split("|")


def _time_headers(style):
    zone = f" ({style.zone})" if style.zone_mark == "header" else ""
    if "|" in style.joint:
        return [{"date": "Date", "clock": "Time" + zone}[part] for part in style.joint.split("|")]
    return [style.time_header + zone]


def _in_order(style, items):
    return items[::-1] if style.newest_first else items


def _signal_headers(style, tag):
    name = style.signal_header.format(tag)
    if not style.flags or style.flag_per_row:
        return [name]
    return [name, f"{name if '.' in name else tag} {FLAGS[style.flags][0]}"]


def _wide(style, samples):
    header = _time_headers(style) + [title for tag in TAGS for title in _signal_headers(style, tag)]
    title, good, _ = FLAGS.get(style.flags, (None, None, None))
    rows = []
    for readings in zip(*samples.values(), strict=True):
        times, cells, flags = zip(*readings, strict=True)
        if style.flags and style.flag_per_row:
            cells = [*cells, next((flag for flag in flags if str(flag) != good), flags[0])]
        elif style.flags:
            cells = [cell for pair in zip(cells, flags, strict=True) for cell in pair]
        rows.append([*_time_cells(style, times[0]), *cells])
    return [header + [title] * bool(style.flags and style.flag_per_row), *_in_order(style, rows)]


def _tall(style, samples):
    name, value = style.tall_header
    header = [name, *_time_headers(style), value] + ([FLAGS[style.flags][0]] if style.flags else [])
    readings = [(tag, *reading) for tag in TAGS for reading in samples[tag]]
    if not style.by_tag:
        readings.sort(key=lambda reading: reading[1])
    rows = [
        [style.signal_header.format(tag), *_time_cells(style, time), cell, flag] for tag, time, cell, flag in readings
    ]
    return [header, *(row[: len(header)] for row in _in_order(style, rows))]


def _time_per_tag(style, samples):
    """The inputs are stored when they change, and F_D starts two samples early, so no row holds a single time."""
    series = dict(samples)
    for tag in TAGS[:2]:
        series[tag] = [each for at, each in enumerate(samples[tag]) if at == 0 or each[1] != samples[tag][at - 1][1]]
    step = samples["F_D"][1][0] - samples["F_D"][0][0]
    time, *good_reading = samples["F_B"][0]
    series["F_D"] = [(time - early * step, *good_reading) for early in (2, 1)] + samples["F_D"]
    rows = [[] for _ in range(1 + len(series["F_D"]))]
    for tag in TAGS:
        (time_header,) = _time_headers(style)
        if style.container == "parquet" or (style.by_tag and time_header):
            time_header = f"{tag} {time_header}"
        header = [time_header, *_signal_headers(style, tag)]
        block = [header] + [[*_time_cells(style, time), *rest] for time, *rest in _in_order(style, series[tag])]
        for at, row in enumerate(rows):
            row += block[at][: len(header)] if at < len(block) else [""] * len(header)
    return rows


def _with_extras(rng, style, rows):
    header, *body = rows
    if "operator" in style.extras:
        header, body = [*header, "Operator"], [[*row, rng.choice(["Müller", "Roy"])] for row in body]
    if "summary" in style.extras and style.layout == "wide":
        time_columns = len(_time_headers(style))
        body.append(["Maximum", *[""] * (time_columns - 1), *body[0][time_columns:]])
    if "index" in style.extras:
        header, body = ["No.", *header], [[str(at + 1), *row] for at, row in enumerate(body)]
    if "comment" in style.extras:
        body.insert(rng.randrange(1, len(body)), ["# shift change"])
    return [["Trend export of the reactor"], []] * ("title" in style.extras) + [header, *body]


def _contain(style, rows):
    if style.container == "xlsx":
        return workbook({"Trend": rows})
    if style.container == "parquet":
        return parquet({title: _of_one_type(cells) for title, *cells in zip(*rows, strict=True)})
    if style.container == "xls":
        return html_table(rows)
    if style.container == "txt":
        table = iter(aligned([row for row in rows if len(row) > 1], gap="   ").splitlines())
        text = "".join((next(table) if len(row) > 1 else "".join(row)) + style.line_end for row in rows)
    else:
        buffer = io.StringIO()
        csv.writer(buffer, delimiter=style.separator, lineterminator=style.line_end, quoting=style.quoting).writerows(
            rows
        )
        text = buffer.getvalue()
    try:
        content = text.encode(style.encoding)
    except UnicodeEncodeError:
        content = text.encode()
    if style.container == "zip":
        return zipped({"trend.csv": content})
    return gzip.compress(content) if style.container == "csv.gz" else content


def _of_one_type(cells):
    mixed = len({type(cell) for cell in cells if cell != ""}) > 1
    return [None if cell == "" else str(cell) if mixed else cell for cell in cells]
