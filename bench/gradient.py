"""A run of the reactor beside its reverse-mode gradient, by few parameters and by many."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .reactor import START

TITLE = "One reactor run under jrto.jit, QNMA with structure I, and its gradient by a neural correction of the model"
TOLERANCE, BASELINE = 1e-6, "run, 14 parameters"
CONTENDERS = {
    BASELINE: ("gradient:prepare", 200, 2, False),
    "gradient, 14 parameters": ("gradient:prepare", 200, 2, True),
    "run, 1,400 parameters": ("gradient:prepare", 200, 200, False),
    "gradient, 1,400 parameters": ("gradient:prepare", 200, 200, True),
}


def prepare(count: int, neurons: int, differentiate: bool) -> Callable[[], Any]:
    import jax
    import jax.numpy as jnp

    import jrto
    from jrto.problems import ReactorModel, ReactorPlant, reactor_problem

    def total_cost(weights: Any) -> tuple[Any, Any]:
        network = lambda x: jnp.tanh(weights[:, :3] @ (x / START - 1) + weights[:, 3]) @ weights[:, 4:] / neurons
        problem = reactor_problem(lambda x: ReactorModel()(x) + 0.01 * network(x))
        result = jrto.run(problem, ReactorPlant(), jrto.QNMA("I"), u0=START)
        return result.cost.sum(), (result.u[-1], result.status == jrto.Status.CONVERGED)

    # Wider networks repeat the same two neurons, so that every run takes the same path.
    samples = jnp.tile(np.random.default_rng(0).normal(size=(count, 2, 7)), (1, neurons // 2, 1))
    compiled = jrto.jit(jax.grad(total_cost, has_aux=True) if differentiate else total_cost)
    return lambda: list(zip(*(jax.device_get(compiled(weights))[1] for weights in samples), strict=True))
