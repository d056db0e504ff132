"""The density of each step's observations given all others.

The precision of the whole series has the block ``D = Cov(u)`` at a step, and u is that precision
times the residual. So the step's deletion residual is ``D⁻¹ u``, with covariance ``D⁻¹``.
"""

import math

import numpy as np

from pmkalman.kernels.likelihood.routes import report_loss
from pmkalman.kernels.likelihood.segments import LOG_2PI, count_segments, first_pass, replay
from pmkalman.kernels.moments.report import record
from pmkalman.kernels.native.jit import Indices, Output, entry, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, as_integers, keep_alive, shift, view
from pmkalman.kernels.native.rows import copy_rows, dot
from pmkalman.kernels.tolerances import CANCELLED
from pmkalman.kernels.workspace import (
    EVERYTHING,
    Inputs,
    ModelView,
    Work,
    at_step,
    carve,
    of_series,
    view_model,
    words_needed,
)


@linked
def _score_covariance(model: ModelView, w: Work, D: Matrix, t: int) -> None:
    """Fill the upper triangle of D."""
    keep_loops_plain()
    m, p, at, lo = model.m, model.p, t % w.span, w.split + w.lanes
    Z = at_step(of_series(model.arrays.Z, model, w.first), t, p, m)
    scores = shift(w.scores, at * p, 0)
    for j in range(p):
        copy_rows(w.row, shift(scores, j, 0), 1, 0, w.split)  # Cov(r, u_j), carried back
        for i in range(j, -1, -1):
            value = 0.0
            if w.precision[t, i] != 0.0 and w.precision[t, j] != 0.0:
                value = w.D[at, j]
                if i < j:
                    value = -dot(shift(w.K, w.slot[t] * p + i, 0), w.row, 0, w.split)
                    for col in range(m):
                        w.row[col] += value * Z[i, col]
                for col in range(lo, lo + model.diffuse.cols):
                    value -= scores[i, col] * scores[j, col]
            D[i, j] = value


@linked
def _deleted_density(model: ModelView, w: Work, D: Matrix, terms: Matrix, t: int) -> None:
    """NaN where the step alone identifies part of the diffuse start."""
    keep_loops_plain()
    p, at = model.p, t % w.span
    u = shift(w.scores, at * p, w.split)
    _score_covariance(model, w, D, t)
    for i in range(p):
        if w.precision[t, i] == 0.0:
            continue
        pivot = D[i, i] if D[i, i] > CANCELLED * w.D[at, i] else math.nan
        for lane in range(w.lanes):
            term = 0.5 * (math.log(pivot) - LOG_2PI - u[i, lane] ** 2 / pivot)
            of_series(terms, model, w.first + lane)[t] += term
        for j in range(i + 1, p):
            for col in range(j, p):
                D[j, col] -= D[i, j] / pivot * D[i, col]
            for lane in range(w.lanes):
                u[j, lane] -= D[i, j] / pivot * u[i, lane]


@entry
def leave_one_out(
    inputs: Inputs, starts: Indices, n: int, halt: Output, loglik: Output, terms: Output
) -> None:
    """Add each step's log-density to `terms`."""
    model = view_model(inputs, starts, loglik.shape[0], n)
    runs, D, first = np.empty(model.series), np.empty((model.p, model.p)), 0
    lanes = as_integers(view(runs))
    memory = np.empty(words_needed(model, EVERYTHING, False, lanes))
    while first < model.series:
        w = carve(view(memory), model, first, lanes[first], EVERYTHING, False)
        first += w.lanes
        w, held, finite = first_pass(model, w, EVERYTHING, True, view(loglik), view(halt))
        report_loss(model, w, view(loglik))
        for segment in range(count_segments(model, w) - 1 if finite else -1, -1, -1):
            if halt[0, 0]:
                return
            lo, hi = segment * w.span, min(n, (segment + 1) * w.span)
            replay(model, w, segment)
            record(model, w, lo, hi)
            for t in range(lo, hi):
                _deleted_density(model, w, view(D), view(terms), t)
        keep_alive(held)
    keep_alive(memory, runs, D)
