"""The live loop against a real server whose values are bad, stale, or only quiet."""

import numpy as np
import pytest
from asyncua import ua
from live_rig import LONG, Rig, Watch, after_first_move, autopilot, steady_clock  # noqa: F401

import jrto
from bench.live import GOOD_COST, NODES, NOISE, plant
from jrto._live._opcua._server import node_of

Type = ua.VariantType


def test_a_plant_without_noise_may_keep_its_old_source_times(journal):
    class Quiet(Rig):
        async def _publish(self, name, value):
            if value != self.get(name):
                self.set(name, value)

    with Quiet(noise=0.0) as rig, Watch(rig, autopilot(journal)) as watch:
        watch.until("Stand by")
    assert plant(rig.u)[0] < GOOD_COST and not watch.said("missing")
    assert watch.said("does not show in cost and impurity. The whole plant is quiet")


def test_a_slow_analyser_is_heard_after_every_move(journal):
    def hold_analyser():
        rig.frozen = {"impurity"} if rig.samples % 40 else set()

    with Rig() as rig:
        rig.before_sample = hold_analyser
        with Watch(rig, autopilot(journal)) as watch:
            watch.until(lambda: plant(rig.u)[0] < GOOD_COST)
    rig.assert_safe()


def test_a_meter_that_is_frozen_from_the_start_teaches_nothing_false(journal):
    nodes = NODES | {"u1": node_of("PV"), "u1.write": node_of("u1")}
    with Rig(extra={"PV": 2.0}) as rig, Watch(rig, autopilot(journal), nodes) as watch:
        watch.until("u1 has not changed since the last move")
        watch.for_samples(LONG)
        assert len(rig.writes) == 2 and len(jrto.Journal(journal).experiments()) == 1
        rig.before_sample = lambda: rig.set("PV", rig.get("u1"))
        watch.until("Stand by")
    rig.assert_safe()


@pytest.mark.parametrize(
    ("name", "status"),
    [("impurity", "BadSensorFailure"), ("cost", "UncertainLastUsableValue"), ("cost", "GoodLocalOverride")],
)
def test_nothing_is_written_on_bad_quality_and_none_of_it_is_learnt(journal, name, status):
    def spoil():
        rig.statuses[name] = status
        rig._noise = NOISE * np.where(np.array(["cost", "impurity"]) == name, 1000, 1)

    with Rig() as rig:
        after_first_move(rig, spoil)
        with Watch(rig, autopilot(journal)) as watch:
            watch.until(f"Data are missing: {name}")
            watch.for_samples(LONG)
            assert len(rig.writes) == 2
            rig._noise = NOISE
            rig.before_sample = rig.statuses.clear
            watch.until(lambda: len(rig.writes) > 2)
    table = jrto.Journal(journal).experiments()
    truth = np.array([plant(u) for u in table[["u1", "u2"]].to_numpy()])
    assert table[name].isna().any() and np.nanmax(np.abs(table[["cost", "impurity"]] - truth) / NOISE) < 1


def test_a_broken_limit_is_announced_even_if_nothing_can_be_learnt(tmp_path):
    alarm, page = "The samples are past the hard limit g1.", tmp_path / "page.html"
    with Rig(start=np.array([5.677, 5.04])) as rig, Watch(rig, autopilot(), report=page) as watch:
        assert abs(plant(rig.u)[1] - 5) < NOISE[1] / 10
        watch.for_samples(4 * LONG)
        assert not watch.said(alarm)
        rig.set("u1", 5.677, "BadCommunicationError")
        watch.for_samples(2)
        rig._steady = rig._steady + 0.2
        watch.for_samples(20)
        assert watch.said(alarm)
        watch.until(lambda: f'alarm">{alarm}' in page.read_text("utf-8"))
        rig.set("u1", 2.0)
        watch.until("within the limit g1 again")
    assert alarm not in page.read_text("utf-8").partition("Latest events")[0]


def test_a_bad_set_point_or_a_suspended_server_stops_the_feed(journal):
    with Rig() as rig:
        rig.set("u2", 2.0, "UncertainSubstituteValue")
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("u2 has the status UncertainSubstituteValue")
            state = rig._server.get_node(ua.ObjectIds.Server_ServerStatus_State)
            rig._loop.post(state.write_value(ua.ServerState.Suspended, Type.Int32))
            rig.set("u2", 2.0)
            watch.for_samples(LONG)
    assert not rig.writes and jrto.Journal(journal).experiments().empty


@pytest.mark.parametrize("freezes_at", [0, 24, 60])
def test_a_frozen_value_ends_the_moves(journal, freezes_at):
    with Rig() as rig:
        rig.before_sample = lambda: rig.samples > freezes_at and rig.frozen.add("impurity")
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("Data are missing: impurity")
            watch.for_samples(LONG)
            assert len(rig.writes) == (2 if freezes_at == 60 else 0)
            rig.before_sample = rig.frozen.clear
            watch.until(lambda: len(rig.writes) > 2)
    rig.assert_safe()


def test_an_output_that_froze_far_from_its_limit_does_not_lead_past_it(journal):
    """The plant has since been brought to the limit by hand."""
    with Rig(start=np.array([5.6, 5.0])) as rig:
        rig.set("impurity", 1.9473)
        rig.frozen.add("impurity")
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("state its noise as 0")
            watch.for_samples(LONG)
    assert not rig.writes and jrto.Journal(journal).experiments().impurity.isna().all()


@pytest.mark.parametrize("why", ["no stated noise", "whole numbers", "moved by hand"])
def test_an_output_may_rest_beside_a_noisy_one(journal, why):
    class Coarse(Rig):
        async def _publish(self, name, value):
            self.set(name, round(value) if name == "impurity" else value)

    types = {"impurity": Type.Int16} if why == "whole numbers" else {}
    noise = [NOISE[0], 0] if why == "no stated noise" else NOISE
    with Coarse(types=types) as rig:
        if why == "moved by hand":
            with Watch(rig, autopilot(journal)) as watch:
                watch.until("impurity has never changed")
                rig.set("u1", 4.0)
                watch.until("good again")
                watch.stop.set()
        with Watch(rig, autopilot(journal, noise=noise), resume=True) as watch:
            watch.until("Wrote")
    assert not watch.said("never changed")


def test_in_a_quiet_plant_a_frozen_value_fails_to_follow_the_first_move(journal):
    with Rig(noise=0.0) as rig:
        rig.frozen.add("impurity")
        for _ in ("before a restart", "and after it"):
            with Watch(rig, autopilot(journal)) as watch:
                watch.until("impurity has not changed since the last move")
                watch.for_samples(LONG)
    assert len(rig.writes) == 2


@pytest.mark.parametrize("freezes", ["from the start", "while watched", "while away"])
def test_a_restart_does_not_make_a_frozen_value_good(journal, freezes):
    with Rig() as rig:
        if freezes == "from the start":
            rig.frozen.add("impurity")
        if freezes == "while watched":
            after_first_move(rig, lambda: rig.frozen.add("impurity"))
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("Wrote" if freezes == "while away" else "Data are missing: impurity")
        rig.frozen.add("impurity")
        n_writes, n_experiments = len(rig.writes), len(jrto.Journal(journal).experiments())
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("Data are missing: impurity")
            watch.for_samples(LONG)
            assert len(rig.writes) == n_writes
            assert jrto.Journal(journal).experiments().impurity[n_experiments:].isna().all()
            rig.before_sample = rig.frozen.clear
            watch.until(lambda: len(rig.writes) > n_writes)
    rig.assert_safe()


def test_max_age_finds_a_value_that_is_stale_from_the_start(journal):
    with Rig() as rig:
        rig.frozen.add("cost")
        stamp = ua.DateTime(2020, 1, 1)
        rig._loop.post(
            rig._server.write_attribute_value(ua.NodeId("cost", 2), ua.DataValue(33.0, SourceTimestamp=stamp))
        )
        with Watch(rig, autopilot(journal), max_age=600) as watch:
            watch.until("cost is older than max_age")
            watch.for_samples(LONG)
    assert not rig.writes
