"""Forms of the table that have a plausible reading which is wrong."""

import datetime
import gzip

from log_forms import Expect, Form
from log_writers import microseconds, zipped
from makers_table import (
    BAD,
    CLEAN,
    HEAD,
    LINE,
    counted,
    staggered,
    tall,
    timed,
    wide,
)

ASK, EITHER, REFUSE = Expect.ASK, Expect.EITHER, Expect.REFUSE

TRAPS = [
    Form("trap_clock_without_date.csv", timed("%M:%S.0"), expect=REFUSE),
    Form("trap_date_without_clock.csv", timed("%d/%m/%Y"), expect=REFUSE),
    Form(
        "trap_serial_rounded.csv",
        counted("time", lambda time: f"{25569 + microseconds(time) / 864e8:.2f}"),
        expect=REFUSE,
    ),
    Form("trap_compact_rounded.csv", counted("time", lambda time: f"{int(f'{time:%Y%m%d%H%M%S}'):.5E}"), expect=REFUSE),
    Form("trap_unknown_zone.csv", timed("%F %T XQT", hours=3), expect=REFUSE),
    Form("trap_cut_short.csv.gz", gzip.compress(CLEAN.encode())[:-30], expect=REFUSE),
    Form("trap_two_logs.zip", zipped({"a.csv": CLEAN, "b.csv": CLEAN.replace("18.25", "17.5")}), expect=REFUSE),
    Form("trap_unit_changes.csv", wide(HEAD, "{t:%F %T}«,{v} {q}»", flags=("kg/s", "t/h"), failed="8.59"), BAD, EITHER),
    Form(
        "trap_two_units_of_plant.csv",
        tall("time,unit,tag,value", "{t:%F %T},R1,{tag},{v}\n{t:%F %T},R2,{tag},1{v}"),
        expect=REFUSE,
    ),
    Form("trap_twelve_hours_unmarked.csv", timed("%F %I:%M:%S"), expect=EITHER),
    Form("trap_half_of_day_apart.csv", wide("Date,Time,AM/PM«,{tag}»", "{t:%m/%d/%Y,%I:%M:%S,%p}«,{v}»")),
    Form("trap_china_standard_time.csv", timed("%F %T CST", hours=8), expect=ASK, answer={"timezone": "Asia/Shanghai"}),
    Form("trap_irish_or_indian.csv", timed("%F %T IST", hours=5.5), expect=ASK, answer={"timezone": "Asia/Kolkata"}),
    Form("trap_offset_apart.csv", wide("Time,UTC Offset«,{tag}»", "{t:%F %T},+02:00«,{v}»", hours=2)),
    Form("trap_zone_apart.csv", wide("Time,Time Zone«,{tag}»", "{t:%F %T},Europe/Helsinki«,{v}»", hours=2)),
    Form(
        "trap_zone_in_title.csv",
        "# Time zone: UTC+02:00\n" + timed("%F %T", hours=2),
        expect=ASK,
        answer={"timezone": "Europe/Helsinki"},
    ),
    Form(
        "trap_zone_in_unit_row.csv",
        wide(HEAD + "\nUTC-05:00«,kg/s»", LINE, hours=-5),
        expect=ASK,
        answer={"timezone": "America/Chicago"},
    ),
    Form(
        "trap_export_time_first.csv",
        wide("Exported,Timestamp«,{tag}»", "2026-03-20 08:00:00," + LINE),
        expect=ASK,
        answer={"columns": {"time": "Timestamp"}},
    ),
    Form(
        "trap_seconds_since_1904.csv",
        counted("Time", lambda time: microseconds(time, datetime.datetime(1904, 1, 1)) // 10**6),
        expect=ASK,
        answer={"numeric_time": "labview"},
    ),
    Form(
        "trap_one_is_bad.csv",
        wide("time«,{tag},{tag}_Error»", "{t:%F %T}«,{v},{q}»", flags=("0", "1")),
        BAD,
        ASK,
        answer={"good_quality": ["0"]},
    ),
    Form(
        "trap_state_called_quality.csv",
        wide(HEAD + ",Quality", LINE + ",{n}"),
        expect=ASK,
        answer={"ignore_columns": ["Quality"]},
    ),
    Form("trap_flag_before_value.csv", wide("time«,Quality,{tag}»", "{t:%F %T}«,{q},{v}»", flags=("Good", "Bad")), BAD),
    Form("trap_flag_without_header.csv", wide("time«,{tag},»", "{t:%F %T}«,{v},{q}»", flags=("Good", "Bad")), BAD),
    Form("trap_flag_in_cell.csv", wide(HEAD, "{t:%F %T}«,{v}{q}»", flags=("", " Bad")), BAD),
    Form(
        "trap_not_good.csv", tall("time,tag,value,quality", "{t:%F %T},{tag},{v},{q}", flags=("Good", "Not Good")), BAD
    ),
    Form(
        "trap_german_flags.csv",
        tall("Zeit;Variable;Wert;Qualität", "{t:%d.%m.%Y %T};{tag};{v};{q}", decimal=",", flags=("gültig", "ungültig")),
        BAD,
    ),
    Form("trap_opc_uncertain.csv", tall("time,tag,value,quality", "{t:%F %T},{tag},{v},{q}", flags=("192", "68")), BAD),
    Form(
        "trap_dated_summary.csv",
        wide("Type,time«,{tag}»", "Sample," + LINE, "Average,2026-03-16 13:40:00,18.25,0.1,1.382,2.386,21.054\n"),
        expect=EITHER,
    ),
    Form("trap_commented_row.csv", CLEAN.replace("2026-03-16 12:50", "# 2026-03-16 12:50"), (4,)),
    Form("trap_staggered_times.csv", "".join(",".join(map(str, row)) + "\n" for row in staggered(["X", "{tag}"]))),
]
