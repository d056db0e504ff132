"""The filter with every step's moments, and the fixed-lag smoother."""

import math

import numpy as np

from pmkalman.kernels.likelihood.diffuse import rebase
from pmkalman.kernels.likelihood.forward import forward, predict_step, update_step
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.moments.report import Request, mark_diffuse, move_reach, view_report
from pmkalman.kernels.moments.smoothed import Requests, record, report_smoothed, view_smoothed
from pmkalman.kernels.moments.stepwise import account, collapse, identify, report_state
from pmkalman.kernels.native.jit import Indices, Output, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, view, window
from pmkalman.kernels.native.rows import clear, combine, copy_rows, dot
from pmkalman.kernels.triangular.information import predict_root, update_root
from pmkalman.kernels.workspace import (
    EVERYTHING,
    NOTHING,
    RETIRED,
    Inputs,
    Model,
    Work,
    at_step,
    carve,
    of_series,
    view_model,
)


@linked
def _gain(model: Model, w: Work, gain: Matrix, t: int, information: bool) -> None:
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
                effect[col] /= at_step(of_series(a.H, model, w.first), t, 1, p)[i]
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


@entry
def filter_steps(
    inputs: Inputs,
    diffuse: Indices,
    n: int,
    halt: Output,
    loglik: Output,
    terms: Output,
    requests: tuple[Request, Request, Request, Request],
    gains: Output,
    information: bool,
) -> None:
    """`requests` are for the predicted state and signal, and the filtered state and signal."""
    model = view_model(inputs, diffuse, loglik.shape[0], n)
    m, p = model.m, model.p
    predicted, expected = view_report(requests[0], n, 0), view_report(requests[1], n, 0)
    filtered, fitted = view_report(requests[2], n, 0), view_report(requests[3], n, 0)
    memory = np.empty(carve(model.arrays.y, model, 0, 1, NOTHING, True).size)
    for series in range(model.series):
        w = carve(view(memory), model, series, 1, NOTHING, True)
        loglik[series, 0] = 0.0 if start(model, w) else math.nan
        if not information:
            pad_diffuse_start(model, w)
        penalty = identify(w)
        for t in range(n):
            if halt[0, 0]:
                return
            active = t < w.totals[RETIRED]
            if information:
                predict_root(model, w, t)
            elif t > 0:
                predict_step(model, w, t)
            if t > 0:
                move_reach(model, w, t)
            report_state(model, w, predicted, expected, t)
            if information:
                update_root(model, w, t)
            else:
                update_step(model, w, t)
            terms[series, t], penalty = account(model, w, t, active, penalty)
            loglik[series, 0] += terms[series, t]
            report_state(model, w, filtered, fitted, t)
            if gains.size:
                _gain(model, w, window(view(gains), (series * n + t) * m * p, m, p), t, information)
            if not information and t < w.totals[RETIRED]:
                collapse(model, w)
    memory[0] = 0.0  # keeps the memory alive until here


@entry
def smooth_lagged(
    inputs: Inputs,
    diffuse: Indices,
    n: int,
    halt: Output,
    loglik: Output,
    requests: Requests,
    lag: int,
) -> None:
    """After each step of the filter, run the reverse pass over the last `lag` < n steps."""
    model, out = view_model(inputs, diffuse, loglik.shape[0], n), view_smoothed(requests, n, 0)
    m, p = model.m, model.p
    memory = np.empty(carve(model.arrays.y, model, 0, 1, EVERYTHING, True).size)
    for series in range(model.series):
        w = carve(view(memory), model, series, 1, EVERYTHING, True)
        loglik[series, 0] = 0.0 if start(model, w) else math.nan
        pad_diffuse_start(model, w)
        penalty = identify(w)
        for end in range(1, n + 1):
            if halt[0, 0]:
                return
            active = end - 1 < w.totals[RETIRED]
            forward(model, w, end - 1, end, True, end == 1)
            term, penalty = account(model, w, end - 1, active, penalty)
            loglik[series, 0] += term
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
    memory[0] = 0.0  # keeps the memory alive until here
