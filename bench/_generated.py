"""CasADi functions as generated and compiled C, which is how CasADi runs fastest."""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import casadi as ca

_FLAGS = ("-O2", "-march=native", "-fPIC", "-shared")


def _compiler() -> list[str]:
    command = shlex.split(os.environ.get("CC", "")) or ["gcc"]
    if shutil.which(command[0]) is None:
        raise RuntimeError(f"Compiled CasADi needs a C compiler, and {command[0]!r} is missing. Install gcc or set CC.")
    return command


def compile_functions(*functions: ca.Function) -> list[ca.Function]:
    """The same functions, loaded from one shared library."""
    compiler = _compiler()
    generator = ca.CodeGenerator("generated.c")
    for function in functions:
        generator.add(function)
    # A loaded library outlives its file.
    with tempfile.TemporaryDirectory() as folder:
        source = generator.generate(folder + os.sep)
        library = str(Path(folder) / "generated.so")
        command = [*compiler, *_FLAGS, source, "-o", library, "-lm"]
        built = subprocess.run(command, capture_output=True, text=True)
        if built.returncode:
            raise RuntimeError(f"{shlex.join(command)} failed:\n{built.stderr}")
        return [ca.external(function.name(), library) for function in functions]
