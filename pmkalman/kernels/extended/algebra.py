"""Products of wide matrices, and the stationary covariance in wide numbers."""

from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, window
from pmkalman.kernels.native.wide import WideMatrix, is_zero, rounded, widen
from pmkalman.kernels.tolerances import NEGLIGIBLE, WIDE_SQUARINGS


@linked
def widen_all(out: WideMatrix, A: Matrix, transposed: bool) -> None:
    keep_loops_plain()
    for i in range(out.rows):
        for j in range(out.cols):
            out[i, j] = widen(A[j, i] if transposed else A[i, j])


@linked
def product(out: WideMatrix, A: WideMatrix, B: WideMatrix, cols: int, transposed: bool) -> None:
    """The first columns of ``A B``, or of ``A Bᵀ``. A is square, and its zeros cost nothing."""
    keep_loops_plain()
    zero = widen(0.0)
    for i in range(out.rows):
        for j in range(cols):
            out[i, j] = zero
        for inner in range(out.rows):
            factor = A[i, inner]
            for j in range(0 if is_zero(factor) else cols):
                out[i, j] += factor * (B[j, inner] if transposed else B[inner, j])


@linked
def carry(out: WideMatrix, T: WideMatrix, X: WideMatrix, Y: WideMatrix) -> None:
    """``out = [T X Tᵀ | T x]``, which may replace [X | x]. Y is left as ``[T X | T x]``.

    An X that is not symmetric comes out transposed.
    """
    keep_loops_plain()
    m = X.rows
    product(Y, T, X, X.cols, False)
    product(out, T, Y, m, True)
    for i in range(m):
        for j in range(m, X.cols):
            out[i, j] = Y[i, j]


@linked
def solve_lyapunov(X: WideMatrix, T: WideMatrix, scratch: WideMatrix) -> bool:
    """Turn [Q | c] into [P | a], with ``P = T P Tᵀ + Q`` and ``a = T a + c``. T is destroyed.

    Each round doubles the number of steps that are summed. Returns whether T is stable. `scratch`
    has twice the room of X.
    """
    keep_loops_plain()
    m = X.rows
    moved, Y = window(scratch, 0, m, X.cols), window(scratch, m * X.cols, m, X.cols)
    for _ in range(WIDE_SQUARINGS):
        carry(moved, T, X, Y)
        product(Y, T, T, m, False)
        size = 0.0
        for i in range(m):
            for j in range(X.cols):
                X[i, j] += moved[j, i] if j < m else moved[i, j]
            for j in range(m):
                T[i, j] = Y[i, j]
                size += abs(rounded(T[i, j]))
        if not NEGLIGIBLE < size < 1.0 / NEGLIGIBLE:
            return size <= NEGLIGIBLE
    return False
