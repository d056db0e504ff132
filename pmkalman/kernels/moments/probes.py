"""The smoother for means and variances, which costs O(m²) for each value and not O(m³) a step.

A reported value is z x for some row z. The forward pass keeps only ``[z P | z a]``, its *probe*.
The reverse pass then gives the mean ``z a + (z P) r`` and the variance ``z P z - (z P) N (z P)ᵀ``.

Many states need no probe: one that copies a state of the step before, as a lag does, a random walk,
and a fixed state. Where the data leave no doubt about any state, the reverse pass has nothing to
do.
"""

from typing import NamedTuple

import numpy as np

from pmkalman.kernels.extended.stretch import widen_stretch
from pmkalman.kernels.likelihood.forward import forward
from pmkalman.kernels.likelihood.frame import (
    Frame,
    advance_fixed,
    count_fixed,
    into_frame,
    out_of_frame,
    start_effects,
    state_at,
    write_regressors,
)
from pmkalman.kernels.likelihood.segments import finish_run
from pmkalman.kernels.likelihood.start import pad_diffuse_start, start
from pmkalman.kernels.likelihood.waiting import plan_wait
from pmkalman.kernels.moments.report import Report, Smoothed, record, report_scores, slot_of
from pmkalman.kernels.moments.walks import (
    Walks,
    first_walk,
    lane_products,
    pull_walks,
    start_walks,
    undo_shocks,
    write_walks,
)
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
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
from pmkalman.kernels.native.rows import add_rows, clear, copy_rows, dot, long_dot, padded
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import SMOOTHER_LOSS
from pmkalman.kernels.workspace import (
    WAIT_UNTIL,
    ModelView,
    Work,
    at_step,
    clear_plan,
    is_loose,
    of_series,
    predicted_variances,
    squares,
    take,
)

_MOST_WORDS = 1 << 25
_OWN = -1  # in place of the state that is copied


class _Memory(NamedTuple):
    sources: IntMatrix  # for each state before the walks, the one that it copies
    is_known: IntMatrix  # for each step, whether its data leave no doubt about the states
    effects: Matrix  # of the fixed states' starts
    row: Matrix  # one of a design, in the frame
    found: Matrix  # the values of a report at one step: each lane's means, and the variances
    walks: Walks
    probes: Matrix


@linked
def _find_copies(model: ModelView, w: Work, sources: IntMatrix) -> int:
    """Write the state that each one copies, and return how many copy none."""
    keep_loops_plain()
    m, count = model.m, 0
    T, Q = of_series(model.arrays.T, model, w.first), of_series(model.arrays.Q, model, w.first)
    for i in range(sources.cols):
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
def _is_known(model: ModelView, w: Work, t: int) -> bool:
    """After step t of the filter. Each noiseless observation removes one doubt."""
    keep_loops_plain()
    if not squares(w)[0]:
        return False
    doubts, h = 0, at_step(of_series(model.arrays.h, model, w.first), t, 1, model.p)
    for j in range(model.m):
        doubts += predicted_variances(w)[j] != 0.0
    for i in range(model.p):
        doubts -= h[i] == 0.0 and w.precision[t, i] != 0.0
    return doubts <= 0


@inline
def _in_frame(frame: Frame, t: int, row: Matrix, scratch: Matrix) -> Matrix:
    if frame.order.cols:
        into_frame(frame, t, row, scratch)
        return scratch
    return row


@linked
def _take_probes(
    model: ModelView, w: Work, frame: Frame, out: Smoothed, memory: _Memory, used: int, t: int
) -> int:
    """After step t of the filter. A probe's last pack holds its z P z."""
    keep_loops_plain()
    probes, begin, fixed = memory.probes, used, count_fixed(frame)
    for i in range(memory.sources.cols):
        if memory.sources[i] == _OWN or t == out.states.first:
            copy_rows(shift(probes, used, 0), shift(w.W, i, 0), 1, 0, w.width)
            probes[used, w.width], used = w.W[i, i], used + 1
    Z = at_step(of_series(out.signal.design, model, w.first), t, out.signal.size, model.m + fixed)
    for i in range(out.signal.size):
        z, probe = _in_frame(frame, t, shift(Z, i, 0), memory.row), shift(probes, used, 0)
        add_rows(probe, z, w.W, model.m)
        probe[w.width], used = long_dot(probe, z, model.m), used + 1
        if fixed:  # their lanes have nothing in W for this row, but what it reads of them
            write_regressors(frame, shift(Z, i, 0), memory.effects, memory.row)
            for j in range(fixed):
                probe[w.split + w.lanes + model.diffuse.cols + j] += memory.row[j]
    for i in range(begin, used if memory.is_known[t] else 0):
        clear(shift(probes, i, 0), w.split)
        probes[i, w.width] = 0.0
    return used


@linked
def _smooth_probes(
    model: ModelView, w: Work, probes: Matrix, count: int, variances: bool, is_known: bool
) -> None:
    """Make the lanes of some probes the smoothed ones, and their z P z the smoothed variance."""
    keep_loops_plain()
    k, split, tail = w.basis.rows, w.split, w.width - w.split
    ahead = window(w.ahead, 0, 0 if is_known else model.m, w.width)
    for first in range(0, count, split):  # the scratch matrices have so many rows
        group, size = shift(probes, first, 0), min(split, count - first)
        multiply_rows(w.X, group, size, ahead, 0 if variances else split, w.width)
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
                explained = dot(shift(w.X, i, 0), probe, 0, split)
                probe[w.width] += lane_products(w, lanes, lanes) - explained
    for i in range(model.m, min(split, count)):  # a prediction expects zeros in these rows
        clear(shift(w.X, i, 0), w.width)
        clear(shift(w.Y, i, 0), w.width)


@inline
def _note(w: Work, found: Matrix, i: int, lanes: Matrix, variance: float) -> None:
    keep_loops_plain()
    for lane in range(w.lanes):
        found[lane, i] = lanes[lane]
    found[w.lanes, i] = variance


@linked
def _write(model: ModelView, w: Work, frame: Frame, out: Report, t: int, found: Matrix) -> None:
    """Only a report of the states has another order than `found`."""
    keep_loops_plain()
    is_framed, step = frame.order.cols > 0 and out.design.cols == 0, t - out.first
    for lane in range(w.lanes if out.size else 0):
        mean = slot_of(out.mean, model, w.first + lane, step, 1, out.size)
        if is_framed:
            out_of_frame(frame, t, shift(found, lane, 0), mean)
        for i in range(0 if is_framed else out.size):
            mean[i] = found[lane, i]
        if out.var.cols and (lane == 0 or out.var.rows * w.lanes != model.series):
            var = slot_of(out.var, model, w.first + lane, step, 1, out.size)
            for i in range(out.size):
                var[frame.order[i] if is_framed else i] = max(found[w.lanes, i], 0.0)


@linked
def _report_step(
    model: ModelView, w: Work, frame: Frame, out: Smoothed, memory: _Memory, probes: Matrix, t: int
) -> None:
    """After step t of the reverse pass, with the probes of that step."""
    keep_loops_plain()
    found, at, has_variances = memory.found, 0, out.states.var.cols + out.signal.var.cols > 0
    _smooth_probes(model, w, probes, probes.rows, has_variances, memory.is_known[t] != 0)
    for i in range(memory.sources.cols):
        if memory.sources[i] == _OWN or t == out.states.first:
            _note(w, found, i, shift(probes, at, w.split), probes[at, w.width])
            at += 1
    if memory.walks.first < model.m:
        write_walks(w, frame, memory.walks, t, found)
    _write(model, w, frame, out.states, t, found)
    for i in range(out.signal.size):
        _note(w, found, i, shift(probes, at + i, w.split), probes[at + i, w.width])
    if out.signal.size:
        _write(model, w, frame, out.signal, t, found)
    shocks, lanes = out.shocks, shift(w.row, 0, w.split)
    design = of_series(shocks.design if t else out.first_shocks, model, w.first)
    loadings = at_step(design, t, shocks.size, model.m + count_fixed(frame))
    for i in range(shocks.size):
        z = _in_frame(frame, t, shift(loadings, i, 0), memory.row)
        add_rows(w.row, z, w.B, model.m)
        _note(w, found, i, lanes, long_dot(w.row, z, model.m) - lane_products(w, lanes, lanes))
    if shocks.size:
        _write(model, w, frame, shocks, t, found)
    if out.u.cols:
        report_scores(model, w, out, t)


@linked
def _fill_copies(model: ModelView, w: Work, frame: Frame, out: Report, sources: IntMatrix) -> None:
    keep_loops_plain()
    size, count, pairs = out.size, 0, np.empty((sources.cols + 1, 2), np.int64)
    for i in range(sources.cols):
        if sources[i] != _OWN:
            pairs[count, 0], pairs[count, 1] = state_at(frame, i), state_at(frame, sources[i])
            count += 1
    for series in range(w.first, w.first + w.lanes if count else 0):
        for moment in (out.mean, out.var):
            values = of_series(moment, model, series)
            for at in range(size, values.cols, size):
                for i in range(count):
                    values[at + pairs[i, 0]] = values[at - size + pairs[i, 1]]


@linked
def _fill_fixed(model: ModelView, w: Work, frame: Frame, out: Report, F: Matrix) -> None:
    """The regression has estimated their starts."""
    keep_loops_plain()
    fixed, states = count_fixed(frame), shift(frame.order, 0, frame.kept)
    copy_rows(F, shift(w.basis, model.diffuse.cols, 0), fixed, 0, F.cols)
    for t in range(model.n):
        for series in range(w.first, w.first + w.lanes if t >= out.first else 0):
            mean = slot_of(out.mean, model, series, t - out.first, 1, out.size)
            var = slot_of(out.var, model, series, t - out.first, 1, out.size)
            for j in range(fixed):
                mean[states[j]] = F[j, series - w.first]
                if out.var.cols:
                    var[states[j]] = lane_products(w, shift(F, j, 0), shift(F, j, 0))
        advance_fixed(frame, F)


@linked
def _lay_out(
    memory: Matrix, model: ModelView, w: Work, frame: Frame, out: Smoothed, first: int, rows: int
) -> tuple[_Memory, int]:
    """`first` is the first walk, and `rows` the number of probes."""
    fixed, size = count_fixed(frame), max(out.states.size, out.signal.size, out.shocks.size)
    state, used = take(memory, 0, model.m, w.width)
    variances, used = take(memory, used, 4, w.width)
    probes, used = take(memory, used, rows, w.width + PACK)
    sources, used = take(memory, used, 1, first if out.states.size else 0)
    is_known, used = take(memory, used, 1, model.n)
    effects, used = take(memory, used, 2 * fixed, w.basis.cols)
    row, used = take(memory, used, 1, padded(model.m + fixed))
    found, used = take(memory, used, w.lanes + 1, size)
    walks = Walks(first, state, variances)
    own = _Memory(as_integers(sources), as_integers(is_known), effects, row, found, walks, probes)
    return own, used


@linked
def _filter(
    model: ModelView, w: Work, frame: Frame, out: Smoothed, memory: _Memory, halt: Matrix
) -> int:
    """Return the number of probes. Steps without any go in long stretches."""
    keep_loops_plain()
    t, used, has_probes = 0, 0, memory.sources.cols + out.signal.size > 0
    start_effects(frame, memory.effects)
    while t < model.n and not halt[0]:
        is_probed = has_probes and t >= out.states.first
        stop = t + 1 if is_probed else min(t + 4096, out.states.first if has_probes else model.n)
        forward(model, w, t, stop, False, t == 0)
        while t < stop:
            memory.is_known[t] = is_probed and _is_known(model, w, t)
            if is_probed:
                used = _take_probes(model, w, frame, out, memory, used, t)
            if out.signal.size and frame.is_turning:
                advance_fixed(frame, memory.effects)
            t += 1
    return used


@lazy
def smooth_by_probes(
    model: ModelView, w: Work, frame: Frame, out: Smoothed, loglik: Matrix, halt: Matrix
) -> bool:
    """For a run that records one step at a time. False if it needs more care, or more memory."""
    keep_loops_plain()
    n, m, first = model.n, model.m, out.states.first
    walk, table = first_walk(model, w, frame) if out.states.size else m, np.empty(m + 1)
    sources = window(as_integers(view(table)), 0, 1, walk if out.states.size else 0)
    count = _find_copies(model, w, sources) + out.signal.size
    rows = count * (n - first) + m
    words = _lay_out(w.W, model, w, frame, out, walk, rows)[1]
    clear_plan(w)
    plan_wait(model, w, False)
    if words > _MOST_WORDS or w.plan[WAIT_UNTIL] or not start(model, w):
        return False
    held = np.empty(words + SPARE)
    memory = _lay_out(aligned(held), model, w, frame, out, walk, rows)[0]
    for i in range(sources.cols):
        memory.sources[i] = sources[i]
    if model.diffuse.cols:
        pad_diffuse_start(model, w)
    used = _filter(model, w, frame, out, memory, halt)
    if halt[0]:
        return True
    if not finish_run(model, w, loglik, True) or widen_stretch(model, w, SMOOTHER_LOSS, True):
        return False
    if frame.order.cols and is_loose(model, w):
        return False
    for j in range(w.basis.rows):
        w.weights[w.split + w.lanes + j] = 1.0
    has_walks, has_variances = walk < m, out.states.var.cols > 0
    needs_every_step = has_walks or out.shocks.size + out.u.cols > 0
    if has_walks:
        start_walks(model, w, memory.walks)
    for t in range(n - 1, first - 1, -1):
        if halt[0]:
            return True
        is_known = memory.is_known[t] != 0 and not needs_every_step
        if not is_known or (t > first and not memory.is_known[t - 1]):
            if is_known:  # later data say no more of the steps before
                clear(w.B, w.split * w.width)
            record(model, w, t, t + 1)
        own = count if t > first else used
        used -= own
        probes = window(memory.probes, used * memory.probes.cols, own, memory.probes.cols)
        _report_step(model, w, frame, out, memory, probes, t)
        if has_walks and t > first:
            if has_variances:
                pull_walks(model, w, memory.walks, t)
            undo_shocks(model, w, memory.walks, t, has_variances)
    _fill_copies(model, w, frame, out.states, memory.sources)
    if count_fixed(frame) and out.states.size:
        _fill_fixed(model, w, frame, out.states, memory.effects)
    keep_alive(held, table)
    return True
