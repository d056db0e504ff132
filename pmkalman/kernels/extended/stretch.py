"""Finding the stretch of a run in which floats lose digits, and the memory to redo it in.

An update subtracts from P. If an observation's variance is L times the smallest that its output
ever has, as after a long gap, the filter loses a factor L of its accuracy. The smoother's ``P - P N
P`` loses L².
"""

import math
from typing import NamedTuple

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, window
from pmkalman.kernels.native.wide import WORDS, WideMatrix, as_wide
from pmkalman.kernels.tolerances import HARMLESS_LOSS, SHARP_OBSERVATION
from pmkalman.kernels.workspace import (
    LOSS,
    WAIT_UNTIL,
    WIDE_BEGIN,
    WIDE_END,
    ModelView,
    Work,
    at_step,
    of_series,
    own_arrays,
)


class Extended(NamedTuple):
    """The wide twins of `Work`'s matrices. They have no padding, so [X | x] has x from column m."""

    W: WideMatrix
    B: WideMatrix
    X: WideMatrix  # scratch, shaped like W
    Y: WideMatrix
    later: WideMatrix  # B of the step after
    T: WideMatrix
    row: WideMatrix
    peak: WideMatrix  # (m,) the largest variance of each state so far
    spare: WideMatrix  # the room of three (m, m) matrices
    gains: WideMatrix  # a row [K | v / F | 1 / F] for each observation of the stretch
    tape: WideMatrix  # W after each step of the stretch, if the run has a tape
    words: int


@inline
def _take(memory: WideMatrix, used: int, rows: int, cols: int) -> tuple[WideMatrix, int]:
    return window(memory, used, rows, cols), used + rows * cols


@linked
def carve_extended(model: ModelView, w: Work) -> Extended:
    m, memory, steps = model.m, as_wide(w.extra), int(w.plan[WIDE_END] - w.plan[WIDE_BEGIN])
    cols = m + w.lanes + w.basis.rows
    W, used = _take(memory, 0, m, cols)
    B, used = _take(memory, used, m, cols)
    X, used = _take(memory, used, m, cols)
    Y, used = _take(memory, used, m, cols)
    later, used = _take(memory, used, m, cols)
    T, used = _take(memory, used, m, m)
    row, used = _take(memory, used, 1, cols)
    peak, used = _take(memory, used, 1, m)
    spare, used = _take(memory, used, 3 * m, m)
    gains, used = _take(memory, used, steps * model.p, cols + 1)
    tape, used = _take(memory, used, steps * m * (w.tape.rows > 0), cols)
    return Extended(W, B, X, Y, later, T, row, peak, spare, gains, tape, WORDS * used)


@lazy
def _has_finite_inputs(model: ModelView, w: Work) -> bool:
    keep_loops_plain()
    m, p, total = model.m, model.p, 0.0
    own = own_arrays(model.arrays, model, w)
    for series in range(w.first, w.first + w.lanes):
        for values in (model.arrays.c, model.arrays.a1):
            row = of_series(values, model, series)
            for i in range(row.cols):
                total += 0.0 * row[i]
        for i in range(model.n * p):
            if not math.isnan(own.y[i]):
                t, output = i // p, i % p
                total += 0.0 * at_step(of_series(model.arrays.d, model, series), t, 1, p)[output]
                total += 0.0 * at_step(own.h, t, 1, p)[output]
                for j in range(m):
                    total += 0.0 * at_step(own.Z, t, p, m)[output, j]
    return total == 0.0


@inline
def _largest_loss(model: ModelView, w: Work, i: int, variances: bool) -> tuple[float, float]:
    """A bound on the loss of output i, and its highest precision. Held steps repeat their first."""
    keep_loops_plain()
    H = of_series(model.arrays.h, model, w.first)
    widest = 0.0  # the largest variance of the signal
    highest = 0.0
    sharpest = 1.0
    t = model.n
    while t > 0:
        t -= 1
        while w.slot[t] != t:  # a branch lets the processor run ahead
            t = w.slot[t]
        precision, h = w.precision[t, i], at_step(H, t, 1, model.p)[i]
        if precision > 0.0:
            highest = max(highest, precision)
            if 1.0 - h * precision > widest * precision:
                widest = (1.0 - h * precision) / precision
            sharpest = min(sharpest, h * precision) if h > 0.0 else sharpest
    if sharpest * SHARP_OBSERVATION < 1.0 and (variances or model.p > 1):
        return math.inf, highest
    return highest * widest, highest


@inline
def _reads_one_state(Z: Matrix, i: int, m: int) -> bool:
    keep_loops_plain()
    count = 0
    for j in range(m):
        count += Z[i * m + j] != 0.0
    return count == 1


@lazy
def _cover(
    model: ModelView, w: Work, i: int, highest: float, limit: float, variances: bool
) -> None:
    """If output i loses more than `limit`, let the stretch take in all its steps that lose much.

    It begins where the gap before the first of them does, and ends m observations after the last.
    """
    keep_loops_plain()
    own, m = own_arrays(model.arrays, model, w), model.m
    begin, end, last_seen, calm, needed = model.n, 0, -1, model.m, False
    for t in range(model.n):
        if math.isnan(own.y[t * model.p + i]):
            continue
        precision, h, loss = w.precision[t, i], at_step(own.h, t, 1, model.p)[i], 0.0
        if precision > 0.0:
            loss = (1.0 - h * precision) * highest / precision
            is_given = t == 0 and model.stationary.cols == 0 and loss < SHARP_OBSERVATION
            if is_given and h == 0.0 and _reads_one_state(own.Z, i, m):
                loss = 0.0  # it leaves no more rounding than the first covariance came with
            if 0.0 < h * precision * SHARP_OBSERVATION < 1.0 and (variances or model.p > 1):
                loss = max(loss, limit, math.sqrt(1.0 / (h * precision)))
        if loss > HARMLESS_LOSS:
            begin, calm, needed = min(begin, last_seen + 1), 0, needed or loss >= limit
            w.plan[LOSS] = max(w.plan[LOSS], loss)
        if calm < model.m:
            end, calm = t + 1, calm + 1
        last_seen = t
    if needed:
        was_empty = w.plan[WIDE_END] == 0.0
        w.plan[WIDE_BEGIN] = begin if was_empty else min(w.plan[WIDE_BEGIN], begin)
        w.plan[WIDE_END] = max(w.plan[WIDE_END], end)


@linked
def widen_stretch(model: ModelView, w: Work, limit: float, variances: bool) -> bool:
    """After a pass, plan wide steps wherever it lost more than `limit`. Return whether any are new.

    `variances` says that the states' variances are wanted, and not only the likelihood.
    """
    keep_loops_plain()
    begin, end = w.plan[WIDE_BEGIN], w.plan[WIDE_END]
    for i in range(model.p):
        bound, highest = _largest_loss(model, w, i, variances)
        if bound >= limit:
            _cover(model, w, i, highest, limit, variances)
    if w.plan[WAIT_UNTIL] and w.plan[WIDE_END]:  # the step that ends the wait is made in floats
        w.plan[WIDE_BEGIN] = min(max(w.plan[WIDE_BEGIN], w.plan[WAIT_UNTIL] + 1), w.plan[WIDE_END])
    if w.plan[WIDE_END] - w.plan[WIDE_BEGIN] > end - begin and _has_finite_inputs(model, w):
        return True
    w.plan[WIDE_BEGIN], w.plan[WIDE_END] = begin, end
    return False
