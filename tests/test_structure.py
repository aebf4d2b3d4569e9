"""The direction of imports, and the public interface, which every later release must keep."""

import ast
import enum
import graphlib
import inspect
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
import typer.main

import jrto
from jrto._cli._app import app

ROOT = Path(__file__).parent.parent
PINNED = Path(__file__).parent / "data" / "interface.txt"
LAYERS = (
    # From the bottom up: a module may import from its own layer and from those before it.
    "jrto.kernels._native",
    "jrto.kernels._compiling",
    "jrto.kernels",
    "jrto.kernels._linalg",
    "jrto.kernels._derivatives",
    "jrto.kernels._solvers",
    "jrto.kernels._gp",
    "jrto",
    "jrto._problem",
    "jrto._measuring",
    "jrto._corrections",
    "jrto._subproblems",
    "jrto._loop",
    "jrto._methods",
    "jrto._run",
    "jrto._sweeps",
    "jrto._analysis",
    "jrto._studies",
    "jrto._autopilot._blocks",
    "jrto._autopilot._units",
    "jrto._autopilot._journal",
    "jrto._autopilot._signals",
    "jrto._autopilot",
    "jrto._logs",
    "jrto._plots",
    "jrto._report",
    "jrto._live",
    "jrto.problems",
    "jrto._cli",
)
# These gather the names of the layers above their own.
ON_TOP = {
    "jrto.kernels.__init__": "jrto.kernels._gp",
    "jrto.__init__": "jrto._live",
    "jrto._api": "jrto._live",
    "jrto.__main__": "jrto._cli",
}
# What the pure layers have no use for: files, clocks and threads.
IMPURE = {"datetime", "io", "os", "pathlib", "sqlite3", "threading", "time"}
PURE = ("jrto._corrections", "jrto._subproblems", "jrto._loop", "jrto._methods")
PURE += ("jrto._autopilot._blocks", "jrto._autopilot._units")


def imports(path):
    """The file's module, and every dotted name that it imports."""
    parts = path.relative_to(ROOT).with_suffix("").parts
    parts = parts if parts[0] == "jrto" else ("jrto", *parts)
    found = []
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = [*(parts[: -node.level] if node.level else ()), *filter(None, [node.module])]
            found += [".".join([*base, alias.name]) for alias in node.names]
    return ".".join(parts), found


def layer(name):
    return LAYERS.index(max((top for top in LAYERS if f"{name}.".startswith(f"{top}.")), key=len))


def imports_by_module():
    return dict(imports(path) for folder in ("kernels", "jrto", "problems") for path in (ROOT / folder).rglob("*.py"))


def test_every_folder_is_a_package_and_every_job_a_layer():
    packages = {module.rpartition(".")[0] for module in imports_by_module()}
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    assert packages == set(settings["tool"]["setuptools"]["packages"])
    parents = ("jrto", "jrto.kernels", "jrto._autopilot")
    assert {package for package in packages if package.rpartition(".")[0] in parents} <= set(LAYERS)


def test_the_pure_layers_touch_no_file_or_clock():
    for module, names in imports_by_module().items():
        if module.startswith(PURE):
            assert not IMPURE & {name.partition(".")[0] for name in names}, module


def test_imports_flow_one_way():
    found = imports_by_module()
    graphlib.TopologicalSorter({m: [name.rpartition(".")[0] for name in found[m]] for m in found}).prepare()
    for module, names in found.items():
        assert not any(name.startswith("scipy") for name in names), module
        for name in (name for name in names if name.startswith("jrto")):
            assert layer(name) <= layer(ON_TOP.get(module, module)), f"{module} imports {name}"
            if module.startswith("jrto.problems") and not name.startswith("jrto.problems"):
                assert "._" not in name, f"{module} imports the private {name}"


def signature(function):
    found = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty) for key, parameter in found.parameters.items() if key[0] != "_"
    ]
    return str(found.replace(parameters=bare, return_annotation=found.empty))


def interface():
    for module in (jrto, jrto.kernels, jrto.problems):
        for name in module.__all__:
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            if isinstance(value, enum.EnumType):
                yield from (f"{name}.{member.name} = {member.value}" for member in value)
            elif callable(value):
                yield name + signature(value)
            if inspect.isclass(value):
                own = [kind for kind in value.__mro__ if kind.__module__.startswith("jrto")]
                members = {key: None for kind in own for key in inspect.get_annotations(kind)}
                members |= {key: item for kind in reversed(own) for key, item in vars(kind).items()}
                for key in sorted(key for key in members if not key.startswith("_") and not key.isupper()):
                    item = getattr(members[key], "method", members[key])
                    yield f"{name}.{key}" + (signature(item) if inspect.isfunction(item) else "")
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jrto {name} {parameter.opts[0]}" for parameter in command.params)
    yield from (f"benchmark {name}" for name in jrto.problems.names())


def adds_optional_arguments(old, new):
    """Whether the new signature is the old one, followed by arguments that have defaults."""
    start = old.removesuffix(")") + ", "
    return new.startswith(start) and all(part == "*" or "=" in part for part in new[len(start) :].split(", "))


def test_the_public_interface_is_the_pinned_one():
    """Additions go into the file, by `python tests/test_structure.py`. Nothing in it may break."""
    present, pinned = list(interface()), PINNED.read_text("utf-8").splitlines()
    assert not set(present) - set(pinned)
    for line in set(pinned) - set(present):
        assert any(adds_optional_arguments(line, other) for other in present), line


@pytest.mark.parametrize(
    ("script", "setting"),
    [
        ("import jrto, jax; assert jax.numpy.ones(1).dtype == 'float64'", {}),
        ("import jax, jrto; assert jax.numpy.ones(1).dtype == 'float64'", {}),
        ("import jrto, jax; assert jax.numpy.ones(1).dtype == 'float32'", {"JAX_ENABLE_X64": "0"}),
        ("import jrto._cli, sys; assert 'jax' not in sys.modules", {}),
        ("import sys; from jrto import *; assert not {'pandas', 'matplotlib', 'jaxopt'} & set(sys.modules)", {}),
    ],
)
def test_what_importing_does(script, setting):
    subprocess.run([sys.executable, "-c", script], env=os.environ | setting, check=True)


if __name__ == "__main__":
    lines = dict.fromkeys([*PINNED.read_text("utf-8").splitlines(), *interface()])
    PINNED.write_text("".join(f"{line}\n" for line in lines), "utf-8")
