"""Cells and columns that can be read in two ways."""

import numpy as np
import pytest

import jrto

PROBLEM = jrto.Problem(lambda x: x, lambda x, y: y[0], lower=0, upper=1, input_names="feed", output_names="temp")
T = [f"2026-03-16 12:{at:02}:00" for at in range(30)]
U = [10.5] * 15 + [12.25] * 15
Y = [round(85.01 + (at * 7 % 30) / 100, 2) for at in range(30)]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log.csv").write_text(text)
        return jrto.read_log(tmp_path / "log.csv", PROBLEM, **options)

    return read


def table(header="time,feed,temp", form="{t},{u},{y}", odd="", at=(7,)):
    forms = [odd if odd and row in at else form for row in range(30)]
    return header + "\n" + "".join(f.format(t=t, u=u, y=y) + "\n" for f, t, u, y in zip(forms, T, U, Y, strict=True))


def beside(heading, usual, odd, at=(7,)):
    return table(f"time,feed,temp,{heading}", "{t},{u},{y}," + usual, "{t},{u},{y}," + odd, at)


def tall(odd):
    return table("tag,time,value,status", "feed,{t},{u},Normal\ntemp,{t},{y},Normal", odd)


def assert_lacks(log, rows):
    np.testing.assert_array_equal(np.c_[log.x, log.y], np.delete(np.c_[U, Y], rows, axis=0))


MISSING = {
    "status": beside("temp Status", "Normal", "Calibrating"),
    "tall status": tall("feed,{t},{u},Normal\ntemp,{t},{y},Calibrating"),
    "bad bit": beside("temp.BadPV", "0", "1"),
    "fault bit": beside("temp_transmitter_fault", "false", "true"),
    "rare bad": beside("Check", "Good", "Bad"),
    **{cell: table(odd="{t},{u}," + cell) for cell in ("85.1 M", "85.1k", "85.1 L", "3276.7", "-99.99", "27648")},
    "prefix": table(form="{t},{u},{y} kW", odd="{t},{u},85.1 MW"),
    "short": table(odd="{t},{y}"),
    "short without time": table(odd="{u},{y}"),
    "long": table("time,feed,temp,Comment", "{t},{u},{y},", "{t},10,5,{y},"),
    "short with keys": table("site,time,feed,temp,Quality", "A,{t},{u},{y},192", "A,{t},{y},192"),
    "long tall": table("tag,time,value,note", "feed,{t},{u},\ntemp,{t},{y},", "feed,{t},{u},\ntemp,{t},85,5,"),
    "short own times": table("time,feed,time,temp", "{t},{u},{t},{y}", "{t},{t},{y}"),
}
WHOLE = {
    "modes": beside("feed Status", "Auto", "Manual"),
    "pump": beside("feed pump status", "1", "0"),
    "weather": beside("Weather", "Good", "Bad", range(15)),
    "top grade": beside("Quality", "A", "A"),
    "rare comment": table("time,feed,temp,Comment", odd="{t},{u},{y},checked"),
    "rare blank": table("time,feed,temp,Shift", "{t},{u},{y},day", "{t},{u},{y}"),
    "rare comma": table(odd="{t},{u},{y},"),
    "blanks left off": table("time,temp,feed", "{t},{y}", "{t},{y},{u}", (0, 15)),
    "ended tag": table("time,temp,time,feed,time,level", "{t},{y},{t},{u},{t},{u}", "{t},{y},{t},{u}", (28, 29)),
}
REFUSED = {
    "own word": (beside("temp Status", "Normal", "Purging"), "--good-quality"),
    "own state": (beside("temp State", "On", "Off"), "--good-quality"),
    "health": (beside("temp Health", "0", "3"), "--good-quality"),
    "tall word": (tall("feed,{t},{u},Normal\ntemp,{t},{y},Purging"), "--good-quality"),
    "often bad": (beside("Outlook", "Good", "Bad", range(15)), "--ignore-column"),
    "low grade": (beside("Quality", "Poor", "Poor"), "--good-quality"),
    "kelvin": (table(form="{t},{u},{y} K", odd="{t},{u},{y}"), "one unit"),
}


@pytest.mark.parametrize("case", MISSING)
def test_a_doubtful_value_is_missing_and_counted(read, case):
    log = read(MISSING[case])
    assert_lacks(log, [7])
    assert any(note.startswith("Skipped 1 row") for note in log.notes)


@pytest.mark.parametrize("case", WHOLE)
def test_what_casts_no_doubt_costs_no_row(read, case):
    assert_lacks(read(WHOLE[case]), [])


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_unclear_is_refused(read, case):
    text, remedy = REFUSED[case]
    with pytest.raises(ValueError, match=remedy):
        read(text)


def test_the_user_settles_a_status(read):
    assert_lacks(read(REFUSED["own word"][0], good_quality=["Normal"]), [7])


@pytest.mark.parametrize("usual", ["950", "3"])
def test_a_prefix_that_fits_or_lasts_is_converted_and_counted(read, usual):
    log = read(table(form="{t},{u}," + usual, odd="{t},{u},1.02 K", at=range(18, 30)))
    assert log.y[:, 0].tolist() == [int(usual)] * 18 + [1020] * 12
    assert "Converted 12 values of temp from 'K' to ones, first in line 20." in log.notes


def test_a_step_to_9999_is_for_the_user_to_settle(read):
    text = table(form="{t},5000,{y}", odd="{t},9999,{y}", at=range(15, 30))
    with pytest.raises(ValueError, match="--sentinel none or --sentinel 9999"):
        read(text)
    assert read(text, sentinels=[]).x[:, 0].tolist() == [5000] * 15 + [9999] * 15


@pytest.mark.parametrize("misfit", ["{t},{y}", "{t},12,25,{y}"])
def test_no_blank_is_filled_across_a_misfit(read, misfit):
    lines = table(form="{t},,{y}", odd="{t},{u},{y}", at=(0, 20)).splitlines(keepends=True)
    lines[16] = misfit.format(t=T[15], y=Y[15]) + "\n"
    assert_lacks(read("".join(lines)), range(15, 20))


def test_a_lost_cell_is_not_taken_for_a_blank_left_off(read):
    text = table("time,feed,temp,Shift", "{t},{u},{y},day", "{t},{y}", (7, 14, 21)).splitlines(keepends=True)
    later = [line.replace(" 12:", " 13:") for line in table(form="{t},{u},{y},day").splitlines(keepends=True)[1:]]
    log = read("".join(text + later))
    assert log.x[:, 0].tolist() == np.delete(U + U, [7, 14, 21]).tolist()


def test_a_last_value_that_is_cut_short_is_missing(read):
    assert_lacks(read(table(odd="{t},{u},8", at=[29]).rstrip()), [29])


def test_aligned_series_of_unlike_lengths_lose_no_row_unnoticed(tmp_path):
    problem = jrto.Problem(lambda x: x, lambda x, y: y[0], lower=0, upper=9)
    stamp = lambda minute: f"16.06.2023 06.{minute:02}.00"
    lines = [f"{'Time':22}{'u1':6}{'Time':22}y1", f"{stamp(0):22}{'4.5':6}{stamp(0):22}1.0"]
    lines += [f"{'':28}{stamp(minute):22}1.{minute}" for minute in range(1, 9)]
    (tmp_path / "log.txt").write_text("\n".join(lines) + "\n")
    log = jrto.read_log(tmp_path / "log.txt", problem)
    assert list(log.y[:, 0]) == [1 + minute / 10 for minute in range(9)] and set(log.x[:, 0]) == {4.5}

    # With single blanks, the cells of the short lines cannot be placed.
    (tmp_path / "log.txt").write_text("".join(" ".join(line.split()) + "\n" for line in lines))
    with pytest.raises(ValueError, match="cannot read the log"):
        jrto.read_log(tmp_path / "log.txt", problem)
