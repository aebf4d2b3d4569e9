"""The network workload through `Problem`, `run` and `sweep`."""

from collections.abc import Callable
from typing import Any

import jrto
from jrto import Network, Submodel

from .network import STEPS, cases


def chain(a: Any, b: Any, c: Any, d: Any, e: Any, f: Any) -> Network:
    first = Submodel(lambda z: a + b * z + c * z**2, ["u"], ["y1"])
    return Network(["u"], [first, Submodel(lambda z: d + e * z + f * z**2, ["y1"], ["y2"])])


def one_run(case: Any) -> tuple[Any, Any]:
    cost = lambda u, y: 1.5 * u[0] ** 2 + 0.05 * u[0] * y[1] + 0.005 * y[1] ** 2
    problem = jrto.Problem(chain(*case[:6]), cost, lower=[-1], upper=[1])
    result = jrto.run(problem, chain(2, -2, 2, 2, -2, 2), jrto.MFCA("B"), u0=case[6:], steps=STEPS)
    return result.u[-1], result.status == jrto.Status.CONVERGED


def prepare(count: int) -> Callable[[], Any]:
    rows = cases(count)
    return lambda: jrto.sweep(one_run, rows, progress=False)
