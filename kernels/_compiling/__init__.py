"""From a Python function to results: tracing, the choice of a back end, and the caches in between.

Tracing is skipped while a `snapshot` of all that the function can see is unchanged. Compilation is
skipped while the `fingerprint` of what was traced is. Neither goes by the function's name or
identity, so code is never stale.
"""

from ._backends import Backend, last_backend, use_backend
from ._calls import compiled, has_tracers, is_staging, jit
from ._xla import compiler_options

__all__ = [
    "Backend",
    "compiled",
    "compiler_options",
    "has_tracers",
    "is_staging",
    "jit",
    "last_backend",
    "use_backend",
]
