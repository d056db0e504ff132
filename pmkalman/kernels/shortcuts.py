"""The special routes to the likelihood, each with a switch for tests and benchmarks.

With all of them off, the general filter runs. docs/architecture.md lists what each gains.
"""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

NAMES = (
    "differencing",
    "autoregression",
    "frame",
    "small",
    "narrow",
    "settled",
    "hold",
    "retire",
    "one_state",
)
DIFFERENCING, AUTOREGRESSION, FRAME, SMALL, NARROW, SETTLED, HOLD, RETIRE, ONE_STATE = range(
    len(NAMES)
)

_SYMBOL, _allowed = "pmkalman_shortcuts", (ctypes.c_bool * len(NAMES))(*[True] * len(NAMES))
binding.add_symbol(_SYMBOL, ctypes.addressof(_allowed))


@intrinsic
def may_take(context: Any, shortcut: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        module, byte = builder.module, ir.IntType(8)
        first = module.globals.get(_SYMBOL) or ir.GlobalVariable(module, byte, _SYMBOL)
        return builder.trunc(builder.load(builder.gep(first, args)), ir.IntType(1))

    return types.boolean(types.int64), generate


@contextmanager
def without(*names: str) -> Iterator[None]:
    """Switch these shortcuts off, in all threads."""
    before = list(_allowed)
    try:
        for name in names:
            _allowed[NAMES.index(name)] = False
        yield
    finally:
        _allowed[:] = before
