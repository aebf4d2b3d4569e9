"""Functions that JAX cannot trace: NumPy code, other programs, real plants.

Compiled code reaches such a function through a callback, of one of two kinds. A *plant* is called
through an ordered callback, so that each experiment is made once and in its turn. A *model* is
called through a pure one, which JAX may repeat or drop, and its derivatives of any order are finite
differences. An exception cannot pass through compiled code, so it is kept, and the outputs are NaN.
Ctrl-C, and the turns that programs take at one function, are left to the program's supervisor in
`kernels/_compiling/_supervising.py`.
"""

import contextlib
import contextvars
import dataclasses
import functools
import logging
import sys
import threading
import types
import weakref
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array
from numpy.typing import ArrayLike

from jrto.kernels._arguments import as_vector, checked_count
from jrto.kernels._compiling._fingerprint import Fingerprint, Same
from jrto.kernels._compiling._supervising import Callback, Host
from jrto.kernels._types import Numbers, Vector

# Added to an entry's size for its default scale, so that an entry of zero is probed too.
_LEAST_SCALE = 0.1

_log = logging.getLogger("jrto")
# While a plant is being traced, the external functions that it has called.
_plant_parts: contextvars.ContextVar[list["External"] | None] = contextvars.ContextVar(
    "plant_parts", default=None
)
# By the addresses of a function's parts, which its wrappers keep alive for as long as its host.
_hosts: weakref.WeakValueDictionary[tuple[int, ...], Host] = weakref.WeakValueDictionary()
_HOSTS_LOCK = threading.Lock()


def external(
    fn: Callable[[np.ndarray], ArrayLike], n_outputs: int, *, scale: Numbers | None = None
) -> "External":
    """Wraps a function that JAX cannot trace, from a NumPy vector to `n_outputs` numbers.

    As the plant of a run it is called once per counted experiment, in order, and never twice at
    once. If it raises, the error is logged and kept as `.error`, and the run ends as `NONFINITE`
    with its record so far. Ctrl-C reaches the caller, with that record as its `.result`. As a model
    it is called freely and differentiated by finite differences, so it must be smooth and free of
    noise.

    Args:
        fn: The function.
        n_outputs: The length of its result.
        scale: For a model, the size of a large change in each entry of `x`; by default its own size
            plus 0.1.
    """
    return External(fn, n_outputs, scale, is_simulator=False)


def external_simulator(
    fn: Callable[[np.ndarray], ArrayLike], n_outputs: int, *, scale: Numbers | None = None
) -> "External":
    """Like `external`, for a function whose calls are independent and may be made at once.

    A sweep with such a plant uses all the threads or processes of its executor.
    """
    return External(fn, n_outputs, scale, is_simulator=True)


def _checked_scale(scale: Numbers) -> np.ndarray:
    sizes = np.asarray(as_vector(scale, "scale"))
    is_valid = np.isfinite(sizes) & (sizes > 0)
    if not is_valid.all():
        raise ValueError(f"scale must be positive and finite, got {scale}")
    return sizes


def _host_of(function: object) -> Host:
    """It is the same for all wrappers of one function."""
    parts = [function]
    if isinstance(function, types.MethodType):  # Each `rig.measure` is a new object.
        parts = [function.__self__, function.__func__]
    with _HOSTS_LOCK:
        return _hosts.setdefault(tuple(map(id, parts)), Host())


@contextlib.contextmanager
def as_experiments() -> Iterator[list["External"]]:
    """Traces external functions as experiments, which JAX may not repeat, drop or reorder.

    Yields a list that fills with the external functions that the trace meets.
    """
    parts: list[External] = []
    token = _plant_parts.set(parts)
    try:
        yield parts
    finally:
        _plant_parts.reset(token)


class External:
    """What `external` returns.

    `error` is the last exception that the function raised inside a solve or a run.
    """

    def __init__(
        self,
        function: Callable[[np.ndarray], ArrayLike],
        n_outputs: int,
        scale: Numbers | None,
        *,
        is_simulator: bool,
    ) -> None:
        if not callable(function):
            raise TypeError(f"fn must be a function, got {function!r}")
        self._function = function
        self._scale = None if scale is None else _checked_scale(scale)
        self._n_outputs = checked_count(n_outputs, "n_outputs", 1)
        self._is_simulator = is_simulator
        self.error: BaseException | None = None
        # Compiled code is reused while it would call this very object, whatever state the function
        # keeps.
        self._fingerprint = Fingerprint("external", (Same(self),))

    @functools.cached_property
    def _host(self) -> Host:
        return _host_of(self._function)

    def __getstate__(self) -> dict[str, object]:
        """A copy finds its own host, and has not failed yet."""
        state = vars(self) | {"error": None}
        state.pop("_host", None)
        return state

    def __call__(self, x: Numbers) -> Vector:
        x = as_vector(x, "x")
        if self._scale is not None and self._scale.size not in (1, x.size):
            raise ValueError(
                f"scale has the wrong length: expected {x.size}, got {self._scale.size}"
            )
        if not isinstance(x, jax.core.Tracer):
            with contextlib.nullcontext() if self._is_simulator else self._host.lock:
                return jnp.asarray(self._outputs(x), x.dtype)

        plant_parts = _plant_parts.get()
        if plant_parts is None:  # It is being traced as a model.
            return _derivative(self, 0, x)
        plant_parts.append(self)
        shape = jax.ShapeDtypeStruct((self._n_outputs,), x.dtype)
        callback = ExternalCallback(
            self._host, may_overlap=self._is_simulator, is_ordered=True, wrapper=self, order=0
        )
        return io_callback(callback, shape, x, ordered=True)

    def _outputs(self, x: np.ndarray | Vector) -> np.ndarray:
        being_handled = sys.exception()
        try:
            y = self._function(np.array(x, float))
        except Exception as error:
            # A clean-up that fails after Ctrl-C must not turn it into one failed experiment.
            if _follows_ctrl_c(error, being_handled):
                raise KeyboardInterrupt from error
            raise
        if y is None or np.size(y) != self._n_outputs:
            raise ValueError(
                f"the external function must return {self._n_outputs} outputs, got {y!r}"
            )
        return np.asarray(y, float).ravel()

    def _experiment(self, x: np.ndarray) -> np.ndarray:
        """The outputs as a plant. NaN ends the run."""
        try:
            return self._outputs(x).astype(x.dtype)
        except Exception as error:
            self.error = error
            _log.error("The plant raised at x = %s, so the run ends.", x, exc_info=error)
            return np.full(self._n_outputs, np.nan, x.dtype)

    def _prediction(self, x: np.ndarray) -> np.ndarray:
        """The outputs as a model. NaN tells a solver that the model is undefined at `x`."""
        if not np.isfinite(x).all():
            return np.full(self._n_outputs, np.nan)
        try:
            return self._outputs(x)
        except Exception as error:
            if self.error is None:
                _log.warning(
                    "The external model raised at x = %s, which counts as NaN.", x, exc_info=error
                )
            self.error = error
            return np.full(self._n_outputs, np.nan)

    def _model_derivative(self, order: int, x: np.ndarray) -> np.ndarray:
        centre = np.array(x, float)
        if self._scale is None:
            scale = np.abs(centre) + _LEAST_SCALE
        else:
            scale = np.full_like(centre, self._scale)
        # This step balances the bias, step², against the rounding, ε/step^order.
        relative_step = np.finfo(float).eps ** (1 / (order + 2))
        grid = _Grid(self._prediction, centre, steps=relative_step * scale)
        with np.errstate(all="ignore"):
            return grid.derivative(order, np.zeros_like(centre)).astype(x.dtype)


def _follows_ctrl_c(error: BaseException, earlier: BaseException | None) -> bool:
    """Whether the error arose in handling a Ctrl-C that came after the `earlier` exception."""
    cause = error.__context__
    if cause is None or cause is earlier:
        return False
    return isinstance(cause, KeyboardInterrupt) or _follows_ctrl_c(cause, earlier)


class _Grid:
    """Finite differences among the points `centre + steps * node`, where a node is whole numbers.

    The function is evaluated at most once at each node.
    """

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], centre: np.ndarray, steps: np.ndarray
    ) -> None:
        self._steps = steps
        self._value_at = functools.cache(lambda node: function(centre + steps * node))

    def derivative(self, order: int, node: np.ndarray) -> np.ndarray:
        """The value for order 0. Each further order adds a last axis, for the entries of `x`."""
        if order == 0:
            return self._value_at(tuple(node))
        columns = [
            self._change_per_step(order - 1, node, direction) / step
            for direction, step in zip(np.eye(node.size), self._steps, strict=True)
        ]
        return np.stack(columns, axis=-1)

    def _change_per_step(self, order: int, node: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The central difference of a derivative, or a one-sided one where that is undefined."""
        ahead = self.derivative(order, node + direction)
        behind = self.derivative(order, node - direction)
        central = (ahead - behind) / 2
        if np.isfinite(central).all():
            return central

        # The slope of the parabola through this node and the next two on the defined side.
        side, near = (1, ahead) if np.isfinite(ahead).all() else (-1, behind)
        here = self.derivative(order, node)
        far = self.derivative(order, node + 2 * side * direction)
        return side * (4 * near - 3 * here - far) / 2


@dataclasses.dataclass(frozen=True)
class ExternalCallback(Callback):
    """An experiment if it `is_ordered`, and else a derivative of some order.

    It equals the last callback for the same purpose, so a second run need not compile.
    """

    wrapper: External
    order: int

    def __call__(self, x: Vector) -> np.ndarray:
        point = np.asarray(x)
        if self.is_ordered:
            call = functools.partial(self.wrapper._experiment, point)
        else:
            call = functools.partial(self.wrapper._model_derivative, self.order, point)
        answer = self.host.call(call, may_overlap=self.may_overlap)
        if answer is None:
            input_axes = (point.size,) * self.order
            return np.full((self.wrapper._n_outputs, *input_axes), np.nan, point.dtype)
        return answer


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(function: External, order: int, x: Vector) -> Array:
    """An external model's derivative of some order, which JAX differentiates by the next order."""
    input_axes = (x.size,) * order
    shape = jax.ShapeDtypeStruct((function._n_outputs, *input_axes), x.dtype)
    # What is differentiated is a model. What is only read may be a plant, as in `simulate`.
    may_overlap = function._is_simulator or order > 0
    callback = ExternalCallback(
        function._host, may_overlap=may_overlap, is_ordered=False, wrapper=function, order=order
    )
    return jax.pure_callback(callback, shape, x, vmap_method="sequential")


@_derivative.defjvp
def _derivative_jvp(
    function: External, order: int, primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[Array, Array]:
    (x,) = primals
    (x_tangent,) = tangents
    value = _derivative(function, order, x)
    next_derivative = _derivative(function, order + 1, x)
    return value, next_derivative @ x_tangent
