"""Products of a square matrix, sparse or dense, with the columns `lo` up to `hi` of another."""

from typing import Any, NamedTuple

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.native.simd import LONG, PACK, WIDE, load, load_like, store, zeros

# From this many states on, a matrix that is mostly nonzero is multiplied as a dense one.
LARGE = 8


class Sparse(NamedTuple):
    """The nonzeros of a square matrix, row by row."""

    ends: IntMatrix  # (m,) where each row's entries stop
    columns: IntMatrix  # (m * m,)
    values: Matrix  # (m * m,)


@linked
def compress(S: Sparse, T: Matrix, transposed: bool) -> int:
    """Store the nonzeros of T, or of its transpose.

    Return a number of rows and columns after which T is the identity.
    """
    keep_loops_plain()
    count = moving = nonzeros = 0
    for i in range(T.rows * T.rows if T.rows >= LARGE else 0):
        nonzeros += T[i] != 0.0
    is_dense = 2 * nonzeros > T.rows * T.rows
    for i in range(T.rows):
        for j in range(T.rows):
            value = T[j, i] if transposed else T[i, j]
            if value != (1.0 if i == j else 0.0):
                moving = max(moving, i + 1, j + 1)
            if value != 0.0 or is_dense:
                S.columns[count], S.values[count] = j, value
                count += 1
        S.ends[i] = count
    return T.rows if is_dense else moving


@inline
def _multiply(
    out: Matrix, base: Matrix, S: Sparse, X: Matrix, col: int, like: Any, tail: int
) -> None:
    """One sweep over S, as wide as the zeros `like` and, if `tail`, for the pack that far on."""
    keep_loops_plain()
    entry, adding = 0, base.rows > 0
    for i in range(S.ends.cols):
        pack, last, end = like, zeros(PACK), S.ends[i]
        if adding:
            pack = load_like(base, i, col, like)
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
    """out = base + S X, in as few sweeps over S as the registers allow. `base` may be empty."""
    keep_loops_plain()
    m = S.ends.cols
    if m >= LARGE and S.ends[m - 1] == m * m:
        multiply_dense(out, base, window(S.values, 0, m, m), X, m, lo, hi)
        return
    while lo < hi:
        if hi - lo <= PACK:
            _multiply(out, base, S, X, lo, zeros(PACK), 0)
            return
        if hi - lo == WIDE + PACK:
            _multiply(out, base, S, X, lo, zeros(WIDE), WIDE)
            return
        if hi - lo < WIDE:
            _multiply(out, base, S, X, lo, zeros(PACK), PACK)
            lo += 2 * PACK
        elif hi - lo < LONG:
            _multiply(out, base, S, X, lo, zeros(WIDE), 0)
            lo += WIDE
        else:
            _multiply(out, base, S, X, lo, zeros(LONG), 0)
            lo += LONG


@inline
def _two_rows(out: Matrix, base: Matrix, A: Matrix, X: Matrix, i: int, col: int, like: Any) -> None:
    j = min(i + 1, A.rows - 1)
    first = second = like
    if base.rows:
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
def _three_rows(out: Matrix, A: Matrix, X: Matrix, i: int, last: int, col: int, like: Any) -> None:
    keep_loops_plain()
    j, k = min(i + 1, last), min(i + 2, last)
    first = second = third = like
    for inner in range(X.rows):
        pack = load_like(X, inner, col, like)
        first, second = first + A[i, inner] * pack, second + A[j, inner] * pack
        third += A[k, inner] * pack
    store(out, i, col, first)
    store(out, j, col, second)
    store(out, k, col, third)


@linked
def multiply_rows(out: Matrix, A: Matrix, count: int, X: Matrix, lo: int, hi: int) -> None:
    """out = A X, for the first `count` rows of A and all rows of X."""
    keep_loops_plain()
    wide = hi - lo >= WIDE
    while lo < hi:
        narrow = not wide or hi - lo == PACK
        for group in range((count + 2) // 3):
            if narrow:
                _three_rows(out, A, X, 3 * group, count - 1, lo, zeros(PACK))
            else:  # the last block may overlap the one before
                _three_rows(out, A, X, 3 * group, count - 1, min(lo, hi - WIDE), zeros(WIDE))
        lo += PACK if narrow else WIDE
