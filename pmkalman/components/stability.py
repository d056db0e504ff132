"""Maps onto the stationary and invertible regions, for priors that cannot leave them."""

import functools

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from pmkalman._support.aliases import Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, current_length, library, mark_map, static_shape
from pmkalman.core.lengths import expect_length


@fill_docstring
def stationary_ar(pacf: Parameter) -> np.ndarray | TensorVariable:
    """Turn partial autocorrelations into the coefficients of a stationary AR process.

    Use it to give `ARIMA` a prior that cannot leave the stationary region. Every stationary
    process has exactly one vector of partial autocorrelations.

    Parameters
    ----------
    pacf : array_like or tensor of shape (..., lags)
        The partial autocorrelations, each strictly between -1 and 1, such as
        ``pm.Uniform("pacf", -1, 1, shape=lags)``.

    Returns
    -------
    numpy.ndarray or TensorVariable
        The coefficients from lag 1 on, with the shape of `pacf`. They are a tensor if `pacf` is
        one.

    See Also
    --------
    invertible_ma : The same for moving-average coefficients.
    stationary_var : The same for a vector autoregression.

    References
    ----------
    $monahan

    Examples
    --------
    >>> pk.stationary_ar([0.5, 0.2])
    array([0.4, 0.2])
    >>> with pm.Model():
    ...     system = pk.ARIMA(ar=pk.stationary_ar(pm.Uniform("pacf", -1, 1, shape=2)))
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


@fill_docstring
def invertible_ma(pacf: Parameter) -> np.ndarray | TensorVariable:
    """Turn numbers between -1 and 1 into the coefficients of an invertible MA process.

    Use it to give `ARIMA` a prior that cannot leave the invertible region. The result is the
    negative of that of `stationary_ar`, because moving-average terms enter with a plus sign.

    Parameters
    ----------
    pacf : array_like or tensor of shape (..., lags)
        One number for each lag, strictly between -1 and 1, such as
        ``pm.Uniform("pacf", -1, 1, shape=lags)``.

    Returns
    -------
    numpy.ndarray or TensorVariable
        The coefficients from lag 1 on, with the shape of `pacf`. They are a tensor if `pacf` is
        one.

    See Also
    --------
    stationary_ar : The same for autoregressive coefficients.

    References
    ----------
    $monahan

    Examples
    --------
    >>> pk.invertible_ma([0.5, 0.2])
    array([-0.4, -0.2])
    """
    return mark_map(-stationary_ar(pacf))


def _lower_inverse(L: Array, size: int) -> Array:
    if isinstance(L, np.ndarray):
        return np.linalg.inv(L)
    return pt.linalg.solve_triangular(L, np.eye(size), lower=True, b_ndim=2)


def stationary_var(
    free: Parameter, shock_cov: Parameter | None = None
) -> np.ndarray | TensorVariable:
    """Turn unconstrained matrices into the coefficients of a stationary VAR.

    Use it to give `VARMA` or `Factors` a prior that cannot leave the stationary region. For
    invertible moving-average matrices, negate the result.

    Each matrix A becomes the partial autocorrelation matrix ``chol(I + A Aᵀ)⁻¹ A``, and the
    multivariate Durbin-Levinson recursion turns those into coefficients.

    Parameters
    ----------
    free : array_like or tensor of shape (..., lags, k, k)
        Any real matrices, such as ``pm.Normal("free", 0, 0.5, shape=(lags, k, k))``. The shape
        (k, k) means one lag.
    shock_cov : array_like or tensor of shape (..., k, k), optional
        The covariance matrix of the shocks, which puts the prior in the units of the series. It
        is the identity by default. The result is stationary whatever shocks you then use.

    Returns
    -------
    numpy.ndarray or TensorVariable
        The autoregressive matrices, of shape (..., lags, k, k). They are a tensor if an
        argument is one.

    See Also
    --------
    stationary_ar : The same for a single series.

    References
    ----------
    - Ansley, C. F. and Kohn, R. (1986). A note on reparameterizing a vector autoregressive
      moving average model to enforce stationarity. *Journal of Statistical Computation and
      Simulation* 24(2), 99-106.

    Examples
    --------
    >>> ar = pk.stationary_var([[3.0, 1.0], [0.0, 2.0]])
    >>> ar.shape
    (1, 2, 2)
    >>> bool(abs(np.linalg.eigvals(ar[0])).max() < 1)
    True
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
