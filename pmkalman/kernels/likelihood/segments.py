"""Whole passes over a run, in segments, so that the tape stays small."""

import math

from pmkalman.kernels.likelihood.diffuse import rebase, regress, sum_squares
from pmkalman.kernels.likelihood.forward import forward
from pmkalman.kernels.likelihood.scalar import forward_scalar, is_scalar
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import copy_rows
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Model,
    Work,
    of_series,
    squares,
)

LOG_2PI = math.log(2 * math.pi)


@inline
def count_segments(model: Model, w: Work) -> int:
    return (model.n + w.span - 1) // w.span


@inline
def _checkpoint(w: Work, segment: int) -> Matrix:
    return shift(w.checkpoints, segment * (w.split + 2), 0)


@linked
def first_pass(model: Model, w: Work, loglik: Matrix, halt: Matrix) -> bool:
    """Filter, and write each series' log-likelihood. Return whether all are finite."""
    keep_loops_plain()
    k, rows, constant = model.diffuse.cols, model.n * model.p, math.nan
    sums = shift(squares(w), 0, w.split)
    if start(model, w):
        if k:
            pad_diffuse_start(model, w)
        last = count_segments(model, w) - 1
        for segment in range(last + 1):
            if halt.cols and halt[0]:
                return False
            copy_rows(_checkpoint(w, segment), w.W, w.split + 2, 0, w.width)
            taped = w.tape.rows > 0 and segment == last and k == 0  # else `replay` tapes it
            begin, end = segment * w.span, min(model.n, (segment + 1) * w.span)
            if is_scalar(model, w) and not taped:
                forward_scalar(model, w, begin, end)
            else:
                forward(model, w, begin, end, taped, begin == 0)
        constant = w.totals[LOG_PRECISION] - w.totals[OBSERVED] * LOG_2PI
        if k:
            active = int(min(model.n, w.totals[RETIRED])) * model.p
            constant -= regress(w, w.V, w.precision, active)
            sum_squares(sums, w.V, w.precision, rows)
    finite = True
    for lane in range(w.lanes):
        value = 0.5 * (constant - sums[lane])
        for i in range(model.m):  # a mean that is not finite may never have met an observation
            value += 0.0 * w.W[i, w.split + lane]
        finite &= math.isfinite(value)
        of_series(loglik, model, w.first + lane)[0] = value if math.isfinite(value) else -math.inf
    return finite


@linked
def replay(model: Model, w: Work, segment: int) -> None:
    """Put a segment on the tape, with the diffuse start at its estimate."""
    keep_loops_plain()
    k = model.diffuse.cols
    if w.tape.rows and (k or segment < count_segments(model, w) - 1):
        copy_rows(w.W, _checkpoint(w, segment), w.split + 2, 0, w.width)
        rebase(w, w.W, model.m)
        for j in range(k):
            squares(w)[w.split + w.lanes + j] = 1.0
        end = min(model.n, (segment + 1) * w.span)
        forward(model, w, segment * w.span, end, True, segment == 0)
