"""A leading gap, over which the diffuse states wait.

A flat prior stays flat under an invertible transition. So until the first observation the diffuse
states need not move, provided that they drive no others. That changes the log-likelihood only by
``-log |det T|`` a step, with T among the diffuse states. Moving them would make their variances
huge, or their effects collinear.
"""

import math

from pmkalman.kernels.likelihood.forward import predict_step
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import IntMatrix, Matrix
from pmkalman.kernels.native.rows import clear, copy_rows
from pmkalman.kernels.tolerances import LONG_WAIT, MILD_SHRINKAGE, RECOVERABLE_SHRINKAGE
from pmkalman.kernels.workspace import (
    FIRST_SEEN,
    LOG_VOLUME,
    WAIT_UNTIL,
    Gradients,
    ModelView,
    Work,
    at_step,
    of_series,
    total_weight,
)


@inline
def is_among(states: IntMatrix, state: int) -> bool:
    keep_loops_plain()
    found = False
    for j in range(states.cols):
        found |= states[j] == state
    return found


@lazy
def _invert_block(model: ModelView, w: Work, t: int) -> float:
    """Put the inverse of T among the diffuse states into ``w.Y``, and return log |det|.

    NaN if it is singular, or if they drive another state.
    """
    keep_loops_plain()
    m, diffuse, A, inverse = model.m, model.diffuse, w.X, w.Y
    k, T = diffuse.cols, at_step(of_series(model.arrays.T, model, w.first), t, m, m)
    for i in range(m):
        for j in range(0 if is_among(diffuse, i) else k):
            if T[i, diffuse[j]] != 0.0:
                return math.nan
    for i in range(k):
        for j in range(k):
            A[i, j], inverse[i, j] = T[diffuse[i], diffuse[j]], i == j
    log_determinant = 0.0
    for col in range(k):  # Gauss-Jordan, with the largest pivot of each column
        best = col
        for i in range(col, k):
            best = i if abs(A[i, col]) > abs(A[best, col]) else best
        pivot = A[best, col]
        if pivot == 0.0:
            return math.nan
        log_determinant += math.log(abs(pivot))
        for X in (A, inverse):
            for j in range(k):
                X[best, j], X[col, j] = X[col, j], X[best, j] / pivot
        for i in range(k):
            factor = A[i, col] if i != col else 0.0
            for j in range(k if factor != 0.0 else 0):
                A[i, j] -= factor * A[col, j]
                inverse[i, j] -= factor * inverse[col, j]
    return log_determinant


@inline
def _clear_scratch(w: Work) -> None:
    for scratch in (w.X, w.Y):
        clear(scratch, w.split * w.width)


@linked
def plan_wait(model: ModelView, w: Work, whole_gap: bool) -> None:
    """Choose the last step into which the diffuse states wait, or 0.

    Their moments are unknown before that step. So unless the `whole_gap` may be used, they wait
    only for as long as the rest of the gap would shrink their effects beyond recovery.
    """
    keep_loops_plain()
    y, first = of_series(model.arrays.y, model, w.first), 0
    while first < y.cols and math.isnan(y[first]):
        first += 1
    first //= model.p
    if first in (0, model.n) or model.diffuse.cols == 0:
        return
    varying = model.arrays.T.cols > model.m * model.m
    until, step_volume, shrinkage, volume, whole_volume = 0, 0.0, 0.0, 0.0, 0.0
    for t in range(first, 0, -1):
        if varying or t == first:
            step_volume = _invert_block(model, w, t)
        shrinkage, whole_volume = shrinkage + abs(step_volume), whole_volume + step_volume
        if shrinkage > RECOVERABLE_SHRINKAGE:
            until, volume = max(until, t), volume + step_volume
    if whole_gap and (first >= LONG_WAIT or shrinkage > MILD_SHRINKAGE):
        until, volume = first, whole_volume
    if math.isfinite(shrinkage):
        w.plan[WAIT_UNTIL], w.plan[LOG_VOLUME], w.plan[FIRST_SEEN] = until, volume, first
    _clear_scratch(w)


@linked
def wait_step(model: ModelView, w: Work, t: int) -> None:
    """Predict the other states into step t."""
    keep_loops_plain()
    copy_rows(w.before, w.W, model.m, 0, w.width)
    predict_step(model, w, t)
    for j in range(model.diffuse.cols):
        state = model.diffuse[j]
        for col in range(w.width):
            w.W[state, col] = w.before[state, col]
        for i in range(model.m):
            w.W[i, state] = w.before[i, state]


@linked
def forget_diffuse_scores(model: ModelView, w: Work) -> None:
    """Under a flat prior, later data say nothing about what came before the diffuse states."""
    keep_loops_plain()
    for j in range(model.diffuse.cols):
        for col in range(w.width):
            w.B[model.diffuse[j], col] = 0.0
        for i in range(model.m):
            w.B[i, model.diffuse[j]] = 0.0


@linked
def may_drive_others(model: ModelView, g: Gradients) -> bool:
    """Whether a gradient is wanted in an entry of T by which a diffuse state drives another."""
    keep_loops_plain()
    found = False
    for entry in range(g.of_T.rows if g.arrays.T.cols else 0):
        target, source = g.of_T[entry, 0], g.of_T[entry, 1]
        found |= is_among(model.diffuse, source) and not is_among(model.diffuse, target)
    return found


@lazy
def add_volume_gradient(model: ModelView, w: Work, dT: Matrix) -> None:
    """The gradient of ``-log |det T|`` is ``-T⁻ᵀ``, at each step of the wait."""
    keep_loops_plain()
    m, diffuse, weight = model.m, model.diffuse, total_weight(w)
    for t in range(1, int(w.plan[WAIT_UNTIL]) + 1):
        if t == 1 or dT.cols > m * m:
            _invert_block(model, w, t)
        for i in range(diffuse.cols):
            for j in range(diffuse.cols):
                at_step(dT, t, m, m)[diffuse[i], diffuse[j]] -= weight * w.Y[j, i]
