"""Both passes for one noisy output and up to three states.

They serve where T or Q varies, as on irregular times, and for short series. The number of states is
a constant of each kernel, so its loops unroll and its matrices stay in registers. The equations are
those of `predict` and `update`.
"""

import math
from typing import Any

from pmkalman.kernels.native.jit import Kernel, inline
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, local, shift
from pmkalman.kernels.native.simd import PACK, load, store, total, zeros
from pmkalman.kernels.shortcuts import SMALL, may_take
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    Gradients,
    ModelView,
    Work,
    at_step,
    multiplied,
    of_series,
    own_arrays,
    squares,
    total_weight,
)

MOST_SMALL = 3
# Up to so many steps, holding a covariance that has converged would save less than unrolling does.
_TOO_SHORT_TO_HOLD = 300


@inline
def is_small(model: ModelView, w: Work) -> bool:
    a, m = model.arrays, model.m
    varying = max(a.T.cols, a.Q.cols) > m * m
    brief = m > 1 and model.n <= _TOO_SHORT_TO_HOLD and w.tape.rows == 0
    fits = model.p == 1 and m <= MOST_SMALL and w.width == 2 * PACK and w.lanes == 1
    if not ((varying or brief) and fits and a.Z.cols == m and a.c.cols == m and may_take(SMALL)):
        return False
    H, noisy = of_series(a.h, model, w.first), True
    for t in range(H.cols):
        noisy &= H[t] != 0.0
    return noisy


@inline
def _copy(target: Matrix, source: Matrix, m: int) -> None:
    for i in range(m):
        for j in range(m):
            target[i, j] = source[i, j]
        store(target, i, PACK, load(source, i, PACK))


@inline
def _carry(X: Matrix, Y: Matrix, T: Matrix, m: int, transposed: bool) -> None:
    """[X | x] becomes [T X Tᵀ | T x], and Y is left as [T X | T x]."""
    for i in range(m):
        lanes = zeros(PACK)
        for j in range(m):
            value = 0.0
            for inner in range(m):
                term = (T[inner, i] if transposed else T[i, inner]) * X[inner, j]
                value = value + term if inner else term
            Y[i, j] = value
            lanes += (T[j, i] if transposed else T[i, j]) * load(X, j, PACK)
        store(Y, i, PACK, lanes)
    for i in range(m):
        store(X, i, PACK, load(Y, i, PACK))
        for j in range(m):
            value = 0.0
            for inner in range(m):
                term = Y[i, inner] * (T[inner, j] if transposed else T[j, inner])
                value = value + term if inner else term
            X[i, j] = value if j >= i else X[j, i]


def _forward_for(m: int) -> Kernel:
    def forward_small(model: ModelView, w: Work, begin: int, end: int, taped: bool) -> None:
        """As `forward`, after `load_data`."""
        own, W, Y, M = own_arrays(model.arrays, model, w), local(4, 8), local(4, 8), local(1, 4)
        z, sums, product, observed = own.Z, load(squares(w), 0, PACK), 1.0, 0
        first_lane = local(1, 4)
        store(first_lane, 0, 0, zeros(PACK))
        first_lane[0] = 1.0
        _copy(W, w.W, m)
        for t in range(begin, end):
            if t > 0:
                _carry(W, Y, at_step(own.T, t, m, m), m, False)
                Q = at_step(own.Q, t, m, m)
                for i in range(m):
                    store(W, i, PACK, load(W, i, PACK) + own.c[i] * load(first_lane, 0, 0))
                    for j in range(m):
                        W[i, j] += 0.5 * (Q[i, j] + Q[j, i])
            w.slot[t], w.precision[t] = t, 0.0
            if not math.isnan(own.y[t]):
                F, v = 0.0, load(w.V, t, 0)
                for i in range(m):
                    M[i] = W[i, 0] * z[0]
                    for j in range(1, m):
                        M[i] += W[i, j] * z[j]
                    F, v = F + z[i] * M[i], v - z[i] * load(W, i, PACK)
                F = (0.0 if F <= 0.0 else F) + at_step(own.h, t, 1, 1)[0]
                precision = w.precision[t] = 1.0 / F if math.isfinite(F) else math.nan
                store(w.V, t, 0, v)
                store(w.K, t, 0, zeros(PACK))
                for i in range(m):
                    w.K[t, i] = M[i] * precision
                    store(W, i, PACK, load(W, i, PACK) + (M[i] * precision) * v)
                    for j in range(m):
                        W[i, j] -= (M[i] * M[j]) * precision
                sums, observed = sums + precision * v * v, observed + 1
                product = multiplied(w, product, precision)
            if taped:
                kept = shift(w.tape, (t - begin) * m, 0)
                for i in range(m):
                    store(kept, i, 0, zeros(PACK))
                _copy(kept, W, m)
        _copy(w.W, W, m)
        store(squares(w), 0, PACK, sums)
        w.totals[LOG_PRECISION] += math.log(product)
        w.totals[OBSERVED] += observed

    return _named(forward_small, m)


def _backward_for(m: int) -> Kernel:
    def backward_small(model: ModelView, w: Work, g: Gradients, begin: int, end: int) -> None:
        """As `backward`, for the gradients in T, Q and h."""
        own, out = own_arrays(model.arrays, model, w), own_arrays(g.arrays, model, w)
        B, Y, later, NK = local(4, 8), local(4, 8), local(4, 8), local(1, 4)
        z, weights, share = own.Z, load(w.weights, 0, PACK), total_weight(w)
        _copy(B, w.B, m)
        for t in range(end - 1, begin - 1, -1):
            _copy(later, B, m)
            _carry(B, Y, at_step(own.T, min(t + 1, model.n - 1), m, m), m, True)
            if out.T.cols and t + 1 < model.n:
                dT, P = at_step(out.T, t + 1, m, m), shift(w.tape, (t - begin) * m, 0)
                for j in range(m):
                    x = load(P, j, PACK)
                    for inner in range(m):
                        x += P[j, inner] * load(B, inner, PACK)
                    for i in range(m):
                        slope = total(weights * x * load(later, i, PACK))
                        for inner in range(m):
                            slope -= share * Y[inner, i] * P[inner, j]
                        dT[i, j] += slope
            precision = w.precision[t]
            if precision != 0.0:
                K, D, u = shift(w.K, t, 0), precision, precision * load(w.V, t, 0)
                for i in range(m):
                    NK[i] = B[i, 0] * K[0]
                    for j in range(1, m):
                        NK[i] += B[i, j] * K[j]
                    D, u = D + K[i] * NK[i], u - K[i] * load(B, i, PACK)
                store(w.V, t, 0, u)
                for i in range(m):
                    store(B, i, PACK, load(B, i, PACK) + z[i] * u)
                    for j in range(m):
                        B[i, j] += D * (z[i] * z[j]) - (z[i] * NK[j] + NK[i] * z[j])
                if out.h.cols:
                    at_step(out.h, t, 1, 1)[0] += 0.5 * (total(weights * u * u) - share * D)
            if out.Q.cols and t > 0:
                dQ = at_step(out.Q, t, m, m)
                for i in range(m):
                    for j in range(m):
                        outer = total(weights * (load(B, i, PACK) * load(B, j, PACK)))
                        dQ[i, j] += 0.5 * (outer - share * B[i, j])
        _copy(w.B, B, m)

    return _named(backward_small, m)


def _named(function: Any, m: int) -> Kernel:
    function.__name__ += f"_{m}"
    return lazy(function)


_forward_1, _forward_2, _forward_3 = map(_forward_for, (1, 2, 3))
_backward_1, _backward_2, _backward_3 = map(_backward_for, (1, 2, 3))


@inline
def forward_small(model: ModelView, w: Work, begin: int, end: int, taped: bool) -> None:
    if model.m == 1:
        _forward_1(model, w, begin, end, taped)
    elif model.m == 2:
        _forward_2(model, w, begin, end, taped)
    else:
        _forward_3(model, w, begin, end, taped)


@inline
def backward_small(model: ModelView, w: Work, g: Gradients, begin: int, end: int) -> None:
    if model.m == 1:
        _backward_1(model, w, g, begin, end)
    elif model.m == 2:
        _backward_2(model, w, g, begin, end)
    else:
        _backward_3(model, w, g, begin, end)
