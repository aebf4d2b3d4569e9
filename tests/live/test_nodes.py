"""The mapping of signals to nodes, and the other arguments, all of which are checked before any connection."""

import pytest
from live_rig import autopilot

import jrto
from bench.live import NODES
from jrto._live._nodes import node_map, pairs_in_file, parsed_pairs
from jrto._live._opcua._node_ids import standardised

TEXT = """\
# The dryer
u1=ns=2;s=FC101.PV
u1.write = ns=2;s=FC101.SP

u2 = 'ns=3;s="DB1"."Température #2"'
cost=ns=3;s="DB1"."a=b;c"
"impurity" = "nsu=urn:lab;i=7"
permit=ns=02;i=5
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_of_nodes_is_read_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "nodes").write_text(TEXT, encoding, newline=newline)
    found = node_map(autopilot().problem.names, parsed_pairs(pairs_in_file(tmp_path / "nodes")), {}, standardised)
    u2 = 'ns=3;s="DB1"."Température #2"'
    assert list(found.signals.values()) == ["ns=2;s=FC101.PV", u2, 'ns=3;s="DB1"."a=b;c"', "nsu=urn:lab;i=7"]
    assert found[1:] == ({"u1": "ns=2;s=FC101.SP", "u2": u2}, "ns=2;i=5", None)


@pytest.mark.parametrize(
    ("text", "words"),
    [("u1 i=5\nu2", "line 2 of .* needs NAME=NODE_ID"), ("u1=i=5\n\nu1=i=6", "line 3 .* a second node")],
)
def test_a_faulty_line_is_named(tmp_path, text, words):
    (tmp_path / "nodes").write_text(text)
    with pytest.raises(ValueError, match=words):
        parsed_pairs(pairs_in_file(tmp_path / "nodes"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"nodes": {"u1": "i=1"}}, "no node is given for u2, cost, impurity"),
        ({"nodes": NODES | {"impurty": "i=1"}}, "did you mean 'impurity'"),
        ({"nodes": NODES | {"cost.write": "i=1"}}, "'cost.write', which is unknown"),
        ({"nodes": NODES | {"u1": "ns=2"}}, "put it in quotes"),
        ({"nodes": NODES | {"u1": "sn=2;i=7"}}, "is no node id"),
        ({"nodes": NODES | {"u1": "ns=2;i=7;ns=3"}}, "is no node id"),
        ({"nodes": NODES | {"u1": "ns=70000;i=7"}}, "is no node id"),
        ({"nodes": NODES | {"u1.write": "ns=02;s=u2"}}, "u2 and u1.write have the same node"),
        ({"nodes": NODES | {"permit": "i=1"}, "permit": "i=2"}, "permit is given twice"),
        ({"nodes": "no-such-file"}, "there is no file of nodes"),
        ({"heartbeat": NODES["u1"]}, "u1 and the heartbeat have the same node"),
        ({"heartbeat": "i=1"}, "needs --write"),
        ({"write": True}, "needs an autopilot with a journal"),
        ({"write": "no"}, "must be True or False"),
        ({"insecure": "no"}, "must be True or False"),
        ({"interval": 0}, "positive number of seconds"),
        ({"max_age": float("nan")}, "positive number of seconds"),
        ({"url": "http://127.0.0.1"}, "must be like opc.tcp"),
        ({"url": "opc.tcp://127.0.0.1:port"}, "must be like opc.tcp"),
        ({"report": "no/such/folder.html"}, "folder does not exist"),
    ],
)
def test_wrong_arguments_are_named(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jrto.watch(autopilot(), **{"url": "opc.tcp://127.0.0.1:1", "nodes": NODES} | arguments)
