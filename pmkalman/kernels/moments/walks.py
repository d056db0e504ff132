"""Smoothing the states that are random walks, at O(m) each and with no record of the filter.

Such a state is the next one less its shock. So its mean x and its variance V follow backwards from
the last step, by what the reverse pass knows of that shock, whose variance is q::

    x -= q r + c        V += q (1 - 2 G - q N)

Here ``G = I - P N``, and ``G q`` is the covariance of the states with the shock. Gᵀ goes back
through each step as r does, after it has gained ``N q``.
"""

from typing import Any, NamedTuple

from pmkalman.kernels.likelihood.diffuse import rebase
from pmkalman.kernels.likelihood.frame import Frame
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.products import Sparse, multiply
from pmkalman.kernels.native.rows import (
    clear,
    combine,
    copy_rows,
    subtract_outer,
    weighted_products,
)
from pmkalman.kernels.native.simd import LINE, PACK, WIDE, load, load_like, prefetch, store, zeros
from pmkalman.kernels.workspace import LOADED, ModelView, Work, at_step, of_series, own_arrays

_FEWEST = 3  # for fewer, probes are as quick


class Walks(NamedTuple):
    first: int  # the states from this one on are walks
    state: Matrix  # [Gᵀ | x], shaped like W
    variances: Matrix  # rows: V, each walk's covariance with the next, q, and scratch


@linked
def first_walk(model: ModelView, w: Work, frame: Frame) -> int:
    """Each state from this one on only adds its own shock. It is m if too few do."""
    keep_loops_plain()
    m, own, first = model.m, own_arrays(model.arrays, model, w), 0
    for step in range(max(own.T.cols, own.Q.cols) // max(m * m, 1)):
        T, Q = at_step(own.T, step, m, m), at_step(own.Q, step, m, m)
        for i in range(m):
            for j in range(m):
                if T[i, j] != 1.0 * (i == j) or (i != j and Q[i, j] != 0.0):
                    first = max(first, i + 1, j + 1)
    return first if m - first >= _FEWEST or frame.first_pair < m else m


@linked
def start_walks(model: ModelView, w: Work, walks: Walks) -> None:
    """At the last step, once the filter has finished."""
    keep_loops_plain()
    m = model.m
    clear(walks.state, m * w.width)
    clear(walks.variances, 4 * w.width)
    copy_rows(walks.state, w.W, m, w.split, w.width)
    rebase(w, walks.state, m)
    for i in range(walks.first, m):
        walks.state[i, i], walks.variances[0, i] = 1.0, w.W[i, i]
        walks.variances[1, i] = w.W[i, min(i + 1, m - 1)]


@inline
def _add_scaled_columns(G: Matrix, N: Matrix, m: int, col: int, scales: Any) -> None:
    keep_loops_plain()
    for i in range(m):
        store(G, i, col, load_like(G, i, col, scales) + scales * load_like(N, i, col, scales))


@linked
def undo_shocks(model: ModelView, w: Work, walks: Walks, t: int, has_variances: bool) -> None:
    """Go from step t to the one before. B is that of the data from step t on."""
    keep_loops_plain()
    m, G, N, V, line = model.m, walks.state, w.B, walks.variances, zeros(LINE)
    Q, q = at_step(of_series(model.arrays.Q, model, w.first), t, m, m), shift(V, 2, 0)
    for i in range(walks.first, m):
        q[i], col = Q[i, i], w.split
        while col + LINE <= w.width:
            store(G, i, col, load_like(G, i, col, line) - Q[i, i] * load_like(N, i, col, line))
            col += LINE
        if col < w.width:
            store(G, i, col, load(G, i, col) - Q[i, i] * load(N, i, col))
    for lane in range(w.lanes):
        intercepts = of_series(model.arrays.c, model, w.first + lane)
        prefetch(at_step(intercepts, max(t - 2, 0), 1, m), m)
        for i in range(walks.first, m):
            G[i, w.split + lane] -= at_step(intercepts, t, 1, m)[i]
    for i in range(walks.first, m if has_variances else 0):
        j = min(i + 1, m - 1)
        V[0, i] += q[i] * (1.0 - 2.0 * G[i, i] - q[i] * N[i, i])
        V[1, i] -= q[j] * G[j, i] + q[i] * G[i, j] + q[i] * q[j] * N[i, j]
    col = walks.first & -PACK if has_variances else w.split
    while col + WIDE <= w.split:
        _add_scaled_columns(G, N, m, col, load_like(q, 0, col, zeros(WIDE)))
        col += WIDE
    while col < w.split:
        _add_scaled_columns(G, N, m, col, load(q, 0, col))
        col += PACK


@linked
def pull_walks(model: ModelView, w: Work, walks: Walks, t: int) -> None:
    """Take Gᵀ through step t, after the reverse pass has taken B through it."""
    keep_loops_plain()
    m, p, G, lo = model.m, model.p, walks.state, walks.first & -PACK
    moving = -int(w.plan[LOADED]) - 1
    if moving and t + 1 < model.n:
        S = Sparse(window(w.sparse.ends, 0, 1, moving), w.sparse.columns, w.sparse.values)
        multiply(w.X, w.no_base, S, G, lo, w.split)
        copy_rows(G, w.X, moving, lo, w.split)
    row = shift(walks.variances, 3, 0)
    for i in range(p - 1, -1, -1):
        if w.precision[t, i] != 0.0:
            combine(row, shift(w.K, w.slot[t] * p + i, 0), G, m, lo, w.split)
            subtract_outer(G, shift(w.design, i, 0), row, m, lo, w.split)


@inline
def lane_products(w: Work, x: Matrix, y: Matrix) -> float:
    """What the unknown start adds to the covariance of two rows of rebased lanes."""
    return weighted_products(shift(w.weights, 0, w.split), x, y, w.lanes & -PACK, w.basis.cols)


@linked
def write_walks(w: Work, frame: Frame, walks: Walks, t: int, found: Matrix) -> None:
    """Row l of `found` gets the means of lane l, and the next row the variances, in their frame.

    The variances of pairs are those of the model's states.
    """
    keep_loops_plain()
    lanes, V, variances = shift(walks.state, 0, w.split), walks.variances, shift(found, w.lanes, 0)
    for i in range(walks.first, frame.kept):
        own = shift(lanes, i, 0)
        variances[i] = V[0, i] + lane_products(w, own, own)
        for lane in range(w.lanes):
            found[lane, i] = own[lane]
    for i in range(frame.first_pair, frame.kept, 2):
        phase = shift(frame.phases, t, i - frame.first_pair)
        both = V[1, i] + lane_products(w, shift(lanes, i, 0), shift(lanes, i + 1, 0))
        moved = phase[1] * (phase[1] * (variances[i + 1] - variances[i]) + 2.0 * phase[0] * both)
        variances[i], variances[i + 1] = variances[i] + moved, variances[i + 1] - moved
