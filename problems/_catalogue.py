"""The shipped benchmarks, by name."""

import difflib
from collections.abc import Callable
from functools import partial

from jrto import Benchmark

from . import _thesis_examples as thesis
from ._gas_lift import gas_lift
from ._reactor_train import reactor_train
from ._tennessee_eastman._problem import tennessee_eastman
from ._williams_otto import reactor, reactor_as_network
from ._williams_otto_constrained import constrained_reactor
from ._williams_otto_plant import recycle_plant

_BUILDERS: dict[str, Callable[[], Benchmark]] = {
    "example-2.1": thesis.steep_plant,
    "example-2.2": partial(thesis.bowl, 2),
    "example-2.2-3d": partial(thesis.bowl, 3),
    "example-2.3": thesis.steep_model,
    "example-2.4": thesis.four_fixed_points,
    "example-2.5": partial(thesis.bowl, 3),
    "example-3.1": thesis.concave_limit,
    "example-3.2": thesis.obstacle,
    "example-3.3": thesis.obstacle,
    "example-3.4": thesis.wrong_limit,
    "limit-cycle": thesis.limit_cycle,
    "williams-otto-reactor": partial(reactor, 1),
    "williams-otto-reactor-mode-2": partial(reactor, 2),
    "williams-otto-reactor-network": reactor_as_network,
    "williams-otto-constrained": constrained_reactor,
    "williams-otto-plant": recycle_plant,
    "tennessee-eastman": tennessee_eastman,
    "gas-lift": gas_lift,
    "reactor-train": reactor_train,
}


def names() -> list[str]:
    """The names that `load` accepts."""
    return list(_BUILDERS)


def load(name: str) -> Benchmark:
    """The benchmark of that name, with `.problem`, `.plant` and `.u0`."""
    if name not in _BUILDERS:
        close = difflib.get_close_matches(str(name), _BUILDERS, n=1)
        hint = f"did you mean {close[0]!r}?" if close else f"the names are {', '.join(_BUILDERS)}"
        raise ValueError(f"unknown benchmark {name!r}; {hint}")
    return _BUILDERS[name]()
