"""The reverse pass: the smoother's recursion for r and N, which also gives the gradient.

It undoes each step's prediction and update in turn; their modules have the equations. Terms in r,
u and x are summed over the lanes with their weights. Terms in N, P and D are the same for all
lanes, so they count once, with the total weight as their `share`.
"""

from pmkalman.kernels.likelihood.hold import curvature_repeats, remember, step_at
from pmkalman.kernels.likelihood.narrow import is_narrow, pull_narrow
from pmkalman.kernels.likelihood.predict import (
    IDENTITY,
    add_intercept_gradient,
    add_shock_gradient,
    add_transition_gradient,
    load_transpose,
    pull_predict,
)
from pmkalman.kernels.likelihood.settled import pull_settled, suits_registers
from pmkalman.kernels.likelihood.update import load_design, pull_update
from pmkalman.kernels.likelihood.waiting import forget_diffuse_scores
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.rows import copy
from pmkalman.kernels.native.simd import LONG, PACK, load, prefetch, store
from pmkalman.kernels.workspace import (
    RETIRED,
    WAIT_UNTIL,
    Gradients,
    ModelView,
    Step,
    Work,
    at_step,
    own_arrays,
    total_weight,
)


@inline
def _load_smoothed_state(w: Work, m: int, step: Step, origin: int, share: float) -> None:
    """Put [-share P | x] into ``w.X``, with x = a + P r times each lane's weight."""
    keep_loops_plain()
    P, a = shift(w.tape, (step.slot - origin) * m, 0), shift(w.tape, (step.t - origin) * m, 0)
    col = w.split
    while col < step.hi:
        for i in range(m):
            mean = load(a, i, col)
            for j in range(m):
                mean += P[i, j] * load(w.B, j, col)
            store(w.X, i, col, load(w.weights, 0, col) * mean)
        col += PACK
    for i in range(0 if step.held else m):
        for pack in range(w.split // PACK):
            store(w.X, i, PACK * pack, -share * load(P, i, PACK * pack))


@inline
def _if_wanted(gradient: Matrix, t: int, rows: int, cols: int) -> Matrix:
    """A step of a gradient, or an empty matrix."""
    return at_step(gradient, t, rows, cols) if gradient.cols else window(gradient, 0, 0, 0)


@linked
def backward(model: ModelView, w: Work, g: Gradients, begin: int, end: int, recorded: bool) -> None:
    """Take B from step `end` back to step `begin`, adding to the gradients that are wanted.

    If `recorded`, it keeps B and the scores of every step. Otherwise it leaves u in ``w.V``.
    """
    keep_loops_plain()
    m, p, own = model.m, model.p, own_arrays(model.arrays, model, w)
    out, weight = own_arrays(g.arrays, model, w), total_weight(w)
    needs_states, origin = out.T.cols + out.Z.cols > 0, begin - begin % w.span
    form, converged, seen = 0, False, m
    least_form = IDENTITY  # a state counts as moving if a gradient is wanted in its row of T
    for entry in range(g.of_T.rows if out.T.cols else 0):
        least_form = max(least_form, IDENTITY + g.of_T[entry, 0] + 1)
    held_from = t = end  # N does not move from this step on
    while t > begin:
        t -= 1
        fresh, slot, share = t == end - 1, w.slot[t], weight
        if fresh or own.T.cols > m * m:
            form = max(load_transpose(model, w, own, t), least_form)
        if fresh or own.Z.cols > p * m:
            seen = load_design(w, at_step(own.Z, t, p, m), own.Z.cols == p * m)
        if w.width >= LONG:  # the processor does not foresee long rows that are read backwards
            prefetch(at_step(own.Z, max(t - 2, 0), p, m), p * m)
            prefetch(shift(w.K, max(t - 2, 0) * p, 0), p * w.split)
            prefetch(shift(w.V, max(t - 2, 0) * p, 0), p * w.V.cols)

        step = step_at(w, t, slot, t >= held_from, seen)
        if step.held and not needs_states and suits_registers(model, w, t, slot):
            t = max(held_from, int(w.totals[RETIRED]))
            pull_settled(model, w, g, t, step.t + 1)
            continue
        if converged:  # this step's terms in N stand for the whole stretch over which P was held
            share, held_from, converged = weight * (t + 1 - slot), slot, False
        watched = t & 7 == 0 and slot + 1 < t < min(held_from, model.n - 1) and not recorded
        if watched:
            remember(w, w.B, m)

        pull_predict(w, m, step, form)
        if needs_states:
            _load_smoothed_state(w, m, step, origin, share)
        if out.T.cols and t + 1 < model.n:
            add_transition_gradient(w, g.of_T, at_step(out.T, t + 1, m, m), step.lo, step.hi)
        if recorded:
            copy(shift(w.ahead, (t - origin) * m, 0), w.B, m * w.width)

        dZ, dh = _if_wanted(out.Z, t, p, m), _if_wanted(out.h, t, 1, p)
        if is_narrow(w) and not step.held and not recorded:
            pull_narrow(w, dZ, dh, t, slot, share)
        else:
            pull_update(model, w, dZ, dh, step, share, recorded)
        if t == w.plan[WAIT_UNTIL] and t > 0:
            forget_diffuse_scores(model, w)
        if recorded and w.checkpoints.rows:  # a run that keeps only the last step reads B itself
            copy(shift(w.behind, (t - origin) * m, 0), w.B, m * w.width)

        if out.Q.cols and t > 0:
            add_shock_gradient(w, g.of_Q, at_step(out.Q, t, m, m), step, share)
        if out.c.cols and t > 0:
            add_intercept_gradient(model, w, g.arrays.c, t)
        if watched:
            converged = curvature_repeats(w, m)
