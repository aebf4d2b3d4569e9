"""The four structure studies of chapter 5 of the thesis: two submodels, inputs in [−1, 1], four costs."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array

from jrto import Network, Problem, StructureStudy, Submodel, grid

Case = dict[str, Array]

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
        return (weights[0] + weights[1] * u.sum() + weights[2] * y[1]) * y[1] + weights[3] * (
            u * u
        ).sum()

    return Problem(model, cost, lower=[-1] * len(model.inputs), upper=[1] * len(model.inputs))


def _parabola(a: Any, b: Any, c: Any) -> Callable[[Array], Array]:
    """a + b·z₁ + c·‖z‖²"""
    return lambda z: a + b * z[0] + c * (z * z).sum()


def _chain(first: tuple[Any, ...], second: tuple[Any, ...]) -> Network:
    return Network(
        ["u"],
        [Submodel(_parabola(*first), ["u"], ["y1"]), Submodel(_parabola(*second), ["y1"], ["y2"])],
    )


def _loop(first: tuple[Any, ...], second: tuple[Any, ...], feedback: float = 0.01) -> Network:
    offset, slope, curvature, coupling = first

    def mixer(z: Array) -> Array:
        u, y2 = z
        return (
            offset
            + slope * u
            + feedback * y2
            + curvature * (0.01 * u**2 + 2 * coupling * u * y2 + 0.002 * y2**2)
        )

    parts = [Submodel(mixer, ["u", "y2"], ["y1"]), Submodel(_parabola(*second), ["y1"], ["y2"])]
    return Network(["u"], parts, guess={"y1": 1.0})  # Near the smaller of the cycle's roots.


def _crossed(first: tuple[Any, ...], second: tuple[Any, ...], early: str, late: str) -> Network:
    parts = [
        Submodel(_parabola(*first), [early], ["y1"]),
        Submodel(_parabola(*second), [late, "y1"], ["y2"]),
    ]
    return Network(["u1", "u2"], parts)


def _theta(case: Case, *numbers: int) -> tuple[Array, ...]:
    return tuple(case[f"theta{number}"] for number in numbers)


def _in_series(case: Case) -> tuple[Problem, Network]:
    plant = _chain((2, -2, case["plant"][0]), (2, -2, case["plant"][1]))
    return _problem(_chain(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6)), case["cost"]), plant


def _in_a_loop(case: Case) -> tuple[Problem, Network]:
    plant = _loop((1.5, -1, case["plant"][0], 0.08), (2, -2, case["plant"][1]))
    return _problem(_loop(_theta(case, 1, 2, 3, 4), _theta(case, 5, 6, 7)), case["cost"]), plant


def _missing_feedback(case: Case) -> tuple[Problem, Network]:
    plant = _loop((1, -1, 1, 0.08), (2, -2, 2), feedback=-0.01)
    return _problem(_chain(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6)), case["cost"]), plant


def _swapped_inputs(case: Case) -> tuple[Problem, Network]:
    model = _crossed(_theta(case, 1, 2, 3), _theta(case, 4, 5, 6), "u2", "u1")
    return _problem(model, case["cost"]), _crossed((1, -1, 0.01), (2, -2, 2), "u1", "u2")


def _scenarios(number: int, count: int) -> list[tuple[list[Any], tuple[float, float]]]:
    """For each scenario, the values of each model parameter, and the plant's parameters."""
    wide, narrow = np.linspace(1, 3, count), np.linspace(0.75, 1.25, count)
    coupling, higher = np.linspace(0.07, 0.09, count), narrow + 1
    if number == 1:
        return [
            ([wide, -wide, [0], wide, -wide, wide], (0, 2)),
            ([wide, -wide, wide, wide, -wide, [0]], (2, 0)),
            ([wide, -wide, wide, wide, -wide, wide], (2, 2)),
        ]
    if number == 2:
        return [
            ([narrow, -narrow, [0], [0], higher, -higher, higher], (0, 2)),
            ([narrow, -narrow, [1], coupling, higher, -higher, [0]], (1, 0)),
            ([narrow, -narrow, [1], coupling, higher, -higher, higher], (1, 2)),
        ]
    return [
        (
            [
                narrow,
                -narrow,
                np.linspace(0, 0.02, count),
                higher,
                -higher,
                np.linspace(1.8, 2.2, count),
            ],
            (0, 0),
        )
    ]


def study(number: int, *, quick: bool = False) -> list[StructureStudy]:
    """Study 1, 2, 3 or 4, as one `StructureStudy` per scenario and cost.

    Each parameter takes six values, or three if `quick`.
    """
    if number not in _MIXED_COST:
        raise ValueError(f"unknown study {number!r}: expected 1, 2, 3 or 4")
    line, coarse = np.linspace(-1, 1, 11), np.linspace(-1, 1, 6)
    build, points, starts = {
        1: (_in_series, line, line),
        2: (_in_a_loop, line, np.linspace(-1, 1, 5)),
        3: (_missing_feedback, line, None),
        4: (_swapped_inputs, np.array([(a, b) for a in coarse for b in coarse]), None),
    }[number]
    studies = []
    for scenario, (values, plant) in enumerate(_scenarios(number, 3 if quick else 6), 1):
        axes = {f"theta{index}": np.array(axis, float) for index, axis in enumerate(values, 1)}
        for cost, weights in enumerate([*_SIMPLE_COSTS, _MIXED_COST[number]], 1):
            models = grid(**axes, plant=np.array([plant], float), cost=np.array([weights], float))
            label = f"Scenario {scenario}, cost φ{cost}" if number < 3 else f"Cost φ{cost}"
            studies.append(StructureStudy(build, models, points, starts, label=label))
    return studies
