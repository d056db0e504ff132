"""One series, one step at a time, with the diffuse start estimated anew after each step."""

import math

from pmkalman.kernels.likelihood.diffuse import rebase, regress
from pmkalman.kernels.likelihood.segments import LOG_2PI
from pmkalman.kernels.moments.report import Report, mark_diffuse, report
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import shift, window
from pmkalman.kernels.native.rows import absorb, clear, copy_rows, long_dot
from pmkalman.kernels.tolerances import TAME
from pmkalman.kernels.workspace import (
    FIRST_SEEN,
    LOG_PRECISION,
    LOG_VOLUME,
    OBSERVED,
    RETIRED,
    ModelView,
    Work,
    is_loose,
)


@linked
def identify(w: Work) -> float:
    """Solve the diffuse regression. Return its part of -2 times the log-likelihood."""
    keep_loops_plain()
    k, tail = w.factor.rows, w.factor.cols
    V = window(w.before, 0, k, tail)
    copy_rows(V, w.factor, k, 0, tail)
    for j in range(k):
        w.weights[j] = 1.0
    penalty = regress(w, V, w.weights, k)
    for j in range(k):
        penalty += V[j, 0] ** 2
    return penalty


@linked
def account(model: ModelView, w: Work, t: int, active: bool, penalty: float) -> tuple[float, float]:
    """After an update, return the step's log-likelihood, and the new result of `identify`."""
    keep_loops_plain()
    k, tail, p = w.factor.rows, w.factor.cols, model.p
    total = w.totals[OBSERVED] * LOG_2PI - w.totals[LOG_PRECISION]
    total += 2 * w.plan[LOG_VOLUME] if t == w.plan[FIRST_SEEN] else 0.0
    w.totals[OBSERVED] = w.totals[LOG_PRECISION] = 0.0
    for i in range(p):
        scale = math.sqrt(w.precision[t, i])
        for col in range(tail):
            w.row[col] = scale * w.V[t * p + i, col]
        absorb(w.factor, w.row, 1, k if active else 0, tail)
        total += w.row[0] ** 2
    for i in range(model.m):
        total += 0.0 * (w.W[i, w.split] + w.W[i, i])
    updated = identify(w) if active else penalty
    return -0.5 * (total + (updated - penalty)), updated


@linked
def report_state(model: ModelView, w: Work, states: Report, signal: Report, t: int) -> None:
    """Report the current state, and leave it rebased in ``w.X``."""
    copy_rows(w.X, w.W, model.m, 0, w.width)
    if t < w.totals[RETIRED]:
        rebase(w, w.X, model.m)
    for out in (states, signal):
        if out.size:
            report(model, w, w.X, 1.0, out, t)
            if is_loose(model, w):
                mark_diffuse(model, w, out, t)


@inline
def is_tame(w: Work, i: int, variance: float) -> bool:
    """Whether P can take in what the diffuse start adds to a variance, and keep its digits."""
    return variance <= max(w.W[i, i], TAME * w.padding[i], 0.0)


@linked
def collapse(model: ModelView, w: Work) -> None:
    """Fold the diffuse lanes of ``w.X`` into P, once they are too small to cost it accuracy."""
    keep_loops_plain()
    m, k, A = model.m, model.diffuse.cols, shift(w.X, 0, w.split + 1)
    if is_loose(model, w) or w.totals[RETIRED] == 0.0:
        return
    for i in range(m):
        variance = 0.0
        for col in range(k):
            variance += A[i, col] ** 2
        if not is_tame(w, i, variance):
            return
    for i in range(m):
        clear(shift(w.W, i, w.split), 1 + k)
        w.W[i, w.split] = w.X[i, w.split]
        for j in range(m):
            w.W[i, j] += long_dot(shift(A, i, 0), shift(A, j, 0), k)
    w.totals[RETIRED] = 0.0
