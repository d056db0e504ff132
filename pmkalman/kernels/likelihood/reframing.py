"""A model as its `Frame` sees it, and the way back for its gradients."""

import math

import numpy as np

from pmkalman.kernels.likelihood.frame import (
    FIRST_PAIR,
    KEPT,
    PROPER,
    Frame,
    advance_fixed,
    count_fixed,
    into_frame,
    make_frame,
    no_frame,
    start_effects,
    words_of_frame,
    write_regressors,
)
from pmkalman.kernels.native.jit import Vector, inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import (
    IntMatrix,
    Matrix,
    as_integers,
    shift,
    view,
    window,
)
from pmkalman.kernels.native.rows import long_dot, padded
from pmkalman.kernels.shortcuts import FRAME, may_take
from pmkalman.kernels.workspace import Arrays, Gradients, ModelView, Regressors, take

# A season settles in about the root of the noise's variance over its own, times this many steps.
_STEPS_TO_SETTLE = 300.0


@linked
def suits_frame(model: ModelView) -> bool:
    """A design that turns would keep P from being held, which gains more on a long series."""
    keep_loops_plain()
    a, m, p = model.arrays, model.m, model.p
    if not (model.frame.cols and may_take(FRAME)):
        return False
    if model.frame[KEPT] < m or max(a.T.cols, a.Q.cols) > m * m or a.Z.cols + a.h.cols > p * m + p:
        return True
    noise, least = a.h[0], math.inf
    for i in range(m):
        noise, least = noise + a.Q[i * m + i], min(least, a.Q[i * m + i])
    return not model.n * math.sqrt(least / noise) > _STEPS_TO_SETTLE


@linked
def _has_steady_design(model: ModelView, frame: Frame) -> bool:
    """On the states that are kept."""
    keep_loops_plain()
    Z, m, p = model.arrays.Z, model.m, model.p
    for row in range(Z.rows if frame.first_pair == frame.kept else 0):
        for at in range(p, Z.cols // m):
            for j in range(frame.kept):
                if Z[row, at * m + frame.order[j]] != Z[row, (at - p) * m + frame.order[j]]:
                    return False
    return frame.first_pair == frame.kept


@linked
def _exchange(own: Matrix, whole: Matrix, frame: Frame, is_square: bool, is_back: bool) -> None:
    """Copy the kept entries of each vector or square of the model's array, or add them back.

    If `own` has more of them than the model's array, they go round it again.
    """
    keep_loops_plain()
    m, kept = frame.order.cols, frame.kept
    rows, whole_rows = (kept, m) if is_square else (1, 1)
    for series in range(own.rows if own.cols else 0):
        at = 0
        for block in range(own.cols // (rows * kept)):
            for i in range(rows):
                mine = shift(own, series, (block * rows + i) * kept)
                theirs = shift(whole, series, at + (frame.order[i] * m if is_square else 0))
                for j in range(kept):
                    if is_back:
                        theirs[frame.order[j]] += mine[j]
                    else:
                        mine[j] = theirs[frame.order[j]]
            at = at + whole_rows * m if at + whole_rows * m < whole.cols else 0


@linked
def _write_designs(model: ModelView, frame: Frame, Z: Matrix, X: Matrix, effects: Matrix) -> None:
    keep_loops_plain()
    m, p, kept, fixed, given = model.m, model.p, frame.kept, count_fixed(frame), model.arrays.Z
    for series in range(given.rows):
        start_effects(frame, effects)
        for t in range(model.n):
            for at in range(t * p, (t + 1) * p):
                row = shift(given, series, (at if given.cols > p * m else at - t * p) * m)
                if at * kept < Z.cols:
                    into_frame(frame, t, row, shift(Z, series, at * kept))
                write_regressors(frame, row, effects, shift(X, series, at * fixed))
            advance_fixed(frame, effects)


@linked
def _write_priors(model: ModelView, frame: Frame, own: Regressors, L: Matrix) -> bool:
    """Of the fixed states with a proper start. Return whether each has an inverse."""
    keep_loops_plain()
    a, m, size = model.arrays, model.m, own.means.cols
    states = shift(frame.order, 0, m - size)
    for series in range(a.a1.rows):
        for i in range(size):
            own.means[series, i] = a.a1[series, states[i]]
    for series in range(a.P1.rows):
        P1, inverse = window(a.P1, series * m * m, m, m), shift(own.whiten, series, 0)
        for i in range(size):
            for j in range(i + 1):
                left = P1[states[i], states[j]] - long_dot(shift(L, i, 0), shift(L, j, 0), j)
                L[i, j] = math.sqrt(left) if i == j else left / L[j, j]
            if not 1e-6 * P1[states[i], states[i]] < L[i, i] ** 2 < math.inf:
                return False
            for j in range(size):
                left = 1.0 * (i == j)
                for inner in range(j, i):
                    left -= L[i, inner] * inverse[inner * size + j]
                inverse[i * size + j] = left / L[i, i]
    return True


@inline
def _like(memory: Matrix, used: int, whole: Matrix, size: int, kept: int) -> tuple[Matrix, int]:
    """Room for an array with `kept` numbers in place of each `size`."""
    return take(memory, used, whole.rows, whole.cols // size * kept)


@linked
def _lay_out(memory: Matrix, a: Arrays, m: int, kept: int, design_words: int) -> tuple[Arrays, int]:
    """The arrays of the outputs stay those of the model."""
    T, used = _like(memory, 0, a.T, m * m, kept * kept)
    Z, used = take(memory, used, a.Z.rows, design_words if a.Z.cols else 0)
    Q, used = _like(memory, used, a.Q, m * m, kept * kept)
    P1, used = _like(memory, used, a.P1, m * m, kept * kept)
    c, used = _like(memory, used, a.c, m, kept)
    a1, used = _like(memory, used, a.a1, m, kept)
    return Arrays(T, Z, Q, a.h, P1, c, a.d, a1, a.y), used


@linked
def _renumbered(states: IntMatrix, frame: Frame, out: IntMatrix) -> IntMatrix:
    """The rows of a list of states, or of entries, that the frame keeps."""
    keep_loops_plain()
    count = 0
    for row in range(states.rows if states.cols else 0):
        found = 0
        for col in range(states.cols):
            for place in range(frame.kept):
                if frame.order[place] == states[row, col]:
                    out[count * states.cols + col], found = place, found + 1
        count += found == states.cols
    return window(out, 0, count, states.cols)


@inline
def _renumbered_list(states: IntMatrix, frame: Frame, out: Matrix) -> IntMatrix:
    column = _renumbered(window(states, 0, states.cols, 1), frame, as_integers(out))
    return window(column, 0, 1, column.rows)


@lazy
def reframe(model: ModelView, has_design_gradient: bool) -> tuple[ModelView, Frame, Vector, bool]:
    """The model in its frame, that frame, the array that holds both, and whether it succeeded."""
    keep_loops_plain()
    a, m, n, p = model.arrays, model.m, model.n, model.p
    kept, proper = model.frame[KEPT], model.frame[PROPER]
    fixed, has_pairs = m - kept, model.frame[FIRST_PAIR] < kept
    design_words = p * kept * (n if has_pairs or a.Z.cols > p * m else 1)
    words = words_of_frame(model) + _lay_out(a.y, a, m, kept, design_words)[1] + 2 * m + 32
    words += a.Z.rows * n * p * fixed + (a.P1.rows + a.a1.rows + 3) * padded(fixed) ** 2
    held = np.empty(words)
    memory = window(view(held), 0, 1, words)
    frame = make_frame(model, memory)
    memory = shift(memory, 0, words_of_frame(model))
    if not has_design_gradient and _has_steady_design(model, frame):
        design_words = p * kept
    own, used = _lay_out(memory, a, m, kept, design_words)
    X, used = take(memory, used, a.Z.rows, n * p * fixed)
    whiten, used = take(memory, used, a.P1.rows, proper * proper)
    means, used = take(memory, used, a.a1.rows, proper)
    scratch, used = take(memory, used, 2 * fixed, padded(fixed))
    diffuse = _renumbered_list(model.diffuse, frame, shift(memory, 0, used))
    stationary = _renumbered_list(model.stationary, frame, shift(memory, 0, used + m))
    for mine, whole in ((own.T, a.T), (own.Q, a.Q), (own.P1, a.P1)):
        _exchange(mine, whole, frame, True, False)
    for step in range(own.T.rows * own.T.cols // max(kept * kept, 1)):
        T = window(own.T, step * kept * kept, kept, kept)
        for i in range(frame.first_pair, kept, 2):
            T[i, i], T[i, i + 1], T[i + 1, i], T[i + 1, i + 1] = 1.0, 0.0, 0.0, 1.0
    _exchange(own.a1, a.a1, frame, False, False)
    for series in range(a.c.rows):
        for t in range(a.c.cols // m):
            into_frame(frame, t, shift(a.c, series, t * m), shift(own.c, series, t * kept))
    _write_designs(model, frame, own.Z, X, scratch)
    regressors, none = Regressors(fixed, X, whiten, means), window(model.frame, 0, 1, 0)
    framed = ModelView(own, diffuse, stationary, none, regressors, model.series, n, kept, p)
    return framed, frame, held, _write_priors(model, frame, regressors, scratch)


@linked
def in_best_frame(model: ModelView) -> tuple[ModelView, Frame, Vector]:
    """As `reframe`. Where no frame suits the model, it comes back as it is, with an empty one."""
    if suits_frame(model):
        framed, frame, held, is_framed = reframe(model, False)
        if is_framed:
            return framed, frame, held
    return model, no_frame(model), np.empty(1)


@linked
def gradients_in_frame(framed: ModelView, frame: Frame, g: Gradients) -> tuple[Gradients, Vector]:
    """Room for those that are wanted, and the array that holds it."""
    m, design_words = frame.order.cols, framed.arrays.Z.cols
    words = _lay_out(g.arrays.y, g.arrays, m, framed.m, design_words)[1]
    held = np.zeros(words + 2 * (g.of_T.rows + g.of_Q.rows) + 1)
    memory = window(view(held), 0, 1, held.size)
    of_T = _renumbered(g.of_T, frame, as_integers(shift(memory, 0, words)))
    of_Q = _renumbered(g.of_Q, frame, as_integers(shift(memory, 0, words + 2 * g.of_T.rows)))
    return Gradients(_lay_out(memory, g.arrays, m, framed.m, design_words)[0], of_T, of_Q), held


@linked
def add_from_frame(own: Arrays, frame: Frame, g: Arrays) -> None:
    """A pair's two variances are one parameter, so only the sum of their gradients matters."""
    for mine, whole in ((own.T, g.T), (own.Q, g.Q), (own.P1, g.P1)):
        _exchange(mine, whole, frame, True, True)
    for mine, whole in ((own.Z, g.Z), (own.c, g.c), (own.a1, g.a1)):
        _exchange(mine, whole, frame, False, True)
