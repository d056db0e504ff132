"""The stationary mean and covariance, by doubling the number of steps summed."""

import math
from typing import Annotated

import numpy as np
from numba import types

from pmkalman.kernels.extended.algebra import solve_lyapunov, widen_all
from pmkalman.kernels.native.jit import entry, inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.native.wide import WORDS, as_wide, rounded
from pmkalman.kernels.tolerances import DOUBLING_ERROR, NEGLIGIBLE, SQUARINGS

Stack = Annotated[np.ndarray, types.Array(types.float64, 3, "A", readonly=True)]
Solved = Annotated[np.ndarray, types.Array(types.float64, 3, "C")]

_SOLVED, _UNSTABLE, _DOUBTFUL = range(3)
_EPSILON = 2.0**-53


@linked
def _add_product(out: Matrix, A: Matrix, B: Matrix) -> None:
    for i in range(out.rows):
        for inner in range(out.rows):
            scale = A[i, inner]
            for j in range(out.cols if scale != 0.0 else 0):
                out[i, j] += scale * B[inner, j]


@linked
def _double(X: Matrix, memory: Matrix) -> int:
    """Turn [Q | c] into [P | a]. `memory` starts with T."""
    keep_loops_plain()
    m = X.rows
    T, square = window(memory, 0, m, m), window(memory, m * m, m, m)
    TX, XT = window(memory, 2 * m * m, m, m + 1), window(memory, 3 * m * m + m, m, m + 1)
    size, growth, error = 0.0, 1.0, 0.0
    for i in range(m * m):
        size += abs(T[i])
    for squarings in range(1, SQUARINGS + 1):
        error = 2.0 * size * error + _EPSILON * size * size  # a bound, for the powers of T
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
        size = trace = 0.0
        for i in range(m * m):
            T[i], size = square[i], size + abs(square[i])
        for i in range(m):
            trace, growth = trace + T[i, i], max(growth, abs(T[i, i]))
        if abs(trace) > m + error or (squarings == 1 and not size < math.inf):
            return _UNSTABLE
        # A squaring doubles the relative error, and clustered roots make the powers grow and
        # cancel.
        if not _EPSILON * 2.0**squarings * growth**3 < DOUBLING_ERROR:
            break
        if size <= NEGLIGIBLE:
            return _SOLVED
    return _DOUBTFUL


@lazy
def _double_wide(X: Matrix, T: Matrix) -> bool:
    keep_loops_plain()
    m, words = X.rows, X.rows * X.cols
    for i in range(words):
        if not math.isfinite(X[i]):
            return False
    memory = np.empty(4 * WORDS * words)
    wide = as_wide(view(memory))
    solved, powers = window(wide, 0, m, m + 1), window(wide, words, m, m)
    widen_all(solved, X, False)
    widen_all(powers, T, False)
    stable = solve_lyapunov(solved, powers, window(wide, 2 * words, 1, 2 * words))
    for i in range(words):
        X[i] = rounded(solved[i])
    keep_alive(memory)
    return stable


@inline
def words_to_solve(m: int) -> int:
    return 5 * m * m + 3 * m


@linked
def solve_block(X: Matrix, T: Matrix, memory: Matrix) -> None:
    """Turn [Q | c] into the [P | a] with ``P = T P Tᵀ + Q`` and ``a = T a + c``, or into NaN."""
    keep_loops_plain()
    m = X.rows
    given = window(memory, 4 * m * m + 2 * m, m, m + 1)
    for i in range(m * m):
        memory[i] = T[i]
    for i in range(m * m + m):
        given[i] = X[i]
    outcome = _double(X, memory)
    if outcome == _DOUBTFUL:
        for i in range(m * m + m):
            X[i] = given[i]
        outcome = _SOLVED if _double_wide(X, T) else _UNSTABLE
    for i in range(m * m + m if outcome == _UNSTABLE else 0):
        X[i] = math.nan


@entry
def stationary(T: Stack, driving: Stack) -> Solved:
    """`solve_block` for each of a stack."""
    count, m = driving.shape[0], driving.shape[1]
    if T.shape != (count, m, m) or driving.shape[2] != m + 1:
        raise ValueError("transition and state_cov differ in shape under a stationary start.")
    solved, memory = np.empty((count, m, m + 1)), np.empty(m * m + words_to_solve(m))
    for series in range(count):
        X, own = window(shift(view(solved), series, 0), 0, m, m + 1), window(view(memory), 0, m, m)
        for i in range(m):
            X[i, m] = driving[series, i, m]
            for j in range(m):
                own[i, j], X[i, j] = T[series, i, j], driving[series, i, j]
        solve_block(X, own, window(view(memory), m * m, 1, words_to_solve(m)))
        keep_alive(memory)
    return solved
