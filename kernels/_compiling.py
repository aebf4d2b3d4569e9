"""Compiler settings for programs made of thousands of tiny operations, which XLA's defaults suit badly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax import lax

Function = TypeVar("Function", bound=Callable[..., Any])

_LEAN = {
    # The newer emitters and the library of fused reductions pay off on large arrays only.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # On nested loops these two take a third of the compile time, and gain nothing.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(*, optimise: bool) -> dict[str, Any]:
    """The settings that this XLA knows. Unless `optimise`, compile time matters more than run time."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _LEAN if optimise else _LEAN | {"xla_backend_optimization_level": 0}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def is_staging() -> bool:
    """Whether operations are being recorded, as under `jit` or in a loop's body, rather than run."""
    return isinstance(lax.iota("int32", 0), jax.core.Tracer)


def has_tracers(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def compiled(function: Function, *, optimise: bool = False) -> Function:
    """`eqx.filter_jit`, with quick compilation for a plain call. JAX allows settings on no other."""
    jit: Any = eqx.filter_jit
    transformed = jit(function)
    plain = functools.cache(lambda: jit(function, compiler_options=compiler_options(optimise=optimise)))

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        chosen = transformed if is_staging() or has_tracers((arguments, keywords)) else plain()
        return chosen(*arguments, **keywords)

    return cast(Function, call)
