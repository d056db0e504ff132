"""The filter in square-root information form.

The state is ``a + C ε + A δ`` with ε standard normal. A step's observations are rotated into the
information factor of (ε, δ), which never subtracts one covariance from another. Cᵀ is in ``w.B``.
"""

import math

from pmkalman.kernels.likelihood.update import load_data
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import shift
from pmkalman.kernels.native.rows import absorb, clear, combine, copy_rows
from pmkalman.kernels.triangular.roots import root
from pmkalman.kernels.workspace import LOG_PRECISION, OBSERVED, ModelView, Work, at_step, of_series


@linked
def _square(w: Work, m: int) -> None:
    keep_loops_plain()
    for i in range(m):
        for j in range(m):
            w.row[j] = w.B[j, i]
        combine(shift(w.W, i, 0), w.row, w.B, m, 0, w.split)


@linked
def predict_root(model: ModelView, w: Work, t: int) -> None:
    keep_loops_plain()
    a, m, split = model.arrays, model.m, w.split
    if t == 0:
        root(w.B, w.W, w.Y, m)
        return
    if t == 1 or a.Q.cols > m * m:
        root(w.base, at_step(of_series(a.Q, model, w.first), t, m, m), w.Y, m)
    T = at_step(of_series(a.T, model, w.first), t, m, m)
    c = at_step(of_series(a.c, model, w.first), t, 1, m)
    clear(w.X, split * w.width)
    for j in range(m):
        clear(w.row, split)
        for i in range(m):
            for col in range(m):
                w.row[i] += T[i, col] * w.B[j, col]
        absorb(w.X, w.row, 0, m, split)
        copy_rows(w.row, shift(w.base, j, 0), 1, 0, split)
        absorb(w.X, w.row, 0, m, split)
        combine(shift(w.X, j, 0), shift(T, j, 0), w.W, m, split, w.width)
        w.X[j, split] += c[j]
    copy_rows(w.B, w.X, m, 0, split)
    copy_rows(w.W, w.X, m, split, w.width)
    _square(w, m)


@linked
def update_root(model: ModelView, w: Work, t: int) -> None:
    """Leave in V what the observations say about δ alone. Needs H > 0."""
    keep_loops_plain()
    a, m, p, split, R, row = model.arrays, model.m, model.p, w.split, w.X, w.row
    Z = at_step(of_series(a.Z, model, w.first), t, p, m)
    h, y = at_step(of_series(a.h, model, w.first), t, 1, p), of_series(a.y, model, w.first)
    load_data(model, w, t, t + 1)
    clear(R, split * w.width)
    for j in range(m):
        R[j, j] = 1.0
    for i in range(p):
        w.precision[t, i] = 0.0 if math.isnan(y[t * p + i]) else 1.0
        if w.precision[t, i] == 0.0:
            continue
        v, scale = shift(w.V, t * p + i, 0), 1.0 / math.sqrt(h[i])
        clear(row, split)
        combine(row, shift(Z, i, 0), w.W, m, split, w.width)
        for col in range(split, w.width):
            row[col] = scale * (v[col - split] - row[col])
        for j in range(m):
            for col in range(m):
                row[j] += scale * Z[i, col] * w.B[j, col]
        absorb(R, row, 0, m, w.width)
        copy_rows(v, shift(row, 0, split), 1, 0, w.width - split)
        w.totals[LOG_PRECISION] -= math.log(h[i])
        w.totals[OBSERVED] += 1.0
    for j in range(m):
        w.totals[LOG_PRECISION] -= 2.0 * math.log(R[j, j])
        for i in range(m):
            for earlier in range(j):
                w.B[j, i] -= R[earlier, j] * w.B[earlier, i]
            w.B[j, i] /= R[j, j]
            for col in range(split, w.width):
                w.W[i, col] += w.B[j, i] * R[j, col]
    _square(w, m)
