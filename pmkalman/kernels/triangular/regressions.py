"""Least squares on triangular factors. Rows come weighted, padded, and with the target last."""

import math

import numpy as np

from pmkalman.kernels.native.jit import (
    Indices,
    Input,
    Output,
    entry,
    inline,
    keep_loops_plain,
    linked,
)
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import absorb, clear, copy_rows
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import DEPENDENT
from pmkalman.kernels.triangular.roots import invert


@inline
def _scale(target: Matrix, source: Matrix, words: int, factor: float) -> None:
    keep_loops_plain()
    for pack in range(words // PACK):
        store(target, 0, PACK * pack, factor * load(source, 0, PACK * pack))


@linked
def _add_row(R: Matrix, x: Matrix, k: int, count: int) -> bool:
    """Rotate x into the first `count` rows of R. Return whether R determined its prediction.

    It did unless x opens a new direction among the first k columns. Where a column has no pivot
    yet, what is left of x there may be only rounding, which opens none.
    """
    keep_loops_plain()
    determined = True
    for j in range(count):
        if j < k and R[j, j] == 0.0 and x[j] != 0.0:
            size = 0.0
            for i in range(j):
                size += abs(R[i, j])
            if abs(x[j]) <= DEPENDENT * size:
                x[j] = 0.0
            determined &= x[j] == 0.0
        absorb(shift(R, j, 0), x, j, 1, R.cols)
    return determined


@linked
def _add_rows(R: Matrix, rows: Matrix, lo: int, hi: int, factor: float, x: Matrix, k: int) -> None:
    keep_loops_plain()
    for i in range(lo, hi):
        _scale(x, shift(rows, i, 0), R.cols, factor)
        _add_row(R, x, k, R.rows)


@linked
def _solve(mean: Matrix, cov: Matrix, inverse: Matrix, R: Matrix, target: int) -> None:
    keep_loops_plain()
    k = inverse.rows
    for i in range(k):
        mean[i] = 0.0
        for j in range(i, k):
            mean[i] += inverse[i, j] * R[j, target]
            value = 0.0
            for inner in range(j, k):
                value += inverse[i, inner] * inverse[j, inner]
            cov[i * k + j] = cov[j * k + i] = value


@entry
def recursive_fit(
    data: Input,
    bounds: Indices,
    prior: Input,
    length: int,
    discount: float,
    halt: Output,
    coef: Output,
    cov: Output,
    squares: Output,
    residuals: Output,
) -> None:
    """Fit after each step, whose rows run from one entry of `bounds` to the next.

    No row is ever subtracted. A window of `length` steps joins the factor of the steps since the
    last multiple of `length` with a stored factor of the steps just before that multiple.
    """
    steps, k, width = coef.shape[0], coef.shape[1], data.shape[1]
    rows, edges, words, decay = view(data), view(bounds), (k + 1) * width, math.sqrt(discount)
    memory = np.zeros((4 + (length if length < steps else 0), words))
    R, recent = window(view(memory), 0, k + 1, width), window(view(memory), words, k + 1, width)
    x, inverse = window(view(memory), 2 * words, 1, width), window(view(memory), 3 * words, k, k)
    _add_rows(R, view(prior), 0, prior.shape[0], 1.0, x, k)
    for t in range(steps):
        if halt[0, 0]:
            return
        _scale(R, R, words, decay)
        for i in range(edges[t], edges[t + 1]):
            copy_rows(x, shift(rows, i, 0), 1, 0, width)
            determined = _add_row(R, x, k, k)
            residuals[0, i] = x[k] if determined else math.nan
            R[k, k] = math.sqrt(R[k, k] ** 2 + x[k] ** 2)
        if t >= length:
            offset = t % length
            for age in range(0 if offset else length - 1):
                older = window(view(memory), (5 + age) * words, k + 1, width)
                _scale(older, shift(view(memory), 4 + age, 0), words, 1.0)
                _add_rows(older, rows, edges[t - 1 - age], edges[t - age], decay**age, x, k)
            _scale(recent, recent, words, decay if offset else 0.0)
            _add_rows(recent, rows, edges[t], edges[t + 1], 1.0, x, k)
            older = window(view(memory), (3 + length - offset) * words, k + 1, width)
            _scale(R, older, words, decay ** (offset + 1))
            _add_rows(R, recent, 0, k + 1, 1.0, x, k)
            _add_rows(R, view(prior), 0, prior.shape[0], decay ** (t + 1), x, k)
        clear(x, k)
        if invert(inverse, R, x, k):
            _solve(shift(view(coef), t, 0), shift(view(cov), t, 0), inverse, R, k)
            squares[0, t] = R[k, k] ** 2
    keep_alive(memory)


@entry
def dynamic_fit(
    data: Input,
    bounds: Indices,
    dynamics: Input,
    halt: Output,
    factors: Output,
    mean: Output,
    cov: Output,
) -> int:
    """Solve for a whole path. Return the last step that the equations leave free, or -1.

    A row has m columns for a step, m for the step after, and the target. `dynamics` holds m rows
    for each step but the last, or for all at once. `factors` gets the m finished rows of each step.
    """
    n, m, width = mean.shape[0], mean.shape[1], data.shape[1]
    memory = np.zeros((4 * m + 1, width))
    R, x = window(view(memory), 0, 2 * m, width), shift(view(memory), 2 * m, 0)
    inverse, J = window(shift(x, 1, 0), 0, m, m), window(shift(x, m + 1, 0), 0, m, m)
    links, stride = view(dynamics), m if dynamics.shape[0] > m else 0
    for t in range(n):
        if halt[0, 0]:
            return -1
        _add_rows(R, view(data), bounds[0, t], bounds[0, t + 1], 1.0, x, 0)
        _add_rows(R, links, t * stride, t * stride + (m if t < n - 1 else 0), 1.0, x, 0)
        copy_rows(shift(view(factors), t * m, 0), R, m, 0, width)
        for i in range(m):
            for j in range(m):
                R[i, j], R[i, m + j], R[m + i, m + j] = R[m + i, m + j], 0.0, 0.0
            R[i, 2 * m], R[m + i, 2 * m] = R[m + i, 2 * m], 0.0
    for t in range(n - 1, -1, -1):
        finished, V = shift(view(factors), t * m, 0), window(view(cov), t * m * m, m, m)
        clear(x, m)
        for i in range(m if t else 0):
            for j in range(m):
                x[j] += links[(t - 1) * stride + i, m + j] ** 2
        if not invert(inverse, finished, x, m):
            return t
        _solve(shift(view(mean), t, 0), V, inverse, finished, 2 * m)
        for i in range(m if t < n - 1 else 0):  # x_t = its own estimate - J x_{t+1}
            clear(x, m)
            for j in range(m):
                J[i, j] = 0.0
                for inner in range(i, m):
                    J[i, j] += inverse[i, inner] * finished[inner, m + j]
                mean[t, i] -= J[i, j] * mean[t + 1, j]
                for col in range(m):
                    x[col] += J[i, j] * cov[t + 1, j * m + col]
            for j in range(i + 1):
                for col in range(m):
                    V[i, j] += x[col] * J[j, col]
                V[j, i] = V[i, j]
    keep_alive(memory)
    return -1
