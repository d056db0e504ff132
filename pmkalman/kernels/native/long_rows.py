"""The row operations for rows of at least `LONG` numbers, in as few sweeps down them as possible.

A call costs little beside so much work, so they are compiled once and not into each caller.
"""

from typing import Any

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix
from pmkalman.kernels.native.simd import LINE, LONG, PACK, WIDE, load_like, store, zeros


@inline
def combine_block(out: Matrix, x: Matrix, X: Matrix, rows: int, col: int, pack: Any) -> None:
    """out = xᵀ X, in the columns that the zeros `pack` cover from `col` on."""
    keep_loops_plain()
    for i in range(rows):
        pack += x[i] * load_like(X, i, col, pack)
    store(out, 0, col, pack)


@linked
def combine_long(out: Matrix, x: Matrix, X: Matrix, rows: int, lo: int, hi: int) -> None:
    """out = xᵀ X. The last block may overlap the one before."""
    keep_loops_plain()
    while hi - lo > WIDE:
        combine_block(out, x, X, rows, min(lo, hi - LONG), zeros(LONG))
        lo += LONG
    if hi > lo:
        combine_block(out, x, X, rows, hi - WIDE, zeros(WIDE))


@inline
def add_outer_block(X: Matrix, x: Matrix, rows: int, col: int, pack: Any) -> None:
    """X += x packᵀ, in the columns from `col` on."""
    keep_loops_plain()
    for i in range(rows):
        store(X, i, col, load_like(X, i, col, pack) + x[i] * pack)


@linked
def add_outer_long(
    X: Matrix, sign: float, x: Matrix, y: Matrix, rows: int, lo: int, hi: int
) -> None:
    """X += sign x yᵀ."""
    keep_loops_plain()
    while lo + LONG <= hi:
        add_outer_block(X, x, rows, lo, sign * load_like(y, 0, lo, zeros(LONG)))
        lo += LONG
    if lo + WIDE <= hi:
        add_outer_block(X, x, rows, lo, sign * load_like(y, 0, lo, zeros(WIDE)))
        lo += WIDE
    if lo + LINE <= hi:
        add_outer_block(X, x, rows, lo, sign * load_like(y, 0, lo, zeros(LINE)))
        lo += LINE
    if lo < hi:
        add_outer_block(X, x, rows, lo, sign * load_like(y, 0, lo, zeros(PACK)))
