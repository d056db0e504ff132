"""A step's noisy updates for up to four states and four lanes, with [P | a] held in registers."""

import math

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.matrix import Matrix, shift
from pmkalman.kernels.native.simd import PACK, load, store, total, transpose_tile
from pmkalman.kernels.shortcuts import NARROW, may_take
from pmkalman.kernels.workspace import OBSERVED, Work, multiplied, squares


@inline
def is_narrow(w: Work) -> bool:
    return w.width == 2 * PACK and may_take(NARROW)


@inline
def update_narrow(w: Work, y: Matrix, h: Matrix, t: int, product: float) -> float:
    """As `update`."""
    W, M, p, observed, sums = w.W, w.row, h.cols, 0, load(squares(w), 0, PACK)
    P0, P1, P2, P3 = load(W, 0, 0), load(W, 1, 0), load(W, 2, 0), load(W, 3, 0)
    a0, a1, a2, a3 = load(W, 0, PACK), load(W, 1, PACK), load(W, 2, PACK), load(W, 3, PACK)
    for i in range(p):
        if math.isnan(y[i]):
            w.precision[t, i] = 0.0
            continue
        z = shift(w.design, i, 0)
        Pz = (z[0] * P0 + z[1] * P1) + (z[2] * P2 + z[3] * P3)
        store(M, 0, 0, Pz)
        F = total(load(z, 0, 0) * Pz)
        F = h[i] if F <= 0.0 else F + h[i]
        precision = w.precision[t, i] = 1.0 / F if math.isfinite(F) else math.nan
        K = precision * Pz
        P0, P1, P2, P3 = P0 - M[0] * K, P1 - M[1] * K, P2 - M[2] * K, P3 - M[3] * K
        v = load(w.V, t * p + i, 0) - ((z[0] * a0 + z[1] * a1) + (z[2] * a2 + z[3] * a3))
        step = precision * v
        a0, a1, a2, a3 = a0 + M[0] * step, a1 + M[1] * step, a2 + M[2] * step, a3 + M[3] * step
        store(w.K, t * p + i, 0, K)
        store(w.V, t * p + i, 0, v)
        sums, observed, product = sums + step * v, observed + 1, multiplied(w, product, precision)
    for j, (P, a) in enumerate(((P0, a0), (P1, a1), (P2, a2), (P3, a3))):
        store(W, j, 0, P)
        store(W, j, PACK, a)
    store(squares(w), 0, PACK, sums)
    w.totals[OBSERVED] += observed
    return product


@inline
def pull_narrow(w: Work, dZ: Matrix, dH: Matrix, t: int, slot: int, share: float) -> None:
    """As `pull_update`, for a step that is not recorded."""
    B, x, NK, p = w.B, w.X, w.row, w.precision.cols
    N0, N1, N2, N3 = load(B, 0, 0), load(B, 1, 0), load(B, 2, 0), load(B, 3, 0)
    r0, r1, r2, r3 = load(B, 0, PACK), load(B, 1, PACK), load(B, 2, PACK), load(B, 3, PACK)
    S0, S1, S2, S3 = load(x, 0, 0), load(x, 1, 0), load(x, 2, 0), load(x, 3, 0)  # -share P
    means = w.base  # a row for each lane; the reverse pass has no other use for it
    if dZ.cols:
        transpose_tile(means, shift(x, 0, PACK), 0, 0)
    for i in range(p - 1, -1, -1):
        precision = w.precision[t, i]
        if precision == 0.0:
            continue
        z, K, v = shift(w.design, i, 0), shift(w.K, slot * p + i, 0), shift(w.V, t * p + i, 0)
        gain, row = load(K, 0, 0), load(z, 0, 0)
        pulled = (K[0] * N0 + K[1] * N1) + (K[2] * N2 + K[3] * N3)
        u = precision * load(v, 0, 0) - ((K[0] * r0 + K[1] * r1) + (K[2] * r2 + K[3] * r3))
        store(NK, 0, 0, pulled)
        store(v, 0, 0, u)
        D = precision + total(gain * pulled)
        back = D * row - pulled
        N0, N1 = N0 - NK[0] * row + z[0] * back, N1 - NK[1] * row + z[1] * back
        N2, N3 = N2 - NK[2] * row + z[2] * back, N3 - NK[3] * row + z[3] * back
        r0, r1, r2, r3 = r0 + z[0] * u, r1 + z[1] * u, r2 + z[2] * u, r3 + z[3] * u
        if dH.cols:
            dH[i] += 0.5 * (total(load(w.weights, 0, PACK) * u * u) - share * D)
        if dZ.cols:
            slope = v[0] * load(means, 0, 0) + v[1] * load(means, 1, 0) - share * gain
            slope += v[2] * load(means, 2, 0) + v[3] * load(means, 3, 0)
            store(NK, 1, 0, slope - (NK[0] * S0 + NK[1] * S1 + NK[2] * S2 + NK[3] * S3))
            for j in range(dZ.cols):
                dZ[i, j] += NK[1, j]
            undo = share / precision * gain
            S0, S1, S2, S3 = S0 - K[0] * undo, S1 - K[1] * undo, S2 - K[2] * undo, S3 - K[3] * undo
    for j, (N, r) in enumerate(((N0, r0), (N1, r1), (N2, r2), (N3, r3))):
        store(B, j, 0, N)
        store(B, j, PACK, r)
