"""Functions that are compiled while a program runs, and that kernels find by a key.

Each is a C function ``void f(double, double, double *inputs, double *three_results)``. A key is the
same in every process, so compiled models may hold it, which they could not do with an address.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.matrix import address

_ROWS, _COLUMNS = 4093, 32  # a prime, since keys share their last bits
MOST_FUNCTIONS = _COLUMNS - 1
_SYMBOL = "pmkalman_registry"
_INT, _FLOAT = ir.IntType(64), ir.DoubleType()
SIGNATURE = ir.FunctionType(ir.VoidType(), [_FLOAT, _FLOAT, *[_FLOAT.as_pointer()] * 2])
# A hash table. Each row has a key, and then the addresses of its functions.
_table = np.zeros((_ROWS, _COLUMNS), np.int64)
binding.add_symbol(_SYMBOL, _table.ctypes.data)


def register(key: int, addresses: Sequence[int]) -> None:
    if np.count_nonzero(_table[:, 0]) == _ROWS - 1:  # a search ends at the last empty row
        raise RuntimeError(f"{_ROWS - 1} custom families were compiled. Start Python again.")
    row = key % _ROWS
    while _table[row, 0] not in (0, key):
        row = (row + 1) % _ROWS
    _table[row, 1 : 1 + len(addresses)] = addresses
    _table[row, 0] = key


@intrinsic
def _entry(context: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        module = builder.module
        table = module.globals.get(_SYMBOL) or ir.GlobalVariable(module, _INT, _SYMBOL)
        return builder.load(builder.gep(table, args))

    return types.int64(types.int64), generate


@intrinsic
def _call(context: Any, function: Any, a: Any, b: Any, inputs: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        results, pointer = cgutils.alloca_once(builder, ir.ArrayType(_FLOAT, 3)), SIGNATURE.args[-1]
        given = [*args[1:3], builder.inttoptr(args[3], pointer), builder.bitcast(results, pointer)]
        builder.call(builder.inttoptr(args[0], SIGNATURE.as_pointer()), given)
        return builder.load(results)

    three = types.UniTuple(types.float64, 3)
    return three(types.int64, types.float64, types.float64, types.int64), generate


@intrinsic
def address_of(context: Any, matrix: Any, at: Any) -> Any:
    """Of one entry of a `Matrix`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(address(context, builder, args[0], _INT(0), args[1]), _INT)

    return types.int64(matrix, types.int64), generate


@inline
def call(key: int, which: int, a: float, b: float, inputs: int) -> tuple[float, float, float]:
    """One of the functions of a key. `inputs` is an address."""
    row = key % _ROWS
    while _entry(row * _COLUMNS) != key:
        if _entry(row * _COLUMNS) == 0:
            raise ValueError("A custom family was used before it was compiled.")
        row = (row + 1) % _ROWS
    return _call(_entry(row * _COLUMNS + 1 + which), a, b, inputs)
