"""The start of a run: checks on the matrices, and the first state."""

import math

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.rows import are_finite, clear
from pmkalman.kernels.tolerances import COVARIANCE_SLACK, PADDING
from pmkalman.kernels.workspace import LOADED, REBASED, RETIRED, ModelView, Work, at_step, of_series


@linked
def _are_pairs_plainly_so(steps: Matrix) -> bool:
    """A test for 2-by-2 covariances that takes no root. What it passes, the full one does."""
    plain = True
    for t in range(steps.cols // 4):
        a, b, c, d = steps[4 * t], steps[4 * t + 1], steps[4 * t + 2], steps[4 * t + 3]
        plain &= (a > 0.0) & (b == c) & (b * b < a * d) & (a * d < math.inf)
    return plain


@linked
def are_covariances(steps: Matrix, m: int, L: Matrix) -> bool:
    """Whether each m-by-m matrix is symmetric and semidefinite, up to rounding."""
    keep_loops_plain()
    if m == 2 and _are_pairs_plainly_so(steps):
        return True
    for t in range(steps.cols // max(m * m, 1)):
        A, diagonal = window(steps, t * m * m, m, m), True
        for i in range(m):
            if not 0.0 <= A[i, i] < math.inf:
                return False
            for j in range(i):
                if A[i, j] != 0.0 or A[j, i] != 0.0:
                    diagonal, scale = False, math.sqrt(A[i, i]) * math.sqrt(A[j, j])
                    if scale == 0.0 or not abs(A[i, j] - A[j, i]) <= COVARIANCE_SLACK * scale:
                        return False
        for i in range(0 if diagonal else m):  # Cholesky, with the diagonal raised by the slack
            for j in range(i + 1):
                value = A[i, j] * (1.0 + COVARIANCE_SLACK * (i == j))
                for inner in range(j):
                    value -= L[i, inner] * L[j, inner]
                if i == j and not value >= 0.0:
                    return False
                L[i, j] = math.sqrt(value) if i == j else value / L[j, j] if value != 0.0 else 0.0
    return True


@linked
def _has_negative(h: Matrix) -> bool:
    """NaN passes: it does harm only where there is an observation."""
    found = False
    for i in range(h.cols):
        found |= h[i] < 0.0
    return found


@linked
def start(model: ModelView, w: Work) -> bool:
    """Set up the first state. Return whether the matrices are possible."""
    keep_loops_plain()
    a, m = model.arrays, model.m
    clear(w.small, w.small.cols)
    w.plan[LOADED] = w.plan[REBASED] = 0.0
    w.totals[RETIRED] = math.inf if w.basis.rows else 0.0
    P1 = window(of_series(a.P1, model, w.first), 0, m, m)
    for i in range(m):
        for j in range(m):
            w.W[i, j] = 0.5 * (P1[i, j] + P1[j, i])
    for lane in range(w.lanes):
        a1 = of_series(a.a1, model, w.first + lane)
        for i in range(m):
            w.W[i, w.split + lane] = a1[i]
    for j in range(model.diffuse.cols):
        w.W[model.diffuse[j], w.split + w.lanes + j] = w.reach[model.diffuse[j], j] = 1.0
    possible = are_covariances(of_series(a.Q, model, w.first), m, w.X) and are_covariances(
        of_series(a.P1, model, w.first), m, w.X
    )
    T, H = of_series(a.T, model, w.first), of_series(a.h, model, w.first)
    possible &= are_finite(T)
    clear(w.X, w.split * w.width)
    return possible and not _has_negative(H)


@inline
def _mean_over_steps(out: Matrix, steps: Matrix, m: int) -> None:
    keep_loops_plain()
    count = steps.cols // (m * m)
    for t in range(count):
        for i in range(m):
            for j in range(m):
                out[i, j] += steps[(t * m + i) * m + j] / count


@linked
def pad_diffuse_start(model: ModelView, w: Work) -> None:
    """Give each diffuse state a proper variance on top of its flat prior.

    A flat prior plus any Gaussian is the same flat prior, so no result depends on this choice. It
    keeps F positive where there is no observation noise, and follows the units of the state.
    """
    keep_loops_plain()
    a, m, p = model.arrays, model.m, model.p
    T = w.X
    Q = w.Y
    effect = w.row
    following = shift(w.row, 1, 0)
    largest = shift(w.row, 2, 0)
    padding = shift(w.row, 3, 0)
    Z, H = of_series(a.Z, model, w.first), of_series(a.h, model, w.first)
    y = window(of_series(a.y, model, w.first), 0, model.n, p)
    _mean_over_steps(T, of_series(a.T, model, w.first), m)
    _mean_over_steps(Q, of_series(a.Q, model, w.first), m)
    for i in range(p):
        clear(w.row, 3 * w.width)
        noise = math.inf
        for t in range(model.n):
            if not math.isnan(y[t, i]):
                noise = min(noise, at_step(H, t, 1, p)[i])
                for j in range(m):
                    effect[j] = max(effect[j], abs(at_step(Z, t, p, m)[i, j]))
                if Z.cols == p * m and H.cols == p:
                    break
        for _ in range(m):  # the largest effect of each state on this output, up to m steps on
            clear(following, m)
            for j in range(m):
                largest[j] = max(largest[j], effect[j] * effect[j])
                for col in range(m if effect[j] != 0.0 else 0):
                    following[col] += effect[j] * T[j, col]
            for j in range(m):
                effect[j] = following[j]
        for j in range(m):
            noise += largest[j] * Q[j, j]
        for j in range(m):
            padding[j] = max(padding[j], largest[j] / (noise if noise > 0.0 else 1.0))
    for j in range(model.diffuse.cols):
        state = model.diffuse[j]
        if padding[state] > 0.0:
            w.padding[state] = PADDING / padding[state]
            w.W[state, state] += w.padding[state]
    for scratch in (w.X, w.Y):
        clear(scratch, w.split * w.width)
    clear(w.row, 4 * w.width)
