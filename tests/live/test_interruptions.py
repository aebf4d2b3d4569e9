"""The live loop across pauses, lost connections and restarts."""

import time

import numpy as np
import pytest
from asyncua import ua
from live_rig import LONG, PERMIT_NODE, Rig, Watch, autopilot, steady_clock  # noqa: F401

import jrto
from bench.live import GOOD_COST, START, plant
from jrto._live._opcua import _client
from jrto._live._opcua._node_ids import resolved
from jrto._live._opcua._server import PERMIT
from jrto._live._sampler import Clock


@pytest.mark.parametrize("delay", range(8))
def test_a_held_move_is_not_released_into_a_plant_that_changed_during_a_pause(journal, monkeypatch, delay):
    """The computer sleeps, and the connection outlasts it. The change is too small to break the limit."""
    awake, slept = Clock.__call__, []
    monkeypatch.setattr(Clock, "__call__", lambda clock: awake(clock) + sum(slept))

    def sleep():
        slept.append(600)
        rig._steady = rig._steady + np.array([0, 0.15])
        rig.set(PERMIT, True)

    with Rig() as rig:
        rig.set(PERMIT, False)
        with Watch(rig, autopilot(journal), permit=PERMIT_NODE) as watch:
            watch.until("permit is off")
            woken = rig.samples + 50 + delay
            rig.before_sample = lambda: rig.samples == woken and sleep()
            written_at = []
            rig.before_write = lambda: written_at.append(rig.samples)
            watch.until(lambda: written_at)
    assert written_at[0] >= woken + 12


@pytest.mark.parametrize("pauses_at", [30, 31, 32])
def test_a_period_that_a_pause_has_ended_leads_to_no_move(journal, monkeypatch, pauses_at):
    """It is long enough for an experiment by then, but the detector has not yet looked."""
    awake, written_at = Clock.__call__, []
    with Rig() as rig:
        monkeypatch.setattr(Clock, "__call__", lambda clock: awake(clock) + 600 * (rig.samples > pauses_at))
        rig.before_write = lambda: written_at.append(rig.samples)
        with Watch(rig, autopilot(journal)) as watch:
            watch.until(lambda: written_at)
    assert written_at[0] >= pauses_at + 12


def test_no_period_spans_a_restart_of_the_server(journal):
    with Rig() as rig:
        watch = Watch(rig, autopilot(journal))
        watch.until(lambda: rig.writes)
        watch.for_samples(15)
    with watch:
        watch.until("connection is lost")
        gap = watch.autopilot._buffer.last_time, watch.autopilot._cut.time
        before = jrto.Journal(journal).experiments()
        with Rig(start=rig.u, port=rig.port) as again:
            watch.until(lambda: plant(again.u)[0] < GOOD_COST)
    steps = watch.autopilot._history.steps
    assert gap[0] == -np.inf and not any(step.start <= gap[1] < step.experiment.time for step in steps)
    assert jrto.Journal(journal).experiments().head(len(before)).equals(before) and not watch.said("stopped")
    again.assert_safe()


def test_a_server_that_hangs_in_a_write_gets_that_write_only_once(journal, monkeypatch):
    def hang():
        rig.before_write = None
        time.sleep(2.5)

    with Rig() as rig:
        rig.before_write = hang
        monkeypatch.setattr(_client, "_TIMEOUT_SECONDS", 1.0)
        with Watch(rig, autopilot(journal)) as watch:
            watch.until(lambda: len(rig.writes) > 2)
    assert watch.said("did not answer") and watch.said("had arrived") and rig.writes[0] != rig.writes[2]


def test_a_namespace_is_followed_when_the_server_renumbers_it():
    first, later = ["ua", "own", "plant", "lab"], ["ua", "own", "lab", "plant"]
    assert resolved("ns=2;i=7", first, first) == resolved("nsu=plant;i=7", first, first) == ua.NodeId(7, 2)
    assert resolved("ns=2;i=7", first, later) == resolved("nsu=plant;i=7", first, later) == ua.NodeId(7, 3)
    assert resolved("ns=2;s=a;b", first, later) == ua.NodeId("a;b", 3)
    assert resolved("ns=2;i=7", first, ["ua", "own", "lab"]) is None


def test_a_server_that_comes_back_with_other_set_points_is_not_moved(journal):
    with Rig() as rig:
        watch = Watch(rig, autopilot(journal))
        watch.until("Wrote")
    with watch, Rig(start=START, port=rig.port) as watch.rig:
        watch.until("overridden")
        watch.for_samples(LONG)
    assert not watch.rig.writes


@pytest.mark.parametrize(
    ("arrived", "words"), [([1, 1], "had arrived"), ([0, 0], "not sent again"), ([1, 0], "interrupted")]
)
def test_a_write_of_unknown_fate_is_settled_by_the_set_points(journal, arrived, words):
    with autopilot(journal) as earlier:
        earlier._commit(earlier._history, write={"number": 1, "before": START, "set_points": START + 1, "nodes": []})
    with Rig(start=START + arrived) as rig, Watch(rig, autopilot(journal)) as watch:
        samples_at_writes = []
        rig.before_write = lambda: samples_at_writes.append(rig.samples)
        watch.for_samples(60)
    assert watch.said(words) and bool(rig.writes) == (words != "interrupted")
    assert all(count >= 30 for count in samples_at_writes)
