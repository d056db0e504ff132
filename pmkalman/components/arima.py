"""ARIMA, VARMA and dynamic factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman.components.common import Outputs, naming
from pmkalman.core import arguments
from pmkalman.core.arrays import as_array, as_count, current_length, static_shape
from pmkalman.core.field import Field, place, side_by_side, stacked
from pmkalman.core.initial import DIFFUSE, STATIONARY, Initial, Start, read_initial
from pmkalman.core.part import Part
from pmkalman.system import System


def _lags(value: Any, name: str) -> Field:
    return arguments.vector(value, name, arguments.required_length(name, (value, -1)))


def _multiply(short: Field, seasonal: Field, period: int, sign: float) -> Field:
    """The c with ``1 + sign c(B) = (1 + sign short(B)) (1 + sign seasonal(B^period))``."""
    blocks = [(0, 0, short)]
    for j in range(seasonal.rows):
        lag, factor = (j + 1) * period, seasonal.take([j], [0])
        blocks += [(lag - 1, 0, factor), (lag, 0, sign * factor * short)]
    return place(short.rows + seasonal.rows * period, 1, blocks)


def _integrators(d: int, seasonal_d: int, period: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    """T and Z for the past differences that undo the differencing, followed by the ARMA states."""
    k = d + seasonal_d * period
    T, Z = np.eye(size, k=1) * (np.arange(size) >= k)[:, None], np.zeros((1, size))
    Z[0, [*range(d), *range(d + period - 1, k, period), k]] = 1.0
    for first in [*range(d), *range(d, k, period)]:  # each difference is the sum of all higher ones
        T[first, first:] = Z[0, first:]
        for lag in range(1, period if first >= d else 0):
            T[first + lag, first + lag - 1] = 1.0
    return T, Z


def ARIMA(
    ar: Any = (), d: int = 0, ma: Any = (), sigma: Any = None, seasonal_ar: Any = (),
    seasonal_d: int = 0, seasonal_ma: Any = (), period: int | None = None, *, constant: Any = None,
    name: str | None = None, initial: Initial | None = None,
) -> System:  # fmt: skip
    """A seasonal ARIMA process, by its exact likelihood.

    The differenced series u follows ``φ(B) Φ(Bˢ) u_t = constant + θ(B) Θ(Bˢ) w_t``, with
    ``φ(B) = 1 - ar[0] B - ...`` and ``θ(B) = 1 + ma[0] B + ...``. It starts stationary, and the
    states that undo the differencing start diffuse.

    Parameters
    ----------
    ar, ma, seasonal_ar, seasonal_ma : (lags,)
        Coefficients from lag 1 on. See `stationary_ar` and `invertible_ma` for priors.
    d, seasonal_d : int
        The numbers of differences.
    sigma : number, array or tensor
        The standard deviation of w.
    period : int, optional
        s, needed for any seasonal term.
    constant : number, array or tensor, optional
        The intercept of the equation above. The mean of u is ``constant / (φ(1) Φ(1))``.
    """
    if sigma is None:
        raise TypeError("ARIMA needs sigma=, the standard deviation of its shocks.")
    names, d, seasonal_d = (
        naming(name, "arima"),
        as_count(d, "d"),
        as_count(seasonal_d, "seasonal_d"),
    )
    slow_ar, slow_ma = _lags(seasonal_ar, "seasonal_ar"), _lags(seasonal_ma, "seasonal_ma")
    seasonal = period is not None or slow_ar.rows or slow_ma.rows or seasonal_d
    period = as_count(period, "period", 2) if seasonal else 1
    phi = _multiply(_lags(ar, "ar"), slow_ar, period, -1.0)
    theta = _multiply(_lags(ma, "ma"), slow_ma, period, 1.0)
    k, order, label = d + seasonal_d * period, max(phi.rows, theta.rows + 1), names["name"]
    m = k + order
    T, Z = _integrators(d, seasonal_d, period, m)
    own = (Start(DIFFUSE, k), Start(STATIONARY, order, time=0))[k == 0 :]
    states = [f"{label}_past{i}" for i in range(k)]
    states += [
        f"{label}_differenced" if k else label,
        *(f"{label}_carry{i}" for i in range(1, order)),
    ]
    part = Part(
        T=place(m, m, [(0, 0, Field.of(T)), (k, k, phi)]),
        Z=Field.of(Z),
        R=place(m, 1, [(k, 0, Field.of(1.0)), (k + 1, 0, theta)]),
        Q=arguments.variance(arguments.number(sigma, "sigma"), "sigma"),
        c=None if constant is None else arguments.number(constant, "constant") * np.eye(m, 1, -k),
        start=own if initial is None else read_initial(initial, m),
        states=tuple(states),
        shocks=(label,),
        **names,
    )
    return System._of(part)


def _lag_matrices(value: Any, name: str, k: int | None) -> list[Field]:
    array = as_array(() if value is None else value, name)
    if 0 in static_shape(array):
        return []
    if array.ndim < 3:
        k = k or arguments.required_length(name, (array, -1))
        return [arguments.matrix(array, name, k, k)]
    if (lags := current_length(array, -3)) is None:
        raise ValueError(
            f"The number of lags in {name} is unknown. Give the tensor a static shape."
        )
    k = k or arguments.required_length(name, (array, -1))
    return [
        arguments.matrix(array[..., lag, :, :], f"Each lag of {name}", k, k) for lag in range(lags)
    ]


def _companion(
    ar: list[Field],
    ma: list[Field],
    Q: Field,
    labels: list[str],
    initial: Initial | None,
    **more: Any,
) -> Part:
    """The states are the current and past values, and then the current and past shocks."""
    k = Q.rows
    ar = ar or [Field.zeros(k, k)]
    values, m = k * len(ar), k * (len(ar) + len(ma))
    moves = np.eye(m, k=-k)
    moves[values : values + k] = 0.0
    states = [f"{label}_lag{lag}" if lag else label for lag in range(len(ar)) for label in labels]
    states += [f"{label}_shock{lag}" for lag in range(len(ma)) for label in labels]
    return Part(
        T=place(m, m, [(0, 0, Field.of(moves)), (0, 0, side_by_side(ar + ma))]),
        Z=Field.of(np.eye(k, m)),
        R=None if m == k else Field.of(np.eye(m, k) + np.eye(m, k, -values)),
        Q=Q,
        start=read_initial(initial or Initial.stationary(), m),
        states=tuple(states),
        shocks=tuple(labels),
        trusted=False,
        **more,
    )


def VARMA(
    ar: Any = (), ma: Any = (), sigma: Any = None, *, corr: Any = None, shock_cov: Any = None,
    constant: Any = None, outputs: Any = None, name: str | None = None,
    initial: Initial | None = None,
) -> System:  # fmt: skip
    """A vector ARMA process with a stationary start.

    ``y_t = constant + ar[0] y_{t-1} + ... + w_t + ma[0] w_{t-1} + ...``

    Parameters
    ----------
    ar, ma : (lags, p, p), or (p, p) for one lag
        See `stationary_var` for a prior.
    sigma, corr : (p,) and (p, p)
        The standard deviations of w, and optionally its correlation.
    shock_cov : (p, p)
        The covariance of w, in place of `sigma`.
    constant : (p,), optional
    outputs : sequence of labels, optional
        Names the states.
    """
    if (sigma is None) == (shock_cov is None) or (corr is not None and sigma is None):
        raise TypeError("VARMA needs either sigma= (with corr= if you like) or shock_cov=.")
    A = _lag_matrices(ar, "ar", None)
    M = _lag_matrices(ma, "ma", A[0].rows if A else None)
    k = (
        (A + M)[0].rows
        if A or M
        else arguments.required_length("sigma", (sigma, -1), (shock_cov, -1))
    )
    served, names = (
        Outputs.read(k if outputs is None else outputs, corr=corr),
        naming(name, "varma"),
    )
    if served.count != k:
        raise ValueError(
            f"outputs has {served.count} labels; expected {k}, as the coefficients are {k} by {k}."
        )
    Q = (
        served.shock_cov(sigma, "sigma")
        if shock_cov is None
        else arguments.covariance(shock_cov, "shock_cov", k)
    )
    part = _companion(A, M, Q, list(served.names([names["name"]])), initial, **names)
    if constant is not None:
        c = arguments.vector(constant, "constant", k)
        part = replace(part, c=stacked([c, Field.zeros(part.size - k, 1)]))
    return System._of(part)


def Factors(
    loadings: Any, ar: Any = (), sigma: Any = 0, *, shock_cov: Any = None, mean: Any = None,
    name: str | None = None, initial: Initial | None = None,
) -> System:  # fmt: skip
    """Outputs driven by a few common factors, which follow a VAR and start stationary.

    ``y_t = mean + loadings f_t + e_t`` and ``f_t = ar[0] f_{t-1} + ... + w_t``

    Any rotation of the factors fits equally well. To identify them, keep `shock_cov` at the
    identity and make `loadings` lower triangular with a positive diagonal.

    Parameters
    ----------
    loadings : (p, k)
    ar : (lags, k, k), or (k, k) for one lag
    sigma : (p,)
        The standard deviations of the idiosyncratic noise e.
    shock_cov : (k, k), optional
        The covariance of w. The identity by default.
    mean : (p,), optional
    """
    if as_array(getattr(loadings, "values", loadings), "loadings").ndim < 2:
        raise ValueError(
            "loadings must be shaped (outputs, factors). For one factor use loadings[:, None]."
        )
    p, k = (arguments.required_length("loadings", (loadings, axis)) for axis in (-2, -1))
    names, why = naming(name, "factors"), ", one for each row of loadings"
    part = _companion(
        _lag_matrices(ar, "ar", k), [],
        arguments.covariance(np.eye(k) if shock_cov is None else shock_cov, "shock_cov", k),
        [f"{name or 'factor'}_{j}" for j in range(k)], initial,
        h=arguments.variance(arguments.vector(sigma, "sigma", p, why, gaps=True), "sigma"),
        d=None if mean is None else arguments.vector(mean, "mean", p, why),
        **names,
    )  # fmt: skip
    Z = place(p, part.size, [(0, 0, arguments.matrix(loadings, "loadings", p, k))])
    return System._of(replace(part, Z=Z))
