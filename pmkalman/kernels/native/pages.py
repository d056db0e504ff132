"""Large working memory in huge pages, as NumPy asks for its arrays and Numba does not."""

import mmap
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.matrix import Matrix, view, window

# The allocator takes blocks this large from the system anew each time, one page fault at a time.
_LARGE_BYTES = 1 << 25
_PAGE = mmap.PAGESIZE


@intrinsic
def _advise(context: Any, start: Any, length: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if (advice := getattr(mmap, "MADV_HUGEPAGE", None)) is not None:  # on Linux only
            int32, pointer = ir.IntType(32), cgutils.voidptr_t
            prototype = ir.FunctionType(int32, [pointer, cgutils.intp_t, int32])
            madvise = cgutils.get_or_insert_function(builder.module, prototype, "madvise")
            builder.call(madvise, [builder.inttoptr(args[0], pointer), args[1], int32(advice)])
        return context.get_dummy_value()

    return types.none(types.intp, types.intp), generate


@inline
def prefer_huge_pages(start: int, length: int) -> None:
    """Both are in bytes. It is only a hint, so a refusal does not matter."""
    if length >= _LARGE_BYTES:
        _advise((start + _PAGE - 1) & -_PAGE, length - _PAGE)


SPARE = 8  # the floats that `aligned` may skip


@inline
def aligned(memory: np.ndarray) -> Matrix:
    """All but `SPARE` floats of the memory, from the start of a cache line."""
    prefer_huge_pages(np.int64(memory.ctypes.data), 8 * memory.size)
    return window(view(memory), -(memory.ctypes.data // 8) & (SPARE - 1), 1, memory.size - SPARE)
