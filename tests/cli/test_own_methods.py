"""Users' own methods, named as `file.py:object`."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import close

from jrto._cli._loading import load_benchmark
from jrto._cli._methods import load_labelled_methods, load_method

OWN_FILE = """
import jrto
print("executed")
def broken(structure):
    raise RuntimeError("first line\\nsecond line")
problem = jrto.Problem(lambda x: x**2, lambda x, y: y[0], lower=[-5], upper=[5])
plant = jrto.Benchmark(problem, lambda x: (x - 1) ** 2, [0.0])
ready = jrto.MA("D", 0.75)
class Cautious(jrto.MA):
    def __init__(self, structure, gain=0.25):
        super().__init__(structure, gain)
class Inherited(jrto.MA):
    pass
def by_structure(*, structure):
    print("building")
    return jrto.MA(structure, 0.875)
def by_gain(gain=0.125):
    return jrto.MA("D", gain)
def fixed():
    return jrto.MA("D", 0.625)
def MA(structure):
    return jrto.MA(structure, 0.375)
def nothing():
    pass
def demanding(size):
    pass
class Unrelated:
    pass
number = 3
def preferring(structure="D"):
    return jrto.MA(structure)
def forwarding(**options):
    return jrto.MA(**options)
def positional(structure="D", /):
    return jrto.MA(structure)
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("own.py").write_text(OWN_FILE)
    Path("other").mkdir()
    Path("other/own.py").write_text("import jrto\nready = jrto.MA('I', 0.5)\n")
    Path("unfinished.py").write_text("import jrto\nready = jrto.MA(gain=-1)\n")
    Path("garbled.py").write_text("ready = (\n")


def settings(method):
    return method.structure, float(method.gain)


def jrto(*arguments):
    cache = str(Path("cache").absolute())
    environment = os.environ | {"XDG_CACHE_HOME": cache, "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"}
    command = [sys.executable, "-m", "jrto", *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=500)


@pytest.mark.parametrize(
    ("name", "structure", "gain", "expected"),
    [
        ("ready", None, None, ("D", 0.75)),
        ("ready", "d", None, ("D", 0.75)),
        ("Cautious", None, None, ("I", 0.25)),
        ("Cautious", "d", None, ("D", 0.25)),
        ("Cautious", "ABB", 0.5, (("A", "B", "B"), 0.5)),
        ("Inherited", "D", 0.75, ("D", 0.75)),
        ("by_structure", "A", None, ("A", 0.875)),
        ("by_gain", None, None, ("D", 0.125)),
        ("by_gain", None, 0.5, ("D", 0.5)),
        ("fixed", None, None, ("D", 0.625)),
        ("preferring", None, None, ("D", 0.5)),
        ("preferring", "I", None, ("I", 0.5)),
        ("forwarding", None, None, ("I", 0.5)),
        ("forwarding", "D", 0.25, ("D", 0.25)),
    ],
)
def test_an_object_gets_the_arguments_that_it_takes(name, structure, gain, expected):
    assert settings(load_method(f"own.py:{name}", structure, gain)) == expected


@pytest.mark.parametrize(
    ("name", "gain", "message"),
    [
        ("own.py:ready", 0.5, "--gain does not apply to own.py:ready, which is already built"),
        ("own.py:fixed", 0.5, "own.py:fixed, which has no parameter `gain`"),
        ("own.py:Cautious", -1, "own.py, line 11: ValueError: gain must be a positive number"),
        ("own.py:absent", None, "no object 'absent'; its methods and functions are .*'ready'"),
        ("own.py:number", None, "own.py:number must be a jrto.Method, .* got int"),
        ("own.py:plant", None, "must be a jrto.Method, .* got Benchmark"),
        ("own.py:Unrelated", None, "must be a jrto.Method, .* got the class Unrelated"),
        ("own.py:nothing", None, "own.py:nothing must return a jrto.Method, got NoneType"),
        ("own.py:demanding", None, "own.py:demanding: TypeError: .*'size'"),
        ("own.py:broken", None, "own.py, line 5: RuntimeError: first line second line"),
        ("unfinished.py:ready", None, "unfinished.py, line 2: ValueError"),
        ("garbled.py:ready", None, "garbled.py:ready: SyntaxError: .*line 1"),
        ("mine", None, "unknown method 'mine': expected one of QNMA, .*, or file.py:object"),
        ("own.py", None, "name the object in the file too, as in own.py:method"),
        ("own.py:", None, "name the object in the file too, as in own.py:method"),
        ("missing.py:ready", None, "there is no file 'missing.py'"),
    ],
)
def test_a_mistake_is_one_line(name, gain, message):
    with pytest.raises(ValueError, match=message) as caught:
        load_method(name, None, gain)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("name", ["own.py:ready", "own.py:fixed", "own.py:positional"])
def test_a_structure_that_cannot_be_had_is_an_error(name):
    with pytest.raises(ValueError, match=f"--structure does not apply to {name}, .* structure D"):
        load_method(name, "I")
    with pytest.raises(ValueError, match=f"--structures does not apply to {name}, .* structure D"):
        load_labelled_methods([name, "ConvexMA"], ["D", "I"])


def test_a_comparison_says_which_method_keeps_its_structure(capsys):
    assert list(load_labelled_methods(["own.py:ready", "MA"], ["I"])) == ["ready", "MA I"]
    assert "Note: --structures does not apply to own.py:ready" in capsys.readouterr().err


def test_without_structures_a_method_has_its_own_default(capsys):
    names = ["own.py:ready", "own.py:preferring", "own.py:Cautious", "QNMA"]
    assert list(load_labelled_methods(names, None)) == ["ready", "preferring D", "Cautious I", "QNMA I"]
    assert "Note" not in capsys.readouterr().err


def test_the_classical_methods_keep_their_structure():
    assert load_method("ConvexMA", "I").structure == "D"
    assert list(load_labelled_methods(["ConvexMA"], ["I", "A"])) == ["ConvexMA"]


def test_a_label_has_the_structure_only_where_it_was_passed():
    names = ["own.py:ready", " own.py:Cautious", "own.py:fixed", "ma", "ConvexMA"]
    methods = load_labelled_methods(names, ["D", " i"])
    assert list(methods) == ["ready", "Cautious D", "Cautious I", "fixed", "MA D", "MA I", "ConvexMA"]
    assert [method.structure for method in methods.values()] == list("DDIDDID")


def test_different_methods_of_one_name_are_told_apart_by_their_files():
    methods = load_labelled_methods(["own.py:ready", "other/own.py:ready", "own.py:MA", "MA"], ["I"])
    assert {label: settings(method) for label, method in methods.items()} == {
        "own.py:ready": ("D", 0.75),
        "other/own.py:ready": ("I", 0.5),
        "own.py:MA I": ("I", 0.375),
        "MA I": ("I", 0.5),
    }


def test_a_file_is_executed_once_however_it_is_spelt(capsys):
    load_benchmark("own.py:plant")
    names = ["own.py:ready", "other/../own.py:ready", f"{Path('own.py').absolute()}:fixed"]
    assert list(load_labelled_methods(names, None)) == ["ready", "fixed"]
    assert tuple(capsys.readouterr()) == ("", "executed\n")


def test_run():
    done = jrto("run", "own.py:plant", "--method", "own.py:Cautious", "--gain", "0.75", "--json")
    assert (done.returncode, done.stderr) == (0, "executed\n")
    report = json.loads(done.stdout)
    assert (report["method"], report["history"]["gain"][0]) == ("Cautious", 0.75)
    close(report["u"], [1], 1e-6)

    done = jrto("run", "own.py:plant", "--method", "own.py:ready", "--gain", "0.75")
    assert done.returncode == 2 and done.stderr.splitlines()[1].startswith("Error: --gain")


def test_run_refuses_a_structure_only_if_one_was_asked_for():
    done = jrto("run", "own.py:plant", "--method", "own.py:ready")
    assert done.returncode == 0 and "MA with structure D" in done.stdout
    done = jrto("run", "own.py:plant", "--method", "own.py:ready", "--structure", "I")
    assert done.returncode == 2 and "Error: --structure does not apply" in done.stderr


def test_compare():
    methods = "own.py:ready,own.py:by_structure"
    done = jrto("compare", "own.py:plant", "--methods", methods, "--structures", "D,I", "--json")
    rows = json.loads(done.stdout)["methods"]
    assert list(rows) == ["ready", "by_structure D", "by_structure I"]
    assert {row["status"] for row in rows.values()} == {"CONVERGED"}
    assert done.stderr.count("executed") == 1


CUSTOM_FILE = """
import jrto
class Plain(jrto.CustomMethod):
    gain: float = 0.5
    def propose(self, now):
        solution = now.solve(now.convexify(now.correct()))
        return jrto.Move(solution, now.filter(solution, self.gain))
class Unfinished(jrto.CustomMethod):
    pass
"""


def test_a_custom_method_takes_its_fields_from_the_flags():
    Path("custom.py").write_text(CUSTOM_FILE)
    assert settings(load_method("custom.py:Plain", None)) == ("I", 0.5)
    assert settings(load_method("custom.py:Plain", "d", 0.25)) == ("D", 0.25)
    with pytest.raises(ValueError, match=r"custom\.py:Unfinished: TypeError: .*abstract.*propose"):
        load_method("custom.py:Unfinished", None)


def test_an_edited_method_is_not_taken_from_the_cache():
    for text, gain in [(CUSTOM_FILE, 0.5), (CUSTOM_FILE.replace("self.gain", "1.5 * self.gain"), 0.75)]:
        Path("custom.py").write_text(text)
        done = jrto("run", "own.py:plant", "--method", "custom.py:Plain", "--json")
        assert done.returncode == 0
        close(json.loads(done.stdout)["history"]["gain"][0], gain)
