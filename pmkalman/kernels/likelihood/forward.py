"""The filter, one observation at a time, for all lanes at once."""

import math

from pmkalman.kernels.likelihood.narrow import update_narrow
from pmkalman.kernels.likelihood.settled import forward_settled, suits_registers
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.products import compress, multiply
from pmkalman.kernels.native.rows import (
    clear,
    combine,
    copy_rows,
    dot,
    has_settled,
    padded,
    subtract_outer,
    symmetrise,
    transpose,
)
from pmkalman.kernels.native.simd import PACK, load, store
from pmkalman.kernels.tolerances import FORGOTTEN, MISMATCH, VANISHED
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Model,
    Work,
    at_step,
    multiplied,
    of_series,
    spread,
    squares,
)

# What `forward` does at each step. RESUMED: step 0 follows earlier data, so it is predicted too.
PREDICT, UPDATE, TAPE, RESUMED = 1, 2, 4, 8


@inline
def propagate(w: Work, X: Matrix, base: Matrix, identity: bool, m: int, lo: int, hi: int) -> None:
    """[X | x] becomes base + [S X Sᵀ | S x], for the sparse S.

    Unless S is the identity, it leaves [X Sᵀ | x] in ``w.Y``.
    """
    keep_loops_plain()
    if identity:
        while lo < hi:
            for i in range(m):
                store(X, i, lo, load(X, i, lo) + load(base, i, lo))
            lo += PACK
        return
    if lo == 0:
        multiply(w.X, w.no_base, w.sparse, X, 0, w.split)
        transpose(w.Y, w.X, w.split)
    copy_rows(w.Y, X, m, w.split, hi)
    multiply(X, base, w.sparse, w.Y, lo, hi)


@inline
def active_width(w: Work, t: int) -> int:
    return w.width if t < w.totals[RETIRED] else w.split + padded(w.lanes)


@inline
def load_design(w: Work, Z: Matrix, constant: bool) -> int:
    """Return a number of states after which none is observed."""
    keep_loops_plain()
    seen = 0 if constant else Z.cols
    for i in range(Z.rows):
        for j in range(Z.cols):
            w.design[i, j] = Z[i, j]
        for j in range(seen, Z.cols):
            seen = j + 1 if Z[i, j] != 0.0 else seen
    return seen


@linked
def load_data(model: Model, w: Work, begin: int, end: int) -> None:
    """Put y - d into the series' lanes of V, and zero into the others."""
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


@linked
def _forget_diffuse_start(model: Model, w: Work, t: int) -> None:
    """Zero the diffuse lanes where they have died away, and retire them once all have."""
    keep_loops_plain()
    alive = False
    for col in range(w.split + w.lanes, w.split + w.lanes + model.diffuse.cols):
        for i in range(model.m):
            if w.W[i, col] ** 2 < FORGOTTEN * squares(w)[col] * (w.W[i, i] + w.base[i, i]):
                w.W[i, col] = 0.0
            alive |= w.W[i, col] != 0.0
    if not alive:
        w.totals[RETIRED] = t + 1


@inline
def _zero_known_states(w: Work, m: int) -> None:
    """Make exact the zero variances that noiseless observations left as rounding error."""
    keep_loops_plain()
    entry = 0
    for i in range(m):
        scale = 0.0
        while entry < w.sparse.ends[i]:
            scale += w.sparse.values[entry] ** 2 * spread(w)[w.sparse.columns[entry]]
            entry += 1
        if w.base[i, i] == 0.0 and w.W[i, i] <= VANISHED * scale:
            for j in range(m):
                w.W[i, j] = w.W[j, i] = 0.0


@linked
def _skip_determined(model: Model, w: Work, t: int, i: int) -> None:
    """An observation that the past determines teaches nothing, or else is impossible."""
    keep_loops_plain()
    index, P1 = t * model.p + i, of_series(model.arrays.P1, model, w.first)
    for lane in range(w.lanes):
        miss = w.V[index, lane]
        scale = abs(miss) + abs(of_series(model.arrays.y, model, w.first + lane)[index])
        for j in range(model.m):
            term = w.design[i, j] * w.W[j, w.split + lane]
            variance = max(spread(w)[j], P1[j * model.m + j])  # a mean near zero keeps its rounding
            miss, scale = miss - term, scale + abs(term) + abs(w.design[i, j]) * math.sqrt(variance)
        w.V[index, lane] = 0.0 if abs(miss) <= MISMATCH * scale else math.nan
        squares(w)[w.split + lane] += w.V[index, lane]


@linked
def forward(model: Model, w: Work, begin: int, end: int, task: int) -> None:
    """Take W from the step before `begin` to the step before `end`.

    Predict: ``a = T a + c`` and ``P = T P Tᵀ + Q``. Update, for each row z of Z:
    ``F = z P z + h``, ``K = P z / F``, ``v = y - d - z a``, ``a += K v`` and ``P -= K F Kᵀ``.
    Once P repeats itself to rounding, only the means move on, until the gaps change.
    """
    keep_loops_plain()
    a, m, p, W, row, split = model.arrays, model.m, model.p, w.W, w.row, w.split
    T, Z = of_series(a.T, model, w.first), of_series(a.Z, model, w.first)
    Q, H = of_series(a.Q, model, w.first), of_series(a.H, model, w.first)
    y = window(of_series(a.y, model, w.first), 0, model.n, p)
    constant = max(T.cols, Q.cols) == m * m and Z.cols == p * m and H.cols == p
    if task & UPDATE:
        load_data(model, w, begin, end)
    identity = settled = noiseless = False
    product, observed, slot, seen, t = 1.0, 0, 0, m, begin
    while t < end:
        if t == begin or T.cols > m * m:
            identity = compress(w.sparse, at_step(T, t, m, m), False)
        if t == begin or Q.cols > m * m:
            shocks = at_step(Q, t, m, m)
            for i in range(m):
                for j in range(m):
                    w.base[i, j] = 0.5 * (shocks[i, j] + shocks[j, i])
        if t == begin or a.c.cols > m:
            for lane in range(w.lanes):
                c = at_step(of_series(a.c, model, w.first + lane), t, 1, m)
                for i in range(m):
                    w.base[i, split + lane] = c[i]
        if t == begin or Z.cols > p * m:
            seen = load_design(w, at_step(Z, t, p, m), Z.cols == p * m)
        h = at_step(H, t, 1, p)
        if t == begin or H.cols > p:
            noiseless = False
            for i in range(p):
                noiseless |= h[i] == 0.0
        for i in range(p if settled else 0):
            settled &= math.isnan(y[t, i]) == math.isnan(y[t - 1, i])
        if settled and not task & TAPE and suits_registers(model, w, t, slot):
            t = forward_settled(model, w, t, end, slot)
            settled = False
            continue
        slot = w.slot[t] = slot if settled else t
        lo, hi = split if settled else 0, active_width(w, t)
        compare = constant and not settled and t & 7 == 7 and t > begin
        if compare:
            copy_rows(w.before, W, m, 0, split)

        if task & PREDICT and (t > 0 or task & RESUMED):
            propagate(w, W, w.base, identity, m, lo, hi)
            if not settled and squares(w)[0]:
                _zero_known_states(w, m)
            if not settled and t & (31 if identity else 3) == 0:  # only T amplifies asymmetry
                symmetrise(W, w.X, split)
        if not task & UPDATE:
            return
        if not settled:
            squares(w)[0] = noiseless
            for j in range(m if noiseless or compare else 0):
                spread(w)[j] = W[j, j]

        narrow = w.width == 2 * PACK and not settled and not noiseless
        if narrow:
            count, product = update_narrow(w, y, h, t, product)
            observed += count
        for i in range(0 if narrow else p):
            z, K, v = shift(w.design, i, 0), shift(w.K, slot * p + i, 0), shift(w.V, t * p + i, 0)
            if math.isnan(y[t, i]):
                w.precision[t, i] = 0.0
                continue
            combine(row, z, W, seen, lo, hi)
            if settled:
                precision = w.precision[slot, i]
            else:
                F, floor = dot(z, row, 0, seen), 0.0
                for j in range(m if h[i] == 0.0 else 0):
                    floor += VANISHED * z[j] * z[j] * spread(w)[j]
                F = h[i] if floor >= F else F + h[i]
                precision = 0.0 if F == 0.0 else 1.0 / F if math.inf > F else math.nan
                for col in range(split // PACK):
                    store(K, 0, PACK * col, precision * load(row, 0, PACK * col))
            w.precision[t, i] = precision
            if precision == 0.0:
                _skip_determined(model, w, t, i)
                continue
            col = split
            while col < hi:
                miss = load(v, 0, col - split) - load(row, 0, col)
                store(v, 0, col - split, miss)
                store(row, 0, col, -1.0 * miss)
                store(squares(w), 0, col, load(squares(w), 0, col) + precision * miss * miss)
                col += PACK
            subtract_outer(W, K, row, m, lo, hi)
            observed, product = observed + 1, multiplied(w, product, precision)

        if t < w.totals[RETIRED] and (t & 15 == 15 or t == end - 1):
            _forget_diffuse_start(model, w, t)
        if task & TAPE:
            copy_rows(shift(w.tape, t % w.span * m, 0), W, m, lo, w.width)
        if compare:
            settled = has_settled(W, w.before, spread(w), 1, m)
        t += 1
    w.totals[LOG_PRECISION] += math.log(product)
    w.totals[OBSERVED] += observed
