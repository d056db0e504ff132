"""One step of a filter whose state lives between calls. Few arguments keep the call cheap."""

import math

from pmkalman.kernels.likelihood.forward import forward
from pmkalman.kernels.likelihood.start import are_covariances, pad_diffuse_start, start
from pmkalman.kernels.moments.report import Report, move_reach
from pmkalman.kernels.moments.stepwise import account, collapse, identify, report_state
from pmkalman.kernels.native.jit import Indices, Output, entry, inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, view, window
from pmkalman.kernels.tolerances import VANISHED
from pmkalman.kernels.workspace import (
    NOTHING,
    RETIRED,
    Arrays,
    ModelView,
    carve,
    clear_plan,
    no_regressors,
    with_data,
)


@inline
def _view_step(given: Matrix, sizes: Matrix) -> tuple[ModelView, Matrix]:
    """`given` holds T, Z, Q, H, P1, c, d, a1 and y; `sizes` m, p and the diffuse states."""
    m, p = sizes[0], sizes[1]
    Q, H = m * m + p * m, 2 * m * m + p * m
    c = H + p * p + m * m
    arrays = Arrays(
        T=window(given, 0, 1, m * m),
        Z=window(given, m * m, 1, p * m),
        Q=window(given, Q, 1, m * m),
        h=window(given, H, 1, p),
        P1=window(given, H + p * p, 1, m * m),
        c=window(given, c, 1, m),
        d=window(given, c + m, 1, p),
        a1=window(given, c + m + p, 1, m),
        y=window(given, c + 2 * m + p, 1, p),
    )
    diffuse, none = window(sizes, 2, 1, sizes.cols - 2), window(sizes, 0, 1, 0)
    model = ModelView(arrays, diffuse, none, none, no_regressors(given), 1, 1, m, p)
    return model, window(given, H, p, p)


@linked
def _decorrelate(model: ModelView, H: Matrix, original: Matrix) -> None:
    """Subtract from each observation what earlier ones say of its noise. Leaves diag H first."""
    keep_loops_plain()
    a, m, p = model.arrays, model.m, model.p
    for i in range(p):
        if H[i, i] <= VANISHED * original[i, i]:
            H[i, i] = 0.0
        for j in range(i + 1, p if H[i, i] > 0.0 and not math.isnan(a.y[i]) else 0):
            slope = H[j, i] / H[i, i]
            if slope != 0.0:
                a.y[j], a.d[j] = a.y[j] - slope * a.y[i], a.d[j] - slope * a.d[i]
                for col in range(m):
                    a.Z[j * m + col] -= slope * a.Z[i * m + col]
                for col in range(i + 1, p):
                    H[j, col] -= slope * H[i, col]
    for i in range(p):
        H[i] = H[i, i]


@entry
def online_words(given: Output, sizes: Indices) -> tuple[int, int]:
    """The length of the carried state, and of the scratch memory."""
    model, H = _view_step(view(given), view(sizes))
    w = carve(view(given), model, 0, 1, NOTHING, True)
    return w.carried.cols, given.size + w.size + H.rows * H.rows


@entry
def online_step(
    given: Output, sizes: Indices, resumed: bool, carried: Output, scratch: Output, out: Output
) -> float:
    """Return the log-likelihood term. Only if it is finite does `carried` change.

    `out` gets the mean and covariance of the state, and then, if it has room, of ``Z x``. `scratch`
    is left with the precision of each output at its start.
    """
    memory, source, state, target = view(scratch), view(given), view(carried), view(out)
    for i in range(given.size):
        memory[i] = source[i]
    model, H = _view_step(memory, view(sizes))
    m, p, none = model.m, model.p, window(memory, 0, 1, 0)
    w = carve(window(memory, given.size, 1, scratch.size), model, 0, 1, NOTHING, True)
    if not are_covariances(window(H, 0, 1, p * p), p, window(memory, given.size + w.size, p, p)):
        return math.nan
    original, original_H = _view_step(source, view(sizes))
    _decorrelate(model, H, original_H)
    clear_plan(w)
    if not start(model, w):
        return math.nan
    if resumed:
        for i in range(w.carried.cols):
            w.carried[i] = state[i]
        move_reach(model, w, 0)
    else:  # any output may come later, so none counts as missing
        pad_diffuse_start(with_data(model, model.arrays.h, model.arrays.h), w)
    active = w.totals[RETIRED] > 0.0
    penalty = identify(w) if active else 0.0
    forward(model, w, 0, 1, False, not resumed)
    term, penalty = account(model, w, 0, active, penalty)
    if math.isfinite(term):
        used, size = m + m * m, p if out.size > m + m * m else 0
        states = Report(none, window(target, 0, 1, m), none, window(target, m, 1, m * m), m, 0)
        mean, cov = window(target, used, 1, size), window(target, used + size, 1, size * size)
        report_state(model, w, states, Report(original.arrays.Z, mean, none, cov, size, 0), 0)
        collapse(model, w)
        for i in range(w.carried.cols):
            state[i] = w.carried[i]
        for i in range(p):
            memory[i] = w.precision[0, i]
    return term
