"""Products in place with a block-diagonal matrix, such as one of rotations and trends.

Its blocks are no larger than 2 by 2, but for one short *stretch* of states that may be anything.
"""

from typing import Any

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.products import Sparse
from pmkalman.kernels.native.rows import copy_rows
from pmkalman.kernels.native.simd import PACK, WIDE, load, load_like, slide, store, zeros

# Rows of the bands: each row's entry left of the diagonal, on it, and right of it. Within the
# stretch they are those of the identity. The last row has the stretch's first state and its end.
LEFT, MIDDLE, RIGHT, STRETCH = range(4)
_LAST = PACK - 1


@inline
def _is_tied(T: Matrix, i: int) -> bool:
    """Whether state i is in one block with the next."""
    return 0 <= i < T.rows - 1 and (T[i, i + 1] != 0.0 or T[i + 1, i] != 0.0)


@linked
def find_pairs(bands: Matrix, T: Matrix, transposed: bool) -> bool:
    """Whether T has that form. If so, store the bands of T, or of its transpose."""
    keep_loops_plain()
    m = T.rows
    first, end = m, 0
    for i in range(m):
        for j in range(m):
            if abs(i - j) > 1 and T[i, j] != 0.0:
                first, end = min(first, i, j), max(end, i + 1, j + 1)
        if _is_tied(T, i - 1) and _is_tied(T, i):
            first, end = min(first, i - 1), max(end, i + 2)
        if 3 * (end - first) > m:
            return False
    first, end = first - _is_tied(T, first - 1), end + _is_tied(T, end - 1)
    for i in range(m):
        plain = first <= i < end
        above, below = (T[i, i + 1], T[i + 1, i]) if i + 1 < m and not plain else (0.0, 0.0)
        bands[MIDDLE, i] = 1.0 if plain else T[i, i]
        bands[RIGHT, i] = below if transposed else above
        if i + 1 < m:
            bands[LEFT, i + 1] = above if transposed else below
    bands[STRETCH, 0], bands[STRETCH, 1] = first, end
    return True


@linked
def mix_stretch(X: Matrix, scratch: Matrix, S: Sparse, bands: Matrix, lo: int, hi: int) -> None:
    """The stretch's share of ``X = T X``, and if `lo` is 0 of ``X = X Tᵀ``. S holds T."""
    keep_loops_plain()
    first, end, m = int(bands[STRETCH, 0]), int(bands[STRETCH, 1]), S.ends.cols
    for i in range(first, end):
        begin, stop = S.ends[i - 1] if i else 0, S.ends[i]
        for pack in range(lo // PACK, hi // PACK):
            mixed = zeros(PACK)
            for entry in range(begin, stop):
                mixed += S.values[entry] * load(X, S.columns[entry], PACK * pack)
            store(scratch, i, PACK * pack, mixed)
    copy_rows(shift(X, first, 0), shift(scratch, first, 0), end - first, lo, hi)
    for i in range(first, end if lo == 0 else first):
        for j in range(m):
            X[j, i] = scratch[i, j]
        for j in range(first, end):
            value = 0.0
            for entry in range(S.ends[i - 1] if i else 0, S.ends[i]):
                value += S.values[entry] * scratch[j, S.columns[entry]]
            X[j, i] = value


@linked
def mix_rows(X: Matrix, bands: Matrix, m: int, lo: int, hi: int) -> None:
    """``X = T X``, in the columns from `lo` up to `hi`."""
    keep_loops_plain()
    i = 0
    while i < m:
        a, b, c = bands[MIDDLE, i], bands[RIGHT, i], bands[LEFT, i + 1] if i + 1 < m else 0.0
        col = lo
        if b == 0.0 and c == 0.0:
            while col < hi and a != 1.0:
                store(X, i, col, a * load(X, i, col))
                col += PACK
            i += 1
            continue
        d = bands[MIDDLE, i + 1]
        while col + WIDE <= hi:
            first, second = load_like(X, i, col, zeros(WIDE)), load_like(X, i + 1, col, zeros(WIDE))
            store(X, i, col, a * first + b * second)
            store(X, i + 1, col, c * first + d * second)
            col += WIDE
        while col < hi:
            upper, lower = load(X, i, col), load(X, i + 1, col)
            store(X, i, col, a * upper + b * lower)
            store(X, i + 1, col, c * upper + d * lower)
            col += PACK
        i += 2


@inline
def _mixed_along_row(bands: Matrix, col: int, before: Any, own: Any, after: Any) -> Any:
    """A pack of ``x Tᵀ``, from that pack of the row x and its neighbours."""
    mixed = load(bands, MIDDLE, col) * own + load(bands, LEFT, col) * slide(before, own, _LAST)
    return mixed + load(bands, RIGHT, col) * slide(own, after, 1)


@linked
def mix_square(X: Matrix, base: Matrix, bands: Matrix, m: int) -> None:
    """``X = base + T X Tᵀ`` for the square part of X, two rows at a time. `base` may be empty."""
    keep_loops_plain()
    size, i = bands.cols, 0
    while i < m:
        alone = i + 1 == m or (
            i + 2 < m and (bands[RIGHT, i + 1] != 0.0 or bands[LEFT, i + 2] != 0.0)
        )
        j = i if alone else i + 1
        a, d = bands[MIDDLE, i], bands[MIDDLE, j]
        b, c = (0.0, 0.0) if alone else (bands[RIGHT, i], bands[LEFT, j])
        x, y, col = load(X, i, 0), load(X, j, 0), 0
        upper, lower = a * x + b * y, c * x + d * y
        upper_before = lower_before = zeros(PACK)
        while col < size:
            x = y = zeros(PACK)
            if col + PACK < size:
                x, y = load(X, i, col + PACK), load(X, j, col + PACK)
            upper_after, lower_after = a * x + b * y, c * x + d * y
            x = _mixed_along_row(bands, col, upper_before, upper, upper_after)
            y = _mixed_along_row(bands, col, lower_before, lower, lower_after)
            if base.rows:
                x, y = x + load(base, i, col), y + load(base, j, col)
            store(X, i, col, x)
            store(X, j, col, y)
            upper_before, upper = upper, upper_after
            lower_before, lower = lower, lower_after
            col += PACK
        i = j + 1
