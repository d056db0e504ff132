"""Both passes over a stretch with a constant gain, for one output and up to four states.

There the recursions are ``a = L a + g y + c`` and ``r = Lᵀ r + z v / F``, and fit in registers.
A matrix is held as four packs, with ``L[i, i ^ k]`` in pack k. A product then needs only cheap
exchanges within a pack, and for two states only half of them.
"""

import math
from typing import Any

from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, shift, window
from pmkalman.kernels.native.simd import PACK, exchange, load, store, total, zeros
from pmkalman.kernels.shortcuts import SETTLED, may_take
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Gradients,
    ModelView,
    Work,
    at_step,
    of_series,
    squares,
)


@inline
def suits_registers(model: ModelView, w: Work, t: int, slot: int) -> bool:
    small = model.p == 1 and w.lanes == 1 and w.split == PACK and model.arrays.c.cols == model.m
    return small and t >= w.totals[RETIRED] and w.precision[slot, 0] > 0.0 and may_take(SETTLED)


@linked
def _closed_loop(model: ModelView, w: Work, slot: int, transposed: bool) -> None:
    """Put the packs of L = (I - K z) T or its transpose into ``w.Y``, and z T into ``w.row``."""
    keep_loops_plain()
    m = model.m
    T = at_step(of_series(model.arrays.T, model, w.first), 0, m, m)
    for j in range(PACK):
        w.row[j] = 0.0
        for i in range(m if j < m else 0):
            w.row[j] += w.design[i] * T[i, j]
        for i in range(PACK):
            value = T[i, j] - w.K[slot, i] * w.row[j] if max(i, j) < m else 0.0
            w.Y[i ^ j, j if transposed else i] = value


@inline
def _advance(L: Any, x: Any, base: Any, m: int) -> Any:
    """base + L x."""
    near = base + L[0] * x + L[1] * exchange(x, 1)
    return near if m <= 2 else near + (L[2] * exchange(x, 2) + L[3] * exchange(x, 3))


@lazy
def forward_settled(model: ModelView, w: Work, begin: int, end: int, slot: int) -> int:
    """Filter up to `end` or the next gap, and return the step reached."""
    keep_loops_plain()
    y, V, precision = of_series(model.arrays.y, model, w.first), w.V, w.precision[slot, 0]
    _closed_loop(model, w, slot, False)
    L = load(w.Y, 0, 0), load(w.Y, 1, 0), load(w.Y, 2, 0), load(w.Y, 3, 0)
    for i in range(PACK):
        w.row[1, i], w.row[2, i] = w.W[i, PACK], w.base[i, PACK]
    zT, a, c, K = load(w.row, 0, 0), load(w.row, 1, 0), load(w.row, 2, 0), load(w.K, slot, 0)
    zc, sum_squares, t = total(load(w.design, 0, 0) * c), 0.0, begin
    while t < end and not math.isnan(y[t]):
        value = V[t, 0] - zc
        v = V[t, 0] = value - total(zT * a)
        sum_squares += v * v
        w.slot[t], w.precision[t] = slot, precision
        a = _advance(L, a, c + value * K, model.m)
        t += 1
    store(w.row, 1, 0, a)
    for i in range(model.m):
        w.W[i, PACK] = w.row[1, i]
    squares(w)[PACK] += sum_squares * precision
    w.totals[LOG_PRECISION] += (t - begin) * math.log(precision)
    w.totals[OBSERVED] += t - begin
    return t


@linked
def _backward_settled(model: ModelView, w: Work, begin: int, end: int, sums: Matrix) -> float:
    """Take r from step `end` back to step `begin`, and leave u in V.

    Returns the sum of u². The rows of `sums` get the packs of the sum of r rᵀ, and the sum of r.
    """
    keep_loops_plain()
    slot = w.slot[begin]
    _closed_loop(model, w, slot, True)
    T = at_step(of_series(model.arrays.T, model, w.first), 0, model.m, model.m)
    L = load(w.Y, 0, 0), load(w.Y, 1, 0), load(w.Y, 2, 0), load(w.Y, 3, 0)
    pulled = shift(w.row, 1, 0)  # Tᵀ r obeys a recursion in L itself
    for j in range(PACK):
        pulled[j] = 0.0
        for i in range(model.m if j < model.m else 0):
            pulled[j] += T[i, j] * w.B[i, PACK]
    q, zT, z, K = load(pulled, 0, 0), load(w.row, 0, 0), load(w.design, 0, 0), load(w.K, slot, 0)
    V, precision, sum_squares = w.V, w.precision[slot], 0.0
    r = S0 = S1 = S2 = S3 = sum_r = zeros(PACK)
    for back in range(1, end - begin + 1):
        scaled = V[end - back, 0] * precision
        u = V[end - back, 0] = scaled - total(K * q)
        r = q + u * z
        q = _advance(L, q, scaled * zT, model.m)
        S0, S1 = S0 + r * r, S1 + r * exchange(r, 1)
        if model.m > 2:
            S2, S3 = S2 + r * exchange(r, 2), S3 + r * exchange(r, 3)
        sum_r, sum_squares = sum_r + r, sum_squares + u * u
    store(sums, 0, 0, S0)
    store(sums, 1, 0, S1)
    store(sums, 2, 0, S2)
    store(sums, 3, 0, S3)
    store(sums, 4, 0, sum_r)
    store(pulled, 0, 0, r)
    for i in range(model.m):
        w.B[i, PACK] = pulled[i]
    return sum_squares


@lazy
def pull_settled(model: ModelView, w: Work, g: Gradients, begin: int, end: int) -> None:
    """The reverse of `forward_settled`, with the gradients in H, Q and c."""
    keep_loops_plain()
    m, sums, weight = model.m, window(w.before, 0, 5, PACK), w.weights[PACK]
    sum_squares = _backward_settled(model, w, begin, end, sums)
    if g.arrays.h.cols:
        of_series(g.arrays.h, model, w.first)[0] += 0.5 * weight * sum_squares
    for entry in range(g.of_Q.rows if g.arrays.Q.cols else 0):
        i, j = g.of_Q[entry, 0], g.of_Q[entry, 1]
        of_series(g.arrays.Q, model, w.first)[i * m + j] += 0.5 * weight * sums[i ^ j, i]
    for i in range(m if g.arrays.c.cols else 0):
        of_series(g.arrays.c, model, w.first)[i] += weight * sums[4, i]
