"""Both passes for one series of one state and one noisy output, in plain numbers.

This is the local level and the AR(1), where the loops over matrices would be all overhead.
"""

import math

from pmkalman.kernels.native.jit import inline, linked
from pmkalman.kernels.native.simd import PACK
from pmkalman.kernels.shortcuts import SCALAR, may_take
from pmkalman.kernels.tolerances import FORGOTTEN
from pmkalman.kernels.workspace import (
    LOG_PRECISION,
    OBSERVED,
    RETIRED,
    Arrays,
    ModelView,
    Work,
    multiplied,
    of_series,
    squares,
)


@inline
def is_scalar(model: ModelView, w: Work) -> bool:
    a = model.arrays
    constant = a.T.cols == a.Z.cols == a.Q.cols == a.h.cols == a.c.cols == a.d.cols == 1
    is_noisy = of_series(a.h, model, w.first)[0] > 0.0
    return constant and w.lanes == 1 and is_noisy and may_take(SCALAR)


@linked
def forward_scalar(model: ModelView, w: Work, begin: int, end: int) -> None:
    """As `forward`. A is the diffuse lane, which stays zero under a proper start."""
    arrays, series = model.arrays, w.first
    T, z = of_series(arrays.T, model, series)[0], of_series(arrays.Z, model, series)[0]
    Q, h = of_series(arrays.Q, model, series)[0], of_series(arrays.h, model, series)[0]
    c, d = of_series(arrays.c, model, series)[0], of_series(arrays.d, model, series)[0]
    y, V, P, a, A = of_series(arrays.y, model, series), w.V, w.W[0], w.W[PACK], w.W[PACK + 1]
    own, diffuse, product, observed = squares(w)[PACK], squares(w)[PACK + 1], 1.0, 0
    for t in range(begin, end):
        if t > 0:
            P, a, A = T * T * P + Q, T * a + c, T * A
        precision = K = v = effect = 0.0
        if not math.isnan(y[t]):
            precision = 1.0 / (z * z * P + h)
            K, v, effect = P * z * precision, y[t] - d - z * a, -z * A
            P, a, A = P * h * precision, a + K * v, A + K * effect
            own, diffuse = own + precision * v * v, diffuse + precision * effect * effect
            observed, product = observed + 1, multiplied(w, product, precision)
            if A != 0.0 and FORGOTTEN * diffuse * (P + Q) > A * A:
                A, w.totals[RETIRED] = 0.0, t + 1
        w.slot[t], w.precision[t], w.K[t, 0] = t, precision, K
        V[t, 0], V[t, 1], V[t, 2], V[t, 3] = v, effect, 0.0, 0.0
    w.W[0], w.W[PACK], w.W[PACK + 1], squares(w)[PACK], squares(w)[PACK + 1] = P, a, A, own, diffuse
    w.totals[LOG_PRECISION] += math.log(product)
    w.totals[OBSERVED] += observed


@linked
def backward_scalar(model: ModelView, w: Work, g: Arrays) -> None:
    """As `backward` over all steps, for the gradients that need no tape. R is the diffuse lane."""
    T = of_series(model.arrays.T, model, w.first)[0]
    z = of_series(model.arrays.Z, model, w.first)[0]
    V, weight = w.V, w.weights[PACK]
    r = R = N = of_Q = of_H = of_c = 0.0
    for t in range(model.n - 1, -1, -1):
        precision, K, r, R, N = w.precision[t], w.K[t, 0], T * r, T * R, T * T * N
        u, U, D = precision * V[t, 0] - K * r, precision * V[t, 1] - K * R, precision + K * K * N
        r, R, N = r + z * u, R + z * U, (1.0 - K * z) ** 2 * N + z * z * precision
        V[t, 0], of_H = u, of_H + (u * u + U * U - D)
        if t > 0:
            of_Q, of_c = of_Q + (r * r + R * R - N), of_c + r
    w.B[0], w.B[PACK], w.B[PACK + 1] = N, r, R
    for gradient, total in ((g.Q, 0.5 * of_Q), (g.h, 0.5 * of_H), (g.c, of_c)):
        if gradient.cols:
            of_series(gradient, model, w.first)[0] += weight * total
