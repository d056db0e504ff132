"""The likelihood of a complete vector autoregression, which needs no filter after its first steps.

Its states are the last few observations. Once that many are seen, the state is known, and each
later step adds the Gaussian density of its residual ``e = y - d - c - Σ A_lag (y - d)_lag``.
"""

import math

import numpy as np

from pmkalman.kernels.likelihood.segments import LOG_2PI
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import add_multiple, clear, long_dot
from pmkalman.kernels.tolerances import SEPARABLE
from pmkalman.kernels.workspace import Gradients, ModelView, of_series


@linked
def _is_definite(L: Matrix, Q: Matrix, m: int) -> bool:
    """Write the Cholesky factor of the top left corner of Q."""
    keep_loops_plain()
    for i in range(L.rows):
        for j in range(i + 1):
            value = Q[i * m + j]
            if value != Q[j * m + i] and not abs(value - Q[j * m + i]) <= 1e-14 * abs(value):
                return False
            for inner in range(j):
                value -= L[i, inner] * L[j, inner]
            if i == j and not SEPARABLE * Q[i * m + i] < value < math.inf:
                return False
            L[i, j] = math.sqrt(value) if i == j else value / L[j, j]
    return True


@linked
def is_autoregression(model: ModelView, g: Gradients) -> bool:
    """Whether each series has that form, and no gradient is wanted that would leave it."""
    keep_loops_plain()
    a, m, p, n = model.arrays, model.m, model.p, model.n
    constant = a.T.cols == a.Q.cols == m * m and a.Z.cols == p * m and a.c.cols == m
    unwanted = g.arrays.Z.cols + g.arrays.h.cols + g.arrays.d.cols + g.arrays.y.cols == 0
    if not (constant and unwanted and a.h.cols == a.d.cols == p and m % p == 0 and n > m // p):
        return False
    fits = model.diffuse.cols == 0
    for i in range(a.h.rows * p):
        fits &= a.h[i] == 0.0
    for i in range(a.Z.rows * p * m if fits else 0):
        fits &= a.Z[i] == (i // m % p == i % m)
    for entry in range(g.of_T.rows):
        fits &= g.of_T[entry, 0] < p
    for entry in range(g.of_Q.rows):
        fits &= max(g.of_Q[entry, 0], g.of_Q[entry, 1]) < p
    if not fits:
        return False
    factor = np.empty((p, p))
    for series in range(model.series):
        T = of_series(a.T, model, series)
        Q = of_series(a.Q, model, series)
        c = of_series(a.c, model, series)
        for i in range(p, m):
            fits &= c[i] == 0.0
            for j in range(m):
                fits &= T[i * m + j] == (j == i - p) and Q[i * m + j] == 0.0
        fits &= _is_definite(view(factor), Q, m)
    keep_alive(factor)
    return fits and not math.isnan(long_dot(a.y, a.y, a.y.rows * a.y.cols))


@linked
def _add_series(
    model: ModelView, g: Gradients, series: int, weight: float, memory: Matrix
) -> float:
    """Work with a row for each output, so that all long loops run over time."""
    keep_loops_plain()
    a, m, p, n, lags = model.arrays, model.m, model.p, model.n, model.m // model.p
    Y, E, steps = window(memory, 0, p, n), window(memory, p * n, p, n), n - lags
    L, inverse = window(memory, 2 * p * n, p, p), window(memory, 2 * p * n + p * p, p, p)
    T, y = of_series(a.T, model, series), of_series(a.y, model, series)
    _is_definite(L, of_series(a.Q, model, series), m)
    for i in range(p):
        d, c = of_series(a.d, model, series)[i], of_series(a.c, model, series)[i]
        for t in range(n):
            Y[i, t] = y[t * p + i] - d
        for t in range(steps):
            E[i, t] = Y[i, lags + t] - c
    loglik = -0.5 * steps * p * LOG_2PI
    clear(inverse, p * p)
    for i in range(p):  # each row of E loses what the rows above predict of it
        row, inverse[i, i] = shift(E, i, 0), 1.0
        for j in range(m):
            add_multiple(row, -T[i * m + j], shift(Y, j % p, lags - 1 - j // p), steps)
        for j in range(i):
            add_multiple(row, -L[i, j] / L[j, j], shift(E, j, 0), steps)
            add_multiple(shift(inverse, i, 0), -L[i, j] / L[j, j], shift(inverse, j, 0), p)
        loglik -= steps * math.log(L[i, i]) + 0.5 * long_dot(row, row, steps) / L[i, i] ** 2
    dT = of_series(g.arrays.T, model, series)
    dQ = of_series(g.arrays.Q, model, series)
    dc = of_series(g.arrays.c, model, series)
    for i in range(p - 1, -1, -1):  # and then Q⁻¹ e
        row, scale = shift(E, i, 0), 1.0 / L[i, i] ** 2
        for t in range(steps):
            row[t] *= scale
        for j in range(i + 1, p):
            add_multiple(row, -L[j, i] / L[i, i], shift(E, j, 0), steps)
        total = 0.0
        for t in range(steps if dc.cols else 0):
            total += weight * row[t]
        for j in range(m if dc.cols else 0):  # the intercept of a lag reaches all longer lags
            dc[j] += total * (j == i)
            for longer in range(j, m if j >= p else 0, p):
                dc[j] += total * T[i * m + longer]
        for j in range(m if dT.cols else 0):
            dT[i * m + j] += weight * long_dot(row, shift(Y, j % p, lags - 1 - j // p), steps)
        for j in range(i, p if dQ.cols else 0):
            slope = long_dot(row, shift(E, j, 0), steps)
            for inner in range(j, p):
                slope -= steps * inverse[inner, i] * inverse[inner, j] / L[inner, inner] ** 2
            dQ[i * m + j] += 0.5 * weight * slope
            dQ[j * m + i] += 0.5 * weight * slope * (i != j)
    return loglik


@linked
def add_later_steps(model: ModelView, g: Gradients, weights: Matrix, loglik: Matrix) -> None:
    """Add all steps but the first m / p, which the filter has taken."""
    memory = np.empty(2 * model.p * (model.n + model.p))
    for series in range(model.series):
        weight = weights[series] if weights.cols else 0.0
        value = loglik[series] + _add_series(model, g, series, weight, view(memory))
        loglik[series] = value if math.isfinite(value) else -math.inf
    keep_alive(memory)
