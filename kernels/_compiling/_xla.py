"""XLA's settings for programs of thousands of tiny operations, which its defaults suit badly."""

import functools
from typing import Any

import jax

_LEAN = {
    # The newer emitters and the library of fused reductions pay off on large arrays only.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    # On nested loops these two take a third of the compile time, and gain nothing.
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion,simplify-while-loops",
}


@functools.cache
def _is_known(option: str, value: object) -> bool:
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def compiler_options(*, optimise: bool) -> dict[str, Any]:
    """The settings that this XLA knows. Unless `optimise`, they save compile time first."""
    if jax.default_backend() != "cpu":
        return {}
    wanted = _LEAN if optimise else _LEAN | {"xla_backend_optimization_level": 0}
    return {option: value for option, value in wanted.items() if _is_known(option, value)}
