"""Two shortcuts that leave out what no longer changes.

With constant matrices, P converges. Once it repeats itself to rounding it is *held*, and only the
means move on until the gaps change. The reverse pass holds N in the same way. The effect of the
diffuse start also dies away, and then its lanes are *retired*.
"""

import math

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix
from pmkalman.kernels.native.rows import copy_rows, padded
from pmkalman.kernels.shortcuts import HOLD, may_take
from pmkalman.kernels.tolerances import FORGOTTEN, REPEATED
from pmkalman.kernels.workspace import (
    RETIRED,
    Arrays,
    ModelView,
    Step,
    Work,
    predicted_variances,
    squares,
)


@inline
def step_at(w: Work, t: int, slot: int, held: bool, seen: int) -> Step:
    """A step that acts on the columns which still change."""
    lo = w.split if held else 0
    hi = w.width if t < w.totals[RETIRED] else w.split + padded(w.lanes)
    return Step(t, slot, held, lo, hi, seen)


@inline
def can_converge(own: Arrays, m: int, p: int) -> bool:
    is_constant = max(own.T.cols, own.Q.cols) == m * m and own.Z.cols == p * m and own.h.cols == p
    return is_constant and may_take(HOLD)


@inline
def has_same_gaps(y: Matrix, t: int, p: int) -> bool:
    """Whether step t lacks the same outputs as the step before."""
    keep_loops_plain()
    same = True
    for i in range(t * p, (t + 1) * p):
        same &= math.isnan(y[i]) == math.isnan(y[i - p])
    return same


@inline
def remember(w: Work, X: Matrix, m: int) -> None:
    """Keep P or N, to compare it with itself one step on."""
    copy_rows(w.before, X, m, 0, w.split)


@linked
def _repeats(X: Matrix, before: Matrix, scale: Matrix, stride: int, m: int) -> bool:
    """Whether X equals `before` to rounding, on the variances ``scale[i * stride]``."""
    keep_loops_plain()
    for i in range(m):
        row_bound = REPEATED * math.sqrt(abs(scale[i * stride]))
        for j in range(i + 1):
            if not abs(X[i, j] - before[i, j]) <= row_bound * math.sqrt(abs(scale[j * stride])):
                return False
    return True


@inline
def covariance_repeats(w: Work, m: int) -> bool:
    return _repeats(w.W, w.before, predicted_variances(w), 1, m)


@inline
def curvature_repeats(w: Work, m: int) -> bool:
    return _repeats(w.B, w.before, w.B, w.width + 1, m)


@linked
def retire_diffuse_lanes(model: ModelView, w: Work, t: int) -> None:
    """Zero the diffuse lanes where they have died away, and retire them once all have."""
    keep_loops_plain()
    alive = model.regressors.size > 0  # theirs get new data at each step
    for col in range(w.split + w.lanes, w.split + w.lanes + w.basis.rows):
        for i in range(model.m):
            if w.W[i, col] ** 2 < FORGOTTEN * squares(w)[col] * (w.W[i, i] + w.base[i, i]):
                w.W[i, col] = 0.0
            alive |= w.W[i, col] != 0.0
    if not alive:
        w.totals[RETIRED] = t + 1
