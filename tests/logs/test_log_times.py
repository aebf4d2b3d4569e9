"""From cells of text to times, against Python's own calendar and the formats of Babel."""

import datetime

import babel.dates
import numpy as np
import pandas
import pytest

import jrto
from jrto._logs._times import Role, TimeColumn, TimeOptions, in_utc, names_time, read_stamps, time_role

NOON = datetime.datetime(2026, 3, 16, 12, 35, tzinfo=datetime.UTC).timestamp()
TIMES = pandas.date_range("2026-03-16 12:30", periods=14, freq="5min", tz="UTC")
SECONDS = np.array([time.timestamp() for time in TIMES])
SERIALS = SECONDS / 86400 + 25569
BERLIN = TIMES.tz_convert("Europe/Berlin")


def stamps_of(table, chosen=None, notes=None, **options):
    table = table if isinstance(table, dict) else {"time": table}
    columns = [
        TimeColumn(
            header, pandas.Series(list(map(str, cells)), range(2, len(cells) + 2), "string[pyarrow]"), header == chosen
        )
        for header, cells in table.items()
    ]
    return read_stamps(columns, TimeOptions(**options), ",", [] if notes is None else notes)


def read(table, chosen=None, **options):
    stamps = stamps_of(table, chosen, **options)
    assert stamps.is_dated
    return in_utc(stamps.take(stamps.has_time), TimeOptions(**options), [])


def spelled(form, times=TIMES):
    return [time.strftime(form) for time in times]


LANGUAGES = "de fr es it pt nl sv da fi pl cs hu ro ru uk el tr ja zh ko vi id hi th"
SPELLINGS = """
2026-03-16T12:35:00Z | 2026-03-16 13:35+01 | 20260316T123500Z | 20260316T133500+01:00 | 20260316_1235
2026-W12-1T12:35 | 2026W121T123500 | 2026-075T12:35:00 | 16-MAR-26 12.35.00.000000 PM
16-MAR-26 01.35.00.000000000 PM +01:00 | 16-MAR-26 01.35.00 PM EUROPE/BERLIN | 2026-03-16-12.35.00.000000
Mar 16 2026 12:35PM | Mar 16 2026 12:35:00:000PM | 2026-03-16 13:35:00.0000000 +01:00 | 16MAR2026:12:35:00
16MAR26:12:35:00 | DT#2026-03-16-12:35:00 | 2026:03:16 12:35:00 | [16/Mar/2026:05:35:00 -0700]
Mon, 16 Mar 2026 07:35:00 -0500 (EST) | Mon, 16 Mar 2026 12:35:00 GMT | Mon Mar 16 13:35:00 CET 2026
Mon Mar 16 18:05:00 GMT+05:30 2026 | 2026-03-16T13:35+01:00[Europe/Berlin]
Mon Mar 16 2026 13:35:00 GMT+0100 (Mitteleuropäische Normalzeit)
2026-03-16 13:35:00 +0100 CET m=+0.001 | 2026-03-16 15:35:00 +0300 +03 | /Date(1773664500000)/
\\/Date(1773664500000+0100)\\/ | {ts '2026-03-16 12:35:00'} | datetime.datetime(2026, 3, 16, 12, 35)
datetime.datetime(2026, 3, 16, 12, 35, tzinfo=datetime.timezone.utc)
datetime.datetime(2026, 3, 16, 7, 35, tzinfo=datetime.timezone(datetime.timedelta(days=-1, seconds=68400)))
Timestamp('2026-03-16 13:35:00+0100', tz='Europe/Berlin') | np.datetime64('2026-03-16T12:35:00')
2026-03-16T12:35Z[UTC] | 2026年3月16日 12时35分00秒 | 2026年3月16日(月) 午後0:35
2026. 3. 16. 오후 12:35:00 | 2026년 3월 16일 12시 35분 | ١٦/٠٣/٢٠٢٦ ١٢:٣٥ م | ２０２６/０３/１６ １２：３５
16/03/2026 12h35 | 16/03/2026 12h35m00s | 16.3.2026 klo 12.35 | 12:35:00 16-Mar-26 | 12:35 16-03-2026
12.35.00 16.03.2026 | 12:35 PM 3/16/2026 | 16/3/2569 12:35 | 16. März 2026, 12:35 Uhr
16-Mrz-26 12:35 | lun, 16 mar 2026 12:35 | 16 de marzo de 2026 12:35 p. m. | March 16th, 2026 at 12:35 pm
2026-03-16_12-35-00 | 2026-03-16 13:35 MEZ | 2026-03-16 14:35 MESZ | 2026-03-16 07:35 EST
2026-03-16 04:35 PST | 2026-03-16 07:35 CDT | 2026-03-16 20:35 SGT
2026-03-16 13:35 W. Europe Standard Time | 3/16/2026 5:35 AM Pacific Daylight Time
2026-03-16 08:35 America/New_York | 2026-03-16 13:35 Etc/GMT-1
2026-03-16 14:35 Central European Summer Time | 1773664500 | 1773664500000 | 1773664500000000
1773664500000000000 | 1.7736645E12 | 46097.5243055556 | 46097,52431 | 46097524305.5556 | 639092613000000000
134181381000000000 | 3856509300 | 740057.524305556 | 2461116.02430556
16032026123500 | 2026 03 16 12 35 00 | 2026-03-16 08:35 ET | 16-3月 -26 12.35.00 下午
2026-03-16 13:35 CET+0100 | Mo 16.03.2026 12:35 | 2026-03-16-12:35:00.000_000_000
202603161235 | 20260316123500
20260316123500000 | 2.02603161235000000e+13
"""


@pytest.mark.parametrize("text", [text for line in SPELLINGS.strip().splitlines() for text in line.split(" | ")])
def test_a_spelling(text):
    assert read([text]).tolist() == [NOON]
    assert time_role("time", [text]) in (Role.STAMP, Role.NUMBER)


@pytest.mark.parametrize("language", LANGUAGES.split())
def test_the_dates_of_a_language(language):
    seconds = np.sort(np.random.default_rng(0).integers(1.7e9, 1.8e9, 25))
    times = [datetime.datetime.fromtimestamp(second, datetime.UTC) for second in seconds]
    for date, clock in (("medium", "medium"), ("long", "h:mm:ss a"), ("EEEE d MMMM y", "a h:mm:ss")):
        cells = [
            f"{babel.dates.format_date(time, date, language)} {babel.dates.format_time(time, clock, locale=language)}"
            for time in times
        ]
        np.testing.assert_array_equal(read(cells), seconds)


@pytest.mark.parametrize(
    ("cells", "fraction"),
    [
        (["2026-03-16 12:35:00,25"], 0.25),
        (["2026-03-16 12:35:00:5", "2026-03-16 12:35:00:250"], 0.005),
        (["1773664500,125"], 0.125),
        (["639092613000000010"], 1e-6),
        (["20260316123500.123"], 0.123),
        (["20260316123500999"], 0.999),
        (["46097.5243084491"], 0.25),
        (["2026-03-16 24:00"], 41100),
    ],
)
def test_fractions_are_kept(cells, fraction):
    assert read(cells)[0] - NOON == pytest.approx(fraction, abs=3e-7)


ISO, DATE, CLOCK = "%Y-%m-%d %H:%M:%S", spelled("%d.%m.%Y"), spelled("%H:%M:%S")
TABLES = {
    **{
        header: {header: spelled(ISO, BERLIN)}
        for header in (
            "Time (UTC+01:00)",
            "Timestamp [Europe/Berlin]",
            "Zeit MEZ",
            "Time (CET/CEST)",
            "Time (UTC+01:00) Amsterdam, Berlin, Bern",
            "Time (W. Europe Standard Time)",
        )
    },
    "zone among the units": {"time": ["UTC+1", *spelled(ISO, BERLIN)]},
    "remarks": {"time": ["yyyy-mm-dd", *spelled(ISO), "", "Average", "Printed 2026-03-17 08:00"]},
    "clock, date": {"Uhrzeit": CLOCK, "Datum": DATE},
    "dotted": {"Date": spelled("%d.%m.%y"), "Time": spelled("%H.%M.%S")},
    "workbook": {"Date": spelled("%Y-%m-%dT00:00:00"), "Time": spelled("1899-12-30T%H:%M:%S")},
    "compact": {"Date": spelled("%Y%m%d"), "Time": spelled("%H%M%S")},
    "compact minutes": {"Time": spelled("%H%M"), "Date": spelled("%Y%m%d")},
    "serial": {"Date": [46097] * 14, "Time": SERIALS % 1},
    "date and full time": {"Date": DATE, "Time": spelled(ISO)},
    "parts": {
        name: spelled(f"%{code}")
        for name, code in zip(("Year", "Month", "Day", "Hour", "Minute"), "YmdHM", strict=True)
    },
    "half": {"Date": DATE, "Time": spelled("%I:%M"), "AM/PM": spelled("%p")},
    "zone column": {"time": spelled(ISO, BERLIN), "TZ": ["Europe/Berlin"] * 14},
    "offset column": {"time": spelled(ISO, BERLIN), "UTC offset": [60] * 14},
    "local and UTC": {"Local time": spelled(ISO, BERLIN), "time_utc": spelled(ISO)},
    "two clocks": {"Date": DATE, "Time": spelled("%H:%M", BERLIN), "UTC Time": CLOCK},
    "text and epoch": {"time": spelled(ISO, BERLIN), "epoch": SECONDS},
    "WinCC": {"TimeString": spelled(ISO), "Time_ms": np.round(SERIALS * 1e6)},
    "elapsed beside": {"time": spelled(ISO), "t [s]": range(14)},
    "OPC": {"ServerTimestamp": spelled(ISO, TIMES.shift(3, "s")), "SourceTimestamp": spelled(ISO)},
}


@pytest.mark.parametrize("name", TABLES)
def test_columns_and_headers(name):
    np.testing.assert_array_equal(read(TABLES[name]), SECONDS)
    assert all(time_role(header, list(map(str, cells))) for header, cells in TABLES[name].items())


def test_a_column_of_milliseconds():
    np.testing.assert_array_equal(read({"Date": DATE, "Time": CLOCK, "Millitm": [250] * 14}), SECONDS + 0.25)


@pytest.mark.parametrize(
    ("table", "message", "options", "shift"),
    [
        (["2026-03-16 20:35 CST"], "'CST' in line 2.*--timezone", {"timezone": "Asia/Shanghai"}, 0),
        (["2026-03-16 18:05 IST"], "may mean.*--timezone", {"timezone": "+05:30"}, 0),
        (["2026-03-16 13:35 BST"], "may mean.*--timezone", {"timezone": "Europe/London"}, 0),
        (["2026-03-16 19:35 ICT"], "unknown.*--timezone", {"timezone": "Asia/Bangkok"}, 0),
        ({"Time (yy/mm/dd)": ["26/03/16 12:35"]}, "day first or year first.*--date-order", {"date_order": "ymd"}, 0),
        (["260316123500"], "--date-order", {"date_order": "ymd"}, 0),
        (["16 lip 2026 14:35"], "languages.*--timezone", {"timezone": "Europe/Warsaw"}, 122),
        (
            {"Start time": ["2026-03-16 12:35"], "End time": ["2026-03-16 12:50"]},
            "line 2.*--column time=",
            {"chosen": "Start time"},
            0,
        ),
    ],
)
def test_an_option_settles_what_is_ambiguous(table, message, options, shift):
    with pytest.raises(ValueError, match=message):
        read(table)
    assert read(table, **options)[0] == NOON + 86400 * shift


def test_the_file_settles_what_it_can():
    assert read(["2026-03-01 06:35 CST", "2026-03-16 07:35 CDT"])[0] == NOON - 15 * 86400
    assert read(["26/03/16 12:35", "26/03/17 00:10"])[0] == NOON
    assert read(["Sa 21.03.2026 12:35"])[0] == read(["21/03/2026 12:35 SA"])[0] + 43200 == NOON + 5 * 86400
    assert read(["2503161235"], date_order="ymd")[0] == NOON - 365 * 86400
    assert read(["Mon 16/03/26 12:35"])[0] == NOON
    assert read({"UTC Time": ["2026-03-16 12:35"]}, timezone="Asia/Tokyo")[0] == NOON
    assert np.diff(read({"Date": ["2026-03-16", "2026-03-17"]})) == np.diff(read({"Date": [46097, 46098]})) == 86400


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.77366E+12"] * 3, "rounded away"),
        (["2.02603E+13"] * 3, "rounded away"),
        (["1773660000000"] * 9, "rounded away"),
        (["30:00.0", "35:00.0"], "spreadsheet"),
        (np.round(SERIALS, 2), "too few decimals"),
        (np.round(SERIALS, 4), "too few decimals"),
        (DATE, "time of day.*rounded away"),
        (np.repeat(spelled("%Y-%m-%d %H:%M"), 2), "seconds.*rounded away"),
        (spelled("%Y-%m-%d %I:%M"), "no AM or PM"),
        (["Mar 16 12:35:00"], "no year"),
        (["0001-01-01T00:00:00"], "no date"),
        (["R8.3.16 12:35"], "not understood"),
        (SECONDS.astype("float32").astype(int), "single precision"),
        (["16/3/69 12:35"], "no date"),
        (["Tue, 16 Mar 2026 12:35"], "weekday"),
        ([*SECONDS, 0], "'0' in line 16"),
        *(
            ([*spelled(ISO), cell], "line 16")
            for cell in (
                "2026-03-16 14:0",
                "2026-02-30 14:00",
                "2026-03-16 25:00",
                "2026-03-16 14:00 AM",
                "2026-03-16 14:00 xyzzy",
                "2026-03-16 14:00 7",
                "14:00",
                "2026-03-16 14:00+25:00",
            )
        ),
    ],
)
def test_refusals(cells, message):
    with pytest.raises(ValueError, match=message):
        read(cells)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("time", np.arange(9) / 2),
        ("time", 46000 + np.arange(9)),
        ("time", 46000 + np.arange(9) / 10),
        ("Timestamp", 46000 + 30 * np.arange(9)),
        ("time", np.arange(0, 90_000, 300.5)),
        ("t [s]", SERIALS),
        ("time [ms]", SECONDS),
        ("elapsed", SECONDS),
    ],
)
def test_elapsed_times_stay_plain(header, values):
    stamps = stamps_of({header: values})
    assert not stamps.is_dated and stamps.numbers is None
    np.testing.assert_allclose(in_utc(stamps, TimeOptions(timezone="Asia/Tokyo"), []), values, rtol=1e-15)


def test_the_files_own_numbers_are_kept_and_their_meaning_can_be_given():
    numbers = stamps_of(SECONDS, notes=(notes := [])).take(np.arange(3)).numbers
    assert (numbers.values.tolist(), numbers.meaning) == (SECONDS[:3].tolist(), "unix-s")
    assert "--numeric-time" in notes[0]
    assert not stamps_of(SECONDS, numeric_time="plain").is_dated
    np.testing.assert_array_equal(read(SERIALS - 1462, numeric_time="excel-1904"), SECONDS)


def test_the_repeated_hour():
    night = pandas.date_range("2026-10-24 23:00", periods=12, freq="20min", tz="UTC").tz_convert("Europe/Berlin")
    seconds = np.array([time.timestamp() for time in night])
    np.testing.assert_array_equal(read(spelled(f"{ISO} Europe/Berlin", night)), seconds)
    np.testing.assert_array_equal(read(spelled(ISO, night[::3]), timezone="Europe/Berlin"), seconds[::3])
    flagged = {"time": spelled(ISO, night[6:]), "DST": [0] * 6}
    np.testing.assert_array_equal(read(flagged, timezone="Europe/Berlin"), seconds[6:])
    with pytest.raises(ValueError, match=r"daylight saving.*--timezone"):
        read({"Time (CET)": spelled(ISO, night)})


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("pressure", 45000.3 + np.arange(9) / 100),
        ("total", 1.7e9 + 300 * np.arange(9)),
        ("residence time [s]", 45000 + np.arange(9)),
        ("Batch time", range(9)),
        ("Runtime", CLOCK),
        ("T", [350.2]),
        ("Offset", [1, 2]),
        ("Zone", ["North"]),
        ("Tag", ["FC10.PV01"]),
        ("flow", ["18.25 kg/s"]),
        ("count", ["1.234.567"]),
    ],
)
def test_a_signal_is_no_time(header, cells):
    assert time_role(header, list(map(str, cells))) is None


def test_headers_that_name_a_time():
    assert all(map(names_time, ["_time", "t_stamp", "F_B Time", "E3TimeStamp", "Fecha/Hora", "采集时间", "Время"]))
    assert not any(map(names_time, ["Runtime", "Data Source", "DataQuality", "Time zone", "T", "update"]))


PROBLEM = jrto.Problem(lambda x: x, lambda x, y: y[0], lower=0, upper=9, input_names="u", output_names="y")
MINUTES = pandas.date_range("2024-03-14 08:00", periods=60, freq="min")
ROWS = np.arange(60)


@pytest.fixture
def log_of(tmp_path):
    def call(table, **options):
        table = table if isinstance(table, pandas.DataFrame) else pandas.DataFrame({"u": 1.5, "y": ROWS} | table)
        table.to_csv(tmp_path / "log.csv", index=False)
        return jrto.read_log(tmp_path / "log.csv", PROBLEM, **options)

    return call


def moved(rows, days, times=MINUTES):
    return times + pandas.to_timedelta(np.isin(np.arange(len(times)), rows) * days, "D")


def tall(header="time", **series):
    tables = [pandas.DataFrame({"tag": tag, header: times, "value": values}) for tag, (times, values) in series.items()]
    return pandas.concat(tables)


def noted(log, text):
    return any(text in note for note in log.notes)


@pytest.mark.parametrize("days", [4383, -19796, 365])
@pytest.mark.parametrize("rows", [[0], [1], [30], [59], [20, 21, 22], [20, 22], [0, 1], [57, 58, 59], [0, 4, 59]])
def test_stray_times_are_skipped_and_counted(log_of, rows, days):
    table = pandas.DataFrame({"time": moved(rows, days), "u": 1.5, "y": ROWS})
    for log in (log_of(table), log_of(table[::-1])):
        np.testing.assert_array_equal(log.time, MINUTES.delete(rows))
        np.testing.assert_array_equal(log.y[:, 0], np.delete(ROWS, rows))
        assert sum(int(note.split()[1]) for note in log.notes if "out of line" in note) == len(rows)


def test_strays_of_other_sizes(log_of):
    for rows, days in (([30], 1), ([59], 31), (range(20, 40), -19796), (range(40, 60), -19796)):
        np.testing.assert_array_equal(log_of({"time": moved(rows, days)}).time, MINUTES.delete(rows))
    assert log_of({"time": np.where(ROWS == 7, 9999, ROWS)}).time.tolist() == np.delete(ROWS, 7).tolist()


@pytest.mark.parametrize(
    ("times", "is_sorted"),
    [
        (moved(range(30, 60), 800), False),
        (moved(range(57, 60), 60), False),
        (moved(range(20, 60), 30, moved(range(22, 60), 400)), False),
        (moved(range(20), 400), True),
        (moved(range(20, 40), 7), True),
        (moved(range(55, 60), -2), True),
        (pandas.date_range("2024-03-14", periods=60, freq="h")[[*range(5), *range(6, 50), 5, *range(50, 60)]], True),
        (pandas.date_range("2024-03-14", periods=60, freq="D")[np.random.default_rng(0).permutation(60)], True),
    ],
)
def test_gaps_joined_exports_and_late_rows_are_kept(log_of, times, is_sorted):
    log = log_of({"time": times})
    np.testing.assert_array_equal(log.y[:, 0], times.argsort())
    assert noted(log, "Sorted the rows") == is_sorted


def test_a_set_point_is_not_held_over_its_stray_change(log_of):
    log = log_of({"time": moved([30], 4383), "u": pandas.Series({0: 1, 30: 2}).reindex(ROWS)})
    np.testing.assert_array_equal(log.x[:, 0], 1 + (np.delete(ROWS, 30) > 30))
    log = log_of(tall(u=(moved([2], -19796, MINUTES[[0, 10, 20, 30]]), [1, 2, 3, 4]), y=(MINUTES, ROWS)))
    assert log.y[:, 0].tolist() == [*range(11), *range(30, 60)]
    assert noted(log, "Skipped 19 rows in which u is unknown")


def test_a_set_point_may_have_changed_long_before_the_export(log_of):
    log = log_of(tall(u=(moved([0], -2500, MINUTES[[0, 20, 40]]), [1, 2, 3]), y=(MINUTES, ROWS)))
    np.testing.assert_array_equal(log.x[:, 0], 1 + ROWS // 20)
    assert not noted(log, "out of line")


LAB_TIMES = MINUTES.floor("20min") - pandas.Timedelta(hours=1)


@pytest.mark.parametrize(
    "main",
    [{"time": MINUTES}, {"Date": MINUTES.date, "Time": MINUTES.time}, {"timestamp": 1710403200 + 60 * ROWS}],
)
@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Next Service", "2024-09-01"),
        ("Calibration date", "2024-01-01"),
        ("Elapsed Time", [f"{row}:30:00" for row in ROWS]),
        ("Lab_Time", LAB_TIMES),
        ("Batch start", "2024-03-14 06:00:00"),
        ("Last sample", LAB_TIMES),
    ],
)
def test_an_unrelated_time_is_ignored_and_named(log_of, main, header, cells):
    log = log_of(main | {header: cells})
    np.testing.assert_array_equal(log.time, MINUTES)
    assert any(note.startswith("Ignored") and header in note for note in log.notes)


@pytest.mark.parametrize(
    "others",
    [{"Lab_Time": LAB_TIMES, "y": ROWS // 20}, {"Sample time": MINUTES.shift(-7)}, {"Date": "2024-01-01"}],
)
def test_a_time_that_may_be_that_of_a_signal_is_refused(log_of, others):
    with pytest.raises(ValueError, match=r"different times.*--column time="):
        log_of({"time": MINUTES} | others)


def test_an_area_of_the_plant_is_not_taken_for_a_time_zone(log_of):
    table = {"time": MINUTES, "Zone": "CAT"}
    with pytest.raises(ValueError, match=r"'CAT'.*--timezone.*--ignore-column"):
        log_of(table)
    assert log_of(table, ignore_columns=["Zone"]).time[0] == log_of(table, timezone="UTC").time[0] == MINUTES[0]
    for zone in ({"Time zone": "CAT"}, {"Zone": "CEST"}):
        assert log_of({"time": MINUTES} | zone).time[0] == MINUTES[0] - pandas.Timedelta(hours=2)


def test_the_notes_name_every_column_of_the_time():
    for table in ({"time": spelled(ISO), "ms": [12] * 14}, TABLES["parts"], TABLES["half"], TABLES["clock, date"]):
        stamps_of(table, notes=(notes := []))
        (note,) = [note for note in notes if "joined from" in note]
        assert all(repr(header) in note for header in table)


def test_a_short_year_comes_last_unless_there_is_a_sign():
    for text in ("16/03/26 12:35", "16-03-26 12:35", "03/16/26 12:35"):
        assert stamps_of([text], notes=(notes := [])).local[0] == NOON
        assert "--date-order" in notes[0]
    for table, timezone in (
        ({"日時": ["26/03/16 12:35"]}, None),
        (["yy/mm/dd", "26/03/16 12:35"], None),
        (["26-03-16T12:35"], None),
        (["26/03/16 12:35"], "Asia/Tokyo"),
        (["12/03/26 12:35"], None),
    ):
        with pytest.raises(ValueError, match="--date-order ymd"):
            read(table, timezone=timezone)


@pytest.mark.parametrize("u_rows", [[0, 12], np.arange(0, 15, 0.1)])
def test_all_tags_get_the_region_if_one_shows_the_clock_change(log_of, u_rows):
    start = pandas.Timestamp("2026-10-24 21:00", tz="UTC")
    utc = lambda rows: start + pandas.to_timedelta(np.round(600 * np.array(rows)), "s")
    local = lambda rows: utc(rows).tz_convert("Europe/Berlin").tz_localize(None)
    table = tall("Time (UTC+01:00)", u=(local(u_rows), 1 + (np.array(u_rows) >= 12)), y=(local(ROWS), ROWS))
    log = log_of(table, timezone="Europe/Berlin")
    assert log.time[0] == start.tz_localize(None)
    np.testing.assert_array_equal(log.x[:, 0], 1 + (log.y[:, 0] >= 12))


def test_a_log_of_clocks_is_told_that_the_date_is_missing(log_of):
    with pytest.raises(ValueError, match="the date is missing") as error:
        log_of({"time": MINUTES.time})
    assert "--column" not in str(error.value)
