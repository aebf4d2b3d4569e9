"""The network workload as a JAX kernel for this one problem: four Newton steps, and no safeguard."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ._network_formulas import adaptive_gain, corrected_cost
from .network import STEPS, STOP, cases

jax.config.update("jax_enable_x64", True)
_CHUNK = 1188


def _run(rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    first, second, start = rows[:, 2], rows[:, 5], rows[:, 6]

    def iterate(_: int, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        u, last, last_target, gain = carry
        target = u
        for _ in range(4):
            _, slope, curvature = corrected_cost(target, u, first, second)
            target = jnp.clip(target - slope / curvature, -1, 1)
        gain = adaptive_gain(jnp, u - last, target - last_target, gain)
        return jnp.clip(u + gain * (target - u), -1, 1), u, target, gain

    u, last, *_ = jax.lax.fori_loop(0, STEPS, iterate, (start, start, start, jnp.full_like(start, 0.1)))
    return u, abs(u - last) <= STOP


def prepare(count: int) -> Callable[[], Any]:
    chunks, run = cases(count).reshape(-1, _CHUNK, 7), jax.jit(lambda chunks: jax.lax.map(_run, chunks))
    return lambda: [np.asarray(part).reshape(shape) for part, shape in zip(run(chunks), [(-1, 1), -1], strict=True)]
