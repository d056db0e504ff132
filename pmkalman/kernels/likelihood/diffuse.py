"""The exact diffuse start, as a regression on the diffuse lanes.

A series' innovations are ``v + V δ`` for the unknown start δ, where V holds the diffuse lanes.
Weighted least squares on them integrates the flat prior out.
"""

import math
from typing import Any

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import clear, combine, copy_rows, subtract_outer
from pmkalman.kernels.native.simd import LINE, PACK, WIDE, load, load_like, store, zeros
from pmkalman.kernels.tolerances import CANCELLED, DEPENDENT, FAR_START
from pmkalman.kernels.workspace import RANK, Work

_ROWS_IN_CACHE = 64


@linked
def sum_squares(out: Matrix, V: Matrix, weights: Matrix, rows: int) -> None:
    keep_loops_plain()
    for first in range(0, max(rows, 1), _ROWS_IN_CACHE):
        for col in range(V.cols // PACK):
            pack = load(out, 0, PACK * col) if first else zeros(PACK)
            for i in range(first, min(first + _ROWS_IN_CACHE, rows)):
                pack += weights[i] * load(V, i, PACK * col) * load(V, i, PACK * col)
            store(out, 0, PACK * col, pack)


@inline
def _add_null_direction(w: Work, free: int, col: int, norms: Matrix, size: float) -> float:
    """Store a column of the basis as an orthonormal row of `null`. Return its log squared norm."""
    k, null = w.null.rows, w.null
    for j in range(k):
        rounding = abs(w.basis[j, col]) * math.sqrt(norms[w.lanes + j]) < CANCELLED * size
        null[free, j] = 0.0 if rounding and w.lanes + j != col else w.basis[j, col]
    length = 0.0
    for other in range(free + 1):
        length = 0.0
        for j in range(k):
            length += null[free, j] * null[other, j]
        for j in range(k):
            if other < free:
                null[free, j] -= length * null[other, j]
            else:
                null[free, j] /= math.sqrt(length)
    return math.log(length)


@lazy
def _project_again(w: Work, V: Matrix, weights: Matrix, rows: int) -> None:
    """A start far from zero leaves its rounding in the residuals. A second pass removes that."""
    keep_loops_plain()
    for lane in range(w.lanes):
        for col in range(w.lanes, w.lanes + w.basis.rows):
            slope = 0.0
            for i in range(rows):
                slope += weights[i] * V[i, lane] * V[i, col]
            for i in range(rows):
                V[i, lane] -= slope * V[i, col]
            for j in range(w.basis.rows):
                w.basis[j, lane] -= slope * w.basis[j, col]


@inline
def _sweep_block(
    w: Work, V: Matrix, rows: int, col: int, slopes: Matrix, out: Matrix, like: Any
) -> None:
    keep_loops_plain()
    own, products = load_like(slopes, 0, col, like), load_like(out, 0, col, like)
    for i in range(rows):
        left = load_like(V, i, col, like) - w.column[0, i] * own
        store(V, i, col, left)
        products += w.column[1, i] * left
    store(out, 0, col, products)


@linked
def _sweep(
    w: Work, V: Matrix, weights: Matrix, rows: int, col: int, slopes: Matrix, out: Matrix
) -> None:
    """Subtract multiples of a lane from the others, and write their products with the next lane.

    Diffuse lanes before this one have slopes of zero, and are mostly left out.
    """
    keep_loops_plain()
    slope, done = slopes[col + 1], (col + 1) & -LINE
    for pack in range(V.cols // PACK):
        store(out, 0, PACK * pack, zeros(PACK))
    for first in range(0, rows, _ROWS_IN_CACHE):
        block, count, at = shift(V, first, 0), min(_ROWS_IN_CACHE, rows - first), 0
        for i in range(count):
            own = w.column[0, i] = block[i, col] if col >= w.lanes else 0.0
            w.column[1, i] = weights[first + i] * (block[i, col + 1] - own * slope)
        while at < V.cols:
            at = max(at, done) if at >= w.lanes else at
            if at + WIDE <= V.cols and (at + LINE >= done or at + LINE < w.lanes):
                _sweep_block(w, block, count, at, slopes, out, zeros(WIDE))
                at += WIDE
            elif at + LINE <= V.cols:
                _sweep_block(w, block, count, at, slopes, out, zeros(LINE))
                at += LINE
            else:
                _sweep_block(w, block, count, at, slopes, out, zeros(PACK))
                at += PACK


@linked
def regress(w: Work, V: Matrix, weights: Matrix, rows: int) -> float:
    """Orthogonalise the diffuse lanes of V in place, by modified Gram-Schmidt.

    The series' lanes become residuals, and the diffuse lanes get unit weighted norm. ``w.basis``
    is the map that does it. Returns the log pseudo-determinant of the information on δ.
    """
    keep_loops_plain()
    k, basis, tail = w.basis.rows, w.basis, V.cols
    norms, slopes = shift(w.row, 2, 0), shift(w.row, 3, 0)
    following, scales = shift(w.row, 0, 0), shift(w.row, 1, 0)
    sum_squares(norms, V, weights, rows)
    clear(basis, k * tail)
    for j in range(k):
        basis[j, w.lanes + j] = 1.0
    for col in range(tail):
        slopes[col], scales[col] = 0.0, 1.0
    free, log_determinant, is_far = 0, 0.0, False
    for col in range(w.lanes, w.lanes + k):
        _sweep(w, V, weights, rows, col - 1, slopes, following)
        copy_rows(slopes, following, 1, 0, tail)
        length, size, scales[col] = slopes[col], 0.0, 0.0
        for j in range(k):
            size += abs(basis[j, col]) * math.sqrt(norms[w.lanes + j])
        if math.sqrt(length) <= DEPENDENT * size:
            log_determinant += _add_null_direction(w, free, col, norms, size)
            free += 1
            clear(slopes, tail)
        else:
            log_determinant += math.log(length)
            scales[col] = 1.0 / math.sqrt(length)
            for lane in range(w.lanes):
                is_far |= abs(slopes[lane]) * scales[col] > FAR_START
            for other in range(tail):
                slopes[other] = 0.0 if w.lanes <= other <= col else slopes[other] / length
            for j in range(k):
                w.column[j] = basis[j, col]
            subtract_outer(basis, w.column, slopes, k, 0, tail)
    for i in range(rows if k else 0):  # the last subtraction, and the unit norms
        last = V[i, w.lanes + k - 1]
        for pack in range(tail // PACK):
            left = load(V, i, PACK * pack) - last * load(slopes, 0, PACK * pack)
            store(V, i, PACK * pack, load(scales, 0, PACK * pack) * left)
    for j in range(k):
        for col in range(w.lanes, w.lanes + k):
            basis[j, col] *= scales[col]
    if is_far:
        _project_again(w, V, weights, rows)
    for direction in range(free):  # makes the covariance of δ a pseudo-inverse
        combine(slopes, shift(w.null, direction, 0), basis, k, 0, tail)
        subtract_outer(basis, shift(w.null, direction, 0), slopes, k, 0, tail)
    w.totals[RANK] = k - free
    return log_determinant


@linked
def rebase(w: Work, X: Matrix, rows: int) -> None:
    """Apply the map that `regress` found to the lanes of [X | x]."""
    keep_loops_plain()
    k, tail, mixed = w.basis.rows, w.basis.cols, shift(w.row, 3, 0)
    for i in range(rows if k else 0):
        lanes = shift(X, i, w.split)
        combine(mixed, shift(lanes, 0, w.lanes), w.basis, k, 0, tail)
        for col in range(tail):
            lanes[col] = mixed[col] + (lanes[col] if col < w.lanes else 0.0)
