"""The first compilation of the likelihood, in a second process, while PyMC compiles the model.

Numba compiles under a global lock, so a thread could not do it. The helper only fills the disk
cache. Nothing waits for it: a kernel that is not there at its first call is compiled as usual.
"""

import atexit
import ctypes
import subprocess
import sys
from pathlib import Path
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from pmkalman._support.machine import count_cores
from pmkalman.kernels.native.cache import cache_files
from pmkalman.kernels.native.jit import Kernel

# The package is an empty stand-in, so that the helper does not import PyMC. It starts at the end
# that the main process would reach last, and finishes with the smoother, which follows most fits.
_PROGRAM = """
import sys, types
sys.modules["pmkalman"] = types.ModuleType("pmkalman")
sys.modules["pmkalman"].__path__ = [sys.argv[1]]
from pmkalman.kernels.likelihood import backward, batch
from pmkalman.kernels.moments import smoothed
for kernel in (backward.backward, batch.likelihood, smoothed.smooth):
    kernel.load()
"""
_FAILED = "The Kalman filter could not be compiled."


def _stop(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    process.wait()


class BackgroundKernel(Kernel):
    """Compiled callers reach it through a pointer, and load it if that is still null."""

    def __init__(self, function: Any) -> None:
        super().__init__(function, from_python=True)
        self._helper: subprocess.Popen[bytes] | None = None
        self._failed = False
        self._pointer, self._loader = ctypes.c_void_p(), ctypes.CFUNCTYPE(None)(self._load_only)
        binding.add_symbol(f"{self._symbol}_pointer", ctypes.addressof(self._pointer))
        binding.add_symbol(
            f"{self._symbol}_loader", ctypes.cast(self._loader, ctypes.c_void_p).value
        )

    def anticipate(self) -> bool:
        """Start the helper if the disk cache lacks this kernel. Return whether one was started."""
        if self._helper or self._dispatcher or count_cores() < 2 or getattr(sys, "frozen", False):
            return self._helper is not None
        files = cache_files(self._function)
        if files is None or any(f"py3{sys.version_info.minor}" in path.name for path in files):
            return False
        try:
            command = [sys.executable, "-P", "-c", _PROGRAM, str(Path(__file__).parents[2])]
            nowhere = subprocess.DEVNULL
            self._helper = subprocess.Popen(command, stdin=nowhere, stdout=nowhere, stderr=nowhere)
        except OSError:  # no new process
            return False
        atexit.register(_stop, self._helper)
        return True

    def _load_only(self) -> None:
        """Compiled code cannot take an exception. Samplers retry, so a failure is told once."""
        try:
            if not self._failed:
                self.load()
        except Exception as error:
            self._failed = True
            print(f"{_FAILED}\n{type(error).__name__}: {error}", file=sys.stderr)

    def _compile(self) -> Any:
        dispatcher = super()._compile()
        self._pointer.value = binding.address_of_symbol(self._symbol)
        return dispatcher

    def _callee(self, context: Any, builder: Any, prototype: Any) -> Any:
        module, name = builder.module, f"{self._symbol}_pointer"
        pointer = module.globals.get(name) or ir.GlobalVariable(
            module, prototype.as_pointer(), name
        )
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(pointer))):
            loader = ir.FunctionType(ir.VoidType(), [])
            builder.call(
                cgutils.get_or_insert_function(module, loader, f"{self._symbol}_loader"), []
            )
        with cgutils.if_unlikely(
            builder, cgutils.is_null(builder, callee := builder.load(pointer))
        ):
            message = f"{_FAILED} The cause was printed above, unless it was interrupted."
            context.call_conv.return_user_exc(builder, RuntimeError, (message,))
        return callee
