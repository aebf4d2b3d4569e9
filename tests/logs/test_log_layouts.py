"""Layouts, qualities and units: each table is written from the same known rows."""

import numpy as np
import pandas
import pytest

import jrto

PROBLEM = jrto.Problem(
    lambda x: x, lambda x, y: y[0], lower=0, upper=1, input_names="F_B", output_names="F_P", units={"F_P": "kW"}
)
TIMES = pandas.date_range("2026-03-16 12:30", periods=16, freq="5min")
T = list(TIMES.strftime("%Y-%m-%d %H:%M:%S"))
U = [18.25] * 8 + [17.5] * 8
Y = [950.5 + 11 * (at * 7 % 10) for at in range(16)]
ROWS = list(zip(T, U, Y, strict=True))
BAD = [5, 6, 7]
EARLY = ["2026-03-16 12:20:00", "2026-03-16 12:25:00"]


def lines(*rows):
    return "".join((row if isinstance(row, str) else ",".join(map(str, row))) + "\n" for row in rows)


def wide(header, form, rows=ROWS):
    return lines(header, *(form.format(t=t, u=u, y=y, n=n + 1) for n, (t, u, y) in enumerate(rows)))


def tall(header, form, good="", bad=None, by_tag=False):
    """F_P is 0 and has the flag `bad` in the rows BAD, if one is given."""
    rows = [
        (tag, form.format(t=t, d=t[:10], c=t[11:], tag=tag, v=0 if is_bad else v, q=bad if is_bad else good))
        for at, (t, u, y) in enumerate(ROWS)
        for tag, v, is_bad in (("F_B", u, False), ("F_P", y, bad is not None and at in BAD))
    ]
    return lines(header, *(row for _, row in (sorted(rows, key=lambda row: row[0]) if by_tag else rows)))


def flagged(header, form, good, bad):
    cells = [(t, u, 0, bad) if at in BAD else (t, u, y, good) for at, (t, u, y) in enumerate(ROWS)]
    return lines(header, *(form.format(t=t, u=u, y=y, q=q, g=good) for t, u, y, q in cells))


def own_times(header, form):
    """F_P begins two rows earlier, so that no row has one time for both."""
    first = [*zip(T, U, strict=True), ("", ""), ("", "")]
    second = [*((t, 1.5) for t in EARLY), *zip(T, Y, strict=True)]
    pairs = zip(first, second, strict=True)
    return lines(header, *(form.format(t=t, u=u, s=s, y=y, g="Good" * bool(t)) for (t, u), (s, y) in pairs))


def with_cells(cells):
    return wide("time,F_B,F_P", "{t},{u},{y}", [(t, u, cells.get(at, y)) for at, (t, u, y) in enumerate(ROWS)])


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "log.csv").write_text(content, "utf-8")
        return jrto.read_log(tmp_path / "log.csv", PROBLEM, **options)

    return call


def assert_clean(log, without=()):
    np.testing.assert_array_equal(log.time, np.delete(TIMES.to_numpy(), list(without)))
    np.testing.assert_array_equal(np.hstack([log.x, log.y]), np.delete(np.c_[U, Y], list(without), axis=0))


PLAIN = wide("time,F_B,F_P", "{t},{u},{y}")
INFLUX = "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string\n"
LAYOUTS = {
    "index": wide(",time,F_B,F_P", "{n},{t},{u},{y}"),
    "R's row names": wide('"time","F_B","F_P"', '"{n}",{t},{u},{y}'),
    "R's times as row names": wide('"F_B","F_P"', '"{t}",{u},{y}'),
    "maker's own time heading": wide("No.,LOGGED_AT,F_B,F_P", "{n},{t},{u},{y}"),
    "time last": wide("F_B,F_P,time", "{u},{y},{t}"),
    "paths": wide("time,\\\\PI\\F_B,[default]Plant/F_P", "{t},{u},{y}"),
    "a residence time": wide("time,F_B,residence time,F_P", "{t},{u},{y},{y}"),
    "a time of export": wide("time,F_B,Exported,F_P", "{t},{u},2026-04-01 08:00:00,{y}"),
    "a date of calibration": wide("time,F_B,Calibrated,F_P", "{t},{u},2026-01-{n:02} 08:00:00,{y}"),
    "a flow called Q": wide("time,F_B,F_P,Q", "{t},{u},{y},{u:.0f}"),
    "a zone in the title": wide("# Time zone: UTC+02:00\ntime,F_B,F_P", "{t},{u},{y}")
    .replace(" 13:", " 15:")
    .replace(" 12:", " 14:"),
    "tall, mostly numbers": tall("topic,payload,id,timestamp", "plant/{tag},{v},7,{t}"),
    "aggregates": wide(",F_B,,F_P,\ntime,Min,Avg,Min,Avg", "{t},1,{u},1,{y}"),
    "own times, in brackets": own_times("F_B (Time),F_B (Value),F_P (Time),F_P (Value)", "{t},{u},{s},{y}"),
    "tall, without a header": tall("", "{tag},{t},{v}").lstrip(),
    "states": wide("time,F_B,F_P,Status,Mode", "{t},{u},{y},Running,Auto").replace("Running", "Stopped", 2),
    "product quality": wide("time,F_B,F_P,product quality,Quality", "{t},{u},{y},{n},{y}"),
    "another tag's quality": wide("time,F_B,F_P,T1,T1 Quality", "{t},{u},{y},3.5,Bad"),
    "another tag's quality by place": wide("time,F_B,Q,T1,Q,F_P,Q", "{t},{u},Good,3.5,Bad,{y},Good"),
    "a constant code": wide("time,F_B,F_P,Status", "{t},{u},{y},0"),
    "TOA5": wide('"TOA5","Site","CR1000"\nTIMESTAMP,RECORD,F_B,F_P\nTS,RN,t/h,kW\n,,Smp,Avg', "{t},{n},{u},{y}"),
    "tags above roles": wide(",F_B,,F_P,\nTime,Value,Quality,Value,Quality", "{t},{u},Good,{y},Good"),
    "totals with a time": wide("row,time,F_B,F_P", "{n},{t},{u},{y}") + lines(("Max", T[3], 18.25, 1049.5)),
    "comments": PLAIN.replace(T[4], f"# checked\n#{T[3]},1,2\n{T[4]}"),
    "an annotation": wide("time,F_B,F_P,Note", "{t},{u},{y},") + "2026-03-16 12:41:10,,,valve checked\n",
    "joined in another order": wide("time,F_B,F_P", "{t},{u},{y}", ROWS[:9])
    + wide("F_P,time,F_B", "{y},{t},{u}", ROWS[7:]),
    "own times": own_times("Time,F_B,Time,F_P", "{t},{u},{s},{y}"),
    "own times, named": own_times("F_B Time,F_B ValueY,F_P Time,F_P ValueY", "{t},{u},{s},{y}"),
    "own times, unnamed": own_times(",F_B,,,F_P", "{t},{u},,{s},{y}"),
    "own times, after": own_times("F_B,Time,F_P,Time", "{u},{t},{y},{s}"),
    "own times, below the name": own_times("F_B,,F_P,", "{t},{u},{s},{y}"),
    "own times, two rows": own_times("F_B,,,F_P,,\nTime,Value,Status,Time,Value,Status", "{t},{u},{g},{s},{y},Good"),
    "blocks with titles": wide("Tag: F_B\nTime,Value", "{t},{u}")
    + wide("\nTag: T1\nTime,Value", "{t},7")
    + wide("\nTag: F_P\nTime,Value", "{t},{y}"),
    "blocks with headers": wide("Time,F_B", "{t},{u}") + wide("Time,F_P", "{t},{y}"),
    "blocks without headers": wide("F_B", "{t},{u}") + wide("F_P", "{t},{y}"),
    "tall, unknown headings": tall("Kanal,Erfasst,Betrag", "{tag},{t},{v}"),
    "tall, paths": tall("Data Source,Time,Value", "\\\\PISRV\\{tag},{t},{v}", by_tag=True),
    "tall, listed in a title": tall("Tags,F_B,F_P\nTag,Time,Value", "{tag},{t},{v}"),
    "tall, units": tall("Tag,Time,Value,Unit", "{tag},{t},{v},kW"),
    "tall, milliseconds apart": tall("Tag,Time,Value", "{tag},{t}{tag},{v}")
    .replace("F_B,1", ".000,1")
    .replace("0F_P", "0.012"),
    "tall, typed values": tall("tagpath,intvalue,floatvalue,dataintegrity,t_stamp", "{tag},NULL,{v},192,{t}"),
    "InfluxDB's tables": wide(
        INFLUX + ",result,table,_start,_time,_value,_field,_measurement", ",,0,2026-03-16T00:00:00Z,{t}Z,{u},value,F_B"
    )
    + wide(
        "\n" + INFLUX + ",result,table,_start,_value,_time,_field,_measurement",
        ",,1,2026-03-16T00:00:00Z,{y},{t}Z,value,F_P",
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_clean_rows(read, layout):
    assert_clean(read(LAYOUTS[layout]))


FLAGS = [
    ("Quality", "Good", "Uncertain"),
    ("Quality", "Good (192)", "Bad_NotConnected"),
    ("Qualität", "Gut", "Schlecht"),
    ("Beoordeling", "Good", "Substituted"),
    ("Status", "OK", "Comm Fail"),
    ("Status", "", "E"),
    ("Status", "Running", "I/O Timeout"),
    ("Q", "G", "B"),
    ("IsGood", "True", "False"),
    ("Questionable", "FALSE", "TRUE"),
    ("Validity", 1, 0),
    ("NotValid", 0, 1),
    ("Quality", 192, 0),
    ("Quality", 216, 64),
    ("Quality", 0x400C0, 0x2000C0),
    ("dataintegrity", 192, 500),
    ("StatusCode", 0, 0x80310000),
    ("Status", 0, 0x808A0000 - 2**32),
    ("Quality", "0x00000000", "0x40900000"),
    ("Confidence", 100, -1),
    ("IP_TREND_QSTATUS", "Good", "Suspect"),
]


@pytest.mark.parametrize(("heading", "good", "bad"), FLAGS)
def test_a_bad_flag_marks_its_value_as_missing(read, heading, good, bad):
    for content in (
        tall(f"Tag,Time,Value,{heading}", "{tag},{t},{v},{q}", good, bad),
        flagged(f"time,F_B,F_P,{heading}", "{t},{u},{y},{q}", good, bad),
        flagged(f"time,F_B,F_P,F_B {heading},F_P.{heading}", "{t},{u},{y},{g},{q}", good, bad),
    ):
        assert_clean(log := read(content), BAD)
        assert f"Skipped 3 rows with the bad quality '{bad}' for F_P" in " ".join(log.notes)


def test_makers_with_several_columns_of_quality(read):
    header = "DateTime,TagName,Value,vValue,Quality,QualityDetail,OPCQuality"
    assert_clean(read(tall(header, "{t},{tag},{v},{v},{q}", "0,192,192", "1,24,24")), BAD)
    content = tall(";Date,Time,Millitm,Tagname,Value,Status,Marker", "{d},{c},0,{tag},{v},{q},", "", "S")
    assert_clean(read(content.replace(",,\n", ",,B\n", 2)), BAD)


@pytest.mark.parametrize(("heading", "good", "bad"), [("Quality", 0, 1), ("Status", 1, 0), ("Quality", "Fine", "Iffy")])
def test_unclear_flags_need_the_option(read, heading, good, bad):
    content = tall(f"Tag,Time,Value,{heading}", "{tag},{t},{v},{q}", good, bad)
    with pytest.raises(ValueError, match=f"'{heading}'.*--good-quality.*--ignore-column"):
        read(content)
    assert_clean(read(content, good_quality=good), BAD)
    assert len(read(content, ignore_columns=heading).time) == len(T)


def test_a_code_that_never_changes_may_be_bad(read):
    for heading, code in ("OPCQuality", 0), ("Quality", 24):
        with pytest.raises(ValueError, match="--good-quality"):
            read(wide(f"time,F_B,F_P,{heading}", f"{{t}},{{u}},{{y}},{code}"))
    with pytest.raises(ValueError, match="F_P"):
        read(wide("time,F_B,F_B Quality,F_P,F_P Quality", "{t},{u},192,{y},0"))


def test_flags_of_something_unknown_need_an_option(read):
    content = flagged("time,F_B,F_P,Analyser status", "{t},{u},{y},{q}", "Good", "Bad")
    with pytest.raises(ValueError, match=r"NAME\.quality="):
        read(content)
    assert_clean(read(content, columns={"F_P.quality": "#4"}), BAD)


@pytest.mark.parametrize(
    "cell", [-9999, -999.25, 9999, 32767, 65535, "1e30", "-3.4028235E+38", "-1.#IND", "#N/A", "3 Bad"]
)
def test_a_missing_value_is_not_filled_and_nor_are_the_blanks_after_it(read, cell):
    assert_clean(read(with_cells({5: cell, 6: "", 7: ""})), BAD)


def test_sentinels_can_be_true_readings_and_can_be_named(read):
    assert read(with_cells({5: 999})).y[5] == 999
    assert read(with_cells({5: -9999}), sentinels=[]).y[5] == -9999
    assert_clean(read(with_cells({5: -1}), sentinels=-1), [5])


def test_units_in_cells(read):
    scaled = {at: f"{y / 1000:.4f} MW" if y > 1000 else f"{y} kW" for at, y in enumerate(Y)}
    assert_clean(read(with_cells(scaled)))
    assert_clean(read(with_cells({at: f"{y / 1000:.4f} K" for at, y in enumerate(Y) if y > 1000})))
    assert_clean(log := read(with_cells({at: f"{y}%" for at, y in enumerate(Y)})))
    assert "Check F_P: the log has '%' and the problem 'kW', unconverted." in log.notes
    with pytest.raises(ValueError, match="unit of 'F_P' changes"):
        read(with_cells(scaled | {3: "1200 hp"}))
    with pytest.raises(ValueError, match="unit of 'F_P' changes"):
        read(tall("Tag,Time,Value,UOM", "{tag},{t},{v},{q}", "degC", "degF"))


def test_a_number_without_the_unit_must_be_of_the_same_size(read):
    with pytest.raises(ValueError, match="unit of 'F_P' changes"):
        read(with_cells({3: "1.2 MW"}))


def test_flags_that_begin_below_the_head_are_not_ignored(read):
    for good, bad in ("", "Bad"), (192, 24):
        rows = [(at, 1, 2, bad if at > 250 else good) for at in range(300)]
        with pytest.raises(ValueError, match="--column quality="):
            read(lines("time,F_B,F_P,X", *rows))


def test_a_mark_beside_a_value_is_not_ignored(read):
    with pytest.raises(ValueError, match=r"#4 .*'\*'"):
        read(flagged("time,F_B,F_P,", "{t},{u},{y},{q}", "", "*"))


def test_booleans(read):
    assert read(with_cells({at: at % 2 == 0 for at in range(16)})).y[:3, 0].tolist() == [1, 0, 1]


def test_each_tag_keeps_its_times_whichever_is_chosen(read):
    assert_clean(read(LAYOUTS["own times, named"], columns={"time": "F_P Time"}))
    content = own_times("A,B,F_B,F_P", "{t},{s},{u},{y}")
    assert_clean(read(content, columns={"F_B.time": "A", "F_P.time": "B"}))


def test_a_tag_that_ends_or_is_stopped_is_not_repeated(read):
    header, *rows = tall("Tag,Time,Value", "{tag},{t},{v}", by_tag=True).splitlines()
    assert_clean(read(lines(header, *rows[:-3])), [13, 14, 15])
    assert_clean(read(lines(header, *rows[:13], *rows[16:])), [13, 14, 15])
    on_change = [rows[0], rows[8], *rows[16:]]
    assert_clean(read(lines(header, *on_change)))
    assert_clean(read(lines(header, *on_change, "$RT_OFF$,2026-03-16 12:52:00,0")), BAD)


def test_two_series_of_one_tag_are_refused(read):
    two_sites = tall("Tag,Time,Value,Site", "{tag},{t},{v},A") + tall("", "{tag},{t}.5,1{v},B")
    with pytest.raises(ValueError, match=r"'Site' makes several series.*'A', 'B'"):
        read(two_sites)
    with pytest.raises(ValueError, match="'Kind' makes several series"):
        read(wide("time,Kind,F_B,F_P", "{t},lo,{u},{y}\n{t},hi,{u},1{y}"))
    with pytest.raises(ValueError, match="different values at one time"):
        read(tall("Tag,Time,Value", "{tag},{t},{v}\n{tag},{t},1{v}"))
    log = read(tall("Tag,Time,Value", "{tag},{t},{v}").replace("\n", f"\nF_P,{T[0]},7\n", 1))
    assert_clean(log)
    assert "another value at the same time" in " ".join(log.notes)


def test_a_further_header_must_have_the_columns(read):
    for header in "time,F_B,T1", "time,F_B,F_P [MW]":
        with pytest.raises(ValueError, match="line 18 has another header"):
            read(PLAIN + wide(header, "{t},{u},3"))


def test_the_notes_account_for_the_whole_file(read):
    others = [f"T{number}" for number in range(20)]
    log = read("Export\n" + wide(",".join(["time,F_B,F_P,", *others]), "{t},{u},{y}" + ",1.5" * 21))
    assert f"Ignored the columns #4, {', '.join(map(repr, others))}." in log.notes
    assert "Skipped 1 row above the header, first in line 1." in log.notes
    log = read(tall("Tag,Time,Value", "{tag},{t},{v}\nT1,{t},3"))
    assert "Ignored 32 rows of 1 other tag: 'T1'." in log.notes


def test_a_rare_set_point_takes_the_order_of_day_and_month_from_the_other_tags(read):
    rows = [("F_B", "03/04/2026 08:00", 1), *(("F_P", f"{day:02}/04/2026 08:00", day) for day in range(3, 15))]
    assert read(lines("Tag,Time,Value", *rows)).time[0] == np.datetime64("2026-04-03T08:00")


@pytest.mark.parametrize("seed", range(10))
def test_joining_agrees_with_pandas(read, seed):
    rng = np.random.default_rng(seed)
    series = {}
    for tag in "F_B", "F_P":
        times = TIMES[0] + pandas.to_timedelta(np.cumsum(rng.choice([10, 30, 70], 15)), unit="s")
        series[tag] = pandas.Series(np.where(rng.random(15) < 0.15, np.inf, np.arange(15.0)), times)
    rows = [(tag, t, min(v, 5), "Bad" if v == np.inf else "Good") for tag in series for t, v in series[tag].items()]
    expected = pandas.DataFrame(series).sort_index().ffill().replace(np.inf, np.nan).dropna().clip(upper=5)
    log = read(lines("Tag,Time,Value,Quality", *rows))
    np.testing.assert_array_equal(log.time, expected.index)
    np.testing.assert_array_equal(np.hstack([log.x, log.y]), expected)
