"""The four structure studies of chapter 5 of the thesis.

In each, plant and model are two submodels with the outputs y1 and y2, and inputs in [−1, 1]:

    1   in series
    2   in a loop, in which y2 feeds back into the first
    3   the plant in a loop, and the model in series
    4   with two inputs, which the model has the wrong way round

The models are all combinations of some values of their parameters θ. Each is tried with four costs.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Array

from jrto import Network, Problem, StructureStudy, Submodel, grid

Case: TypeAlias = dict[str, Array]  # One model's θ, the plant's parameters, and the cost's weights.
Coefficients: TypeAlias = Sequence[Array | float]  # Of one submodel.

# A cost is a weighted sum of y2, u·y2, y2² and u², so that all share one compiled program.
_SIMPLE_COSTS = [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0)]
_MIXED_COST = {
    1: (0, 0.05, 0.005, 1.5),
    2: (1, 0.5, 0.05, 1),
    3: (1, 0.5, 0.05, 1),
    4: (1, 0.5, 0.05, 1),
}


def _problem(model: Network, weights: Array) -> Problem:
    def cost(u: Array, y: Array) -> Array:
        per_unit_of_y2 = weights[0] + weights[1] * u.sum() + weights[2] * y[1]
        return per_unit_of_y2 * y[1] + weights[3] * (u * u).sum()

    n_inputs = len(model.inputs)
    return Problem(model, cost, lower=[-1] * n_inputs, upper=[1] * n_inputs)


def _parabola(coefficients: Coefficients) -> Callable[[Array], Array]:
    """offset + slope·z₁ + curvature·‖z‖²"""
    offset, slope, curvature = coefficients
    return lambda z: offset + slope * z[0] + curvature * (z * z).sum()


def _chain(first: Coefficients, second: Coefficients) -> Network:
    submodels = [
        Submodel(_parabola(first), ["u"], ["y1"]),
        Submodel(_parabola(second), ["y1"], ["y2"]),
    ]
    return Network(["u"], submodels)


def _loop(first: Coefficients, second: Coefficients, feedback: float = 0.01) -> Network:
    offset, slope, curvature, coupling = first

    def mixer(z: Array) -> Array:
        u, y2 = z
        linear = offset + slope * u + feedback * y2
        quadratic = 0.01 * u**2 + 2 * coupling * u * y2 + 0.002 * y2**2
        return linear + curvature * quadratic

    submodels = [
        Submodel(mixer, ["u", "y2"], ["y1"]),
        Submodel(_parabola(second), ["y1"], ["y2"]),
    ]
    return Network(["u"], submodels, guess={"y1": 1.0})  # Near the smaller of the cycle's roots.


def _two_inputs(first: Coefficients, second: Coefficients, *, order: tuple[str, str]) -> Network:
    """A chain in which each submodel takes one of the inputs, in that order."""
    first_input, second_input = order
    submodels = [
        Submodel(_parabola(first), [first_input], ["y1"]),
        Submodel(_parabola(second), [second_input, "y1"], ["y2"]),
    ]
    return Network(["u1", "u2"], submodels)


def _theta(case: Case, *numbers: int) -> Coefficients:
    return tuple(case[f"theta{number}"] for number in numbers)


def _in_series(case: Case) -> tuple[Problem, Network]:
    curvatures = case["plant"]
    plant = _chain((2, -2, curvatures[0]), (2, -2, curvatures[1]))
    model = _chain(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6))
    return _problem(model, case["cost"]), plant


def _in_a_loop(case: Case) -> tuple[Problem, Network]:
    curvatures = case["plant"]
    plant = _loop((1.5, -1, curvatures[0], 0.08), (2, -2, curvatures[1]))
    model = _loop(_theta(case, 1, 2, 3, 4), _theta(case, 5, 6, 7))
    return _problem(model, case["cost"]), plant


def _missing_feedback(case: Case) -> tuple[Problem, Network]:
    plant = _loop((1, -1, 1, 0.08), (2, -2, 2), feedback=-0.01)
    model = _chain(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6))
    return _problem(model, case["cost"]), plant


def _swapped_inputs(case: Case) -> tuple[Problem, Network]:
    plant = _two_inputs((1, -1, 0.01), (2, -2, 2), order=("u1", "u2"))
    model = _two_inputs(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6), order=("u2", "u1"))
    return _problem(model, case["cost"]), plant


class _Scenario(NamedTuple):
    thetas: list[np.ndarray]  # The values of each of the model's parameters.
    plant_curvatures: tuple[float, float]  # Of its two submodels; studies 3 and 4 fix their own.


def _scenarios(number: int, n_values: int) -> list[_Scenario]:
    zero, one = np.zeros(1), np.ones(1)
    if number == 1:
        wide = np.linspace(1, 3, n_values)
        linear = [wide, -wide, zero]
        curved = [wide, -wide, wide]
        return [
            _Scenario(thetas=linear + curved, plant_curvatures=(0, 2)),
            _Scenario(thetas=curved + linear, plant_curvatures=(2, 0)),
            _Scenario(thetas=curved + curved, plant_curvatures=(2, 2)),
        ]

    near_one = np.linspace(0.75, 1.25, n_values)
    near_two = near_one + 1
    if number == 2:
        coupling = np.linspace(0.07, 0.09, n_values)
        linear_mixer = [near_one, -near_one, zero, zero]
        curved_mixer = [near_one, -near_one, one, coupling]
        linear = [near_two, -near_two, zero]
        curved = [near_two, -near_two, near_two]
        return [
            _Scenario(thetas=linear_mixer + curved, plant_curvatures=(0, 2)),
            _Scenario(thetas=curved_mixer + linear, plant_curvatures=(1, 0)),
            _Scenario(thetas=curved_mixer + curved, plant_curvatures=(1, 2)),
        ]

    first = [near_one, -near_one, np.linspace(0, 0.02, n_values)]
    second = [near_two, -near_two, np.linspace(1.8, 2.2, n_values)]
    return [_Scenario(thetas=first + second, plant_curvatures=(0, 0))]


class _Design(NamedTuple):
    """What all scenarios and costs of a study share."""

    build: Callable[[Case], tuple[Problem, Network]]
    points: np.ndarray
    starts: np.ndarray | None = None


def _design(number: int) -> _Design:
    line = np.linspace(-1, 1, 11)
    if number == 1:
        return _Design(build=_in_series, points=line, starts=line)
    if number == 2:
        return _Design(build=_in_a_loop, points=line, starts=np.linspace(-1, 1, 5))
    if number == 3:
        return _Design(build=_missing_feedback, points=line)
    side = np.linspace(-1, 1, 6)
    square = np.array([(u1, u2) for u1 in side for u2 in side])
    return _Design(build=_swapped_inputs, points=square)


def study(number: int, *, quick: bool = False) -> list[StructureStudy]:
    """Study 1, 2, 3 or 4, as one `StructureStudy` per scenario and cost.

    Each parameter takes six values, or three if `quick`.
    """
    if number not in _MIXED_COST:
        raise ValueError(f"unknown study {number!r}: expected 1, 2, 3 or 4")
    design = _design(number)
    scenarios = _scenarios(number, n_values=3 if quick else 6)
    costs = [*_SIMPLE_COSTS, _MIXED_COST[number]]

    studies = []
    for scenario_number, scenario in enumerate(scenarios, 1):
        thetas = {f"theta{index}": values.copy() for index, values in enumerate(scenario.thetas, 1)}
        for cost_number, weights in enumerate(costs, 1):
            plant = np.array([scenario.plant_curvatures], float)
            models = grid(**thetas, plant=plant, cost=np.array([weights], float))
            if len(scenarios) > 1:
                label = f"Scenario {scenario_number}, cost φ{cost_number}"
            else:
                label = f"Cost φ{cost_number}"
            studies.append(
                StructureStudy(design.build, models, design.points, design.starts, label=label)
            )
    return studies
