"""The second half of a step, and its reverse: the state takes in one observation after another.

Forward, on ``W = [P | a]``, for a row z of Z with the noise variance h::

    F = z P z + h      K = P z / F      v = y - d - z a
    a += K v           P -= K F Kᵀ

Reverse, on ``B = [N | r]``. The gradients use the smoothed state x::

    u = v / F - K r    D = 1 / F + K N K
    r += z u           N += D z zᵀ - z (N K)ᵀ - (N K) zᵀ
    ∂/∂d = u           ∂/∂h = (u² - D) / 2        ∂/∂z = u x - (K - P N K)
"""

import math

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.rows import (
    add_multiple,
    add_outer,
    clear,
    combine,
    copy_rows,
    dot,
    subtract_outer,
)
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import MISMATCH, VANISHED
from pmkalman.kernels.workspace import (
    OBSERVED,
    REBASED,
    ModelView,
    Step,
    Work,
    multiplied,
    of_series,
    predicted_variances,
    squares,
    weighted_dot,
)


@inline
def load_design(w: Work, Z: Matrix, constant: bool) -> int:
    """Put Z into ``w.design``. Return a number of states after which none is observed."""
    keep_loops_plain()
    seen = 0 if constant else Z.cols
    for i in range(Z.rows):
        for pack in range(Z.cols // PACK):
            store(w.design, i, PACK * pack, load(Z, i, PACK * pack))
        for j in range(Z.cols & -PACK, Z.cols):
            w.design[i, j] = Z[i, j]
        for j in range(seen, Z.cols):
            seen = j + 1 if Z[i, j] != 0.0 else seen
    return seen


@linked
def load_data(model: ModelView, w: Work, begin: int, end: int) -> None:
    """Put y - d into the series' lanes of V, and -X into those of the regressors."""
    keep_loops_plain()
    p, V = model.p, w.V
    clear(shift(V, begin * p, 0), (end - begin) * p * V.cols)
    for lane in range(w.lanes):
        y = of_series(model.arrays.y, model, w.first + lane)
        d = of_series(model.arrays.d, model, w.first + lane)
        at = begin * p if d.cols > p else 0
        for i in range(begin * p, end * p):
            V[i, lane] = 0.0 if math.isnan(y[i]) else y[i] - d[at]
            at = at + 1 if at + 1 < d.cols else 0
    size, y = model.regressors.size, of_series(model.arrays.y, model, w.first)
    X, first = of_series(model.regressors.X, model, w.first), w.lanes + model.diffuse.cols
    is_rebased, basis = w.plan[REBASED], shift(w.basis, model.diffuse.cols, 0)
    for i in range(begin * p, end * p if size else 0):
        row, own = shift(X, 0, i * size), 0 if math.isnan(y[i]) else size
        for j in range(own if is_rebased else 0):
            add_multiple(shift(V, i, 0), -row[j], shift(basis, j, 0), V.cols)
        for pack in range(0 if is_rebased else own // PACK):
            store(V, i, first + PACK * pack, -1.0 * load(row, 0, PACK * pack))
        for j in range(own if is_rebased else own & -PACK, own):
            V[i, first + j] = -row[j]


@inline
def has_noiseless_output(h: Matrix) -> bool:
    keep_loops_plain()
    found = False
    for i in range(h.cols):
        found |= h[i] == 0.0
    return found


@inline
def keep_variances(w: Work, m: int) -> None:
    """Remember the predicted variances, against which rounding error is told from variance."""
    keep_loops_plain()
    for j in range(m):
        predicted_variances(w)[j] = w.W[j, j]


@linked
def _skip_determined(model: ModelView, w: Work, t: int, i: int) -> None:
    """An observation that the past determines teaches nothing, or else is impossible."""
    keep_loops_plain()
    index, P1 = t * model.p + i, of_series(model.arrays.P1, model, w.first)
    for lane in range(w.lanes):
        miss = w.V[index, lane]
        scale = abs(miss) + abs(of_series(model.arrays.y, model, w.first + lane)[index])
        for j in range(model.m):
            term = w.design[i, j] * w.W[j, w.split + lane]
            variance = max(
                predicted_variances(w)[j], P1[j * model.m + j]
            )  # a mean near zero keeps its rounding
            miss, scale = miss - term, scale + abs(term) + abs(w.design[i, j]) * math.sqrt(variance)
        w.V[index, lane] = 0.0 if abs(miss) <= MISMATCH * scale else math.nan
        squares(w)[w.split + lane] += w.V[index, lane]


@inline
def _find_gain(w: Work, K: Matrix, z: Matrix, h: float, m: int, seen: int) -> float:
    """From P z in ``w.row``, write K. Return 1 / F, or 0 if the past determines the observation."""
    keep_loops_plain()
    signal_variance, rounding = dot(z, w.row, 0, seen), 0.0
    for j in range(m if h == 0.0 else 0):
        rounding += VANISHED * z[j] * z[j] * predicted_variances(w)[j]
    F = h if rounding >= signal_variance else signal_variance + h
    precision = 0.0 if F == 0.0 else 1.0 / F if math.inf > F else math.nan
    for col in range(w.split // PACK):
        store(K, 0, PACK * col, precision * load(w.row, 0, PACK * col))
    return precision


@inline
def _find_innovations(w: Work, v: Matrix, precision: float, hi: int) -> None:
    """Turn y - d into v, and the z a in the lanes of ``w.row`` into -v."""
    keep_loops_plain()
    col = w.split
    while col < hi:
        miss = load(v, 0, col - w.split) - load(w.row, 0, col)
        store(v, 0, col - w.split, miss)
        store(w.row, 0, col, -1.0 * miss)
        store(squares(w), 0, col, load(squares(w), 0, col) + precision * miss * miss)
        col += PACK


@inline
def update(model: ModelView, w: Work, y: Matrix, h: Matrix, step: Step, product: float) -> float:
    """Take in the step's observations. Return the running `product` of the precisions."""
    keep_loops_plain()
    t, m, p = step.t, model.m, model.p
    for i in range(p):
        if math.isnan(y[i]):
            w.precision[t, i] = 0.0
            continue
        z, K = shift(w.design, i, 0), shift(w.K, step.slot * p + i, 0)
        combine(w.row, z, w.W, step.seen, step.lo, step.hi)  # [P z | z a]
        if step.held:
            precision = w.precision[step.slot, i]
        else:
            precision = _find_gain(w, K, z, h[i], m, step.seen)
        w.precision[t, i] = precision
        if precision == 0.0:
            _skip_determined(model, w, t, i)
            continue
        _find_innovations(w, shift(w.V, t * p + i, 0), precision, step.hi)
        subtract_outer(w.W, K, w.row, m, step.lo, step.hi)  # [P | a] -= K [P z | -v]
        w.totals[OBSERVED] += 1.0
        product = multiplied(w, product, precision)
    return product


@inline
def _find_scores(w: Work, v: Matrix, precision: float, hi: int, replace_v: bool) -> None:
    """Turn the K r in the lanes of ``w.row`` into u."""
    keep_loops_plain()
    col = w.split
    while col < hi:
        u = precision * load(v, 0, col - w.split) - load(w.row, 0, col)
        store(w.row, 0, col, u)
        if replace_v:
            store(v, 0, col - w.split, u)
        col += PACK


@inline
def _add_design_gradient(
    w: Work, dz: Matrix, K: Matrix, precision: float, m: int, step: Step, share: float
) -> None:
    """``w.row`` is [N K | u], and ``w.X`` is [-share P | x]. Its P goes back before the update."""
    keep_loops_plain()
    moved = shift(w.row, 1, 0)
    for j in range(m):
        dz[j] += dot(w.row, shift(w.X, j, 0), w.split, step.hi)
    if not step.held:
        combine(moved, w.row, w.X, m, 0, w.split)
        for j in range(m):
            dz[j] -= share * K[j] + moved[j]
        for col in range(w.split // PACK):
            store(moved, 0, PACK * col, share / precision * load(K, 0, PACK * col))
        subtract_outer(w.X, K, moved, m, 0, w.split)


@inline
def _pull_observation(w: Work, z: Matrix, K: Matrix, precision: float, m: int, step: Step) -> float:
    """From [N K | u] in ``w.row``, move B and return D. The row becomes [D z - N K | u]."""
    keep_loops_plain()
    B, row, D = w.B, w.row, 0.0
    if not step.held:
        D = precision + dot(K, row, 0, w.split)
        subtract_outer(B, row, z, m, 0, step.seen)
        for col in range(w.split // PACK):
            store(row, 0, PACK * col, D * load(z, 0, PACK * col) - load(row, 0, PACK * col))
    add_outer(B, 1.0, z, row, step.seen, step.lo, step.hi)
    return D


@inline
def pull_update(
    model: ModelView, w: Work, dZ: Matrix, dh: Matrix, step: Step, share: float, recorded: bool
) -> None:
    """Take B back through the step's observations, from the last to the first.

    dZ and dh are this step's gradients, or empty. If the step is `recorded`, u and D go to
    ``w.scores`` and ``w.D``. Otherwise u replaces v in ``w.V``.
    """
    keep_loops_plain()
    t, m, p = step.t, model.m, model.p
    for back in range(1, p + 1):
        i = p - back
        precision = w.precision[t, i]
        if precision == 0.0:
            continue
        z, K = shift(w.design, i, 0), shift(w.K, step.slot * p + i, 0)
        combine(w.row, K, w.B, m, step.lo, step.hi)  # [N K | K r]
        _find_scores(w, shift(w.V, t * p + i, 0), precision, step.hi, not recorded)
        if dZ.cols:
            _add_design_gradient(w, shift(dZ, i, 0), K, precision, m, step, share)
        D = _pull_observation(w, z, K, precision, m, step)
        if dh.cols:
            dh[i] += 0.5 * (weighted_dot(w, w.row, w.row, step.hi) - share * D)
        if recorded:
            copy_rows(shift(w.scores, t % w.span * p + i, 0), w.row, 1, 0, w.width)
            w.D[t % w.span, i] = D
