"""Compiles a function of one case into a function of a chunk of cases.

`vmap` makes every case wait for the slowest in each nested loop, and on a CPU every small operation is a
task of its own. A function with loops therefore runs case by case there, the whole chunk as one machine-code
kernel: up to ten times faster. Everything else, and everything on an accelerator, is vectorised.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from .kernels._compiling import compiler_options

# XLA runs these through its own library, which a single kernel cannot call.
_NEEDS_RUNTIME = ("custom_call", "sort", "fft", "scatter", "convolution", "cholesky", "triangular_solve", "all_")


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every equation, those in nested programs included."""
    seen, pending = set(), [jaxpr]
    while pending:
        for equation in pending.pop().eqns:
            yield equation
            for parameter in equation.params.values():
                for inner in parameter if isinstance(parameter, tuple) else [parameter]:
                    inner = getattr(inner, "jaxpr", inner)
                    if isinstance(inner, Jaxpr) and id(inner) not in seen:
                        seen.add(id(inner))
                        pending.append(inner)


def _as_one_kernel(function: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
    def call(*arguments: Any) -> list[Any]:
        first, *rest = jax.jit(function)(*arguments)
        # The mark that XLA gives to a small loop, which it then compiles whole.
        return [set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false"), *rest]

    return call


def compile_chunk(case: ClosedJaxpr, chunk: list[Any], vectorize: bool | None) -> Callable[..., list[Any]]:
    """The compiled map of `case` over the leading axis of arrays like those in `chunk`."""
    options = compiler_options(optimise=True)
    one = jaxpr_as_fun(case)

    def serial(*arrays: Any) -> list[Any]:
        return lax.map(lambda row: one(*row), arrays)

    on_cpu = jax.default_backend() == "cpu"
    loops = any(equation.primitive.name == "while" for equation in equations(case.jaxpr))
    if on_cpu and case.out_avals and (loops if vectorize is None else not vectorize):
        lowered = jax.jit(_as_one_kernel(serial)).lower(*chunk)
        text = lowered.as_text()
        if not any(f"stablehlo.{name}" in text for name in _NEEDS_RUNTIME):
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                return lowered.compile(options)
    return jax.jit(serial if vectorize is False else jax.vmap(one)).lower(*chunk).compile(options)
