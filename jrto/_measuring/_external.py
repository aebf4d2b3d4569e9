"""Functions that JAX cannot trace: NumPy code, other programs, real plants."""

import contextlib
import contextvars
import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array

from jrto.kernels._arguments import as_vector, checked_count
from jrto.kernels._compiling._fingerprint import Fingerprint, Same

_log = logging.getLogger("jrto")
_plant_parts: contextvars.ContextVar[list["External"] | None] = contextvars.ContextVar(
    "plant_parts", default=None
)


@contextlib.contextmanager
def as_experiments() -> Iterator[list["External"]]:
    """Traces external functions as experiments, which JAX may not repeat, drop or reorder. Yields those met."""
    parts: list[External] = []
    token = _plant_parts.set(parts)
    try:
        yield parts
    finally:
        _plant_parts.reset(token)


class External:
    """What `external` returns. `error` is the last exception that the function raised inside a solve or a run."""

    def __init__(
        self, function: Callable[[np.ndarray], Any], n_outputs: int, scale: np.ndarray | None
    ) -> None:
        self._function, self._n_outputs, self._scale = function, n_outputs, scale
        self.error: BaseException | None = None
        # Compiled code is reused while it would call this very object, whatever state the function keeps.
        self._fingerprint = Fingerprint("external", (Same(self),))

    def __call__(self, x: Any) -> Array:
        x = as_vector(x, "x")
        if self._scale is not None and self._scale.size not in (1, x.size):
            raise ValueError(
                f"scale has the wrong length: expected {x.size}, got {self._scale.size}"
            )
        if not isinstance(x, jax.core.Tracer):
            return jnp.asarray(self._outputs(np.asarray(x)), x.dtype)
        if (parts := _plant_parts.get()) is None:
            return _derivative(self, 0, x)
        parts.append(self)
        return io_callback(
            self._experiment, jax.ShapeDtypeStruct((self._n_outputs,), x.dtype), x, ordered=True
        )

    def _outputs(self, x: np.ndarray) -> np.ndarray:
        y = self._function(np.array(x, float))
        if y is None or np.size(y) != self._n_outputs:
            raise ValueError(
                f"the external function must return {self._n_outputs} outputs, got {y!r}"
            )
        return np.asarray(y, float).ravel()

    def _experiment(self, x: Any) -> np.ndarray:
        try:
            return self._outputs(x).astype(x.dtype)
        except BaseException as error:  # Ctrl-C too: the run must end in order to keep its record.
            self.error = error
            _log.error("The plant raised at x = %s, so the run ends.", x, exc_info=error)
            return np.full(self._n_outputs, np.nan, x.dtype)

    def _prediction(self, x: np.ndarray) -> np.ndarray:
        try:
            return self._outputs(x) if np.isfinite(x).all() else np.full(self._n_outputs, np.nan)
        except Exception as error:
            if self.error is None:
                _log.warning(
                    "The external model raised at x = %s, which counts as NaN.", x, exc_info=error
                )
            self.error = error
            return np.full(self._n_outputs, np.nan)

    def _differences(self, order: int, x: Any) -> np.ndarray:
        """The derivative of this order: central, or one-sided where the function is undefined on one side."""
        start = np.array(x, float)
        steps = np.finfo(float).eps ** (1 / (order + 2)) * (
            np.abs(start) + 0.1 if self._scale is None else self._scale + 0 * start
        )
        prediction = functools.cache(lambda offsets: self._prediction(start + steps * offsets))

        def derivative(depth: int, offsets: np.ndarray) -> np.ndarray:
            if depth == 0:
                return prediction(tuple(offsets))
            columns = []
            for step, unit in zip(steps, np.eye(start.size), strict=True):
                ahead, behind = (
                    derivative(depth - 1, offsets + unit),
                    derivative(depth - 1, offsets - unit),
                )
                slope = (ahead - behind) / 2
                if not np.isfinite(slope).all():
                    side, near = (1, ahead) if np.isfinite(ahead).all() else (-1, behind)
                    here, far = (derivative(depth - 1, offsets + k * side * unit) for k in (0, 2))
                    slope = side * (4 * near - 3 * here - far) / 2
                columns.append(slope / step)
            return np.stack(columns, axis=-1)

        with np.errstate(all="ignore"):
            return derivative(order, np.zeros_like(start)).astype(x.dtype)


@dataclasses.dataclass(frozen=True)
class _Differences:
    """A callback that equals the last one for the same derivative, so that a second run need not compile."""

    function: External
    order: int

    def __call__(self, x: Any) -> np.ndarray:
        return self.function._differences(self.order, x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _derivative(function: External, order: int, x: Array) -> Array:
    shape = jax.ShapeDtypeStruct((function._n_outputs, *[x.size] * order), x.dtype)
    return jax.pure_callback(_Differences(function, order), shape, x, vmap_method="sequential")


@_derivative.defjvp
def _derivative_jvp(
    function: External, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return _derivative(function, order, *primals), _derivative(
        function, order + 1, *primals
    ) @ tangents[0]


def external(fn: Callable[[np.ndarray], Any], n_outputs: int, *, scale: Any = None) -> External:
    """Wraps a function that JAX cannot trace, from a NumPy vector to `n_outputs` numbers.

    As the plant of a run it is called once per counted experiment, in order. If it raises, the error is
    logged and kept as `.error`, and the run ends as `NONFINITE` with its record so far. As a model it is
    called freely and differentiated by finite differences, so it must be smooth and free of noise.

    Args:
        fn: The function.
        n_outputs: The length of its result.
        scale: For a model, the size of a large change in each entry of `x`; by default its own size plus 0.1.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function, got {fn!r}")
    sizes = None if scale is None else np.asarray(as_vector(scale, "scale"))
    if sizes is not None and not (np.isfinite(sizes) & (sizes > 0)).all():
        raise ValueError(f"scale must be positive and finite, got {scale}")
    return External(fn, checked_count(n_outputs, "n_outputs", 1), sizes)
