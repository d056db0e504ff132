"""The reverse pass. It is the smoother's recursion for r and N, which also gives the gradient.

With ``u = v / F - K r`` and ``D = 1 / F + K N K`` for each observation, and the smoothed state x::

    ∂/∂c = r      ∂/∂Q = (r rᵀ - N) / 2      ∂/∂T = r xᵀ - N T P
    ∂/∂d = u      ∂/∂h = (u² - D) / 2        ∂/∂z = u x - (K - P N K)

Terms in r, u and x are summed over lanes with their weights. The others count once for the total
weight of the series.
"""

from typing import NamedTuple

from pmkalman.kernels.likelihood.forward import active_width, load_design, propagate
from pmkalman.kernels.likelihood.narrow import pull_narrow
from pmkalman.kernels.likelihood.settled import backward_settled, suits_registers
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix, shift, window
from pmkalman.kernels.native.products import LARGE, compress, multiply_dense
from pmkalman.kernels.native.rows import (
    combine,
    copy_rows,
    dot,
    has_settled,
    subtract_outer,
    symmetrise,
)
from pmkalman.kernels.native.simd import PACK, load, store, total, zeros
from pmkalman.kernels.workspace import RETIRED, Arrays, Model, Work, at_step, of_series


class Gradients(NamedTuple):
    arrays: Arrays  # shaped like the model's, or empty where not wanted
    of_T: IntMatrix  # (entries, 2) the entries of T that are wanted
    of_Q: IntMatrix


@inline
def weighted_dot(w: Work, x: Matrix, y: Matrix, hi: int) -> float:
    """The weighted sum of x y over the lanes."""
    keep_loops_plain()
    products, col = zeros(PACK), w.split
    if w.lanes + w.factor.rows == 1:
        return w.weights[col] * x[col] * y[col]
    while col < hi:
        products += load(w.weights, 0, col) * load(x, 0, col) * load(y, 0, col)
        col += PACK
    return total(products)


@inline
def _smoothed_means(w: Work, out: Matrix, P: Matrix, a: Matrix, m: int, hi: int) -> None:
    """Put each lane's weight times a + P r into the lanes of `out`."""
    keep_loops_plain()
    col = w.split
    while col < hi:
        for i in range(m):
            mean = load(a, i, col)
            for j in range(m):
                mean += P[i, j] * load(w.B, j, col)
            store(out, i, col, load(w.weights, 0, col) * mean)
        col += PACK


@linked
def _add_transition_gradient(w: Work, entries: IntMatrix, out: Matrix, lo: int, hi: int) -> None:
    """Add ``Y Xᵀ``. The square part of X is symmetric, and ``w.base`` is free in this pass."""
    keep_loops_plain()
    m = out.rows
    dense = lo == 0 and m >= LARGE and 2 * entries.rows > m * m
    if dense:
        multiply_dense(w.base, w.no_base, w.Y, w.X, m, 0, w.split)
    for entry in range(entries.rows):
        i, j = entries[entry, 0], entries[entry, 1]
        rest = dot(shift(w.Y, i, 0), shift(w.X, j, 0), w.split if dense else lo, hi)
        out[i, j] += rest + w.base[i, j] if dense else rest


@linked
def _skip_settled(model: Model, w: Work, g: Gradients, begin: int, end: int) -> None:
    keep_loops_plain()
    m, sums, weight = model.m, window(w.before, 0, 5, PACK), w.weights[PACK]
    sum_squares = backward_settled(model, w, begin, end, sums)
    if g.arrays.H.cols:
        of_series(g.arrays.H, model, w.first)[0] += 0.5 * weight * sum_squares
    for entry in range(g.of_Q.rows if g.arrays.Q.cols else 0):
        i, j = g.of_Q[entry, 0], g.of_Q[entry, 1]
        of_series(g.arrays.Q, model, w.first)[i * m + j] += 0.5 * weight * sums[i ^ j, i]
    for i in range(m if g.arrays.c.cols else 0):
        of_series(g.arrays.c, model, w.first)[i] += weight * sums[4, i]


@linked
def backward(model: Model, w: Work, g: Gradients, begin: int, end: int, record: bool) -> None:
    """Take B from step `end` back to step `begin`, adding to the gradients that are wanted.

    Unless it records every step, it leaves u in V, and holds N still once that repeats itself.
    """
    keep_loops_plain()
    a, m, p, B, row, split = model.arrays, model.m, model.p, w.B, w.row, w.split
    T, Z = of_series(a.T, model, w.first), of_series(a.Z, model, w.first)
    dT, dZ = of_series(g.arrays.T, model, w.first), of_series(g.arrays.Z, model, w.first)
    dQ, dH = of_series(g.arrays.Q, model, w.first), of_series(g.arrays.H, model, w.first)
    x, moved, taped = w.X, shift(w.row, 1, 0), dT.cols + dZ.cols > 0
    weight = 0.0
    for lane in range(w.lanes):
        weight += w.weights[split + lane]
    origin, identity, settled, seen = begin - begin % w.span, False, False, m
    still = t = end  # N does not move from step `still` on
    while t > begin:
        t -= 1
        slot, lo, hi, share = w.slot[t], split if t >= still else 0, active_width(w, t), weight
        if t == end - 1 or T.cols > m * m:
            identity = compress(w.sparse, at_step(T, min(t + 1, model.n - 1), m, m), True)
        if t == end - 1 or Z.cols > p * m:
            seen = load_design(w, at_step(Z, t, p, m), Z.cols == p * m)
        if lo and not taped and suits_registers(model, w, t, slot):
            first = max(still, int(w.totals[RETIRED]))
            _skip_settled(model, w, g, first, t + 1)
            t = first
            continue
        if settled:  # this step's terms in N stand for the whole stretch
            share, still, settled = weight * (t + 1 - slot), slot, False
        compare = not record and slot < t - 1 and t < still and t & 7 == 0 and t < model.n - 1
        if compare:
            copy_rows(w.before, B, m, 0, split)

        if not identity:
            propagate(w, B, w.no_base, False, m, lo, hi)
        elif dT.cols:
            copy_rows(w.Y, B, m, lo, hi)
        if lo == 0 and t & (31 if identity else 3) == 2:
            symmetrise(B, w.X, split)
        if taped:
            P = shift(w.tape, (slot - origin) * m, 0)
            _smoothed_means(w, x, P, shift(w.tape, (t - origin) * m, 0), m, hi)
            for i in range(m if lo == 0 else 0):
                for col in range(split // PACK):
                    store(x, i, PACK * col, -share * load(P, i, PACK * col))
            if dT.cols and t + 1 < model.n:
                _add_transition_gradient(w, g.of_T, at_step(dT, t + 1, m, m), lo, hi)
        if record:
            copy_rows(shift(w.ahead, (t - origin) * m, 0), B, m, 0, w.width)

        narrow = w.width == 2 * PACK and lo == 0 and not record
        if narrow:
            of_H = at_step(dH, t, 1, p) if dH.cols else dH
            pull_narrow(w, at_step(dZ, t, p, m), of_H, t, slot, share, dZ.cols > 0)
        for back in range(1, 1 if narrow else p + 1):
            i = p - back
            precision = w.precision[t, i]
            if precision == 0.0:
                continue
            z, K, v = shift(w.design, i, 0), shift(w.K, slot * p + i, 0), shift(w.V, t * p + i, 0)
            combine(row, K, B, m, lo, hi)
            col, D = split, 0.0
            while col < hi:
                u = precision * load(v, 0, col - split) - load(row, 0, col)
                store(row, 0, col, u)
                if not record:
                    store(v, 0, col - split, u)
                col += PACK
            if dZ.cols:
                out = at_step(dZ, t, p, m)
                for j in range(m):
                    out[i, j] += dot(row, shift(x, j, 0), split, hi)
                if lo == 0:  # x holds -share P, which goes back to before this update
                    combine(moved, row, x, m, 0, split)
                    for j in range(m):
                        out[i, j] -= share * K[j] + moved[j]
                    for col in range(split // PACK):
                        store(moved, 0, PACK * col, share / precision * load(K, 0, PACK * col))
                    subtract_outer(x, K, moved, m, 0, split)
            if lo == 0:
                D = precision + dot(K, row, 0, split)
                subtract_outer(B, row, z, m, 0, seen)
                for col in range(split // PACK):
                    store(row, 0, PACK * col, D * load(z, 0, PACK * col) - load(row, 0, PACK * col))
            for j in range(seen):
                col = lo if z[j] != 0.0 else hi
                while col < hi:
                    store(B, j, col, load(B, j, col) + z[j] * load(row, 0, col))
                    col += PACK
            if dH.cols:
                at_step(dH, t, 1, p)[i] += 0.5 * (weighted_dot(w, row, row, hi) - share * D)
            if record:
                copy_rows(shift(w.scores, (t - origin) * p + i, 0), row, 1, 0, w.width)
                w.D[t - origin, i] = D

        if record:
            copy_rows(shift(w.behind, (t - origin) * m, 0), B, m, 0, w.width)
        out = at_step(dQ, t, m, m)
        for entry in range(g.of_Q.rows if dQ.cols and t > 0 else 0):
            i, j = g.of_Q[entry, 0], g.of_Q[entry, 1]
            outer = weighted_dot(w, shift(B, i, 0), shift(B, j, 0), hi)
            out[i, j] += 0.5 * (outer if lo else outer - share * B[i, j])
        for lane in range(w.lanes if g.arrays.c.cols and t > 0 else 0):
            out = at_step(of_series(g.arrays.c, model, w.first + lane), t, 1, m)
            for i in range(m):
                out[i] += w.weights[split + lane] * B[i, split + lane]
        if compare:
            settled = has_settled(B, w.before, B, w.width + 1, m)
