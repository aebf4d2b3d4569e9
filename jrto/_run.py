"""The entry point of a run. It checks the arguments, and `_loop/_loop.py` does the work."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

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
from jrto._problem._types import Inputs, Outputs
from jrto.kernels._arguments import checked_count, checked_sizes
from jrto.kernels._compiling import has_tracers
from jrto.kernels._compiling._ctrl_c import heeding_ctrl_c
from jrto.kernels._compiling._supervising import outputs_at
from jrto.kernels._types import Numbers

# An output that stays below this share of its noise is most likely in other units than the rest.
_DROWNED_SHARE = 0.01


def run(
    problem: Problem,
    plant: Model,
    method: Method | None = None,
    *,
    u0: Numbers | None = None,
    steps: int = 30,
    tol: Numbers | None = None,
    gradients: Exact | FiniteDifferences | None = None,
    noise: Numbers | None = None,
    key: ArrayLike | None = None,
) -> Result:
    """Steers `plant` to its optimum by correcting the problem's model from measurements.

    The run is one compiled loop, and composes with `jit`, `vmap` and `grad`. Failure is a status,
    not an exception. If Ctrl-C stops a run on an `external` plant, the `KeyboardInterrupt` has the
    record so far as its `.result`.

    Args:
        problem: The model, cost and limits.
        plant: Maps `x` to the same outputs as the model.
        method: By default `QNMA("I")`.
        u0: The first input, by default the model's optimum.
        steps: The most moves.
        tol: The run has converged when no input wants to move by more than this share of its
            range, and the plant's measurements meet the optimality conditions. Under noise, they
            need only do so to within the noise. By default 1e-8, or 2e-4 in float32.
        gradients: How the plant's gradients are obtained: by default `Exact()`, or for an
            `external` plant `FiniteDifferences()`.
        noise: The standard deviation of each output's measurement, or one for all.
        key: A random key, or an integer seed, with which that noise is simulated. An `external`
            plant that brings its own noise needs none.
    """
    method = QNMA("I") if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as jrto.QNMA('I'), got {method!r}")
    traced_problem = traced(problem)
    measured_plant, externals = _checked_plant(traced_problem, plant, noise, key)
    setup = RunSetup(
        plant=measured_plant,
        gradients=_checked_gradients(gradients, method, measured_plant.is_real),
        method=method._bound(problem),
        tol=checked_tolerance(traced_problem, tol),
    )
    start = None if u0 is None else checked_start(traced_problem, u0)
    steps = checked_count(steps, "steps", 0)

    if externals:
        result = _run_on_external_plant(setup, start, steps, externals)
    else:
        result = run_loop(setup, start, steps)
    _warn_if_drowned(result, measured_plant.noise)
    return result


def _checked_plant(
    problem: Problem, plant: Model, noise: Numbers | None, key: ArrayLike | None
) -> tuple[MeasuredPlant, list[External]]:
    """The traced plant with its noise, and the `external` parts that it calls."""
    with as_experiments() as externals:
        plant = traced_plant(problem, plant)
    deviations = None
    if noise is not None:
        n_outputs = len(problem.names.outputs)
        deviations = checked_sizes(noise, "noise", (n_outputs,), problem.lower.dtype)
        if key is None and not externals:
            raise ValueError(
                "noise needs a key to be simulated with, such as key=jax.random.key(0)"
            )
    measured_plant = MeasuredPlant(
        problem=problem,
        plant=plant,
        noise=deviations,
        key=None if key is None else checked_key(key),
        is_real=bool(externals),
    )
    return measured_plant, externals


def checked_key(key: object) -> PRNGKeyArray:
    """One random key, from a key, an integer seed, or the raw pair of `jax.random.PRNGKey`."""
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


def _checked_gradients(gradients: object, method: Method, is_real: bool) -> Gradients:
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
    if gradients is not None:
        return gradients
    return FiniteDifferences() if is_real else Exact()


def _run_on_external_plant(
    setup: RunSetup, u0: Inputs | None, steps: int, externals: list[External]
) -> Result:
    for part in externals:
        part.error = None
    try:
        result = heeding_ctrl_c(lambda: run_loop(setup, u0, steps))
    except ValueError as error:
        if "IO callback" not in str(error):
            raise
        raise ValueError(
            "a run on an external plant cannot be differentiated or put under vmap; use sweep"
        ) from error
    except (KeyboardInterrupt, SystemExit) as interrupt:
        _keep_record(interrupt, externals)
        raise

    # A later error ends the run with a status, which keeps its record. At the very first
    # experiment there is no record to lose, and the error itself says more.
    if not has_tracers(result) and jax.block_until_ready(result).experiments == 1:
        for part in externals:
            if part.error is not None:
                raise part.error
    return result


def _keep_record(interrupt: BaseException, externals: list[External]) -> None:
    """Experiments are costly, so the exception carries the record of those that were made."""
    record = outputs_at(interrupt)
    vars(interrupt)["result"] = record
    if record is not None:
        interrupt.add_note(
            "The run so far is this exception's `.result`, and the plant's `.error.result`."
        )
    for part in externals:
        part.error = interrupt


def _warn_if_drowned(result: Result, noise: Outputs | None) -> None:
    """One `noise` for outputs of very different size makes any input look optimal."""
    if noise is None or has_tracers((result, noise)):
        return
    sizes = np.abs(result.y).max(axis=0)
    for name, size, deviation in zip(result.names.outputs, sizes, np.asarray(noise), strict=True):
        if 0 < size < _DROWNED_SHARE * deviation:
            warnings.warn(
                f"the noise of {name}, {deviation:.3g}, dwarfs its values of at most {size:.3g}, "
                "so the run learns nothing from it. Give each output its own noise",
                stacklevel=3,
            )
