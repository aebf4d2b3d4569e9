"""Which back end the user asks for, and which one ran."""

import contextlib
import contextvars
import dataclasses
import os
from collections.abc import Iterator

_CHOICES = ("auto", "native", "xla")
_requested: contextvars.ContextVar[str | None] = contextvars.ContextVar("backend", default=None)
_is_reporting = contextvars.ContextVar("is_reporting", default=True)


@dataclasses.dataclass(frozen=True)
class Backend:
    """What `last_backend` gives.

    Attributes:
        name: `"native"` or `"xla"`.
        reason: Why that one.
    """

    name: str
    reason: str

    def __str__(self) -> str:
        title = "native kernels" if self.name == "native" else "XLA"
        return f"{title}, since {self.reason}"


TRANSFORMED = Backend(
    "xla", "it is inside jax.jit, grad or vmap; put jrto.jit around the whole for native kernels"
)
_last: Backend | None = None


def _checked(name: object, source: str) -> str:
    if not isinstance(name, str) or name.lower() not in _CHOICES:
        raise ValueError(f"{source} must be one of {', '.join(_CHOICES)}, got {name!r}")
    return name.lower()


@contextlib.contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Chooses the back end within a `with` block.

    Outside any such block, the environment variable `JRTO_BACKEND` chooses it.

    Args:
        name: `"auto"` for native kernels wherever they are the quicker, which is the default;
            `"xla"`; or `"native"`, which raises a `ValueError` for a program that cannot be a
            native kernel.
    """
    token = _requested.set(_checked(name, "the back end"))
    try:
        yield
    finally:
        _requested.reset(token)


def requested_backend() -> str:
    return _requested.get() or _checked(os.environ.get("JRTO_BACKEND") or "auto", "JRTO_BACKEND")


@contextlib.contextmanager
def unreported() -> Iterator[None]:
    """For jrto's own tracing, in which nothing runs."""
    token = _is_reporting.set(False)
    try:
        yield
    finally:
        _is_reporting.reset(token)


def report(backend: Backend) -> None:
    global _last
    if _is_reporting.get():
        _last = backend


def last_backend() -> Backend | None:
    """Which back end ran the last compiled program of this process, and why.

    It is None before the first has run.
    """
    return _last
