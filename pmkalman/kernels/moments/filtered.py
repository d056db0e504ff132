"""The filter with every step's moments, and the fixed-lag smoother."""

import math
from typing import NamedTuple

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.diffuse import rebase
from pmkalman.kernels.likelihood.routes import (
    filter_range,
    is_wide,
    predict_into,
    report_loss,
    with_wide_memory,
)
from pmkalman.kernels.likelihood.segments import ATTEMPTS, first_pass
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.likelihood.waiting import plan_wait
from pmkalman.kernels.moments.identification import (
    account_quickly,
    begin_identification,
    rebase_if_tame,
    report_quickly,
)
from pmkalman.kernels.moments.report import (
    Report,
    Request,
    Smoothed,
    mark_diffuse,
    move_reach,
    record,
    view_report,
)
from pmkalman.kernels.moments.smoothed import Requests, report_smoothed, view_smoothed
from pmkalman.kernels.moments.stepwise import account, collapse, identify, report_state
from pmkalman.kernels.native.jit import Indices, Output, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, keep_alive, shift, view, window
from pmkalman.kernels.native.pages import SPARE, aligned
from pmkalman.kernels.native.rows import clear, combine, copy_rows, dot
from pmkalman.kernels.tolerances import LIKELIHOOD_LOSS
from pmkalman.kernels.triangular.information import predict_root, update_root
from pmkalman.kernels.workspace import (
    EVERYTHING,
    NOTHING,
    RANK,
    RETIRED,
    Inputs,
    ModelView,
    Work,
    at_step,
    carve,
    clear_plan,
    is_loose,
    of_series,
    view_model,
)


@linked
def _gain(model: ModelView, w: Work, gain: Matrix, t: int, information: bool) -> None:
    """The derivative of the filtered mean in each observation. ``w.X`` is the rebased state."""
    keep_loops_plain()
    a, m, p, k, split = model.arrays, model.m, model.p, model.diffuse.cols, w.split
    effect, lanes = w.row, shift(w.row, 1, 0)
    for i in range(p):
        clear(effect, w.width)
        if information and w.precision[t, i] != 0.0:  # P z / h
            z = shift(at_step(of_series(a.Z, model, w.first), t, p, m), i, 0)
            combine(effect, z, w.X, m, 0, w.width)
            for col in range(w.width):
                effect[col] /= at_step(of_series(a.h, model, w.first), t, 1, p)[i]
        for later in range(p if information else i, p):
            if w.precision[t, later] != 0.0:
                moved = (later == i) - dot(shift(w.design, later, 0), effect, 0, split)
                copy_rows(shift(lanes, 0, split), shift(w.V, t * p + later, 0), 1, 0, w.V.cols)
                rebase(w, lanes, 1)
                for j in range(m):
                    effect[j] += moved * w.K[t * p + later, j]
                for col in range(split + 1, split + 1 + k):
                    effect[col] -= moved * w.precision[t, later] * lanes[col]
        for j in range(m):
            gain[j, i] = effect[j]
            for col in range(split + 1, split + 1 + k):
                gain[j, i] += w.X[j, col] * effect[col]


class _Filtered(NamedTuple):
    predicted: Report
    expected: Report  # the signal, before the step's data
    filtered: Report
    fitted: Report  # the signal, after them
    gains: Matrix
    terms: Matrix


@linked
def _filter_series(
    model: ModelView, w: Work, out: _Filtered, information: bool, halt: Matrix
) -> float:
    """Report every step, and return the log-likelihood."""
    keep_loops_plain()
    m, p, series = model.m, model.p, w.first
    loglik = 0.0 if start(model, w) else math.nan
    if not information:
        pad_diffuse_start(model, w)
    penalty = identify(w)
    for t in range(model.n):
        if halt[0]:
            return math.nan
        active = t < w.totals[RETIRED]
        if information:
            predict_root(model, w, t)
        elif t > 0:
            predict_into(model, w, t)
        if t > 0:
            move_reach(model, w, t)
        report_state(model, w, out.predicted, out.expected, t)
        if information:
            update_root(model, w, t)
        else:
            filter_range(model, w, t, t + 1, False, True)
        out.terms[series, t], penalty = account(model, w, t, active, penalty)
        loglik += out.terms[series, t]
        report_state(model, w, out.filtered, out.fitted, t)
        if out.gains.cols:
            _gain(model, w, window(out.gains, (series * model.n + t) * m * p, m, p), t, information)
        if not information and t < w.totals[RETIRED] and not is_wide(w, t + 1):
            collapse(model, w)
    return loglik


@linked
def _filter_variances(model: ModelView, w: Work, out: _Filtered, halt: Matrix) -> float:
    """As `_filter_series`, where no covariance or gain is wanted."""
    keep_loops_plain()
    terms = shift(out.terms, w.first, 0)
    possible = start(model, w)
    log_determinant = 0.0
    last_opened = 0
    pad_diffuse_start(model, w)
    begin_identification(w)
    for t in range(model.n):
        if halt[0]:
            return math.nan
        active, rank = t < w.totals[RETIRED], w.totals[RANK]
        if t > 0:
            predict_into(model, w, t)
            move_reach(model, w, t)
        report_quickly(model, w, out.predicted, out.expected, t)
        filter_range(model, w, t, t + 1, False, True)
        terms[t], log_determinant = account_quickly(model, w, t, active, log_determinant)
        last_opened = t if w.totals[RANK] > rank else last_opened
        report_quickly(model, w, out.filtered, out.fitted, t)
        if t < w.totals[RETIRED] and not is_wide(w, t + 1) and rebase_if_tame(model, w):
            collapse(model, w)
    if is_loose(model, w):  # the whole regression has no rounding from the sum
        terms[last_opened] -= 0.5 * (identify(w) - log_determinant)
    loglik = 0.0 if possible else math.nan
    for t in range(model.n):
        loglik += terms[t]
    return loglik


@linked
def _filter(model: ModelView, w: Work, out: _Filtered, information: bool, halt: Matrix) -> float:
    covariances = (
        out.predicted.cov.cols + out.expected.cov.cols + out.filtered.cov.cols + out.fitted.cov.cols
    )
    if information or covariances or out.gains.cols:
        return _filter_series(model, w, out, information, halt)
    return _filter_variances(model, w, out, halt)


@entry
def filter_steps(
    inputs: Inputs,
    starts: Indices,
    n: int,
    halt: Output,
    loglik: Output,
    terms: Output,
    requests: tuple[Request, Request, Request, Request],
    gains: Output,
    information: bool,
) -> None:
    """`requests` are for the predicted state and signal, and the filtered state and signal."""
    model = view_model(inputs, starts, loglik.shape[0], n)
    out = _Filtered(
        view_report(requests[0], n, 0),
        view_report(requests[1], n, 0),
        view_report(requests[2], n, 0),
        view_report(requests[3], n, 0),
        view(gains),
        view(terms),
    )
    memory = held = np.empty(carve(model.arrays.y, model, 0, 1, NOTHING, True).size + SPARE)
    for series in range(model.series):
        w = carve(aligned(memory), model, series, 1, NOTHING, True)
        clear_plan(w)
        if not information:
            plan_wait(model, w, False)
        loglik[series, 0] = _filter(model, w, out, information, view(halt))
        for _ in range(0 if information else ATTEMPTS):
            if halt[0, 0] or not widen_stretch(model, w, LIKELIHOOD_LOSS, True):
                break
            w, held = with_wide_memory(model, w, NOTHING, held)
            loglik[series, 0] = _filter(model, w, out, False, view(halt))
        report_loss(model, w, view(loglik))
    keep_alive(memory, held)


@linked
def _smooth_with_lag(model: ModelView, w: Work, out: Smoothed, lag: int, halt: Matrix) -> None:
    keep_loops_plain()
    m, p, n = model.m, model.p, model.n
    start(model, w)
    pad_diffuse_start(model, w)
    penalty = identify(w)
    for end in range(1, n + 1):
        if halt[0]:
            return
        active = end - 1 < w.totals[RETIRED]
        filter_range(model, w, end - 1, end, True, end == 1)
        _, penalty = account(model, w, end - 1, active, penalty)
        if end <= lag:
            continue
        clear(w.B, w.split * w.width)
        record(model, w, end - 1 - lag, end)
        for t in range(end - 1 - lag, n if end == n else end - lag):
            for recorded in (w.tape, w.ahead, w.behind):
                rebase(w, shift(recorded, t * m, 0), m)
            rebase(w, shift(w.scores, t * p, 0), p)
            report_smoothed(model, w, out, t)
            if t > 0:
                move_reach(model, w, t)
            mark_diffuse(model, w, out.states, t)
            mark_diffuse(model, w, out.signal, t)


@entry
def smooth_lagged(
    inputs: Inputs,
    starts: Indices,
    n: int,
    halt: Output,
    loglik: Output,
    requests: Requests,
    lag: int,
) -> None:
    """After each step of the filter, run the reverse pass over the last `lag` < n steps."""
    model, out = view_model(inputs, starts, loglik.shape[0], n), view_smoothed(requests, n, 0)
    memory = np.empty(carve(model.arrays.y, model, 0, 1, EVERYTHING, True).size)
    for series in range(model.series):
        w = carve(view(memory), model, series, 1, EVERYTHING, True)
        w, held, finite = first_pass(model, w, EVERYTHING, False, view(loglik), view(halt))
        report_loss(model, w, view(loglik))
        if finite:
            _smooth_with_lag(model, w, out, lag, view(halt))
        keep_alive(held)
    memory[0] = 0.0
