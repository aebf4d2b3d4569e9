import datetime

import numpy as np
import openpyxl
import pandas
import pytest

import jrto

PROBLEM = jrto.Problem(lambda x: x, lambda x, y: y[0], lower=0, upper=1, input_names="F_B", output_names="Rührer T")
# The clocks of central Europe go back in this night.
TIMES = pandas.date_range("2026-10-24 21:00", periods=120, freq="5min", tz="UTC")
LOCAL = TIMES.tz_convert("Europe/Zurich")
U, Y = np.repeat([15.5, 1017.25], 60), np.round(np.random.default_rng(0).normal(2, 0.01, 120), 4)
HEADER = ["time", "F_B", "Rührer T"]


def rows(times=TIMES, form="%Y-%m-%d %H:%M:%S"):
    return [[time.strftime(form), str(u), str(y)] for time, u, y in zip(times, U, Y, strict=True)]


def text(body=None, header=HEADER, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in [header, *(rows() if body is None else body)])


def commas(body):
    return [[cell.replace(".", ",") for cell in row] for row in body]


@pytest.fixture
def read(tmp_path):
    def call(content, **options):
        (tmp_path / "log.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return jrto.read_log(tmp_path / "log.csv", PROBLEM, **options)

    return call


def assert_clean(log, kept=slice(None), times=TIMES):
    np.testing.assert_array_equal(np.hstack([log.x, log.y]), np.column_stack([U, Y])[kept])
    if times is not None:
        np.testing.assert_array_equal(log.time, times.tz_localize(None).to_numpy()[kept])


FORMS = {
    **{
        name: text().encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "cp850")
    },
    "semicolons": text(separator=";"),
    "tabs": text(separator="\t", end="\r\n"),
    "old Mac": text(end="\r"),
    "decimal commas": text(commas(rows()), separator=";"),
    "quoted decimal commas": text([[f'"{cell}"' for cell in row] for row in commas(rows())]),
    "thousands": text(commas(rows()), separator=";").replace("1017", "1.017"),
    "title and units": 'sep=,\n"Export, "" unit 3\n\n' + text([["", "t/h", "°C"], *rows(), ["Average", "3", "4"]]),
    "empty rows": text().replace("\n", "\n\n,,\n"),
    "extra columns": text([["a", *row, "Good", ""] for row in rows()], ["area", *HEADER, "quality"]),
    "other spelling": text(header=[" Timestamp ", "f_b [t/h]", "RÜHRERT"]),
    "spaces for underscores": text(header=["time", "F B", "Rührer_T"]),
    "wide digits": text().replace("15.5", "１５．５"),
    "day first": text(rows(form="%d/%m/%Y %H:%M")),
    "dots": text(rows(form="%d.%m.%y %H:%M")),
    "month first": text(rows(form="%m/%d/%Y %I:%M:%S %p")),
    "month names": text(rows(form="%d-%b-%y %H:%M:%S.000")),
    "date and time apart": text(rows(form="%Y/%m/%d,%H:%M"), ["Date", *HEADER]),
    "offsets": text(rows(LOCAL, "%Y-%m-%dT%H:%M:%S%z")),
    "zulu": text(rows(form="%Y-%m-%dT%H:%M:%SZ")),
    "newest first": text(rows()[::-1]),
    "two exports in one": text() + text(rows()[50:]),
    "on change": text([[t, u * (at % 60 == 0), y] for at, (t, u, y) in enumerate(rows())][::-1]),
    "one row per value": text(
        [[t, "Rührer T", y] for t, _, y in rows()] + [[t, "f_b", u] for t, u, _ in rows()[::60]],
        ["Time", "Tag", "Value"],
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_numbers(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour(read, order):
    content = text(rows(LOCAL)[::order])
    assert_clean(read(content, timezone="Europe/Zurich"))
    assert_clean(log := read(content), times=None)
    assert (np.diff(log.time.astype(int)) > 0).all() and "repeated hour" in str(log.notes)


def test_words_in_cells_are_skipped_and_reported(read):
    body = rows()
    body[3][2], body[7][1], body[9][2], body[11][2] = "Bad", "No Data", "#N/A", "inf"
    assert_clean(log := read(text(body)), np.delete(np.arange(120), [3, 7, 9, 11]))
    assert "Skipped 3 rows with 'Bad', '#N/A', 'inf' for Rührer T, first in line 5." in log.notes


def test_an_outage_is_not_a_constant(read):
    assert_clean(
        read(text([[t, u, y * (not 50 <= at < 90)] for at, (t, u, y) in enumerate(rows())])), np.r_[:50, 90:120]
    )


def test_a_workbook(read, tmp_path):
    book = openpyxl.Workbook()
    book.create_sheet("empty")
    sheet = book.create_sheet("data")
    for row in [["Export"], [], HEADER, *zip(TIMES.tz_localize(None).to_pydatetime(), U, Y, strict=True)]:
        sheet.append(list(row))
    book.save(tmp_path / "log.xlsx")
    assert_clean(jrto.read_log(tmp_path / "log.xlsx", PROBLEM))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        jrto.read_log(tmp_path / "log.xlsx", PROBLEM)
    assert_clean(jrto.read_log(tmp_path / "log.xlsx", PROBLEM, sheet="data"))


def test_other_tags_and_plain_numbers_for_times(read):
    content = text([[str(at / 2), *row[1:]] for at, row in enumerate(rows())], ["h", "FC101.SP", "Rührer T"])
    assert_clean(log := read(content, columns={"time": "h", "f_b": "fc101.sp"}), times=None)
    assert log.time[-1] == 59.5


def test_an_ambiguous_date_needs_the_option_unless_midnight_settles_it(read):
    april = TIMES - (TIMES[0] - datetime.datetime(2026, 4, 3, 21, tzinfo=datetime.UTC))
    body = rows(april, "%d/%m/%Y %H:%M")
    assert_clean(log := read(text(body)), times=april)
    assert "day first" in str(log.notes)
    with pytest.raises(ValueError, match=r"'03/04/2026' may be day first or month first.*--date-order"):
        read(text(body[:30]))
    assert_clean(read(text(body[:30]), date_order="dmy"), slice(30), april)


def test_an_ambiguous_number_needs_the_option(read):
    content = "time;F_B;Rührer T\n1;1,250;3\n"
    with pytest.raises(ValueError, match=r"'1,250' in line 2.*--decimal"):
        read(content)
    assert [read(content, decimal=mark).x[0, 0] for mark in ",."] == [1.25, 1250]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "the file is empty"),
        (text([]), "no rows"),
        (text(header=["time", "F_B", "T"]), "no column matches 'Rührer T'; it has 'time', 'F_B', 'T'.*--column"),
        (text([[*row, "1"] for row in rows()], [*HEADER, "F_B"]), "several columns match 'F_B'"),
        (text([[t, "off", y] for t, _, y in rows()]), "'F_B' holds no numbers: line 2 has 'off'"),
        (text(rows(form="%H:%M")), "times must be numbers, or dates"),
        (text(commas(rows())), "more cells than the header"),
        (b"PK\x03\x04 broken", "not a workbook"),
        (bytes(range(256)) * 9, "no column matches"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_mistakes(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(201_000_000)
    with pytest.raises(ValueError, match="201 MB, over the limit of 200 MB"):
        jrto.read_log(tmp_path / "huge.csv", PROBLEM)
