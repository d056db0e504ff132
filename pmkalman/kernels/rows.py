"""Row operations on padded matrices. Each acts on the columns from `lo` up to `hi`."""

import math
from typing import Any, NamedTuple

from pmkalman.kernels.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.simd import (
    PACK,
    WIDE,
    load,
    load_like,
    store,
    total,
    transpose_tile,
    zeros,
)

# From this many states on, a matrix that is mostly nonzero is multiplied as a dense one.
LARGE = 8


class Sparse(NamedTuple):
    """The nonzeros of a square matrix, row by row."""

    ends: IntMatrix  # (m,) where each row's entries stop
    columns: IntMatrix  # (m * m,)
    values: Matrix  # (m * m,)


@inline
def padded(size: int) -> int:
    return (size + PACK - 1) & -PACK


@linked
def clear(X: Matrix, size: int) -> None:
    """Zero the first `size` numbers."""
    for i in range(size):
        X[i] = 0.0


@inline
def copy_rows(target: Matrix, source: Matrix, rows: int, lo: int, hi: int) -> None:
    while lo < hi:
        for i in range(rows):
            store(target, i, lo, load(source, i, lo))
        lo += PACK


@inline
def dot(x: Matrix, y: Matrix, lo: int, hi: int) -> float:
    products = zeros(PACK)
    while lo < hi:
        products += load(x, 0, lo) * load(y, 0, lo)
        lo += PACK
    return total(products)


@inline
def _combine(out: Matrix, x: Matrix, X: Matrix, rows: int, col: int, pack: Any) -> None:
    for i in range(rows):
        pack += x[i] * load_like(X, i, col, pack)
    store(out, 0, col, pack)


@inline
def combine(out: Matrix, x: Matrix, X: Matrix, rows: int, lo: int, hi: int) -> None:
    """out = xᵀ X."""
    while lo + WIDE <= hi:
        _combine(out, x, X, rows, lo, zeros(WIDE))
        lo += WIDE
    while lo < hi:
        _combine(out, x, X, rows, lo, zeros(PACK))
        lo += PACK


@inline
def _subtract_outer(X: Matrix, x: Matrix, rows: int, col: int, pack: Any) -> None:
    for i in range(rows):
        store(X, i, col, load_like(X, i, col, pack) - x[i] * pack)


@inline
def subtract_outer(X: Matrix, x: Matrix, y: Matrix, rows: int, lo: int, hi: int) -> None:
    """X -= x yᵀ."""
    while lo + WIDE <= hi:
        _subtract_outer(X, x, rows, lo, load_like(y, 0, lo, zeros(WIDE)))
        lo += WIDE
    while lo < hi:
        _subtract_outer(X, x, rows, lo, load(y, 0, lo))
        lo += PACK


@linked
def compress(S: Sparse, T: Matrix, transposed: bool) -> bool:
    """Store the nonzeros of T, or of its transpose, and say whether T is the identity."""
    keep_loops_plain()
    count, identity, nonzeros = 0, True, 0
    for i in range(T.rows * T.rows if T.rows >= LARGE else 0):
        nonzeros += T[i] != 0.0
    for i in range(T.rows):
        for j in range(T.rows):
            value = T[j, i] if transposed else T[i, j]
            identity &= value == (1.0 if i == j else 0.0)
            if value != 0.0 or 2 * nonzeros > T.rows * T.rows:
                S.columns[count], S.values[count] = j, value
                count += 1
        S.ends[i] = count
    return identity


@inline
def _multiply(
    out: Matrix, base: Matrix, S: Sparse, X: Matrix, col: int, like: Any, tail: int
) -> None:
    """One sweep over S, for the columns of `like` and, if `tail`, the pack that far on."""
    entry, last = 0, zeros(PACK)
    for i in range(S.ends.cols):
        pack, end = load_like(base, i, col, like), S.ends[i]
        if tail:
            last = load(base, i, col + tail)
        while entry < end:
            value, source = S.values[entry], shift(X, S.columns[entry], col)
            pack += value * load_like(source, 0, 0, like)
            if tail:
                last += value * load(source, 0, tail)
            entry += 1
        store(out, i, col, pack)
        if tail:
            store(out, i, col + tail, last)


@linked
def multiply(out: Matrix, base: Matrix, S: Sparse, X: Matrix, lo: int, hi: int) -> None:
    """out = base + S X, in as few sweeps over S as the registers allow."""
    keep_loops_plain()
    m = S.ends.cols
    if m >= LARGE and S.ends[m - 1] == m * m:
        multiply_dense(out, base, window(S.values, 0, m, m), X, m, lo, hi)
        return
    while lo < hi:
        if hi - lo == WIDE + PACK:
            _multiply(out, base, S, X, lo, zeros(WIDE), WIDE)
            return
        if hi - lo >= WIDE:
            _multiply(out, base, S, X, lo, zeros(WIDE), 0)
            lo += WIDE
        elif hi - lo > PACK:
            _multiply(out, base, S, X, lo, zeros(PACK), PACK)
            lo += 2 * PACK
        else:
            _multiply(out, base, S, X, lo, zeros(PACK), 0)
            return


@inline
def _two_rows(out: Matrix, base: Matrix, A: Matrix, X: Matrix, i: int, col: int, like: Any) -> None:
    j = min(i + 1, A.rows - 1)
    first, second = load_like(base, i, col, like), load_like(base, j, col, like)
    for inner in range(A.rows):
        pack = load_like(X, inner, col, like)
        first, second = first + A[i, inner] * pack, second + A[j, inner] * pack
    store(out, i, col, first)
    store(out, j, col, second)


@linked
def multiply_dense(
    out: Matrix, base: Matrix, A: Matrix, X: Matrix, m: int, lo: int, hi: int
) -> None:
    """out = base + A X, for an m-by-m A. Two rows at a time share each load of X."""
    keep_loops_plain()
    A = window(A, 0, m, A.cols)
    wide = hi - lo >= WIDE
    while lo < hi:
        for i in range(0, m, 2):
            if wide:  # the last block may overlap the one before
                _two_rows(out, base, A, X, i, min(lo, hi - WIDE), zeros(WIDE))
            else:
                _two_rows(out, base, A, X, i, lo, zeros(PACK))
        lo += WIDE if wide else PACK


@inline
def transpose(target: Matrix, source: Matrix, size: int) -> None:
    for i in range(size // PACK):
        for j in range(size // PACK):
            transpose_tile(target, source, PACK * i, PACK * j)


@linked
def symmetrise(X: Matrix, scratch: Matrix, size: int) -> None:
    """Mirror the tiles below the diagonal, and average those on it."""
    keep_loops_plain()
    for tile in range(size // PACK):
        first = PACK * tile
        for other in range(tile):
            transpose_tile(X, X, first, PACK * other)
        transpose_tile(scratch, X, first, first)
        for i in range(first, first + PACK):
            store(X, i, first, 0.5 * (load(X, i, first) + load(scratch, i, first)))


@linked
def has_settled(X: Matrix, before: Matrix, scale: Matrix, stride: int, m: int) -> bool:
    """Whether X equals `before` to rounding, on the variances ``scale[i * stride]``."""
    keep_loops_plain()
    for i in range(m):
        for j in range(i + 1):
            bound = 2e-15 * math.sqrt(abs(scale[i * stride])) * math.sqrt(abs(scale[j * stride]))
            if not abs(X[i, j] - before[i, j]) <= bound:
                return False
    return True


@inline
def absorb(R: Matrix, x: Matrix, first: int, count: int, width: int) -> None:
    """Rotate the row x into a triangular factor, whose row j has its pivot at ``first + j``.

    What is left in x is the residual. Pivots stay nonnegative.
    """
    for j in range(count):
        pivot, value = R[j, first + j], x[first + j]
        length = math.sqrt(pivot * pivot + value * value)
        if value != 0.0 and length != 0.0:
            cosine, sine, row = pivot / length, value / length, shift(R, j, 0)
            for pack in range(width // PACK):
                kept, new = load(row, 0, PACK * pack), load(x, 0, PACK * pack)
                store(row, 0, PACK * pack, cosine * kept + sine * new)
                store(x, 0, PACK * pack, cosine * new - sine * kept)
            x[first + j] = 0.0
