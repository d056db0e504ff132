"""Row operations on padded matrices. Each acts on the columns from `lo` up to `hi`."""

import math

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.long_rows import (
    add_outer_block,
    add_outer_long,
    combine_block,
    combine_long,
)
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.simd import (
    LINE,
    LONG,
    PACK,
    WIDE,
    load,
    load_like,
    store,
    total,
    transpose_tile,
    zeros,
)


@inline
def padded(size: int) -> int:
    return (size + PACK - 1) & -PACK


@linked
def clear(X: Matrix, size: int) -> None:
    """Zero the first `size` numbers."""
    for i in range(size):
        X[i] = 0.0


@linked
def copy(target: Matrix, source: Matrix, size: int) -> None:
    """The first `size` numbers, which are whole packs."""
    keep_loops_plain()
    at = 0
    while at + WIDE <= size:
        store(target, 0, at, load_like(source, 0, at, zeros(WIDE)))
        at += WIDE
    while at < size:
        store(target, 0, at, load(source, 0, at))
        at += PACK


@linked
def add_multiple(out: Matrix, factor: float, x: Matrix, count: int) -> None:
    """``out += factor x``, for rows of any length that do not overlap."""
    keep_loops_plain()
    whole = count & -PACK if factor != 0.0 else 0
    for pack in range(whole // PACK):
        store(out, 0, PACK * pack, load(out, 0, PACK * pack) + factor * load(x, 0, PACK * pack))
    for t in range(whole, count if factor != 0.0 else 0):
        out[t] += factor * x[t]


@linked
def long_dot(x: Matrix, y: Matrix, count: int) -> float:
    """For rows of any length. Two running sums hide the wait for each addition."""
    keep_loops_plain()
    first, second, at = zeros(PACK), zeros(PACK), 0
    while at + 2 * PACK <= count:
        first += load(x, 0, at) * load(y, 0, at)
        second += load(x, 0, at + PACK) * load(y, 0, at + PACK)
        at += 2 * PACK
    rest = total(first + second)
    for t in range(at, count):
        rest += x[t] * y[t]
    return rest


@linked
def are_finite(x: Matrix) -> bool:
    finite = True
    for i in range(x.cols):
        finite &= abs(x[i]) < math.inf
    return finite


@inline
def copy_rows(target: Matrix, source: Matrix, rows: int, lo: int, hi: int) -> None:
    keep_loops_plain()
    while lo < hi:
        for i in range(rows):
            store(target, i, lo, load(source, i, lo))
        lo += PACK


@inline
def dot(x: Matrix, y: Matrix, lo: int, hi: int) -> float:
    keep_loops_plain()
    products = zeros(PACK)
    while lo < hi:
        products += load(x, 0, lo) * load(y, 0, lo)
        lo += PACK
    return total(products)


@inline
def weighted_products(weights: Matrix, x: Matrix, y: Matrix, lo: int, hi: int) -> float:
    """The sum of ``weights x y``."""
    keep_loops_plain()
    result = 0.0
    if (hi - lo) & PACK:
        result = total(load(weights, 0, lo) * load(x, 0, lo) * load(y, 0, lo))
        lo += PACK
    if lo < hi:
        sums = zeros(LINE)
        while lo < hi:
            own = load_like(weights, 0, lo, sums) * load_like(x, 0, lo, sums)
            sums, lo = sums + own * load_like(y, 0, lo, sums), lo + LINE
        result += total(sums)
    return result


@inline
def combine(out: Matrix, x: Matrix, X: Matrix, rows: int, lo: int, hi: int) -> None:
    """out = xᵀ X."""
    keep_loops_plain()
    if lo + LONG <= hi:
        combine_long(out, x, X, rows, lo, padded(hi))
        return
    if lo + WIDE <= hi:
        combine_block(out, x, X, rows, lo, zeros(WIDE))
        lo += WIDE
    while lo < hi:
        combine_block(out, x, X, rows, lo, zeros(PACK))
        lo += PACK


@linked
def add_rows(out: Matrix, x: Matrix, X: Matrix, rows: int) -> None:
    """As `combine` over all columns, for an x that starts or ends with many zeros."""
    keep_loops_plain()
    first = 0
    while rows > 0 and x[rows - 1] == 0.0:
        rows -= 1
    while first < rows and x[first] == 0.0:
        first += 1
    combine(out, shift(x, 0, first), shift(X, first, 0), rows - first, 0, X.cols)


@inline
def add_outer(X: Matrix, sign: float, x: Matrix, y: Matrix, rows: int, lo: int, hi: int) -> None:
    """X += sign x yᵀ."""
    keep_loops_plain()
    hi = padded(hi)
    if lo + LONG <= hi:
        add_outer_long(X, sign, x, y, rows, lo, hi)
        return
    if lo + WIDE <= hi:
        add_outer_block(X, x, rows, lo, sign * load_like(y, 0, lo, zeros(WIDE)))
        lo += WIDE
    while lo < hi:
        add_outer_block(X, x, rows, lo, sign * load(y, 0, lo))
        lo += PACK


@inline
def subtract_outer(X: Matrix, x: Matrix, y: Matrix, rows: int, lo: int, hi: int) -> None:
    add_outer(X, -1.0, x, y, rows, lo, hi)


@inline
def transpose(target: Matrix, source: Matrix, size: int) -> None:
    keep_loops_plain()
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


@inline
def absorb(R: Matrix, x: Matrix, first: int, count: int, width: int) -> None:
    """Rotate the row x into a triangular factor, whose row j has its pivot at ``first + j``.

    What is left in x is the residual. Pivots stay nonnegative.
    """
    keep_loops_plain()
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
