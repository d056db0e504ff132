"""Whole passes over a run, in segments, so that the tape stays small."""

import math

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.diffuse import rebase, regress, sum_squares
from pmkalman.kernels.likelihood.routes import filter_range, has_plan, with_wide_memory
from pmkalman.kernels.likelihood.small import forward_small, is_small
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.likelihood.waiting import plan_wait
from pmkalman.kernels.native.jit import Vector, inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.rows import clear, copy_rows
from pmkalman.kernels.tolerances import LIKELIHOOD_LOSS, RECOVERABLE_SHRINKAGE, SMOOTHER_LOSS
from pmkalman.kernels.workspace import (
    EVERYTHING,
    LOG_PRECISION,
    LOG_VOLUME,
    OBSERVED,
    REBASED,
    RETIRED,
    WAIT_UNTIL,
    ModelView,
    Work,
    clear_plan,
    is_loose,
    of_series,
    squares,
)

LOG_2PI = math.log(2 * math.pi)
# A pass that has lost its digits may misjudge where, so the wide steps can be planned again.
ATTEMPTS = 3
_NOT_RUN, _NOT_FINITE, _FINITE = range(3)


@inline
def count_segments(model: ModelView, w: Work) -> int:
    return (model.n + w.span - 1) // w.span


@inline
def _checkpoint(w: Work, segment: int) -> Matrix:
    return shift(w.checkpoints, segment * (w.split + 2), 0)


@lazy
def _has_skipped(model: ModelView, w: Work) -> bool:
    """Whether an observation had no variance. With the regressors as states it may have some."""
    y, count = of_series(model.arrays.y, model, w.first), 0
    for i in range(y.cols):
        count += not math.isnan(y[i])
    return count > w.totals[OBSERVED]


@linked
def _add_priors(model: ModelView, w: Work) -> float:
    """Those of the regressors, as more rows of V. Return the log-determinant of their precision."""
    keep_loops_plain()
    own, size, first = model.regressors, model.regressors.means.cols, model.n * model.p
    whiten, total = window(of_series(own.whiten, model, w.first), 0, size, size), 0.0
    for i in range(size):
        row, w.precision[first + i] = shift(w.V, first + i, 0), 1.0
        clear(row, w.V.cols)
        for j in range(i + 1):
            row[w.lanes + w.basis.rows - size + j] = -whiten[i, j]
            for lane in range(w.lanes):
                row[lane] += whiten[i, j] * of_series(own.means, model, w.first + lane)[j]
        total += 2.0 * math.log(whiten[i, i])
    return total


@linked
def finish_run(model: ModelView, w: Work, loglik: Matrix, possible: bool) -> bool:
    """Integrate the diffuse start out, write the log-likelihoods, and say if all are finite."""
    keep_loops_plain()
    sums, constant, finite = shift(squares(w), 0, w.split), math.nan, True
    possible = possible and not (model.regressors.size and _has_skipped(model, w))
    if possible:
        constant = w.totals[LOG_PRECISION] - w.totals[OBSERVED] * LOG_2PI - 2 * w.plan[LOG_VOLUME]
    if possible and w.basis.rows:
        priors, active = model.regressors.means.cols, int(min(model.n, w.totals[RETIRED])) * model.p
        constant += _add_priors(model, w) - regress(w, w.V, w.precision, active + priors)
        sum_squares(sums, w.V, w.precision, model.n * model.p + priors)
    for lane in range(w.lanes):
        value = 0.5 * (constant - sums[lane])
        for i in range(model.m):  # a mean that is not finite may never have met an observation
            value += 0.0 * w.W[i, w.split + lane]
        finite &= math.isfinite(value)
        of_series(loglik, model, w.first + lane)[0] = value if math.isfinite(value) else -math.inf
    return finite


@linked
def _filter_segment(model: ModelView, w: Work, segment: int, taped: bool) -> None:
    begin, end = segment * w.span, min(model.n, (segment + 1) * w.span)
    if not has_plan(w) and is_small(model, w):
        forward_small(model, w, begin, end, taped)
    else:
        filter_range(model, w, begin, end, taped, begin == 0)


@linked
def _filter_run(model: ModelView, w: Work, loglik: Matrix, halt: Matrix) -> int:
    """Filter by the plan, and write each series' log-likelihood."""
    keep_loops_plain()
    k, last = w.basis.rows, count_segments(model, w) - 1
    if not start(model, w):
        finish_run(model, w, loglik, False)
        return _NOT_RUN
    if model.diffuse.cols:
        pad_diffuse_start(model, w)
    for segment in range(last + 1):
        if halt.cols and halt[0]:
            return _NOT_RUN
        copy_rows(_checkpoint(w, segment), w.W, w.split + 2, 0, w.width)
        # With a diffuse start, `replay` makes the tape.
        _filter_segment(model, w, segment, w.tape.rows > 0 and segment == last and k == 0)
    return _FINITE if finish_run(model, w, loglik, True) else _NOT_FINITE


@linked
def first_pass(
    model: ModelView, w: Work, keep: int, may_wait: bool, loglik: Matrix, halt: Matrix
) -> tuple[Work, Vector, bool]:
    """Filter, and filter again with more care if that lost digits.

    Returns the run, which may have moved into an array that the caller must hold, and whether all
    log-likelihoods are finite. With `may_wait`, diffuse states may wait through a whole leading
    gap.
    """
    keep_loops_plain()
    clear_plan(w)
    plan_wait(model, w, may_wait)
    outcome, memory = _filter_run(model, w, loglik, halt), np.empty(1)
    recoverable = abs(w.plan[LOG_VOLUME]) <= RECOVERABLE_SHRINKAGE
    if may_wait and w.plan[WAIT_UNTIL] and recoverable and is_loose(model, w):
        clear_plan(w)  # a pseudo-determinant depends on the step at which the prior is flat
        outcome = _filter_run(model, w, loglik, halt)
    variances = keep == EVERYTHING
    limit = SMOOTHER_LOSS if variances else LIKELIHOOD_LOSS
    for _ in range(ATTEMPTS):
        if outcome == _NOT_RUN or not widen_stretch(model, w, limit, variances):
            break
        w, memory = with_wide_memory(model, w, keep, memory)
        outcome = _filter_run(model, w, loglik, halt)
    return w, memory, outcome == _FINITE


@linked
def replay(model: ModelView, w: Work, segment: int) -> None:
    """Put a segment on the tape, with the diffuse start at its estimate."""
    keep_loops_plain()
    k = w.basis.rows
    if w.tape.rows and (k or segment < count_segments(model, w) - 1):
        copy_rows(w.W, _checkpoint(w, segment), w.split + 2, 0, w.width)
        rebase(w, w.W, model.m)
        w.plan[REBASED] = 1.0
        for j in range(k):
            squares(w)[w.split + w.lanes + j] = 1.0
        _filter_segment(model, w, segment, True)
