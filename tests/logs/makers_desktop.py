"""The table as programming languages and spreadsheets save it, and in containers other than plain text."""

import datetime
import gzip

import pyarrow
from log_forms import TAGS, Expect, Form
from log_writers import html_table, microseconds, old_workbook, parquet, workbook, zipped
from makers_table import (
    BAD,
    CLEAN,
    LINE,
    SIGNALS,
    TIMES,
    VALUES,
    cells,
    counted,
    european,
    split,
    ticks,
    timed,
    wide,
)

ASK, EITHER = Expect.ASK, Expect.EITHER

LANGUAGES = [
    Form("r_write_csv.csv", wide('"","time"«,"{tag}"»', '"{n}",{t:%F %T}«,{v}»', failed="NA"), BAD),
    Form("r_write_table.txt", wide('"time"« "{tag}"»', '"{n}" "{t:%F %T}"« {v}»'), expect=EITHER),
    Form("matlab_timetable.csv", timed("%d-%b-%Y %T", "Time", failed="NaN"), BAD),
    Form(
        "matlab_datenum.csv",
        counted("datenum", lambda time: 719529 + microseconds(time) / 864e8),
        expect=ASK,
        answer={"numeric_time": "matlab"},
    ),
    Form("sas.csv", timed("%d%b%Y:%T", "datetime", failed=".").replace("Mar", "MAR"), BAD),
    Form("go.csv", timed("%F %T -0700 PDT", hours=-7)),
    Form("dotnet_ticks.csv", counted("Ticks", ticks(1)), expect=ASK, answer={"numeric_time": "dotnet"}),
    Form("dotnet_json.csv", timed("/Date(%Q)/", "Timestamp")),
    Form("dotnet_long.csv", wide("Timestamp«,{tag}»", '"{t:%A, %B %-d, %Y %-I:%M:%S %p}"«,{v}»')),
    Form("java_zoned.csv", timed("%FT%H:%M+01:00[Europe/Paris]", hours=1)),
    Form("rfc_2822.csv", wide("Date«,{tag}»", '"{t:%a, %d %b %Y %T} -0400"«,{v}»', hours=-4)),
    Form("apache.csv", timed("%d/%b/%Y:%T +0900", hours=9)),
    Form("iso_basic.csv", timed("%Y%m%dT%H%M%SZ")),
    Form("numpy_savetxt.txt", wide("# time« {tag}»", "{t:%s}« {v}»", number="{:.18e}")),
    Form(
        "pandas_describe.csv",
        wide(",time«,{tag}»", "{n}," + LINE, "mean,,18.25,0.1,1.382,2.386,21.054\nstd,,0,0,0.001,0.003,0.003\n"),
    ),
]
SPREADSHEETS = [
    Form("excel_french.csv", european("%d mars %Y %H:%M", "Horodatage", failed="#VALEUR!").encode("cp1252"), BAD),
    Form(
        "excel_german.csv",
        european("%A, %d. März %Y %H:%M", "Zeitstempel", failed="#NV").replace("Monday", "Montag").encode("cp1252"),
        BAD,
    ),
    Form("excel_dutch.csv", european("%-d-mrt-%Y %H:%M", "Tijdstip", failed="#N/B"), BAD),
    Form("excel_portuguese.csv", european("%d de março de %Y %T", "Data/Hora")),
    Form("excel_russian.csv", european("%d марта %Y г. %-H:%M:%S", "Время", failed="#Н/Д"), BAD),
    Form("excel_hungarian.csv", european("%Y. %m. %d. %-H:%M", "Időpont")),
    Form("excel_canadian_french.csv", european("%F %H h %M", "Heure")),
    Form("excel_greek.csv", european("%-d/%-m/%Y %-I:%M:%S %p", "Ώρα", halves=("πμ", "μμ"))),
    Form("excel_korean.csv", timed("%F %p %-I:%M:%S", "시간", halves=("오전", "오후"))),
    Form(
        "excel_japanese.csv",
        timed("%Y年%-m月%-d日 %-H時%M分%S秒", "日時").encode("cp932"),
        options={"encoding": "cp932"},
    ),
    Form(
        "excel_serial_apart.csv",
        counted("Date,Time", lambda time: f"46097,{(time.hour * 60 + time.minute) / 1440:.9f}"),
    ),
    Form("excel_local_zone.csv", timed("%F %T", "Time (America/Chicago)", hours=-5)),
    Form("excel_errors.xlsx", lambda: workbook({"Log": [["time", *TAGS], *cells("#DIV/0!")]}), BAD),
    Form("excel_1904.xlsx", lambda: workbook({"Log": [["time", *TAGS], *cells()]}, datetime.datetime(1904, 1, 1))),
    Form(
        "excel_clock_first.xlsx",
        lambda: workbook(
            {
                "Log": [
                    ["Shift report"],
                    [],
                    ["", "Time", "Date", *TAGS],
                    *(["", time.time(), time.date(), *values] for time, *values in cells()),
                    ["", "Average", "", *VALUES[3]],
                ]
            }
        ),
    ),
    Form("excel_97.xls", old_workbook([["time", *TAGS], *cells("#N/A")]), BAD),
]
CONTAINERS = [
    Form("web_report.xls", html_table([["Trend report"], *split(timed("%d/%m/%Y %T"))], '<td class="x"><b></b>')),
    Form("tabs_named.xls", CLEAN.replace(",", "\t").encode("utf-16")),
    Form("from_a_mac.zip", zipped({"export/log.csv": CLEAN, "__MACOSX/export/._log.csv": b"\0\5\26\7"})),
    Form("workbook_inside.zip", lambda: zipped({"log.xlsx": workbook({"Log": [["time", *TAGS], *cells()]})})),
    Form("appended.csv.gz", gzip.compress(CLEAN[:300].encode()) + gzip.compress(CLEAN[300:].encode())),
    Form(
        "zoned_single_precision.parquet",
        lambda: parquet(
            {
                "ts": pyarrow.array(TIMES, pyarrow.timestamp("ms", "UTC")).cast(pyarrow.timestamp("ms", "Asia/Tokyo")),
                **{tag: pyarrow.array(values, pyarrow.float32()) for tag, values in SIGNALS.items()},
            }
        ),
    ),
    Form(
        "tall.parquet",
        lambda: parquet(
            {
                "tag": pyarrow.array([tag for tag in TAGS for _ in TIMES]).dictionary_encode(),
                "timestamp": TIMES * len(TAGS),
                "value": [value for tag in TAGS for value in SIGNALS[tag]],
                "is_good": [not (tag == "F_P" and row in BAD) for tag in TAGS for row in range(len(TIMES))],
            }
        ),
        BAD,
    ),
    Form("lines.jsonl", wide("", '{{"time": "{t:%FT%TZ}"«, "{tag}": {v}»}}').lstrip(), expect=EITHER),
]
