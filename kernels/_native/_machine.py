"""Turns LLVM's text into machine code, and loads it.

Only this module imports llvmlite, and lazily.
"""

import ctypes
import functools
import sys
import threading
from typing import Any

from ._program import UnsupportedError
from ._runtime import ENTRY

_LOCK = threading.RLock()  # A target machine compiles one module at a time.
# The scratch memory, the tables and the arrays; how many are inputs and outputs; the first case and
# the last.
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)
_AVX512_LANES = 8  # The doubles in one register.
_OTHER_LANES = 4  # The doubles in one or two narrower registers.


@functools.cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm
    except (ImportError, OSError) as error:
        raise UnsupportedError(f"llvmlite does not load here ({error})") from error
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@functools.cache
def processor() -> tuple[str, str]:
    """The host's name and features, as LLVM knows them."""
    llvm = _llvm()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def host_lanes() -> int:
    """How many cases run side by side."""
    _, features = processor()
    return _AVX512_LANES if "+avx512f" in features.split(",") else _OTHER_LANES


def _target_machine(optimise: bool) -> Any:
    name, features = processor()
    target = _llvm().Target.from_default_triple()
    return target.create_target_machine(cpu=name, features=features, opt=int(optimise), jit=True)


def assemble(text: str, *, optimise: bool, vectorise: bool = False) -> bytes:
    """An object file.

    A program is already simplified, so `optimise` is about instructions and registers only.
    """
    llvm = _llvm()
    with (
        _LOCK,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
        _target_machine(optimise) as machine,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if vectorise:
            options = llvm.create_pipeline_tuning_options(speed_level=1)
            options.loop_vectorization = True
            # Unrolling would double the time to compile, and gain nothing.
            options.loop_interleaving = False
            options.loop_unrolling = False
            with (
                llvm.create_pass_builder(machine, options) as passes,
                passes.getModulePassManager() as manager,
            ):
                manager.run(module, passes)
        return machine.emit_object(module)


@functools.cache
def _link(name: str) -> None:
    """Makes a C function known. LLVM would end the process over one that it cannot find."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, name):
        raise UnsupportedError(f"the C library lacks `{name}`")
    address = ctypes.cast(getattr(library, name), ctypes.c_void_p)
    _llvm().add_symbol(name, address.value)


class MachineCode:
    """Loaded object files, which are unloaded with this object. `entry` releases the GIL."""

    def __init__(self, object_files: tuple[bytes, ...], library: frozenset[str]) -> None:
        llvm = _llvm()
        with _LOCK:
            for name in (*library, "memcpy", "memmove", "memset"):
                _link(name)
            self._engine = llvm.create_mcjit_compiler(
                llvm.parse_assembly(""), _target_machine(optimise=False)
            )
            for object_file in object_files:
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
            self._engine.finalize_object()
            self.entry = _SIGNATURE(self._engine.get_function_address(ENTRY))
