"""The Hock–Schittkowski problems of the package sif2jax, and their starts."""

import dataclasses
import importlib
import importlib.machinery
import importlib.util
import re
import sys
import types
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

# Without two bounds, a random start lies within so many times the published one's size (or 1) from it.
_REACH = 3


@dataclasses.dataclass(frozen=True)
class Program:
    """`values(x)` is the cost, then the inequalities (≤ 0), then the equalities."""

    name: str
    values: Callable[[jax.Array], jax.Array]
    n_inequalities: int
    n_equalities: int
    lower: np.ndarray
    upper: np.ndarray
    published_start: np.ndarray


def _root() -> Path:
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or not spec.submodule_search_locations:
        raise SystemExit("This needs sif2jax: pip install -e '.[bench]'")
    return Path(spec.submodule_search_locations[0])


def catalogue() -> dict[str, Path]:
    """The file of each problem that sif2jax lists as finished. Its other files are drafts."""
    files = {}
    for listing in sorted(_root().glob("cutest/*/__init__.py")):
        for number in re.findall(r"^\s*HS(\d+)\(\),", listing.read_text(), re.MULTILINE):
            files[int(number)] = listing.with_name(f"hs{number}.py")
    return {f"HS{number}": files[number] for number in sorted(files)}


def _import_alone(file: Path) -> types.ModuleType:
    """One module of sif2jax. Its packages' own code would take minutes to build a thousand other problems."""
    top = _root().parent
    for folder in (file.parents[2], file.parents[1], file.parent):
        name = ".".join(folder.relative_to(top).parts)
        spec = importlib.machinery.ModuleSpec(name, None, is_package=True)
        spec.submodule_search_locations = [str(folder)]
        sys.modules.setdefault(name, importlib.util.module_from_spec(spec))
    return importlib.import_module(f"{name}.{file.stem}")


def load(name: str) -> Program:
    problem = getattr(_import_alone(catalogue()[name]), name)()
    start = np.asarray(problem.y0, float)

    def limits(x: jax.Array) -> list[jax.Array]:
        equalities, at_least_zero = problem.constraint(x) if hasattr(problem, "constraint") else (None, None)
        return [-ravel_pytree(at_least_zero)[0], ravel_pytree(equalities)[0]]

    def values(x: jax.Array) -> jax.Array:
        return jnp.concatenate([jnp.ravel(problem.objective(x, problem.args)), *limits(x)])

    inequalities, equalities = jax.eval_shape(limits, start)
    bounds = getattr(problem, "bounds", None) or (start - np.inf, start + np.inf)
    lower, upper = (np.asarray(bound, float) for bound in bounds)
    return Program(name, values, inequalities.size, equalities.size, lower, upper, start)


def starts(program: Program, seed: int, count: int) -> np.ndarray:
    """The published start, moved into the bounds, and then random ones: anywhere between a variable's two bounds."""
    lower, upper = program.lower, program.upper
    published = np.clip(program.published_start, lower, upper)
    reach = np.where(np.isfinite(upper - lower), np.inf, _REACH * np.maximum(np.abs(published), 1))
    low, high = np.maximum(lower, published - reach), np.minimum(upper, published + reach)
    rng = np.random.default_rng([seed, int(program.name.removeprefix("HS"))])
    return np.vstack([published, rng.uniform(low, high, (count - 1, published.size))])
