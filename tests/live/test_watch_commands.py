"""`jrto serve` and `jrto watch` as processes, on the real clock."""

import contextlib
import os
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
from live_rig import Rig, wait_for

import jrto
from bench import live
from bench.live import GOOD_COST, NODES, plant

PLANT = f"{live.__file__}:benchmark"


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


@pytest.fixture
def start(tmp_path, cache):
    settings = {"XDG_CONFIG_HOME": str(tmp_path / "a folder"), "XDG_CACHE_HOME": str(cache)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with contextlib.ExitStack() as processes:

        def started(*arguments):
            command = [sys.executable, "-m", "jrto", *arguments]
            process = processes.enter_context(
                subprocess.Popen(command, cwd=tmp_path, env=os.environ | settings, **pipes)
            )
            processes.callback(process.kill)
            return process

        yield started


def read_until(process, words):
    text = ""
    while words not in text:
        line = process.stdout.readline()
        assert line, text + process.stderr.read()
        text += line
    return text


def test_the_command_that_the_simulated_plant_prints_steers_it(start, tmp_path):
    server = start("serve", PLANT, "--port", "0", "--time-constant", "0")
    printed = read_until(server, "--write").partition("run:")[2]
    arguments = shlex.split(printed.replace("\\\n", ""))[1:]
    watch = start(*arguments, "--interval", "0.05")
    assert "signed and encrypted" in read_until(watch, "Wrote u1")
    assert "Writing is on" in (tmp_path / "plant.html").read_text("utf-8")
    watch.send_signal(signal.SIGINT)
    server.send_signal(signal.SIGTERM)
    assert "Stopped" in watch.stdout.read() and watch.stderr.read() == server.stderr.read() == ""
    assert watch.wait() == server.wait() == 0
    (journal,) = tmp_path.glob("jrto-*.sqlite")
    assert "write" in set(jrto.Journal(journal).events().kind)

    unreachable = start(*arguments)
    assert unreachable.wait() == 2 and "no server is listening there" in unreachable.stderr.read()


def test_a_client_that_is_killed_in_a_write_goes_on_and_repeats_nothing(start, tmp_path):
    (tmp_path / "nodes.txt").write_text("".join(f"{name}={node}\n" for name, node in NODES.items()))
    flags = "--nodes", "nodes.txt", "--interval", "0.03", "--journal", "journal", "--write", "--insecure"
    with Rig() as rig:
        first = start("watch", PLANT, rig.url, *flags)
        rig.after_write = lambda: (first.kill(), first.wait())
        first.wait()
        rig.after_write = None
        before = jrto.Journal(tmp_path / "journal").experiments()

        second = start("watch", PLANT, rig.url, *flags)
        read_until(second, "had arrived before the interruption")
        wait_for(lambda: plant(rig.u)[0] < GOOD_COST)
        second.send_signal(signal.SIGTERM)
        assert (second.wait(), second.stderr.read()) == (0, "")
    written = [value.Value for _, value in rig.writes]
    assert len(np.unique(written)) == len(written)
    assert len(before) == 1 and jrto.Journal(tmp_path / "journal").experiments().head(1).equals(before)
    rig.assert_safe()
