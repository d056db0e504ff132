"""The smoother for means and variances, which costs O(m²) for each value and not O(m³) a step.

A reported value is z x for some row z. The forward pass keeps only ``[z P | z a]``, its *probe*.
The reverse pass then gives the mean ``z a + (z P) r`` and the variance ``z P z - (z P) N (z P)ᵀ``.
A state that merely copies one of the step before, as a lag does, needs no probe.
"""

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.forward import forward
from pmkalman.kernels.likelihood.segments import finish_run
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.likelihood.waiting import plan_wait
from pmkalman.kernels.moments.report import Report, Smoothed, record, report_scores, slot_of
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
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
from pmkalman.kernels.native.products import multiply_rows
from pmkalman.kernels.native.rows import add_rows, copy_rows, dot, long_dot
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import SMOOTHER_LOSS
from pmkalman.kernels.workspace import WAIT_UNTIL, ModelView, Work, at_step, clear_plan, of_series

_MOST_WORDS = 1 << 25
_OWN = -1  # in place of the state that is copied


@inline
def suits_probes(model: ModelView, out: Smoothed) -> bool:
    return model.m > PACK and out.states.cov.cols + out.signal.cov.cols == 0


@linked
def _find_copies(model: ModelView, w: Work, sources: IntMatrix) -> int:
    """Write the state that each one copies, and return how many copy none."""
    keep_loops_plain()
    m, count = model.m, 0
    T, Q = of_series(model.arrays.T, model, w.first), of_series(model.arrays.Q, model, w.first)
    for i in range(m):
        source, size = _OWN, 0.0
        for j in range(m):
            source, size = j if T[i * m + j] == 1.0 else source, size + abs(T[i * m + j])
        for t in range(Q.cols // (m * m) if size == 1.0 else 0):
            size += abs(Q[(t * m + i) * m + i])
        for lane in range(w.lanes if size == 1.0 and source != _OWN else 0):
            c = of_series(model.arrays.c, model, w.first + lane)
            for t in range(c.cols // m):
                size += 1.0 * (c[t * m + i] != 0.0)
        sources[i] = source if size == 1.0 and T.cols == m * m else _OWN
        count += sources[i] == _OWN
    return count


@inline
def _write(
    model: ModelView, w: Work, out: Report, t: int, i: int, lanes: Matrix, variance: float
) -> None:
    keep_loops_plain()
    for lane in range(w.lanes):
        slot_of(out.mean, model, w.first + lane, t - out.first, 1, out.size)[i] = lanes[lane]
        if out.var.cols:
            slot_of(out.var, model, w.first + lane, t - out.first, 1, out.size)[i] = max(
                variance, 0.0
            )


@linked
def _take_probes(
    model: ModelView, w: Work, out: Smoothed, sources: IntMatrix, probes: Matrix, used: int, t: int
) -> int:
    """After step t of the filter. A probe's last pack holds its z P z."""
    keep_loops_plain()
    for i in range(out.states.size):
        if sources[i] == _OWN or t == out.states.first:
            copy_rows(shift(probes, used, 0), shift(w.W, i, 0), 1, 0, w.width)
            probes[used, w.width], used = w.W[i, i], used + 1
    Z = at_step(of_series(out.signal.design, model, w.first), t, out.signal.size, model.m)
    for i in range(out.signal.size):
        add_rows(shift(probes, used, 0), shift(Z, i, 0), w.W, model.m)
        probes[used, w.width] = long_dot(shift(probes, used, 0), shift(Z, i, 0), model.m)
        used += 1
    return used


@linked
def _smooth_probes(model: ModelView, w: Work, probes: Matrix, count: int, variances: bool) -> None:
    """Make the lanes of some probes the smoothed ones, and their z P z the smoothed variance."""
    keep_loops_plain()
    m, k, split, tail = model.m, model.diffuse.cols, w.split, w.width - w.split
    for first in range(0, count, m):  # the scratch matrices have m rows
        group, size = shift(probes, first, 0), min(m, count - first)
        multiply_rows(
            w.X, group, size, window(w.ahead, 0, m, w.width), 0 if variances else split, w.width
        )
        if k:
            multiply_rows(w.Y, shift(group, 0, split + w.lanes), size, w.basis, 0, tail)
        for i in range(size):
            probe, lanes = shift(group, i, 0), shift(group, i, split)
            for lane in range(w.lanes):
                w.X[i, split + lane] += lanes[lane]
            for pack in range(tail // PACK):
                smoothed = load(w.X, i, split + PACK * pack)
                store(
                    lanes, 0, PACK * pack, smoothed + load(w.Y, i, PACK * pack) if k else smoothed
                )
            if variances:
                diffuse = shift(lanes, 0, w.lanes)
                probe[w.width] += long_dot(diffuse, diffuse, k) - dot(
                    shift(w.X, i, 0), probe, 0, split
                )


@linked
def _report_step(
    model: ModelView, w: Work, out: Smoothed, sources: IntMatrix, probes: Matrix, count: int, t: int
) -> None:
    """After step t of the reverse pass, for the `count` probes of that step."""
    keep_loops_plain()
    _smooth_probes(model, w, probes, count, out.states.var.cols + out.signal.var.cols > 0)
    at = 0
    for i in range(out.states.size):
        if sources[i] == _OWN or t == out.states.first:
            _write(model, w, out.states, t, i, shift(probes, at, w.split), probes[at, w.width])
            at += 1
    for i in range(out.signal.size):
        _write(model, w, out.signal, t, i, shift(probes, at + i, w.split), probes[at + i, w.width])
    shocks, diffuse = out.shocks, shift(w.row, 0, w.split + w.lanes)
    design = of_series(shocks.design if t else out.first_shocks, model, w.first)
    loadings = at_step(design, t, shocks.size, model.m)
    for i in range(shocks.size):
        add_rows(w.row, shift(loadings, i, 0), w.B, model.m)
        explained = long_dot(w.row, shift(loadings, i, 0), model.m)
        explained -= long_dot(diffuse, diffuse, model.diffuse.cols)
        _write(model, w, shocks, t, i, shift(w.row, 0, w.split), explained)
    report_scores(model, w, out, t)


@linked
def _fill_copies(model: ModelView, w: Work, out: Report, sources: IntMatrix) -> None:
    keep_loops_plain()
    m = out.size
    for series in range(w.first, w.first + w.lanes):
        for moment in (out.mean, out.var):
            values = of_series(moment, model, series)
            for t in range(1, values.cols // max(m, 1)):
                for i in range(m):
                    if sources[i] != _OWN:
                        values[t * m + i] = values[(t - 1) * m + sources[i]]


@linked
def smooth_by_probes(
    model: ModelView, w: Work, out: Smoothed, loglik: Matrix, halt: Matrix
) -> bool:
    """For a run that records one step at a time. False if it needs more care, or more memory."""
    keep_loops_plain()
    n, first, table = model.n, out.states.first, np.empty(model.m)
    sources = as_integers(view(table))
    count = (_find_copies(model, w, sources) if out.states.size else 0) + out.signal.size
    rows, width = count * (n - first) + model.m, w.width + PACK
    clear_plan(w)
    plan_wait(model, w, False)
    if rows * width > _MOST_WORDS or w.plan[WAIT_UNTIL] or not start(model, w):
        return False
    memory, used = np.empty(rows * width + SPARE), 0
    probes = window(aligned(memory), 0, rows, width)
    pad_diffuse_start(model, w)
    for t in range(n):
        if halt[0]:
            return True
        forward(model, w, t, t + 1, False, t == 0)
        if t >= first:
            used = _take_probes(model, w, out, sources, probes, used, t)
    if not finish_run(model, w, loglik, True) or widen_stretch(model, w, SMOOTHER_LOSS, True):
        return False
    for t in range(n - 1, first - 1, -1):
        if halt[0]:
            return True
        record(model, w, t, t + 1)
        own = count if t > first else used
        used -= own
        _report_step(model, w, out, sources, shift(probes, used, 0), own, t)
    _fill_copies(model, w, out.states, sources)
    keep_alive(memory, table)
    return True
