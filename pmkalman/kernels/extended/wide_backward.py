"""The reverse pass in wide numbers, as `wide_forward` is the forward pass."""

from pmkalman.kernels.extended.algebra import carry, product, widen_all
from pmkalman.kernels.extended.lanes import over_lanes, round_lanes, taped, wide_dot, widen_lanes
from pmkalman.kernels.extended.persistent import pull_stationary_start
from pmkalman.kernels.extended.stretch import Extended, carve_extended
from pmkalman.kernels.native.jit import keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import shift, window
from pmkalman.kernels.native.rows import clear
from pmkalman.kernels.native.wide import reciprocal, rounded, widen
from pmkalman.kernels.workspace import (
    REFINED,
    WIDE_BEGIN,
    Gradients,
    ModelView,
    Work,
    at_step,
    of_series,
    own_arrays,
    total_weight,
)


@linked
def _pull_observation(
    model: ModelView, w: Work, g: Gradients, e: Extended, t: int, i: int, recorded: bool
) -> None:
    """``e.X`` is [P | x], with the P after this update. It becomes that before it."""
    keep_loops_plain()
    m, p, cols, weight = model.m, model.p, e.W.cols, widen(total_weight(w))
    own, out = own_arrays(model.arrays, model, w), own_arrays(g.arrays, model, w)
    gain, z = shift(e.gains, (t - int(w.plan[WIDE_BEGIN])) * p + i, 0), window(e.spare, 0, 1, m)
    widen_all(z, shift(at_step(own.Z, t, p, m), i, 0), False)
    for col in range(m, m if e.tape.rows else cols):  # without a replay, only V has been rebased
        gain[col] = gain[cols] * widen(w.V[t * p + i, col - m])
    for col in range(cols):  # [N K | u]
        pulled = wide_dot(gain, shift(e.B, 0, col), cols, m)
        e.row[col] = pulled if col < m else gain[col] - pulled
    D = gain[cols] + wide_dot(gain, e.row, 1, m)
    if out.h.cols:
        at_step(out.h, t, 1, p)[i] += 0.5 * rounded(over_lanes(w, e.row, e.row, m) - weight * D)
    for j in range(m if out.Z.cols else 0):
        state = shift(e.X, j, 0)
        slope = over_lanes(w, e.row, state, m) - weight * (gain[j] - wide_dot(state, e.row, 1, m))
        at_step(out.Z, t, p, m)[i, j] += rounded(slope)
        moved = gain[j] * reciprocal(gain[cols])
        for col in range(m):
            state[col] += moved * gain[col]
    for j in range(m):
        for col in range(m):
            e.B[j, col] -= e.row[j] * z[col]
    for col in range(m):
        e.row[col] = D * z[col] - e.row[col]
    for j in range(m):
        for col in range(cols):
            e.B[j, col] += z[j] * e.row[col]
    if recorded:
        clear(shift(w.scores, t * p + i, 0), w.width)
        round_lanes(shift(w.scores, t * p + i, 0), e.row, m, w.split)
        w.D[t, i] = rounded(D)
    for lane in range(0 if recorded else w.lanes):
        w.V[t * p + i, lane] = rounded(e.row[m + lane])


@linked
def _smooth_state(w: Work, e: Extended, t: int) -> None:
    """Put [P | x] into ``e.X``, with x = a + P r."""
    keep_loops_plain()
    m, cols, filtered = e.W.rows, e.W.cols, taped(w, e, t)
    for i in range(m):
        for col in range(cols):
            e.X[i, col] = filtered[i, col]
            if col >= m:
                e.X[i, col] += wide_dot(shift(filtered, i, 0), shift(e.B, 0, col), cols, m)


@linked
def _record_state(w: Work, e: Extended, t: int) -> None:
    """Put the smoothed [P - P N P | x] on the tape. With N and r at zero, it is reported as is."""
    keep_loops_plain()
    m, target = e.W.rows, shift(w.tape, t * e.W.rows, 0)
    clear(shift(w.ahead, t * m, 0), m * w.width)
    clear(target, m * w.width)
    round_lanes(target, e.X, m, w.split)
    product(e.Y, e.X, e.B, m, False)
    for i in range(m):
        for j in range(i + 1):
            explained = wide_dot(shift(e.Y, i, 0), shift(e.X, j, 0), 1, m)
            target[i, j] = target[j, i] = rounded(e.X[i, j] - explained)


@linked
def _add_shock_gradients(model: ModelView, w: Work, g: Gradients, e: Extended, t: int) -> None:
    keep_loops_plain()
    m, weight, dQ = model.m, widen(total_weight(w)), of_series(g.arrays.Q, model, w.first)
    for entry in range(g.of_Q.rows if dQ.cols else 0):
        i, j = g.of_Q[entry, 0], g.of_Q[entry, 1]
        outer = over_lanes(w, shift(e.B, i, 0), shift(e.B, j, 0), m)
        at_step(dQ, t, m, m)[i, j] += 0.5 * rounded(outer - weight * e.B[i, j])
    for lane in range(w.lanes if g.arrays.c.cols else 0):
        dc = at_step(of_series(g.arrays.c, model, w.first + lane), t, 1, m)
        for i in range(m):
            dc[i] += w.weights[w.split + lane] * rounded(e.B[i, m + lane])


@lazy
def backward_wide(
    model: ModelView, w: Work, g: Gradients, begin: int, end: int, recorded: bool
) -> None:
    """As `backward`, for steps of the stretch. The run has one segment."""
    keep_loops_plain()
    m, p, e = model.m, model.p, carve_extended(model, w)
    T, out = of_series(model.arrays.T, model, w.first), own_arrays(g.arrays, model, w)
    weight, later = widen(total_weight(w)), e.later
    widen_lanes(e.B, w.B, w.split)
    for t in range(end - 1, begin - 1, -1):
        for i in range(m * later.cols if out.T.cols else 0):
            later[i] = e.B[i]
        widen_all(e.T, at_step(T, min(t + 1, model.n - 1), m, m), True)
        carry(e.B, e.T, e.B, e.Y)  # Y is [Tᵀ N | Tᵀ r]
        if e.tape.rows:
            _smooth_state(w, e, t)
        for entry in range(g.of_T.rows if out.T.cols and t + 1 < model.n else 0):
            i, j = g.of_T[entry, 0], g.of_T[entry, 1]
            outer = over_lanes(w, shift(later, i, 0), shift(e.X, j, 0), m)
            NTP = wide_dot(shift(e.X, j, 0), shift(e.Y, 0, i), e.Y.cols, m)
            at_step(out.T, t + 1, m, m)[i, j] += rounded(outer - weight * NTP)
        if recorded:
            _record_state(w, e, t)
        for i in range(p - 1, -1, -1):
            if w.precision[t, i] != 0.0:
                _pull_observation(model, w, g, e, t, i, recorded)
        if recorded:
            clear(shift(w.behind, t * m, 0), m * w.width)
            round_lanes(shift(w.behind, t * m, 0), e.B, m, w.split)
        if t > 0:
            _add_shock_gradients(model, w, g, e, t)
    if begin == 0 and w.plan[REFINED] and out.P1.cols:
        pull_stationary_start(model, w, g, e)
    round_lanes(w.B, e.B, m, w.split)
