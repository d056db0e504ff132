"""Wide matrices of the form [X | x], and their way from and to floats."""

from pmkalman.kernels.extended.stretch import Extended
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, window
from pmkalman.kernels.native.wide import Wide, WideMatrix, rounded, widen
from pmkalman.kernels.workspace import WIDE_BEGIN, Work


@linked
def widen_lanes(out: WideMatrix, X: Matrix, split: int) -> None:
    keep_loops_plain()
    m = out.rows
    for i in range(m):
        for j in range(out.cols):
            out[i, j] = widen(0.5 * (X[i, j] + X[j, i]) if j < m else X[i, split + j - m])


@linked
def round_lanes(out: Matrix, X: WideMatrix, m: int, split: int) -> None:
    keep_loops_plain()
    for i in range(X.rows):
        for j in range(X.cols):
            out[i, j if j < m else split + j - m] = rounded(X[i, j])


@linked
def wide_dot(x: WideMatrix, y: WideMatrix, stride: int, count: int) -> Wide:
    """The sum of ``x[i] * y[i * stride]``."""
    keep_loops_plain()
    total = widen(0.0)
    for i in range(count):
        total += x[i] * y[i * stride]
    return total


@linked
def over_lanes(w: Work, x: WideMatrix, y: WideMatrix, m: int) -> Wide:
    """The weighted sum of x y over the lanes of two rows."""
    keep_loops_plain()
    total = widen(0.0)
    for col in range(m, m + w.lanes + w.factor.rows):
        total += widen(w.weights[w.split + col - m]) * x[col] * y[col]
    return total


@inline
def taped(w: Work, e: Extended, t: int) -> WideMatrix:
    return window(e.tape, (t - int(w.plan[WIDE_BEGIN])) * e.W.rows * e.W.cols, e.W.rows, e.W.cols)
