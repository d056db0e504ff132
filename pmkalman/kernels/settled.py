"""Both passes over a stretch with a constant gain, for one output and up to four states.

There the recursions are ``a = L a + g y + c`` and ``r = Lᵀ r + z v / F``, and fit in registers.
"""

import math

from pmkalman.kernels.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.matrix import Matrix, shift
from pmkalman.kernels.simd import PACK, element, load, store, total, transpose_tile, zeros
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Model,
    Work,
    at_step,
    of_series,
    squares,
)


@inline
def suits_registers(model: Model, w: Work, t: int, slot: int) -> bool:
    small = model.p == 1 and w.lanes == 1 and w.split == PACK and model.arrays.c.cols == model.m
    return small and t >= w.totals[RETIRED] and w.precision[slot, 0] > 0.0


@linked
def _closed_loop(model: Model, w: Work, slot: int) -> None:
    """Put L = (I - K z) T into ``w.X``, and z T into ``w.row``."""
    keep_loops_plain()
    T = at_step(of_series(model.arrays.T, model, w.first), 0, model.m, model.m)
    for j in range(model.m):
        w.row[j] = 0.0
        for i in range(model.m):
            w.row[j] += w.design[i] * T[i, j]
        for i in range(model.m):
            w.X[i, j] = T[i, j] - w.K[slot, i] * w.row[j]


@linked
def forward_settled(model: Model, w: Work, begin: int, end: int, slot: int) -> int:
    """Filter up to `end` or the next gap, and return the step reached."""
    keep_loops_plain()
    y, V, precision = of_series(model.arrays.y, model, w.first), w.V, w.precision[slot, 0]
    _closed_loop(model, w, slot)
    transpose_tile(w.Y, w.X, 0, 0)
    L0, L1, L2, L3 = load(w.Y, 0, 0), load(w.Y, 1, 0), load(w.Y, 2, 0), load(w.Y, 3, 0)
    for i in range(PACK):
        w.row[1, i], w.row[2, i] = w.W[i, PACK], w.base[i, PACK]
    zT, a, c, K = load(w.row, 0, 0), load(w.row, 1, 0), load(w.row, 2, 0), load(w.K, slot, 0)
    zc, sum_squares, t = total(load(w.design, 0, 0) * c), 0.0, begin
    while t < end and not math.isnan(y[t]):
        value = V[t, 0] - zc
        v = V[t, 0] = value - total(zT * a)
        sum_squares += v * v
        w.slot[t], w.precision[t] = slot, precision
        low = c + value * K + element(a, 0) * L0 + element(a, 1) * L1
        a = low + (element(a, 2) * L2 + element(a, 3) * L3)
        t += 1
    store(w.row, 1, 0, a)
    for i in range(model.m):
        w.W[i, PACK] = w.row[1, i]
    squares(w)[PACK] += sum_squares * precision
    w.totals[LOG_PRECISION] += (t - begin) * math.log(precision)
    w.totals[OBSERVED] += t - begin
    return t


@linked
def backward_settled(model: Model, w: Work, begin: int, end: int, sums: Matrix) -> float:
    """Take r from step `end` back to step `begin`, and leave u in V.

    Returns the sum of u². The rows of `sums` get the sums of r rᵀ, and then of r.
    """
    keep_loops_plain()
    slot = w.slot[begin]
    _closed_loop(model, w, slot)
    T = at_step(of_series(model.arrays.T, model, w.first), 0, model.m, model.m)
    L0, L1, L2, L3 = load(w.X, 0, 0), load(w.X, 1, 0), load(w.X, 2, 0), load(w.X, 3, 0)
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
        low = scaled * zT + element(q, 0) * L0 + element(q, 1) * L1
        q = low + (element(q, 2) * L2 + element(q, 3) * L3)
        S0, S1 = S0 + element(r, 0) * r, S1 + element(r, 1) * r
        S2, S3 = S2 + element(r, 2) * r, S3 + element(r, 3) * r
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
