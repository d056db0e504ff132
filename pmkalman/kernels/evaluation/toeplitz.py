"""The likelihood of a stationary ARMA series by Schur's recursion, in O(n r) for r lags.

Its covariance is Toeplitz. Two polynomials, A and B, generate the Cholesky factor: at step t, A is
the factor's column times the AR polynomial, and its first entry is the innovation variance F. With
u the series times that polynomial, and R what earlier innovations predict of the next values of u::

    e = u - R[0]           R = slide(R + e A / F)
    k = B[0] / F           A, B = A - k B, slide(B - k A)

`slide` drops a vector's first entry. As in the filter, several series can be lanes of one
recursion.
"""

import math
from typing import NamedTuple

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import clear, padded
from pmkalman.kernels.native.simd import PACK, load, slide, store, total, zeros
from pmkalman.kernels.workspace import take

_LAST = PACK - 1
# B has died away once it is this small beside F.
_SPENT = 1e-20


class Schur(NamedTuple):
    steps: int
    lanes: int
    A: Matrix  # (steps + 1, width); the first row is given
    B: Matrix
    precision: Matrix  # (steps,)
    R: Matrix  # (lanes, width), or its adjoint
    adjoint: Matrix  # rows for A and for B, and the unit vector
    weights: Matrix  # (lanes,) in the gradient
    e: Matrix  # (lanes, 2 * padded steps): u, then e, then the gradient in u. Beside it, scratch.
    size: int


@linked
def carve_schur(memory: Matrix, steps: int, order: int, lanes: int) -> Schur:
    width = padded(order)
    A, used = take(memory, 0, steps + 1, width)
    B, used = take(memory, used, steps + 1, width)
    precision, used = take(memory, used, 1, padded(steps))
    R, used = take(memory, used, lanes, width)
    adjoint, used = take(memory, used, 3, width)
    weights, used = take(memory, used, 1, lanes)
    e, size = take(memory, used, lanes, 2 * padded(steps))
    return Schur(steps, lanes, A, B, precision, R, adjoint, weights, e, size)


@inline
def _add_and_slide(out: Matrix, x: Matrix, factor: float, y: Matrix, width: int) -> None:
    """``out = slide(x + factor y)``. Whole packs are stored, so the next loads need not wait."""
    keep_loops_plain()
    low, col = load(x, 0, 0) + factor * load(y, 0, 0), PACK
    while col < width:
        high = load(x, 0, col) + factor * load(y, 0, col)
        store(out, 0, col - PACK, slide(low, high, 1))
        low, col = high, col + PACK
    store(out, 0, width - PACK, slide(low, zeros(PACK), 1))


@inline
def _is_spent(B: Matrix, F: float, width: int) -> bool:
    keep_loops_plain()
    spent = True
    for j in range(width):
        spent &= abs(B[j]) < _SPENT * F
    return spent


@linked
def whiten(s: Schur) -> tuple[float, int]:
    """Turn u into e. Return the sum of log F, or NaN, and the step from which A stays as it is."""
    keep_loops_plain()
    width, held, product, log_determinant = s.A.cols, s.steps, 1.0, 0.0
    clear(s.R, s.lanes * width)
    for t in range(s.steps):
        A, B = shift(s.A, min(t, held), 0), shift(s.B, min(t, held), 0)
        if not A[0] > 0.0:
            return math.nan, held
        precision = s.precision[t] = 1.0 / A[0]
        if t < held:
            k, col = B[0] * precision, 0
            _add_and_slide(shift(B, 1, 0), B, -k, A, width)
            while col < width:
                store(A, 1, col, load(A, 0, col) - k * load(B, 0, col))
                col += PACK
            if t & 15 == 15 and held == s.steps and _is_spent(B, A[0], width):
                held = min(held, t + 2 * width)  # the derivative of B lasts longer than B
        for lane in range(s.lanes):
            R = shift(s.R, lane, 0)
            e = s.e[lane, t] = s.e[lane, t] - R[0]
            _add_and_slide(R, R, e * precision, A, width)
        product *= A[0]
        if not 1e-50 < product < 1e50:
            product, log_determinant = 1.0, log_determinant + math.log(product)
    return log_determinant + math.log(product), held


@inline
def _pull_factor(s: Schur, A: Matrix, B: Matrix, precision: float) -> None:
    keep_loops_plain()
    bar, k, previous, sums, col = s.adjoint, B[0] * precision, zeros(PACK), zeros(PACK), 0
    while col < A.cols:
        slid = load(bar, 1, col)
        of_A, of_B = load(bar, 0, col), slide(previous, slid, _LAST)
        sums += of_A * load(B, 0, col) + of_B * load(A, 0, col)
        store(bar, 0, col, of_A - k * of_B)
        store(bar, 1, col, of_B - k * of_A)
        previous, col = slid, col + PACK
    through_k = (precision * total(sums)) * load(bar, 2, 0)
    store(bar, 0, 0, load(bar, 0, 0) + k * through_k)
    store(bar, 1, 0, load(bar, 1, 0) - through_k)


@inline
def _pull_lane(s: Schur, lane: int, t: int, A: Matrix) -> float:
    """Return the lane's part of the gradient in 1 / F."""
    keep_loops_plain()
    bar, R, precision, e = s.adjoint, shift(s.R, lane, 0), s.precision[t], s.e[lane, t]
    previous, sums, col = zeros(PACK), zeros(PACK), 0
    while col < A.cols:
        slid = load(R, 0, col)
        of_R = slide(previous, slid, _LAST)
        sums += of_R * load(A, 0, col)
        store(R, 0, col, of_R)
        store(bar, 0, col, load(bar, 0, col) + (e * precision) * of_R)
        previous, col = slid, col + PACK
    through, weighted = total(sums), s.weights[lane] * e
    of_u = s.e[lane, t] = precision * (through - weighted)
    store(R, 0, 0, load(R, 0, 0) - of_u * load(bar, 2, 0))
    return e * (through - 0.5 * weighted)


@linked
def pull_whiten(s: Schur, held: int, weight: float) -> None:
    """The gradient of ``-(weight Σ log F + Σ weights e² / F) / 2`` in u and the first A and B."""
    keep_loops_plain()
    clear(s.R, s.lanes * s.A.cols)
    clear(s.adjoint, 3 * s.A.cols)
    s.adjoint[2, 0] = 1.0
    for t in range(s.steps - 1, -1, -1):
        A, precision, of_precision = shift(s.A, min(t, held), 0), s.precision[t], 0.0
        if t < held:
            _pull_factor(s, A, shift(s.B, t, 0), precision)
        for lane in range(s.lanes):
            of_precision += _pull_lane(s, lane, t, A)
        of_F = -precision * (precision * of_precision + 0.5 * weight)
        store(s.adjoint, 0, 0, load(s.adjoint, 0, 0) + of_F * load(s.adjoint, 2, 0))
