"""The operators' page, read back as a browser would parse it."""

import base64
import hashlib
import re
import shutil
import threading
from html.parser import HTMLParser

import numpy as np
import pandas
import pytest
from helpers import DATA
from typer.testing import CliRunner

import jrto
from bench import live
from bench.live import NOISE, SETTINGS, START, plant, problem
from jrto._cli._app import app
from jrto._report._chart import date_axis, value_axis
from jrto._report._tables import with_deviation
from jrto._report._trace import Trace

MARKUP = '"><script>alert(1)</script><img src=x>{{ 7*7 }}&amp;'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.pieces, self.source = [], [], path.read_text("utf-8")
        self.feed(self.source)
        self.text = " ".join(" ".join(self.pieces).split())

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        if self.lasttag not in ("style", "script"):
            self.pieces.append(data)

    def count(self, tag, style=None):
        return sum(name == tag and style in (None, attributes.get("class")) for name, attributes in self.tags)

    def numbers_after(self, words, count):
        return [
            float(number) for number in re.findall(r"[-+]?\d+\.?\d*(?:e-?\d+)?", self.text.partition(words)[2])[:count]
        ]


def report(source, tmp_path, **options):
    jrto.write_report(source, tmp_path / "page.html", **options)
    return Page(tmp_path / "page.html")


def campaign(count, journal=None, **changes):
    autopilot, rng = (
        jrto.Autopilot(problem(**changes), noise=NOISE, journal=journal, **SETTINGS),
        np.random.default_rng(0),
    )
    for hour in range(count):
        u = autopilot.ask().u
        autopilot.tell(u, plant(u) + rng.normal(0, NOISE), time=f"2026-03-01 {hour:02}:00")
    return autopilot


def test_the_top_shows_the_advice_from_an_autopilot_and_from_its_journal(tmp_path):
    with campaign(3, tmp_path / "journal") as autopilot:
        advice, last = autopilot.ask(), autopilot.experiments().iloc[-1]
        pages = report(autopilot, tmp_path), report(jrto.Journal(tmp_path / "journal"), tmp_path)
    for page in pages:
        assert advice.reason in page.text and "Data up to 2026-03-01 02:00:00 UTC" in page.text
        np.testing.assert_allclose(
            page.numbers_after("Change u1", 3), [last.u1, advice.u[0], advice.u[0] - last.u1], 5e-3
        )
        np.testing.assert_allclose(page.numbers_after("Expected gain", 2), [advice.saving, advice.saving_std], 0.05)
        margins = [5 - last.impurity, NOISE[1], -advice.constraints[0], advice.constraints_std[0]]
        np.testing.assert_allclose(page.numbers_after("Expected g1", 4), margins, 0.05)
        assert page.count("figure") == 4 + 2 + 2 and page.count("circle", "model") == 2 * 3
        assert "broken" not in page.text and "refresh" not in page.source
    assert [page.count("path", "corrected") for page in pages] == [2, 0]


def test_a_broken_limit_a_trip_and_outdated_advice_are_shown(tmp_path):
    with campaign(3, tmp_path / "journal") as autopilot:
        u = autopilot.ask().u
        autopilot.tell(u, [plant(u)[0], 6.5], time="2026-03-01 09:00")
        assert "Retreat" in report(autopilot, tmp_path).text
        autopilot.failed([9, 9], note="surge")
    page = report(jrto.Journal(tmp_path / "journal"), tmp_path)
    assert "The limit g1 was broken" in page.text and page.count("td", "number broken") == 1
    assert "has changed since this advice" in page.text and "failed; surge" in page.text


def test_markup_stays_text_and_nothing_is_fetched(tmp_path):
    names = {"input_names": [MARKUP, "b"], "output_names": [MARKUP + "c", "d"], "constraint_names": [MARKUP + "e"]}
    with campaign(2, tmp_path / "journal", units={"b": MARKUP}, **names) as autopilot:
        autopilot.exclude(0, MARKUP + "\udcff")
        pages = report(autopilot, tmp_path), report(jrto.Journal(tmp_path / "journal"), tmp_path)
    for page in pages:
        assert page.text.count(MARKUP) > 8 and page.count("script") == 1 and not page.count("img")
        assert not any({"src", "href"} & set(attributes) for _, attributes in page.tags)
        assert not re.search(r"https?:|url\(|@import", page.source)
        script = re.search("<script>(.*)</script>", page.source, re.DOTALL)[1]
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        assert f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'" in page.source


def test_an_empty_campaign_and_one_without_times_have_pages(tmp_path):
    with campaign(0, tmp_path / "journal") as autopilot:
        assert "begin at the given start" in report(autopilot, tmp_path).text
        page = report(jrto.Journal(tmp_path / "journal"), tmp_path)
        assert "No advice yet" in page.text and "There are no data yet" in page.text
        autopilot.tell(START, [np.nan, 2.0], partial=True)
        page = report(autopilot, tmp_path)
    assert "nan" not in page.source.lower() and page.count("figure") == 8
    simple = jrto.SimpleAutopilot(problem(), noise=NOISE, start=START)
    simple.tell(START, plant(START), time=17)
    assert "Data up to time 17" in report(simple, tmp_path).text


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_journals_have_pages(tmp_path, version):
    journal = shutil.copy(DATA / f"journal-{version}.sqlite", tmp_path)
    result = CliRunner().invoke(app, ["journal", journal, "--report", str(tmp_path / "page.html")])
    page, events = Page(tmp_path / "page.html"), jrto.Journal(journal).events()
    assert result.exit_code == 0 and events.detail[events.kind == "advice"].iloc[-1]["reason"] in page.text
    assert "This journal does not hold these values" in page.text and page.count("figure")


def test_advise_draws_the_log_with_its_steady_periods(tmp_path):
    inputs = np.repeat([[2.0, 2], [3, 2], [3, 4]], 100, axis=0)
    outputs = np.array([plant(u) for u in inputs]) + np.random.default_rng(0).normal(0, NOISE, (300, 2))
    times = pandas.date_range("2026-03-01", periods=300, freq="min", name="time")
    table = pandas.DataFrame(np.hstack([inputs, outputs]), times, list(live.NODES))
    arguments = ["advise", f"{live.__file__}:benchmark", str(tmp_path / "log.csv"), "--report", str(tmp_path / "page")]
    table.to_csv(tmp_path / "log.csv")
    assert CliRunner().invoke(app, arguments).exit_code == 0
    page = Page(tmp_path / "page")
    assert page.count("rect", "steady") == 3 * 4 and page.count("path", "signal") == 4
    assert "Data up to 2026-03-01 04:59:00 UTC" in page.text and "Steady periods: 3" in page.text

    table.head(8).to_csv(tmp_path / "log.csv")
    assert CliRunner().invoke(app, arguments).exit_code == 2
    assert "No advice yet" in Page(tmp_path / "page").text

    result = CliRunner().invoke(app, [*arguments[:-1], str(tmp_path / "log.csv")])
    assert "would overwrite" in result.stderr and len(pandas.read_csv(tmp_path / "log.csv")) == 8


def test_a_reader_never_finds_half_a_page(tmp_path):
    autopilot, endings, is_done = campaign(2), set(), threading.Event()
    report(autopilot, tmp_path)

    def read():
        while not is_done.wait(1e-4):
            endings.add((tmp_path / "page.html").read_bytes()[-7:])

    reader = threading.Thread(target=read)
    reader.start()
    try:
        for _ in range(20):
            jrto.write_report(autopilot, tmp_path / "page.html")
    finally:
        is_done.set()
        reader.join()
    assert endings == {b"</html>"} and [path.name for path in tmp_path.iterdir()] == ["page.html"]


def test_the_trace_keeps_spikes_in_bounded_memory():
    values = np.where(np.arange(250_000) == 240_123, 9.0, 1.0)[:, None]
    trace = Trace(1)
    for time, row in enumerate(values):
        trace.add(time, row)
    for one, first in ((trace, 102_400), (Trace.of(np.arange(250_000.0), values), 0)):
        assert len(one.lows) <= 800 and (one.lows[0, 0], one.highs[-1, 0]) == (first, 249_999)
        (spike,) = np.flatnonzero(one.highs[:, 1] == 9)
        assert one.lows[spike, 0] <= 240_123 <= one.highs[spike, 0]


def test_axes_of_any_size_have_distinct_ticks_within_them():
    rng = np.random.default_rng(0)
    for _ in range(300):
        level, share, hours = (
            rng.normal() * 10 ** rng.uniform(-9, 9),
            10 ** rng.uniform(-12, 2),
            10 ** rng.uniform(-6, 5),
        )
        for axis in value_axis([level, level * (1 + share), np.nan]), date_axis([5e5, 5e5 + hours]):
            labels = [label for _, label in axis.ticks]
            assert 1 <= len(set(labels)) == len(labels) <= 5
            assert all(axis.low <= value <= axis.high for value, _ in axis.ticks)


@pytest.mark.parametrize(
    ("value", "deviation", "text"),
    [(1234.567, 0.0312, "1234.567 ± 0.031"), (-1e-4, 0.2, "0.00 ± 0.20"), (2.5, 0, "2.5"), (None, 1, "–")],
)
def test_a_value_has_the_digits_of_its_deviation(value, deviation, text):
    assert with_deviation(value, deviation).replace("\xa0", " ") == text
