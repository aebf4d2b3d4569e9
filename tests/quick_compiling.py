"""Settings that shorten XLA's compilation.

XLA and malloc read them from the environment, so they also reach the workers and every process that a test starts.
`make wheel` and `bench/` run without them.
"""

import os
import subprocess
import sys

_FLAGS = {
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
    # The workers already fill the cores.
    "xla_cpu_parallel_codegen_split_count": 1,
}
# The compiler chases pointers through a large heap, which is a tenth faster in huge pages.
_MALLOC = "glibc.malloc.hugetlb=1:glibc.malloc.top_pad=67108864:glibc.malloc.mxfast=0"


def apply():
    """Call it before JAX's first computation. Whatever the environment already says is kept."""
    os.environ.setdefault("GLIBC_TUNABLES", _MALLOC)
    if "XLA_FLAGS" not in os.environ:
        # An unknown flag aborts XLA, and asking which are known starts it, so another process asks.
        os.environ["XLA_FLAGS"] = subprocess.check_output([sys.executable, __file__], text=True).strip()


if __name__ == "__main__":
    from jrto.kernels._compiling._xla import _is_known, compiler_options

    known = compiler_options(optimise=True) | {flag: value for flag, value in _FLAGS.items() if _is_known(flag, value)}
    print(*(f"--{flag}={str(value).lower() if isinstance(value, bool) else value}" for flag, value in known.items()))
