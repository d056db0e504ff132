"""A function with several kernels. Its first argument is a tuple, whose first entry picks one."""

import ctypes
from collections.abc import Callable
from types import FunctionType
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils

from pmkalman.kernels.native.jit import Kernel, inline, linked

CHOICES = 64  # the last bits of that entry pick among so many


class Virtual(Kernel):
    """It takes a function for its annotations. Callers jump through a table."""

    loads_with_callers = False

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, from_python=False)
        self.name, self._table = function.__name__, (ctypes.c_void_p * CHOICES)()
        binding.add_symbol(f"{self._symbol}_table", ctypes.addressof(self._table))

    def implement(self, choice: int, kernel: Kernel) -> None:
        if kernel._signature != self._signature:
            raise TypeError(f"{self.name} needs the signature {self._signature}.")
        kernel.load()
        self._table[choice] = binding.address_of_symbol(kernel._symbol)

    def implement_with(self, choice: int, called: "Virtual", function: Any) -> None:
        """By a copy of its own function, in which `function` is inlined in place of `called`."""
        own = self._function
        copy = FunctionType(own.__code__, own.__globals__ | {called.name: inline(function)})
        copy.__name__ = f"{self.name}_{choice}"
        copy.__annotations__, copy.__module__ = own.__annotations__, function.__module__
        self.implement(choice, linked(copy))

    def _callee(self, context: Any, builder: Any, prototype: Any, args: Any) -> Any:
        module, name = builder.module, f"{self._symbol}_table"
        table = module.globals.get(name) or ir.GlobalVariable(module, prototype.as_pointer(), name)
        choice = builder.and_(code := builder.extract_value(args[0], 0), code.type(CHOICES - 1))
        callee = builder.load(builder.gep(table, [choice]))
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, callee)):
            message = f"There is no {self.name} for an unknown family."
            context.call_conv.return_user_exc(builder, ValueError, (message,))
        return callee
