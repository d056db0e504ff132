"""Square roots of semidefinite matrices, and inverses of triangular factors."""

import math

from pmkalman.kernels.native.jit import Input, Output, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, view, window
from pmkalman.kernels.tolerances import DEPENDENT


@linked
def root(out: Matrix, A: Matrix, rest: Matrix, m: int) -> None:
    """Write G with ``Gᵀ G = A``: Cholesky, pivoting on the share of each variance that is left."""
    keep_loops_plain()
    for i in range(m):
        for j in range(m):
            out[i, j], rest[i, j] = 0.0, A[i, j]
    for row in range(m):
        pivot, share = -1, 1e-15 * m
        for i in range(m):
            if rest[i, i] > share * A[i, i] > 0.0:
                pivot, share = i, rest[i, i] / A[i, i]
        if pivot < 0:
            return
        for j in range(m):
            out[row, j] = rest[pivot, j] / math.sqrt(rest[pivot, pivot])
        for i in range(m):
            for j in range(m if out[row, i] != 0.0 else 0):
                rest[i, j] -= out[row, i] * out[row, j]
        for j in range(m):
            rest[pivot, j] = rest[j, pivot] = 0.0


@entry
def roots(matrices: Input, out: Output, scratch: Output) -> None:
    """`root` of each row of `matrices`; `scratch` has the shape of one matrix."""
    m = scratch.shape[0]
    for i in range(matrices.shape[0]):
        A, target = window(view(matrices), i * m * m, m, m), window(view(out), i * m * m, m, m)
        root(target, A, view(scratch), m)


@linked
def invert(inverse: Matrix, R: Matrix, norms: Matrix, k: int) -> bool:
    """Invert an upper triangle, unless a column depends on the others.

    `norms` holds a squared scale for each column, to which its own squared length is added.
    """
    keep_loops_plain()
    for j in range(k):
        for i in range(j + 1):
            norms[j] += R[i, j] ** 2
        norms[j], inverse[j, j] = math.sqrt(norms[j]), 1.0 / R[j, j]
        size = norms[j] * inverse[j, j]
        for i in range(j):
            value = 0.0
            for inner in range(i, j):
                value -= inverse[i, inner] * R[inner, j]
            inverse[i, j] = value * inverse[j, j]
            size += norms[i] * abs(inverse[i, j])
        if not (size * DEPENDENT < 1.0 and norms[j] > 0.0):
            return False
    return True
