"""The entry point of a run: checks its arguments."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jrto._loop._loop import RunSetup, run_loop
from jrto._loop._method import Method, checked_tolerance
from jrto._loop._result import Result
from jrto._measuring._external import External, as_experiments
from jrto._measuring._gradients import (
    Exact,
    FiniteDifferences,
    Gradients,
    MeasuredPlant,
    ValuesOnly,
)
from jrto._methods._qnma._qnma import QNMA
from jrto._problem._problem import Model, Problem, checked_start, traced, traced_plant
from jrto.kernels._arguments import checked_count, checked_sizes
from jrto.kernels._compiling import has_tracers


def run(
    problem: Problem,
    plant: Model,
    method: Method | None = None,
    *,
    u0: Any = None,
    steps: int = 30,
    tol: Any = None,
    gradients: Exact | FiniteDifferences | None = None,
    noise: Any = None,
    key: Any = None,
) -> Result:
    """Steers `plant` to its optimum by correcting the problem's model from measurements.

    The run is one compiled loop, and composes with `jit`, `vmap` and `grad`. Failure is a status, not an exception.

    Args:
        problem: The model, cost and limits.
        plant: Maps `x` to the same outputs as the model.
        method: By default `QNMA("I")`.
        u0: The first input, by default the model's optimum.
        steps: The most moves.
        tol: The run has converged when no input wants to move by more than this share of its range, or when
            what is left is lost in the noise. By default 1e-8, or 2e-4 in float32.
        gradients: How the plant's gradients are obtained: by default `Exact()`, or for an `external` plant
            `FiniteDifferences()`.
        noise: The standard deviation of each output's measurement, or one for all.
        key: A random key, or an integer seed, with which that noise is simulated. An `external` plant that
            brings its own noise needs none.
    """
    method = QNMA("I") if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jrto.QNMA('I'), got {method!r}")
    problem, stated = traced(problem), problem
    with as_experiments() as externals:
        plant = traced_plant(problem, plant)
    if noise is not None:
        noise = checked_sizes(noise, "noise", (len(problem.names.outputs),), problem.lower.dtype)
        if key is None and not externals:
            raise ValueError(
                "noise needs a key to be simulated with, such as key=jax.random.key(0)"
            )
    bench = MeasuredPlant(
        problem, plant, noise, None if key is None else checked_key(key), bool(externals)
    )
    gradients_used = _checked_gradients(gradients, method, bench.is_real)
    campaign = RunSetup(
        bench, method._bound(stated), gradients_used, checked_tolerance(problem, tol)
    )
    u0, steps = None if u0 is None else checked_start(problem, u0), checked_count(steps, "steps", 0)
    result = (
        _run_for_real(campaign, u0, steps, externals)
        if externals
        else run_loop(campaign, u0, steps)
    )
    if noise is not None and not has_tracers((result, noise)):
        _warn_if_drowned(result, np.asarray(noise))
    return result


def _warn_if_drowned(result: Result, noise: np.ndarray) -> None:
    """One `noise` for outputs of very different size makes any input look optimal."""
    for name, size, deviation in zip(
        result.names.outputs, np.abs(result.y).max(axis=0), noise, strict=True
    ):
        if 0 < size < 0.01 * deviation:
            warnings.warn(
                f"the noise of {name}, {deviation:.3g}, dwarfs its values of at most {size:.3g}, so the run learns "
                "nothing from it. Give each output its own noise",
                stacklevel=3,
            )


def checked_key(key: Any) -> jax.Array:
    if isinstance(key, int) or hasattr(key, "dtype"):
        key = jnp.asarray(key)
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.ndim == 0:
                return key
        elif jnp.issubdtype(key.dtype, jnp.integer) and key.ndim == 0:
            return jax.random.key(key)
        elif key.dtype == jnp.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one random key or an integer seed, got {key!r}")


def _checked_gradients(gradients: Any, method: Method, is_real: bool) -> Gradients:
    if not isinstance(gradients, Exact | FiniteDifferences | None):
        raise TypeError(
            f"gradients must be jrto.Exact() or jrto.FiniteDifferences(), got {gradients!r}"
        )
    if not method._uses_gradients:
        return ValuesOnly()
    if is_real and isinstance(gradients, Exact):
        raise ValueError(
            "an external plant has no exact gradients; use gradients=jrto.FiniteDifferences()"
        )
    return gradients or (FiniteDifferences() if is_real else Exact())


def _run_for_real(
    campaign: RunSetup, u0: jax.Array | None, steps: int, externals: list[External]
) -> Result:
    for part in externals:
        part.error = None
    try:
        result = run_loop(campaign, u0, steps)
    except ValueError as error:
        if "IO callback" not in str(error):
            raise
        raise ValueError(
            "a run on an external plant cannot be differentiated or put under vmap; use sweep"
        ) from error
    if not has_tracers(result) and jax.block_until_ready(result).experiments == 1:
        for part in externals:
            if part.error is not None:  # At the very first experiment there is no record to lose.
                raise part.error
    return result
