"""Settings are compared by value: across processes, releases and the journal's formats."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrto
from jrto._autopilot._journal._json import encoded
from jrto._autopilot._journal._settings import settings_records


class Own(jrto.CustomMethod):
    anything: object = None

    def propose(self, now):
        raise NotImplementedError


class Holder:
    def __init__(self, value):
        self.value, self.itself = value, self


@pytest.fixture(scope="module")
def core():
    problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=-2, upper=np.inf)
    return jrto.SimpleAutopilot(problem, jrto.MA("I"), start=0)._core


def records(core, method, /, **latest):
    """As they would be read back from the journal."""
    return json.loads(encoded(settings_records(dataclasses.replace(core, method=method), {}, latest)))


def scaled(factor):
    return lambda x: factor * x


@pytest.mark.parametrize(
    ("make", "first", "second"),
    [
        (scaled, 0.3, 0.4),
        (scaled, jnp.tanh, jnp.sin),
        (lambda factor: jax.jit(scaled(factor)), 1, 2),
        (lambda source: eval(source), "lambda x: x + 1", "lambda x: x - 1"),
        (Holder, "a", "b"),
        (jax.random.key, 0, 1),
        (lambda value: {(1, 2): {value, np.nan}}, 1e-30, 2e-30),
        (lambda last: np.append(np.zeros(5000), last), np.nan, np.inf),
        (int, 10**12, 10**12 + 1),
    ],
)
def test_whatever_a_method_holds_is_compared_by_value(core, make, first, second):
    stored = records(core, Own(anything=make(first)))
    assert records(core, Own(anything=make(first)), **stored) == {}
    assert list(records(core, Own(anything=make(second)), **stored)) == ["settings"]


def test_a_description_is_the_same_in_another_process():
    script = """
from jrto._autopilot._journal._description import described
print(described([lambda x: x in {"a", "b", "c"}, {"d", "e", "f"}, object(), type("Own", (), {})(), len]))
"""
    command = [sys.executable, "-c", script]
    first, second = (subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12")
    assert first == second


def test_a_setting_that_the_journal_lacks_was_at_its_default(core):
    stored = records(core, jrto.MA("I"))
    del stored["settings"]["method"]["convexify"], stored["settings"]["method"]["curvature_floor"]
    assert records(core, jrto.MA("I"), **stored) == {}
    assert "settings" in records(core, jrto.MA("I", convexify=True), **stored)
    assert settings_records(core, {"max_move": None}, stored) == {}
    assert "settings" in settings_records(core, {"max_move": np.ones(1)}, stored)


def test_the_text_of_format_1_is_no_change(core):
    text = "MA(\n  structure='I',\n  gain=weak_f64[],\n  curvature_floor=f64[],\n  convexify=False\n)"
    old = records(core, jrto.MA("I"))["settings"] | {"method": text}
    by_value = records(core, jrto.MA("I", gain=0.7), settings=old)
    assert list(by_value) == ["method"]
    assert records(core, jrto.MA("I", gain=0.7), settings=old, **by_value) == {}
    assert list(records(core, jrto.MA("I", gain=0.8), settings=old, **by_value)) == ["settings"]
    for other in (jrto.MA("D"), jrto.MA("I", convexify=True), jrto.QNMA("I")):
        assert list(records(core, other, settings=old)) == ["settings"]
