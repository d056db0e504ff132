"""Maps onto the stationary and invertible regions, for priors that cannot leave them."""

import functools

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Parameter
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, current_length, library, mark_map, static_shape
from pmkalman.core.lengths import expect_length


def stationary_ar(pacf: Parameter) -> np.ndarray | TensorVariable:
    """The coefficients of the stationary AR process with these partial autocorrelations.

    Parameters
    ----------
    pacf : (..., lags)
        Each between -1 and 1, as from ``pm.Uniform("pacf", -1, 1, shape=lags)``. Every
        stationary process has exactly one such vector.
    """
    lags = arguments.required_length("pacf", (pacf, -1))
    field = arguments.vector(pacf, "pacf", lags)
    field = arguments.require(field, abs(field.value) < 1, "pacf", "a number between -1 and 1")
    partial = field.value[..., 0, :, 0]
    coef = partial[..., :1]
    for lag in range(1, lags):  # Durbin-Levinson
        last = partial[..., lag : lag + 1]
        coef = library(coef).concatenate([coef - last * coef[..., ::-1], last], axis=-1)
    return mark_map(coef)


def invertible_ma(pacf: Parameter) -> np.ndarray | TensorVariable:
    """The coefficients of an invertible MA polynomial, from numbers between -1 and 1.

    They are the negatives of `stationary_ar`, as MA terms enter with a plus sign.
    """
    return mark_map(-stationary_ar(pacf))


def _lower_inverse(L: Array, size: int) -> Array:
    if isinstance(L, np.ndarray):
        return np.linalg.inv(L)
    return pt.linalg.solve_triangular(L, np.eye(size), lower=True, b_ndim=2)


def stationary_var(
    free: Parameter, shock_cov: Parameter | None = None
) -> np.ndarray | TensorVariable:
    """The coefficients of a stationary VAR, from any real matrices.

    Each matrix A becomes a partial autocorrelation matrix ``chol(I + A Aᵀ)⁻¹ A``, and the
    multivariate Durbin-Levinson recursion turns those into coefficients. For an invertible MA
    part, negate the result.

    Parameters
    ----------
    free : (..., lags, k, k), or (k, k) for one lag
        As from ``pm.Normal("free", 0, 0.5, shape=(lags, k, k))``.
    shock_cov : (..., k, k), optional
        The shocks' covariance, which puts the prior in the units of the series. The result is
        stationary under any shocks.

    Returns
    -------
    (..., lags, k, k)
    """
    free = as_array(free, "free")
    free = free[None] if free.ndim == 2 else free
    sizes = [current_length(free, axis) for axis in (-3, -2, -1)] if free.ndim > 2 else [None] * 3
    lags, k = sizes[:2]
    if not lags or not k or sizes[2] != k:
        shape = static_shape(free)
        raise ValueError(f"free has shape {shape}; expected a known shape (..., lags, k, k).")
    for axis, length in zip((-3, -2, -1), (lags, k, k)):
        free = expect_length(free, axis, length, "free has an axis of {found}; expected {wanted}.")
    scale = arguments.covariance(np.eye(k) if shock_cov is None else shock_cov, "shock_cov", k)
    xp = library(free, scale.value)
    inverse, root = functools.partial(_lower_inverse, size=k), xp.linalg.cholesky
    ahead: list[Array] = []  # coefficients that predict forwards, and backwards
    behind: list[Array] = []
    L = L_back = np.eye(k)  # roots of the covariances of their errors
    for lag in range(lags):
        A = free[..., lag, :, :]
        shrink = inverse(root(np.eye(k) + A @ A.mT))
        partial = shrink @ A
        last, last_back = partial, partial.mT
        if lag:
            last, last_back = L @ last @ inverse(L_back.mT).mT, L_back @ last_back @ inverse(L)
        ahead, behind = (
            [a - last @ b for a, b in zip(ahead, behind[::-1])] + [last],
            [b - last_back @ a for b, a in zip(behind, ahead[::-1])] + [last_back],
        )
        L = xp.matmul(L, shrink)
        L_back = xp.matmul(L_back, inverse(root(np.eye(k) + A.mT @ A)).mT)
    change = xp.matmul(root(scale.value[..., 0, :, :]), inverse(L))
    return mark_map(xp.stack([change @ a @ inverse(change) for a in ahead], axis=-3))
