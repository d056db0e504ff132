"""The stationary mean and covariance, by doubling the number of steps summed."""

import math
from typing import Annotated

import numpy as np
from numba import types

from pmkalman.kernels.native.jit import entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, view, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.tolerances import NEGLIGIBLE, SQUARINGS

Stack = Annotated[np.ndarray, types.Array(types.float64, 3, "A", readonly=True)]
Solved = Annotated[np.ndarray, types.Array(types.float64, 3, "C")]


@linked
def _add_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    for i in range(out.rows):
        for inner in range(out.rows):
            scale = A[i, inner]
            for j in range(out.cols if scale != 0.0 else 0):
                out[i, j] += scale * B[inner, j]


@linked
def _double(X: Matrix, memory: Matrix) -> bool:
    """Turn [Q | c] into [P | a]. `memory` starts with T. Return whether T is stable."""
    keep_loops_plain()
    m = X.rows
    T, square = window(memory, 0, m, m), window(memory, m * m, m, m)
    TX, XT = window(memory, 2 * m * m, m, m + 1), window(memory, 3 * m * m + m, m, m + 1)
    for _ in range(SQUARINGS):
        clear(square, m * m)
        clear(TX, m * m + m)
        _add_product(square, T, T)
        for i in range(m):
            for j in range(m):
                XT[i, j] = X[j, i]
            XT[i, m] = 0.0
        _add_product(TX, T, XT)
        for i in range(m):
            for j in range(m):
                XT[i, j] = TX[j, i]
            XT[i, m] = X[i, m]
        _add_product(X, T, XT)
        size = 0.0
        for i in range(m * m):
            T[i], size = square[i], size + abs(square[i])
        if not NEGLIGIBLE < size < math.inf:
            return size < math.inf
    return False


@entry
def stationary(T: Stack, driving: Stack) -> Solved:
    """For each ``[Q | c]`` the ``[P | a]`` with ``P = T P Tᵀ + Q`` and ``a = T a + c``, or NaN."""
    count, m = driving.shape[0], driving.shape[1]
    if T.shape != (count, m, m) or driving.shape[2] != m + 1:
        raise ValueError("transition and state_cov differ in shape under a stationary start.")
    solved, memory = np.empty((count, m, m + 1)), np.empty(4 * m * m + 2 * m)
    for series in range(count):
        X = window(shift(view(solved), series, 0), 0, m, m + 1)
        for i in range(m):
            X[i, m] = driving[series, i, m]
            for j in range(m):
                memory[i * m + j], X[i, j] = T[series, i, j], driving[series, i, j]
        if not _double(X, view(memory)):
            for i in range(m * m + m):
                X[i] = math.nan
        memory[0] = 0.0  # keeps the memory alive until here
    return solved
