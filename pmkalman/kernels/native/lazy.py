"""Kernels that are compiled only if a running kernel reaches them."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from pmkalman.kernels.native.jit import Kernel

_FAILED = "The Kalman filter could not be compiled."


class LazyKernel(Kernel):
    """Compiled callers reach it through a pointer, and load it if that is still null."""

    loads_with_callers = False

    def __init__(self, function: Any, from_python: bool) -> None:
        super().__init__(function, from_python)
        self._failed = False
        self._pointer, self._loader = ctypes.c_void_p(), ctypes.CFUNCTYPE(None)(self._load_only)
        binding.add_symbol(f"{self._symbol}_pointer", ctypes.addressof(self._pointer))
        binding.add_symbol(
            f"{self._symbol}_loader", ctypes.cast(self._loader, ctypes.c_void_p).value
        )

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

    def _callee(self, context: Any, builder: Any, prototype: Any, args: Any) -> Any:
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


def lazy(function: Callable[..., Any]) -> Kernel:
    """A kernel that other kernels call, but seldom."""
    return LazyKernel(function, from_python=False)
