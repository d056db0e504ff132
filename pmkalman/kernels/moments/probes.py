"""The smoother for means and variances, which costs O(m²) for each value and not O(m³) a step.

A reported value is z x for some row z. The forward pass keeps only ``[z P | z a]``, its *probe*.
The reverse pass then gives the mean ``z a + (z P) r`` and the variance ``z P z - (z P) N (z P)ᵀ``.
A state that merely copies one of the step before, as a lag does, needs no probe.
"""

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.diffuse import rebase
from pmkalman.kernels.likelihood.forward import forward
from pmkalman.kernels.likelihood.segments import finish_run
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.likelihood.waiting import plan_wait
from pmkalman.kernels.moments.report import Report, Smoothed, record, report_scores, slot_of
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, as_integers, shift, view, window
from pmkalman.kernels.native.rows import add_rows, combine, copy_rows, dot, long_dot
from pmkalman.kernels.native.simd import PACK
from pmkalman.kernels.tolerances import SMOOTHER_LOSS
from pmkalman.kernels.workspace import WAIT_UNTIL, Model, Work, at_step, clear_plan, of_series

_MOST_WORDS = 1 << 25
_OWN = -1  # in place of the state that is copied


@inline
def suits_probes(model: Model, out: Smoothed) -> bool:
    return model.m > PACK and out.states.cov.cols + out.signal.cov.cols == 0


@linked
def _find_copies(model: Model, w: Work, sources: IntMatrix) -> int:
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
    model: Model, w: Work, out: Report, t: int, i: int, lanes: Matrix, variance: float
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
    model: Model, w: Work, out: Smoothed, sources: IntMatrix, probes: Matrix, used: int, t: int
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
def _report_probe(model: Model, w: Work, out: Report, probe: Matrix, t: int, i: int) -> None:
    keep_loops_plain()
    lanes, diffuse = shift(probe, 0, w.split), shift(probe, 0, w.split + w.lanes)
    rebase(w, probe, 1)
    combine(w.row, probe, w.ahead, model.m, 0 if out.var.cols else w.split, w.width)
    for col in range(w.width - w.split):
        lanes[col] += w.row[w.split + col]
    explained = dot(w.row, probe, 0, w.split)
    variance = probe[w.width] - explained + long_dot(diffuse, diffuse, model.diffuse.cols)
    _write(model, w, out, t, i, lanes, variance)


@linked
def _report_step(
    model: Model, w: Work, out: Smoothed, sources: IntMatrix, probes: Matrix, used: int, t: int
) -> int:
    """After step t of the reverse pass. It takes the step's probes off the end."""
    keep_loops_plain()
    for i in range(out.signal.size - 1, -1, -1):
        used -= 1
        _report_probe(model, w, out.signal, shift(probes, used, 0), t, i)
    for i in range(out.states.size - 1, -1, -1):
        if sources[i] == _OWN or t == out.states.first:
            used -= 1
            _report_probe(model, w, out.states, shift(probes, used, 0), t, i)
    shocks, diffuse = out.shocks, shift(w.row, 0, w.split + w.lanes)
    design = of_series(shocks.design if t else out.first_shocks, model, w.first)
    loadings = at_step(design, t, shocks.size, model.m)
    for i in range(shocks.size):
        add_rows(w.row, shift(loadings, i, 0), w.B, model.m)
        explained = long_dot(w.row, shift(loadings, i, 0), model.m)
        explained -= long_dot(diffuse, diffuse, model.diffuse.cols)
        _write(model, w, shocks, t, i, shift(w.row, 0, w.split), explained)
    report_scores(model, w, out, t)
    return used


@linked
def _fill_copies(model: Model, w: Work, out: Report, sources: IntMatrix) -> None:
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
def smooth_by_probes(model: Model, w: Work, out: Smoothed, loglik: Matrix, halt: Matrix) -> bool:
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
    memory, used = np.empty(rows * width), 0
    probes = window(view(memory), 0, rows, width)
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
        used = _report_step(model, w, out, sources, probes, used, t)
    _fill_copies(model, w, out.states, sources)
    memory[0] = table[0]  # keeps both alive until here
    return True
