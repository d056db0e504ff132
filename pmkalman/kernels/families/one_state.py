"""Smoothing the pseudo-observations of one state, as each step of Newton's method does.

The variance of the state is kept as a fraction, ``P = top / bottom``. A step then only multiplies
and adds positive numbers, so it loses no digits and waits for no division. A diffuse start is a
`bottom` of zero. The equations are those of `likelihood.predict` and `likelihood.update`.
"""

import math

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix
from pmkalman.kernels.shortcuts import ONE_STATE, may_take
from pmkalman.kernels.workspace import ModelView


@inline
def has_one_state(model: ModelView) -> bool:
    return model.m == 1 and model.p == 1 and model.regressors.size == 0 and may_take(ONE_STATE)


@inline
def _at(steps: Matrix, t: int) -> float:
    return steps[t if steps.cols > 1 else 0]


@lazy
def smooth_one_state(
    model: ModelView, y: Matrix, h: Matrix, of_y: Matrix, of_h: Matrix, gains: Matrix
) -> bool:
    """Write the gradients of the log-likelihood in y and in h. False if they cannot be trusted."""
    a, scaled_errors, precisions = model.arrays, of_y, of_h
    mean, is_possible = a.a1[0], a.P1[0] >= 0.0
    top, bottom = (1.0, 0.0) if model.diffuse.cols else (a.P1[0], 1.0)
    for t in range(model.n):
        if t > 0:
            T, Q = _at(a.T, t), _at(a.Q, t)
            mean, top = T * mean + _at(a.c, t), T * T * top + Q * bottom
            is_possible &= Q >= 0.0
        gains[t] = scaled_errors[t] = precisions[t] = 0.0
        if not math.isnan(y[t]):
            z, weight, value = _at(a.Z, t), 1.0 / h[t], y[t] - _at(a.d, t)
            after = bottom + z * z * weight * top
            inverse = 1.0 / after
            kept = bottom * inverse  # 1 - K z
            gains[t], precisions[t] = top * inverse * z * weight, kept * weight
            scaled_errors[t] = precisions[t] * (value - z * mean)
            mean, bottom = kept * mean + gains[t] * value, after
        if t & 7 == 0:
            is_possible &= top + bottom < math.inf
            top, bottom = top / (top + bottom), bottom / (top + bottom)
    r = N = 0.0
    for t in range(model.n - 1, -1, -1):
        if not math.isnan(y[t]):
            z, K, kept = _at(a.Z, t), gains[t], precisions[t] * h[t]
            u, D = scaled_errors[t] - K * r, precisions[t] + K * K * N
            r, N = kept * r + z * scaled_errors[t], kept * kept * N + z * z * precisions[t]
            of_y[t], of_h[t] = -u, 0.5 * (u * u - D)
        if t > 0:
            T = _at(a.T, t)
            r, N = T * r, T * T * N
    return is_possible and math.isfinite(r + N + top + bottom)
