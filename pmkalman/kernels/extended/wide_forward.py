"""One step of the forward pass in wide numbers, with no shortcut.

The equations are those of `likelihood.predict` and `likelihood.update`. The step rounds what
it finds into `Work`, so the code around it goes on as if the step had been made in floats.
"""

import math

from pmkalman.kernels.extended.algebra import carry, widen_all
from pmkalman.kernels.extended.lanes import round_lanes, taped, wide_dot, widen_lanes
from pmkalman.kernels.extended.persistent import refine_stationary_start
from pmkalman.kernels.extended.stretch import Extended, carve_extended
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import shift, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.native.wide import reciprocal, rounded, widen
from pmkalman.kernels.tolerances import MISMATCH, VANISHED, WIDE_VANISHED
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    WIDE_BEGIN,
    ModelView,
    Work,
    at_step,
    of_series,
    own_arrays,
    squares,
)


@linked
def _predict(model: ModelView, w: Work, e: Extended, t: int) -> None:
    keep_loops_plain()
    m, own = model.m, own_arrays(model.arrays, model, w)
    widen_all(e.T, at_step(own.T, t, m, m), False)
    carry(e.W, e.T, e.W, e.Y)
    Q = at_step(own.Q, t, m, m)
    for i in range(m):
        for j in range(i + 1):
            e.W[i, j] = e.W[j, i] = e.W[i, j] + widen(0.5 * (Q[i, j] + Q[j, i]))
        for lane in range(w.lanes):
            c = at_step(of_series(model.arrays.c, model, w.first + lane), t, 1, m)
            e.W[i, m + lane] += widen(c[i])


@linked
def _skip_determined(model: ModelView, w: Work, e: Extended, index: int) -> None:
    keep_loops_plain()
    for lane in range(w.lanes):
        given, expected = w.V[index, lane], rounded(e.row[model.m + lane])
        scale = abs(expected) + abs(of_series(model.arrays.y, model, w.first + lane)[index])
        w.V[index, lane] = 0.0 if abs(given - expected) <= MISMATCH * scale else math.nan
        squares(w)[w.split + lane] += w.V[index, lane]


@linked
def _observe(model: ModelView, w: Work, e: Extended, t: int, i: int) -> None:
    keep_loops_plain()
    m, p, cols, own = model.m, model.p, e.W.cols, own_arrays(model.arrays, model, w)
    index, h, Q = t * p + i, at_step(own.h, t, 1, p)[i], at_step(own.Q, t, m, m)
    design, z = shift(at_step(own.Z, t, p, m), i, 0), window(e.spare, 0, 1, m)
    widen_all(z, design, False)
    for col in range(cols):
        e.row[col] = wide_dot(z, shift(e.W, 0, col), cols, m)  # [P z | z a]
    signal_variance, rounding = wide_dot(z, e.row, 1, m), 0.0
    for j in range(m if h == 0.0 else 0):
        rounding += design[j] ** 2 * (WIDE_VANISHED * rounded(e.peak[j]) + VANISHED * Q[j, j])
    F = widen(h) if rounded(signal_variance) <= rounding else signal_variance + widen(h)
    if rounded(F) == 0.0:
        _skip_determined(model, w, e, index)
        return
    precision, gain = reciprocal(F), shift(e.gains, index - int(w.plan[WIDE_BEGIN]) * p, 0)
    gain[cols], w.precision[t, i] = precision, rounded(precision)
    w.totals[LOG_PRECISION] += math.log(w.precision[t, i])
    w.totals[OBSERVED] += 1.0
    for col in range(m, cols):
        v = e.row[col] = widen(w.V[index, col - m]) - e.row[col]
        gain[col], w.V[index, col - m] = precision * v, rounded(v)
        squares(w)[w.split + col - m] += rounded(gain[col] * v)
    for j in range(m):
        gain[j] = precision * e.row[j]
        w.K[index, j] = rounded(gain[j])
        for col in range(j + 1):
            e.W[j, col] = e.W[col, j] = e.W[j, col] - gain[j] * e.row[col]
        for col in range(m, cols):
            e.W[j, col] += gain[j] * e.row[col]


@linked
def _update(model: ModelView, w: Work, e: Extended, t: int) -> None:
    keep_loops_plain()
    m, p, y = model.m, model.p, of_series(model.arrays.y, model, w.first)
    for j in range(m):
        if rounded(e.W[j, j]) > rounded(e.peak[j]):
            e.peak[j] = e.W[j, j]
    w.slot[t], squares(w)[0] = t, 0.0
    for i in range(p):
        w.precision[t, i] = 0.0
        clear(shift(w.K, t * p + i, 0), w.split)
        if not math.isnan(y[t * p + i]):
            _observe(model, w, e, t, i)
    for i in range(m):
        is_known = rounded(e.W[i, i]) <= WIDE_VANISHED * rounded(e.peak[i])
        for j in range(m if is_known else 0):
            e.W[i, j] = e.W[j, i] = widen(0.0)
    for i in range(m * e.W.cols if e.tape.rows else 0):
        taped(w, e, t)[i] = e.W[i]


@lazy
def forward_wide(model: ModelView, w: Work, t: int, predicts: bool, updates: bool) -> None:
    """Either half of step t, or both. An update expects y - d in ``w.V``."""
    keep_loops_plain()
    e = carve_extended(model, w)
    if t == w.plan[WIDE_BEGIN] and (predicts or t == 0):
        widen_lanes(e.W, w.W, w.split)
        for j in range(model.m):
            e.peak[j] = widen(0.0)
        if t == 0:
            refine_stationary_start(model, w, e)
    if predicts:
        _predict(model, w, e, t)
    if updates:
        _update(model, w, e, t)
    round_lanes(w.W, e.W, model.m, w.split)
