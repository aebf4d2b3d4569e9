"""Random convex plants whose optima are known in closed form, with steep slopes and badly scaled numbers.

Each family draws the optimum first, and builds the plant around it. Its model has the same form with other
parameters. A case is a dict of arrays, so that one compiled program serves a whole family.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import jrto

Case = dict[str, Any]
INPUTS = 2


class Family(NamedTuple):
    draw: Callable[[np.random.Generator, int], Case]
    outputs: Callable[[Case, Any], Any]  # Of the parameters and x: the cost, then any constraints.


def _decades(rng: np.random.Generator, low: float, high: float, shape: Any) -> np.ndarray:
    return 10.0 ** rng.uniform(low, high, shape)


def _common(rng: np.random.Generator, count: int) -> Case:
    """Bounds, an optimum between them, a start, and the units of the cost."""
    shape = (count, INPUTS)
    upper = _decades(rng, 0, 6, shape)
    lower = _decades(rng, -12, -4, shape)
    best = upper * _decades(rng, -3, -0.4, shape)
    anywhere = rng.uniform(lower, upper)
    in_any_decade = _decades(rng, np.log10(lower), np.log10(upper), shape)
    starts = [anywhere, in_any_decade, lower, upper]
    start = np.choose(rng.choice(4, shape, p=[0.35, 0.35, 0.2, 0.1]), starts).clip(lower, upper)
    has_offset = rng.random(count) < 0.3
    return {
        "lower": lower,
        "upper": upper,
        "best": best,
        "u0": start,
        "factor": _decades(rng, -6, 6, count),
        "offset": np.where(has_offset, _decades(rng, 0, 4, count), 0),
    }


def _with_parameters(case: Case, rng: np.random.Generator, exponent: np.ndarray) -> Case:
    """The plant's weights, places and exponents, and the model's, which are wrong."""
    shape = case["best"].shape
    plant = {"weight": _decades(rng, -1, 1, shape), "place": case["best"], "exponent": exponent}
    model = {
        "weight": plant["weight"] * rng.uniform(0.6, 1.6, shape),
        "place": plant["place"] * rng.uniform(0.6, 1.6, shape),
        "exponent": exponent * rng.uniform(0.85, 1.1, shape),
    }
    return case | {"plant": plant, "model": model}


def _draw_with_exponents(low: float, high: float) -> Callable[[np.random.Generator, int], Case]:
    return lambda rng, count: _with_parameters(_common(rng, count), rng, rng.uniform(low, high, (count, INPUTS)))


def _logarithms(parameters: Case, x: Any) -> Any:
    z = x / parameters["place"]
    return jnp.sum(parameters["weight"] * (z - jnp.log(z)), keepdims=True)


def _powers(parameters: Case, x: Any) -> Any:
    """Diminishing returns for an exponent between 0 and 1, and a reciprocal for a negative one."""
    z, exponent = x / parameters["place"], parameters["exponent"]
    return jnp.sum(parameters["weight"] * (z - z**exponent / exponent), keepdims=True)


def _allocation(parameters: Case, x: Any) -> Any:
    """Concave returns on a shared budget, whose multiplier is 1."""
    z, weight, exponent = x / parameters["place"], parameters["weight"], parameters["exponent"]
    return jnp.stack([-jnp.sum(weight * z**exponent / exponent), jnp.sum(weight * (z - 1))])


def _reciprocal_limit(parameters: Case, x: Any) -> Any:
    """The least linear cost under a limit on reciprocals, whose multiplier is 1."""
    z, weight, exponent = x / parameters["place"], parameters["weight"], parameters["exponent"]
    return jnp.stack([jnp.sum(weight * z), jnp.sum(weight * (1 - z**exponent) / exponent)])


def _entropy(parameters: Case, x: Any) -> Any:
    z = x / parameters["place"]
    return jnp.sum(parameters["weight"] * z * (jnp.log(z) - 1), keepdims=True)


def _draw_wide(rng: np.random.Generator, count: int) -> Case:
    """A smooth bowl, in a range that is up to a million times as wide as it is."""
    case = _draw_with_exponents(1, 1)(rng, count)
    half_range = case["best"] * _decades(rng, 0.5, 6, case["best"].shape)
    share = rng.uniform(-1, 1, half_range.shape) * _decades(rng, -6, 0, half_range.shape)
    return case | {"lower": -half_range, "upper": half_range, "u0": half_range * share}


def _bowl(parameters: Case, x: Any) -> Any:
    errors = x / parameters["place"] - 1
    return jnp.sum(parameters["weight"] * (errors**2 + errors**4 / 10), keepdims=True)


FAMILIES = {
    "logarithms": Family(_draw_with_exponents(1, 1), _logarithms),
    "entropy": Family(_draw_with_exponents(1, 1), _entropy),
    "powers": Family(_draw_with_exponents(0.2, 0.85), _powers),
    "reciprocals": Family(_draw_with_exponents(-2, -0.5), _powers),
    "allocation": Family(_draw_with_exponents(0.2, 0.85), _allocation),
    "reciprocal limit": Family(_draw_with_exponents(-2, -0.5), _reciprocal_limit),
    "wide ranges": Family(_draw_wide, _bowl),
}


def problem_and_plant(family: Family, case: Case) -> tuple[jrto.Problem, Callable[[Any], Any]]:
    problem = jrto.Problem(
        lambda x: family.outputs(case["model"], x),
        lambda x, y: case["factor"] * (y[0] + case["offset"]),
        constraints=lambda x, y: y[1:],
        lower=case["lower"],
        upper=case["upper"],
    )
    return problem, lambda x: family.outputs(case["plant"], x)


def errors(cases: Case, u: np.ndarray) -> np.ndarray:
    """Each case's largest error in an input, as a share of that input's optimal value."""
    return np.abs(u / cases["best"] - 1).max(axis=1)
