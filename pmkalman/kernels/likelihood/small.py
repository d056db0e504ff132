"""Both passes for one noisy output and up to three states.

They serve where P cannot be held, as on irregular times or with a family, and for short series. The
number of states is a constant of each kernel, so its loops unroll and its matrices stay in
registers. The equations are those of `predict` and `update`.
"""

import math
from typing import Any

from pmkalman.kernels.likelihood.hold import can_converge, retire_diffuse_lanes
from pmkalman.kernels.likelihood.predict import add_intercept_gradient, load_dynamics
from pmkalman.kernels.likelihood.update import load_data
from pmkalman.kernels.native.jit import Kernel, inline, keep_loops_plain
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix, local, shift
from pmkalman.kernels.native.simd import PACK, load, store, total, zeros
from pmkalman.kernels.shortcuts import RETIRE, SMALL, may_take
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Gradients,
    ModelView,
    Work,
    at_step,
    multiplied,
    own_arrays,
    squares,
    total_weight,
)

MOST_SMALL = 3
# Up to so many steps, holding a covariance that has converged would save less than unrolling does.
_TOO_SHORT_TO_HOLD = 300
_STRETCH = 128  # steps between two looks for lanes to retire


@inline
def is_small(model: ModelView, w: Work) -> bool:
    own, m = own_arrays(model.arrays, model, w), model.m
    brief = (m == 1 or model.n <= _TOO_SHORT_TO_HOLD) and w.tape.rows == 0
    fits = model.p == 1 and 0 < m <= MOST_SMALL and own.c.cols == m and may_take(SMALL)
    if not (fits and (brief or not can_converge(own, m, 1))):
        return False
    noiseless = 0
    for t in range(own.h.cols):
        noiseless += (own.h[t] == 0.0) & (own.y[t] == own.y[t] or own.h.cols == 1)
    return noiseless == 0


@inline
def _copy(target: Matrix, source: Matrix, m: int) -> None:
    for i in range(m):
        for j in range(m):
            target[i, j] = source[i, j]


@inline
def _add(target: Matrix, factor: float, source: Matrix, m: int) -> None:
    for i in range(m):
        for j in range(m):
            target[i, j] += factor * source[i, j]


@inline
def _carry(X: Matrix, Y: Matrix, T: Matrix, m: int) -> None:
    """X becomes T X Tᵀ, and Y is left as T X."""
    for i in range(m):
        for j in range(m):
            Y[i, j] = T[i, 0] * X[0, j]
            for inner in range(1, m):
                Y[i, j] += T[i, inner] * X[inner, j]
    for i in range(m):
        for j in range(m):
            value = Y[i, 0] * T[j, 0] if m > 1 else X[0] * (T[0] * T[0])
            for inner in range(1, m):
                value += Y[i, inner] * T[j, inner]
            X[i, j] = value if j >= i else X[j, i]


@inline
def _carry_lanes(out: Matrix, T: Matrix, X: Matrix, col: int, m: int) -> None:
    """A pack of lanes of X, times T."""
    for i in range(m):
        lanes = T[i, 0] * load(X, 0, col)
        for j in range(1, m):
            lanes += T[i, j] * load(X, j, col)
        store(out, i, 0, lanes)


@inline
def _update(P: Matrix, K: Matrix, z: Matrix, h: float, m: int) -> float:
    """Take P through an observation. Write the gain, and return 1 / F."""
    if m == 1:  # with the shortest chain of operations
        precision = 1.0 / (P[0] * (z[0] * z[0]) + h)
        K[0], P[0] = P[0] * z[0] * precision, P[0] * h * precision
        return precision if precision > 0.0 else math.nan
    M, F = local(1, 4), 0.0
    for i in range(m):
        M[i] = P[i, 0] * z[0]
        for j in range(1, m):
            M[i] += P[i, j] * z[j]
        F += z[i] * M[i]
    precision = 1.0 / ((0.0 if F <= 0.0 else F) + h)
    for i in range(m):
        K[i] = M[i] * precision
        for j in range(m):
            P[i, j] -= (M[i] * M[j]) * precision
    return precision if precision > 0.0 else math.nan


def _forward_for(m: int) -> Kernel:
    def forward_small(model: ModelView, w: Work, begin: int, end: int, taped: bool) -> None:
        """As `forward`, after `load_data` and `load_dynamics`."""
        own, P, Y, T = own_arrays(model.arrays, model, w), local(4, 4), local(4, 4), local(4, 4)
        z, K, a, sums = local(1, 4), local(1, 4), local(4, 4), squares(w)
        product, observed, origin = 1.0, 0, begin - begin % w.span
        _copy(P, w.W, m)
        for t in range(begin, end):
            _copy(T, at_step(own.T, t, m, m), m)
            if t > 0:
                _carry(P, Y, T, m)
                Q = at_step(own.Q, t, m, m)
                for i in range(m):
                    for j in range(m):
                        P[i, j] += 0.5 * (Q[i, j] + Q[j, i])
            is_seen, precision = not math.isnan(own.y[t]), 0.0
            for i in range(m):
                z[i], K[i] = at_step(own.Z, t, 1, m)[i] if is_seen else 0.0, 0.0
            if is_seen:
                precision = _update(P, K, z, at_step(own.h, t, 1, 1)[0], m)
                product, observed = multiplied(w, product, precision), observed + 1
            w.slot[t], w.precision[t] = t, precision
            store(w.K, t, 0, zeros(PACK))
            for i in range(m):
                w.K[t, i] = K[i]
            col = PACK
            while col < w.width:
                _carry_lanes(a, T, w.W, col, m)
                v = load(w.V, t, col - PACK)
                for i in range(m):
                    store(a, i, 0, load(a, i, 0) + load(w.base, i, col) if t else load(w.W, i, col))
                    v -= z[i] * load(a, i, 0)
                v = v if is_seen else zeros(PACK)
                store(w.V, t, col - PACK, v)
                store(sums, 0, col, load(sums, 0, col) + precision * v * v)
                for i in range(m):
                    store(w.W, i, col, load(a, i, 0) + K[i] * v)
                    if taped:
                        store(w.tape, (t - origin) * m + i, col, load(w.W, i, col))
                col += PACK
            if taped:
                kept = shift(w.tape, (t - origin) * m, 0)
                for i in range(m):
                    store(kept, i, 0, zeros(PACK))
                _copy(kept, P, m)
        _copy(w.W, P, m)
        w.totals[LOG_PRECISION] += math.log(product)
        w.totals[OBSERVED] += observed

    return _named(forward_small, m)


def _backward_for(m: int) -> Kernel:
    def backward_small(model: ModelView, w: Work, g: Gradients, begin: int, end: int) -> None:
        """As `backward`, for all gradients but that in Z."""
        own, out = own_arrays(model.arrays, model, w), own_arrays(g.arrays, model, w)
        N, Y, T, r = local(4, 4), local(4, 4), local(4, 4), local(4, 4)
        z, K, NK, share = local(1, 4), local(1, 4), local(1, 4), total_weight(w)
        dT, dQ = local(4, 4), local(4, 4)
        _copy(N, w.B, m)
        for t in range(end - 1, begin - 1, -1):
            forwards, precision = at_step(own.T, min(t + 1, model.n - 1), m, m), w.precision[t]
            for i in range(m):
                z[i], K[i] = at_step(own.Z, t, 1, m)[i] if precision != 0.0 else 0.0, w.K[t, i]
                for j in range(m):
                    T[i, j] = forwards[j, i]
            _carry(N, Y, T, m)
            D = precision
            for i in range(m):
                NK[i] = N[i, 0] * K[0]
                for j in range(1, m):
                    NK[i] += N[i, j] * K[j]
                D += K[i] * NK[i]
            for i in range(m):
                for j in range(m):
                    N[i, j] += D * (z[i] * z[j]) - (z[i] * NK[j] + NK[i] * z[j])
            has_dT, has_dQ = out.T.cols > 0 and t + 1 < model.n, out.Q.cols > 0 and t > 0
            P, of_h, col = shift(w.tape, (t - begin) * m, 0), zeros(PACK), PACK
            for i in range(m):
                for j in range(m):
                    dT[i, j], dQ[i, j] = 0.0, -share * N[i, j]
                    for inner in range(m):
                        dT[i, j] -= share * Y[inner, i] * P[inner, j] if has_dT else 0.0
            while col < w.width:
                weights, u = load(w.weights, 0, col), precision * load(w.V, t, col - PACK)
                _carry_lanes(r, T, w.B, col, m)
                if has_dT:
                    for j in range(m):
                        x = load(P, j, col)
                        for inner in range(m):
                            x += P[j, inner] * load(r, inner, 0)
                        for i in range(m):
                            dT[i, j] += total(weights * x * load(w.B, i, col))
                for i in range(m):
                    u -= K[i] * load(r, i, 0)
                store(w.V, t, col - PACK, u)
                of_h += weights * u * u
                for i in range(m):
                    store(r, i, 0, load(r, i, 0) + z[i] * u)
                    store(w.B, i, col, load(r, i, 0))
                if has_dQ:
                    for i in range(m):
                        for j in range(i + 1):
                            dQ[i, j] += total(weights * (load(r, i, 0) * load(r, j, 0)))
                            dQ[j, i] = dQ[i, j]
                col += PACK
            if out.h.cols:
                at_step(out.h, t, 1, 1)[0] += 0.5 * (total(of_h) - share * D)
            if has_dT:
                _add(at_step(out.T, t + 1, m, m), 1.0, dT, m)
            if has_dQ:
                _add(at_step(out.Q, t, m, m), 0.5, dQ, m)
            if out.c.cols and t > 0:
                add_intercept_gradient(model, w, g.arrays.c, t)
        _copy(w.B, N, m)

    return _named(backward_small, m)


def _named(function: Any, m: int) -> Kernel:
    function.__name__ += f"_{m}"
    return lazy(function)


_forward_1, _forward_2, _forward_3 = map(_forward_for, (1, 2, 3))
_backward_1, _backward_2, _backward_3 = map(_backward_for, (1, 2, 3))


@inline
def forward_small(model: ModelView, w: Work, begin: int, end: int, taped: bool) -> None:
    keep_loops_plain()
    load_data(model, w, begin, end)
    load_dynamics(model, w, own_arrays(model.arrays, model, w), begin)
    while begin < end:
        stop = min(begin + _STRETCH, end) if begin < w.totals[RETIRED] else end
        if model.m == 1:
            _forward_1(model, w, begin, stop, taped)
        elif model.m == 2:
            _forward_2(model, w, begin, stop, taped)
        else:
            _forward_3(model, w, begin, stop, taped)
        if stop < min(end, w.totals[RETIRED]) and may_take(RETIRE):
            retire_diffuse_lanes(model, w, stop - 1)
        begin = stop


@inline
def backward_small(model: ModelView, w: Work, g: Gradients, begin: int, end: int) -> None:
    if model.m == 1:
        _backward_1(model, w, g, begin, end)
    elif model.m == 2:
        _backward_2(model, w, g, begin, end)
    else:
        _backward_3(model, w, g, begin, end)
