"""The states at the last step, given all the data. The filter alone finds them."""

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.diffuse import rebase
from pmkalman.kernels.likelihood.frame import Frame, advance_fixed, count_fixed, out_of_frame
from pmkalman.kernels.likelihood.routes import has_plan
from pmkalman.kernels.likelihood.segments import first_pass
from pmkalman.kernels.moments.report import Report, slot_of
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.rows import copy_rows, long_dot
from pmkalman.kernels.tolerances import LIKELIHOOD_LOSS
from pmkalman.kernels.workspace import NOTHING, ModelView, Work, is_loose


@linked
def _write_lanes(model: ModelView, w: Work, frame: Frame, lanes: Matrix) -> None:
    """The rebased lanes of the kept states, and below them those of the fixed ones."""
    keep_loops_plain()
    rebase(w, w.W, model.m)
    copy_rows(lanes, shift(w.W, 0, w.split), model.m, 0, lanes.cols)
    of_fixed = shift(lanes, model.m, 0)
    copy_rows(of_fixed, shift(w.basis, model.diffuse.cols, 0), count_fixed(frame), 0, lanes.cols)
    for _ in range(model.n - 1 if frame.is_turning else 0):
        advance_fixed(frame, of_fixed)


@linked
def _write_covariance(model: ModelView, w: Work, frame: Frame, lanes: Matrix, cov: Matrix) -> None:
    """`cov` has room for a second matrix and a row after it."""
    keep_loops_plain()
    m, size, last, starts = model.m, cov.cols, model.n - 1, shift(lanes, 0, w.lanes)
    half, row = shift(cov, size, 0), shift(cov, 2 * size, 0)
    for i in range(size):
        for j in range(size):
            row[j] = long_dot(shift(starts, i, 0), shift(starts, j, 0), w.basis.rows)
            row[j] += 0.5 * (w.W[i, j] + w.W[j, i]) if max(i, j) < m else 0.0
        out_of_frame(frame, last, row, shift(half, i, 0))
    for i in range(size):
        for j in range(size):
            row[j] = half[j, i]
        out_of_frame(frame, last, row, shift(cov, i, 0))
    for i in range(size):
        cov[i, i] = max(cov[i, i], 0.0)
        for j in range(i):
            cov[i, j] = cov[j, i] = cov[i, j] if cov[i, i] * cov[j, j] > 0.0 else 0.0


@lazy
def report_last_state(
    model: ModelView, w: Work, frame: Frame, out: Report, loglik: Matrix, halt: Matrix
) -> bool:
    """For a run that keeps nothing. False if the states need more care, or are not identified."""
    keep_loops_plain()
    w, wide, finite = first_pass(model, w, NOTHING, False, loglik, halt)
    is_plain = finite and not has_plan(w) and not is_loose(model, w)
    if not is_plain or widen_stretch(model, w, LIKELIHOOD_LOSS, True):
        keep_alive(wide)
        return False
    size, tail = out.size, w.basis.cols
    held = np.empty(2 * size * tail + (2 * size + 1) * size)
    lanes = window(view(held), 0, 2 * size, tail)
    cov = window(view(held), 2 * size * tail, 2 * size + 1, size)
    _write_lanes(model, w, frame, lanes)
    if out.var.cols:
        _write_covariance(model, w, frame, lanes, cov)
    column = shift(cov, 2 * size, 0)
    for series in range(w.first, w.first + w.lanes):
        for i in range(size):
            column[i] = lanes[i, series - w.first]
        out_of_frame(frame, model.n - 1, column, slot_of(out.mean, model, series, 0, 1, size))
        for i in range(size if out.var.cols else 0):
            slot_of(out.var, model, series, 0, 1, size)[i] = cov[i, i]
        target = slot_of(out.cov, model, series, 0, size, size)
        for i in range(size * size if out.cov.cols else 0):
            target[i] = cov[i]
    keep_alive(held, wide)
    return True
