"""The live loop against a real server: what it writes, and above all what it does not."""

import itertools

import numpy as np
import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError
from live_rig import HEARTBEAT_NODE, LONG, PERMIT_NODE, Rig, Watch, after_first_move, autopilot, details, steady_clock  # noqa: F401

import jrto
from bench.live import GOOD_COST, NODES, NOISE, START, plant, problem
from jrto._autopilot._blocks._core import Experiment
from jrto._live import _mover
from jrto._live._opcua._server import HEARTBEAT, PERMIT, node_of
from jrto._live._set_points import broken_rule, planned

Type = ua.VariantType


def test_it_steers_to_the_optimum_and_journals_each_write_first(journal, tmp_path):
    with Rig(types={"u1": Type.Float}, time_constant=2.0) as rig:
        recorded = []
        rig.before_write = lambda: recorded.append(details(journal, "write")[-1]["set_points"])
        with Watch(rig, autopilot(journal), report=tmp_path / "page.html") as watch:
            watch.until("Stand by")
            watch.for_samples(20)
            assert 'http-equiv="refresh"' in (tmp_path / "page.html").read_text("utf-8")
    assert plant(rig.u)[0] < GOOD_COST
    rig.assert_safe()
    np.testing.assert_allclose(recorded[: len(rig.visited) - 1], rig.visited[1:], rtol=1e-7)
    assert {(name, value.VariantType) for name, value in rig.writes} == {("u1", Type.Float), ("u2", Type.Double)}
    kinds = [kind for kind in jrto.Journal(journal).events().kind if kind in ("experiment", "revision", "write")]
    assert ("write", "write") not in itertools.pairwise(kinds)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "has stopped watching" in page and 'http-equiv="refresh"' not in page


def test_the_page_shows_the_new_set_points_before_the_next_sample(journal, tmp_path):
    """Or an operator would see a change still to be made, beside the news that it was written."""
    page = tmp_path / "page.html"
    with Rig() as rig:
        rig.after_write = lambda: watch.stop.set()
        with Watch(rig, autopilot(journal), report=page) as watch:
            watch.until("Stopped")
    text = page.read_text("utf-8")
    assert "has been written" in text and text.count('<td class="number">none') == 2


def test_without_write_the_server_sees_no_write_and_an_operator_can_follow_the_advice():
    def follow(advice):
        rig.set("u1", float(advice.u[0]))
        rig.set("u2", float(advice.u[1]))

    with Rig() as rig, Watch(rig, autopilot(), on_advice=follow) as watch:
        watch.until("Stand by")
    assert not rig.writes and plant(rig.u)[0] < GOOD_COST


def test_integer_nodes_get_whole_advice_within_max_move(journal):
    with Rig(types={"u1": Type.Int16, "u2": Type.UInt32}) as rig, Watch(rig, autopilot(journal, max_move=1)) as watch:
        watch.until("Stand by")
    assert watch.said("whole numbers") and all((advice.u == np.round(advice.u)).all() for advice in watch.advices)
    assert {value.VariantType for _, value in rig.writes} == {Type.Int16, Type.UInt32}
    assert np.abs(np.diff(rig.visited, axis=0)).max() == 1 and plant(rig.u)[0] < 8.6
    rig.assert_safe()


def test_an_input_may_be_read_from_one_node_and_written_to_another(journal):
    """The loop settles 0.08 above its set-point, which would be enough to break the limit."""
    rng = np.random.default_rng(0)

    def control():
        rig.set("u1", rig.get("SP") + 0.08)
        rig.set("PV", rig.get("u1") + rng.normal(0, 0.01))

    nodes = NODES | {"u1": node_of("PV"), "u1.write": node_of("SP")}
    with Rig(extra={"SP": 2.0, "PV": 2.08}) as rig:
        rig.before_sample = control
        with Watch(rig, autopilot(journal, max_move=1), nodes) as watch:
            watch.until("Stand by")
            watch.for_samples(LONG)
    assert {name for name, _ in rig.writes} == {"SP", "u2"}
    assert np.abs(np.diff([2.0, *(value.Value for name, value in rig.writes if name == "SP")])).max() <= 1 + 1e-9
    assert plant(rig.u)[0] < GOOD_COST and plant(rig.u)[1] < 5.005


def test_operators_are_told_the_set_point_that_gives_the_advised_input(tmp_path):
    nodes = NODES | {"u1.write": node_of("SP")}
    with Rig(extra={"SP": 1.9}) as rig, Watch(rig, autopilot(), nodes, report=tmp_path / "page.html") as watch:
        watch.until("that advice needs")
    set_point = watch.advices[0].u[0] - 0.1
    assert (
        watch.said(f"needs u1 = {set_point:.6g}") and f"<b>{set_point:.5g}</b>" in (tmp_path / "page.html").read_text()
    )


def test_a_new_campaign_waits_for_the_settling_time(journal):
    samples_at_writes = []
    with Rig() as rig, Watch(rig, autopilot(journal, settling_time=200 / 3600)) as watch:
        rig.before_write = lambda: samples_at_writes.append(rig.samples)
        watch.until(lambda: len(samples_at_writes) > 1)
    assert all(200 < wait < 500 for wait in np.diff([0, *samples_at_writes[:2]]))


def test_a_loop_that_does_not_follow_its_set_point_is_not_moved(journal):
    nodes = NODES | {"u1.write": node_of("SP")}
    with Rig(extra={"SP": 5.0}) as rig, Watch(rig, autopilot(journal), nodes) as watch:
        watch.until("u1 was not at its set-point")
        watch.for_samples(LONG)
    assert not rig.writes


def test_a_node_that_has_been_locked_holds_the_whole_move(journal):
    with Rig() as rig:
        after_first_move(rig, lambda: rig.lock("u2"))
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("refuses writes to u2")
            watch.for_samples(50)
            assert len(rig.writes) == 2
            rig.lock("u2", False)
            watch.until(lambda: len(rig.writes) > 2)


def test_half_a_move_stops_all_moves_until_a_person_resumes(journal):
    with Rig() as rig:
        rig.before_write = lambda: rig.lock("u2")
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("Only part of the move")
            rig.before_write = None
            rig.lock("u2", False)
            watch.for_samples(LONG)
        assert watch.said("u2 (BadUserAccessDenied)") and rig.u[0] != 2 and rig.u[1] == 2
        with Watch(rig, autopilot(journal)) as watch:
            watch.for_samples(LONG)
        assert watch.said("Writing has stopped") and len(rig.writes) == 2
        with Watch(rig, autopilot(journal), resume=True) as watch:
            watch.until(lambda: len(rig.writes) > 2)


@pytest.mark.parametrize(
    ("n_passed_on", "words"), [(0, "Nothing has moved"), (1, "Only part of the move"), (2, "as written all the same")]
)
def test_the_set_points_say_what_became_of_a_write_that_timed_out(journal, n_passed_on, words):
    class Gateway(Rig):
        async def _on_write(self, event, service):
            await super()._on_write(event, service)
            if event.is_external:
                for name, variant in self.writes[:n_passed_on]:
                    self.set(name, variant.Value)
                raise ServiceError(ua.StatusCodes.BadTimeout)

    with Gateway() as rig, Watch(rig, autopilot(journal)) as watch:
        watch.until("BadTimeout")
        watch.for_samples(LONG)
    assert watch.said(words) and len(rig.writes) == 2


@pytest.mark.parametrize(
    ("kept", "stops"), [(lambda value: min(value, 2.1), True), (lambda value: round(value, 2), False)]
)
def test_set_points_are_read_back(journal, monkeypatch, kept, stops):
    monkeypatch.setattr(_mover, "_READ_BACK_SECONDS", 0.3)
    with Rig() as rig:
        rig.after_write = lambda: rig.set("u1", kept(rig.get("u1")))
        with Watch(rig, autopilot(journal)) as watch:
            watch.until(lambda: rig.writes)
            watch.for_samples(LONG)
    assert watch.said("u1 did not read back") == stops == (len(rig.writes) == 2)


def test_an_override_stops_the_moves_until_the_permit_is_cycled(journal):
    with Rig() as rig:
        after_first_move(rig, lambda: rig.set("u1", 1.5))
        with Watch(rig, autopilot(journal), permit=PERMIT_NODE) as watch:
            watch.until("u1 was overridden")
            watch.for_samples(LONG)
            assert len(rig.writes) == 2 and watch.autopilot._history.steps[-1].experiment.x[0] == 1.5
            rig.set(PERMIT, False)
            watch.for_samples(3)
            rig.set(PERMIT, True)
            watch.until(lambda: len(rig.writes) > 2)


@pytest.mark.parametrize(("name", "value", "words"), [("u2", 2.5, "overridden"), (PERMIT, False, "permit is off")])
def test_an_operator_who_steps_in_while_it_decides_is_heeded(journal, name, value, words):
    with (
        Rig() as rig,
        Watch(rig, autopilot(journal), permit=PERMIT_NODE, on_advice=lambda _: rig.set(name, value)) as watch,
    ):
        watch.until(words)
        watch.for_samples(20)
    assert not rig.writes


def test_no_move_is_made_toward_a_limit_that_came_closer_while_it_decided(journal):
    def foul(_):
        rig._plant = lambda x: plant(x) + np.array([0, 2.0])
        rig._steady = rig._plant(rig._x)

    with Rig() as rig, Watch(rig, autopilot(journal), on_advice=foul) as watch:
        watch.until("Stand by")
    assert watch.said("the margin to g1 has shrunk")
    assert max(plant(u)[1] for u in rig.visited) + 2.0 < 5 + NOISE[1]


def test_a_retreat_is_written_although_the_plant_gets_worse(journal):
    def worsen(_):
        rig._steady = rig._steady + np.array([0, 1.0])

    start = np.array([6.0, 6.0])
    with Rig(start=start) as rig, Watch(rig, autopilot(journal), on_advice=worsen) as watch:
        watch.until("Wrote")
    assert not watch.said("not written") and plant(rig.u)[1] < plant(start)[1]


def test_the_permit_holds_the_moves_but_not_the_heartbeat(journal, monkeypatch):
    monkeypatch.setattr(_mover, "_HEARTBEAT_SECONDS", 0)
    with Rig(types={HEARTBEAT: Type.SByte}) as rig:
        rig.set(PERMIT, False)
        with Watch(rig, autopilot(journal, max_move=1), permit=PERMIT_NODE, heartbeat=HEARTBEAT_NODE) as watch:
            watch.until("permit is off")
            rig.set("u1", 0.5)  # No override, since the operators are in charge.
            rig.set(PERMIT, True, "BadNoCommunication")
            watch.for_samples(LONG)
            assert not rig.moves
            rig.set(PERMIT, True)
            watch.until(lambda: rig.moves)
    assert not watch.said("overridden") and rig.moves[0][1].Value <= 1.5
    assert [value.Value for _, value in rig.writes[:102]] == [*range(1, 101), 1, 2]


def test_a_float_is_rounded_into_its_bounds_and_a_long_move_is_not_written():
    core = autopilot(changes={"upper": [0.1, 10]}, start=[0, 2], max_move=1)._core
    experiment = Experiment(np.array([0.0, 2.0]), None, np.zeros(2), None, 0)
    plan = planned(core, np.array([0.1, 3.5]), experiment, experiment.x, [np.dtype("f4")] * 2)
    assert 0.1 - 1e-7 < plan.writes[0].item() <= 0.1
    assert broken_rule(core, plan, experiment.x) == "u2 would move further than max_move"


def test_requests_are_split_for_a_server_with_limits_that_it_does_not_state(journal):
    with Rig() as rig:
        rig.most_nodes = 1
        with Watch(rig, autopilot(journal)) as watch:
            watch.until("Wrote")
    np.testing.assert_array_equal(rig.u, watch.advices[0].u)


def test_the_simple_autopilot_can_steer_too(journal):
    simple = jrto.SimpleAutopilot(problem(), noise=NOISE / 100, step=0.2, start=START, journal=journal, max_move=2)
    with Rig(noise=NOISE / 100) as rig, Watch(rig, simple) as watch:
        watch.until(lambda: plant(rig.u)[0] < 10)
    assert np.abs(np.diff(rig.visited, axis=0)).max() <= 2 + 1e-9


def test_every_unusable_node_is_named_at_the_start(journal):
    extra = {"text": "high", "array": [1.0, 2.0], "flag": True}
    nodes = {"u1": node_of("cost"), "u2": "i=85", "cost": node_of("text"), "impurity": node_of("array")}
    nodes |= {"u2.write": node_of("u2"), "permit": node_of("gone"), "heartbeat": node_of("impurity")}
    with Rig(extra=extra, types={"u2": Type.Byte}) as rig:
        with autopilot(journal, {"lower": [0, -1]}) as pilot, pytest.raises(ValueError) as error:
            jrto.watch(pilot, rig.url, nodes, write=True, insecure=True)
        with pytest.raises(ValueError, match=r"cost: ns=2;s=flag is not numeric"):
            jrto.watch(autopilot(), rig.url, NODES | {"cost": node_of("flag")}, insecure=True)
        with pytest.raises(ValueError, match=r"u2 is set in whole numbers .* resolution is 0.5"):
            jrto.watch(autopilot(resolution=0.5), rig.url, NODES, insecure=True)
        with pytest.raises(ValueError, match=r"only whole numbers .* u2 at ns=2;s=u2, but .* max_move"):
            jrto.watch(autopilot(max_move=0.5), rig.url, NODES, insecure=True)
        with pytest.raises(ValueError, match="a comment needs a line of its own"):
            jrto.watch(autopilot(), rig.url, NODES | {"cost": "ns=2; s=cost  # $/h"}, insecure=True)
        with pytest.raises(ValueError, match=r"impurity: nsu=.* is the same node as cost"):
            twice = NODES | {"impurity": "nsu=urn:jrto:simulated-plant;s=cost"}
            jrto.watch(autopilot(), rig.url, twice, insecure=True)
        numbered = autopilot()
        numbered.tell(START, plant(START), time=3.0)
        with pytest.raises(ValueError, match="plain numbers"):
            jrto.watch(numbered, rig.url, NODES, insecure=True)
        ahead = autopilot()
        ahead.tell(START, plant(START), time="2200-01-01")
        with pytest.raises(ValueError, match="later than this computer's clock"):
            jrto.watch(ahead, rig.url, NODES, insecure=True)
    assert str(error.value).splitlines()[1:] == [
        "  u1: ns=2;s=cost is not writable, or not by this user",
        "  u2: i=85 is not a variable, but a folder or another kind of node",
        "  cost: ns=2;s=text is not numeric: its type is String",
        "  impurity: ns=2;s=array is not numeric: it is an array",
        "  u2.write: ns=2;s=u2 holds 0 to 255, but the input's bounds are -1 and 10",
        "  the permit: ns=2;s=gone is missing from the server",
        "  the heartbeat: ns=2;s=impurity is not writable, or not by this user",
    ]
    assert not rig.writes
