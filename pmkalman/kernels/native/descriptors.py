"""Arrays of any number and layout, handed to a kernel as rows of one integer table.

A kernel with a fixed signature then serves every model. The caller must hold the arrays.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, MatrixType, at_address

MOST_AXES = 4
# A row has the address, the lengths, and the strides in bytes. Axes that are lacking have length 1.
ADDRESS, LENGTHS, STRIDES, COLUMNS = 0, 1, 1 + MOST_AXES, 1 + 2 * MOST_AXES
_INT = ir.IntType(64)


def description(array: np.ndarray) -> list[int]:
    lacking = MOST_AXES - array.ndim
    return [array.ctypes.data, *array.shape, *[1] * lacking, *array.strides, *[0] * lacking]


@intrinsic
def describe(context: Any, table: Any, row: Any, array: Any) -> Any:
    """Write an array's `description` into a row of a table, in compiled code."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        source = context.make_array(array)(context, builder, args[2])
        lacking = MOST_AXES - array.ndim
        entries = [
            builder.ptrtoint(source.data, _INT),
            *cgutils.unpack_tuple(builder, source.shape, array.ndim),
            *[_INT(1)] * lacking,
            *cgutils.unpack_tuple(builder, source.strides, array.ndim),
            *[_INT(0)] * lacking,
        ]
        start = context.make_array(table)(context, builder, args[0]).data
        for column, value in enumerate(entries):
            at = builder.add(builder.mul(args[1], _INT(COLUMNS)), _INT(column))
            builder.store(value, builder.gep(start, [at]))
        return context.get_dummy_value()

    return types.none(table, types.int64, array), generate


@intrinsic
def _floats_at(context: Any, address: Any, rows: Any, cols: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return at_address(builder, *args)

    return MatrixType(types.float64)(types.int64, types.int64, types.int64), generate


@inline
def numbers_at(address: int, count: int) -> Matrix:
    return _floats_at(address, 1, count)


@inline
def contiguous(table: IntMatrix, row: int) -> Matrix:
    """A C-contiguous array as a matrix: its first axis by all the others."""
    cols = table[row, LENGTHS + 1] * table[row, LENGTHS + 2] * table[row, LENGTHS + 3]
    return _floats_at(table[row, ADDRESS], table[row, LENGTHS], cols)
