"""The smoother: moments of states and disturbances, read off the recorded reverse pass."""

import numpy as np

from pmkalman.kernels.likelihood.frame import Frame, no_frame
from pmkalman.kernels.likelihood.reframing import in_best_frame
from pmkalman.kernels.likelihood.routes import report_loss
from pmkalman.kernels.likelihood.segments import count_segments, first_pass, replay
from pmkalman.kernels.moments.last_state import report_last_state
from pmkalman.kernels.moments.probes import smooth_by_probes
from pmkalman.kernels.moments.report import (
    Report,
    Request,
    Smoothed,
    mark_diffuse,
    move_reach,
    record,
    report,
    report_scores,
    view_report,
)
from pmkalman.kernels.native.jit import (
    Indices,
    Input,
    Output,
    entry,
    inline,
    keep_loops_plain,
    linked,
)
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, as_integers, keep_alive, shift, view
from pmkalman.kernels.native.pages import SPARE, aligned
from pmkalman.kernels.native.products import multiply_dense
from pmkalman.kernels.native.rows import dot
from pmkalman.kernels.native.simd import PACK
from pmkalman.kernels.workspace import (
    EVERYTHING,
    LAST_STEP,
    NOTHING,
    WAIT_UNTIL,
    Inputs,
    ModelView,
    Work,
    carve,
    is_loose,
    view_model,
    words_needed,
)

Requests = tuple[Request, Request, Request, Input, Output, Output]


@linked
def view_smoothed(requests: Requests, n: int, first: int) -> Smoothed:
    states, signal, shocks, first_shocks, u, D = requests
    return Smoothed(
        view_report(states, n, first),
        view_report(signal, n, first),
        view_report(shocks, n, first),
        view(first_shocks),
        view(u),
        view(D),
    )


@inline
def _smooth_state(w: Work, P: Matrix, a: Matrix, B: Matrix, m: int, diagonal: bool) -> None:
    """Put ``[P - P N P | a + P r]`` into ``w.X``."""
    keep_loops_plain()
    multiply_dense(w.Y, w.no_base, P, B, m, 0, w.width)
    if not diagonal:
        multiply_dense(w.X, w.no_base, w.Y, P, m, 0, w.split)
    for i in range(m):
        for col in range(w.split, w.width):
            w.X[i, col] = a[i, col] + w.Y[i, col]
        if diagonal:
            w.X[i, i] = P[i, i] - dot(shift(w.Y, i, 0), shift(P, i, 0), 0, w.split)
        for j in range(0 if diagonal else m):
            w.X[i, j] = P[i, j] - w.X[i, j]


@linked
def report_smoothed(model: ModelView, w: Work, out: Smoothed, t: int) -> None:
    keep_loops_plain()
    m, at, origin = model.m, t % w.span, t - t % w.span
    if out.states.size or out.signal.size:
        P, a = shift(w.tape, (w.slot[t] - origin) * m, 0), shift(w.tape, at * m, 0)
        diagonal = out.states.cov.cols + out.signal.var.cols == 0
        _smooth_state(w, P, a, shift(w.ahead, at * m, 0), m, diagonal)
        report(model, w, w.X, 1.0, out.states, t)
        report(model, w, w.X, 1.0, out.signal, t)
    if out.shocks.size:
        design, mean, var, cov, size, first = out.shocks
        shocks = Report(design if t else out.first_shocks, mean, var, cov, size, first)
        report(model, w, shift(w.behind, at * m, 0), -1.0, shocks, t)
    report_scores(model, w, out, t)


@lazy
def smooth_whole(model: ModelView, w: Work, out: Smoothed, halt: Matrix) -> None:
    keep_loops_plain()
    begin = out.states.first
    for segment in range(count_segments(model, w) - 1, begin // w.span - 1, -1):
        if halt[0]:
            return
        lo, hi = max(begin, segment * w.span), min(model.n, (segment + 1) * w.span)
        replay(model, w, segment)
        record(model, w, lo, hi)
        for t in range(lo, hi):
            report_smoothed(model, w, out, t)


@linked
def _mark_all(model: ModelView, w: Work, out: Smoothed) -> None:
    keep_loops_plain()
    for t in range(model.n if is_loose(model, w) or w.plan[WAIT_UNTIL] else 0):
        if t > 0:
            move_reach(model, w, t)
        if t >= out.states.first:
            mark_diffuse(model, w, out.states, t)
            mark_diffuse(model, w, out.signal, t)


@linked
def _smooth_quickly(
    model: ModelView,
    frame: Frame,
    out: Smoothed,
    first: int,
    lanes: int,
    loglik: Matrix,
    halt: Matrix,
    memory: Matrix,
) -> tuple[Work, bool]:
    """One run, by a way that keeps no covariances. Return it, and whether there was such a way."""
    states, others = out.states, out.signal.size + out.shocks.size + out.u.cols
    if states.first == model.n - 1 and states.size and not others:
        w = carve(memory, model, first, lanes, NOTHING, False)
        return w, report_last_state(model, w, frame, states, loglik, halt)
    w = carve(memory, model, first, lanes, LAST_STEP, False)
    is_large = model.m > PACK or frame.order.cols > 0
    if is_large and states.cov.cols + out.signal.cov.cols == 0:
        return w, smooth_by_probes(model, w, frame, out, loglik, halt)
    return w, False


@linked
def _run(
    model: ModelView,
    framed: ModelView,
    frame: Frame,
    out: Smoothed,
    loglik: Matrix,
    mark: bool,
    halt: Matrix,
    lanes: IntMatrix,
    memory: Matrix,
) -> None:
    keep_loops_plain()
    first, held = 0, np.empty(1)
    while first < model.series and not halt[0]:
        count = lanes[first]
        w, finite = _smooth_quickly(framed, frame, out, first, count, loglik, halt, memory)
        is_framed = finite and frame.order.cols > 0  # then the data leave nothing free
        if frame.order.cols and not finite:
            plain = no_frame(model)
            w, finite = _smooth_quickly(model, plain, out, first, count, loglik, halt, memory)
        if not finite:
            w = carve(memory, model, first, count, EVERYTHING, False)
            w, held, finite = first_pass(model, w, EVERYTHING, False, loglik, halt)
            if finite:
                smooth_whole(model, w, out, halt)
        report_loss(model, w, loglik)
        if finite and mark and not is_framed and not halt[0]:
            _mark_all(model, w, out)
        first += count
        keep_alive(held)


@entry
def smooth(
    inputs: Inputs,
    starts: Indices,
    n: int,
    halt: Output,
    loglik: Output,
    requests: Requests,
    first: int,
    mark: bool,
) -> None:
    """Report the steps from `first` on. Without `mark`, what the data leave free is put at zero."""
    model = view_model(inputs, starts, loglik.shape[0], n)
    framed, frame, held = in_best_frame(model)
    runs = np.empty(model.series)
    lanes = as_integers(view(runs))
    words = words_needed(model, EVERYTHING, False, lanes)
    if frame.order.cols:  # its regressors may need more lanes than the model's states did
        words = max(words, words_needed(framed, EVERYTHING, False, lanes))
    memory = np.empty(words + SPARE)
    out = view_smoothed(requests, n, first)
    _run(model, framed, frame, out, view(loglik), mark, view(halt), lanes, aligned(memory))
    keep_alive(memory, runs, held)
