"""Products in place with a matrix of blocks no larger than 2 by 2, such as rotations and trends."""

from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix
from pmkalman.kernels.native.simd import PACK, WIDE, load, load_like, slide, store, zeros

# Rows of the bands: each row's entry left of the diagonal, on it, and right of it.
LEFT, MIDDLE, RIGHT = range(3)
_LAST = PACK - 1


@linked
def find_pairs(bands: Matrix, T: Matrix, transposed: bool) -> bool:
    """Whether T has that form. If so, store the bands of T, or of its transpose."""
    keep_loops_plain()
    m, paired = T.rows, False
    for i in range(m):
        for j in range(m):
            if abs(i - j) > 1 and T[i, j] != 0.0:
                return False
        above, below = (T[i, i + 1], T[i + 1, i]) if i + 1 < m else (0.0, 0.0)
        if paired and (above != 0.0 or below != 0.0):
            return False
        paired, bands[MIDDLE, i] = above != 0.0 or below != 0.0, T[i, i]
        bands[RIGHT, i] = below if transposed else above
        if i + 1 < m:
            bands[LEFT, i + 1] = above if transposed else below
    return True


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


@linked
def mix_columns(X: Matrix, base: Matrix, bands: Matrix, m: int) -> None:
    """``X = base + X Tᵀ`` for the square part of X. `base` may be empty."""
    keep_loops_plain()
    size = bands.cols
    for i in range(m):
        before, own, col = zeros(PACK), load(X, i, 0), 0
        while col < size:
            after = load(X, i, col + PACK) if col + PACK < size else zeros(PACK)
            mixed = load(bands, MIDDLE, col) * own + load(bands, LEFT, col) * slide(
                before, own, _LAST
            )
            mixed += load(bands, RIGHT, col) * slide(own, after, 1)
            store(X, i, col, mixed + load(base, i, col) if base.rows else mixed)
            before, own, col = own, after, col + PACK
