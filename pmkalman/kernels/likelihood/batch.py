"""The filter over a batch of series, and its gradient."""

import numpy as np

from pmkalman.kernels.likelihood.routes import has_plan, pull_range
from pmkalman.kernels.likelihood.segments import count_segments, first_pass, replay
from pmkalman.kernels.likelihood.small import backward_small, is_small
from pmkalman.kernels.likelihood.waiting import add_volume_gradient, is_among, may_drive_others
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.matrix import (
    IntMatrix,
    Matrix,
    as_integers,
    keep_alive,
    shift,
    view,
    window,
)
from pmkalman.kernels.native.pages import SPARE, aligned
from pmkalman.kernels.workspace import (
    NOTHING,
    REFINED,
    STATES,
    WAIT_UNTIL,
    Arrays,
    Gradients,
    ModelView,
    Work,
    at_step,
    carve,
    of_series,
    weighted_dot,
    words_needed,
)


@linked
def _add_end_gradients(model: ModelView, w: Work, g: Arrays) -> None:
    """The gradients in the start, the data and the output intercept, after the reverse pass."""
    keep_loops_plain()
    m, p, weight = model.m, model.p, 0.0
    for lane in range(w.lanes):
        series, share = w.first + lane, w.weights[w.split + lane]
        weight += share
        da1, dd = of_series(g.a1, model, series), of_series(g.d, model, series)
        dy = of_series(g.y, model, series)
        for i in range(da1.cols):
            da1[i] += share * w.B[i, w.split + lane]
        for t in range(model.n if dd.cols else 0):
            for i in range(p):
                at_step(dd, t, 1, p)[i] += share * w.V[t * p + i, lane]
        for i in range(dy.cols):
            dy[i] -= share * w.V[i, lane]
    dP1 = of_series(g.P1, model, w.first)
    for i in range(m if dP1.cols else 0):
        for j in range(m):
            passed_on = (
                w.plan[REFINED] and is_among(model.stationary, i) and is_among(model.stationary, j)
            )
            outer = weighted_dot(w, shift(w.B, i, 0), shift(w.B, j, 0), w.width)
            dP1[i * m + j] += 0.0 if passed_on else 0.5 * (outer - weight * w.B[i, j])
    if g.T.cols and w.plan[WAIT_UNTIL]:
        add_volume_gradient(model, w, of_series(g.T, model, w.first))


@linked
def _run(
    model: ModelView,
    g: Gradients,
    weights: Matrix,
    keep: int,
    lanes: IntMatrix,
    loglik: Matrix,
    memory: Matrix,
) -> None:
    keep_loops_plain()
    first = 0
    may_wait = not may_drive_others(model, g)
    while first < model.series:
        w = carve(memory, model, first, lanes[first], keep, False)
        w, held, finite = first_pass(model, w, keep, may_wait, loglik, window(memory, 0, 0, 0))
        if finite and weights.cols:
            weight = 0.0
            for lane in range(w.lanes):
                w.weights[w.split + lane] = weights[first + lane]
                weight += weights[first + lane]
            for j in range(w.basis.rows):
                w.weights[w.split + w.lanes + j] = weight
            small = g.arrays.Z.cols == 0 and is_small(model, w) and not has_plan(w)
            for segment in range(count_segments(model, w) - 1, -1, -1):
                replay(model, w, segment)
                end = min(model.n, (segment + 1) * w.span)
                if small:
                    backward_small(model, w, g, segment * w.span, end)
                else:
                    pull_range(model, w, g, segment * w.span, end, False)
            _add_end_gradients(model, w, g.arrays)
        first += w.lanes
        keep_alive(held)


@linked
def filter_batch(model: ModelView, g: Gradients, weights: Matrix, loglik: Matrix) -> None:
    """Write each series' log-likelihood. Unless `weights` is empty, add to the wanted gradients."""
    keep = STATES if weights.cols and g.arrays.T.cols + g.arrays.Z.cols else NOTHING
    runs = np.empty(model.series)
    lanes = as_integers(view(runs))
    memory = np.empty(words_needed(model, keep, False, lanes) + SPARE)
    _run(model, g, weights, keep, lanes, window(loglik, 0, model.series, 1), aligned(memory))
    keep_alive(memory, runs)
