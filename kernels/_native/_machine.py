"""Turns LLVM's text into machine code, and loads it. Only this module imports llvmlite, and lazily."""

import ctypes
import functools
import sys
import threading
from typing import Any

from ._program import UnsupportedError
from ._runtime import ENTRY

_LOCK = threading.RLock()  # A target machine compiles one module at a time.
# The scratch memory, the tables and the arrays; how many are inputs and outputs; the first case and the last.
_SIGNATURE = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3, *[ctypes.c_int64] * 4)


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
    """How many cases run side by side: the doubles in one AVX-512 register, or else in one or two narrower ones."""
    return 8 if "+avx512f" in processor()[1].split(",") else 4


def _target_machine(optimise: bool) -> Any:
    name, features = processor()
    target = _llvm().Target.from_default_triple()
    return target.create_target_machine(cpu=name, features=features, opt=int(optimise), jit=True)


def assemble(text: str, *, optimise: bool) -> bytes:
    """An object file. The program is already simplified, so only instruction selection and registers are optimised."""
    llvm = _llvm()
    with (
        _LOCK,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
        _target_machine(optimise) as machine,
    ):
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        return machine.emit_object(module)


@functools.cache
def _link(name: str) -> None:
    """Makes a function of the C library known. LLVM would end the process over one that it cannot find."""
    library = ctypes.CDLL("ucrtbase" if sys.platform == "win32" else None)
    if not hasattr(library, name):
        raise UnsupportedError(f"the C library lacks `{name}`")
    _llvm().add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


class MachineCode:
    """A loaded object file, which is unloaded with this object. `entry` releases the GIL."""

    def __init__(self, object_file: bytes, library: frozenset[str]) -> None:
        llvm = _llvm()
        with _LOCK:
            for name in (*library, "memcpy"):
                _link(name)
            self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine(optimise=False))
            self._engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
            self._engine.finalize_object()
            self.entry = _SIGNATURE(self._engine.get_function_address(ENTRY))
