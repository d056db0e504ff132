"""VARMA and dynamic factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman._support.aliases import (
    Parameter,
)
from pmkalman.components.automatic import AUTO, automatic
from pmkalman.components.common import OutputLabels, Outputs, naming
from pmkalman.components.orders import read_factor_order, read_varma_order
from pmkalman.core import arguments
from pmkalman.core.arrays import as_array, current_length, static_shape
from pmkalman.core.axes import Axis, LeadingLabels
from pmkalman.core.field import Field, place, side_by_side, stacked
from pmkalman.core.initial import Initial, read_initial
from pmkalman.core.lengths import expect_length
from pmkalman.core.part import Part
from pmkalman.system import System, system_of


def _lag_size(value: Any, name: str) -> int | None:
    """The size of the lag matrices, or None if there are none."""
    array = as_array(() if value is None else value, name)
    return None if 0 in static_shape(array) else arguments.required_length(name, (array, -1))


def _lag_matrices(value: Any, name: str, k: Axis) -> list[Field]:
    if _lag_size(value, name) is None:
        return []
    array = as_array(value, name)
    if array.ndim < 3:
        return [arguments.matrix(value, name, k, k)]
    if (lags := current_length(array, -3)) is None:
        raise ValueError(
            f"The number of lags in {name} is unknown. Give the tensor a static shape."
        )
    stack = arguments.matrix(value, f"Each lag of {name}", k, k)  # the lags are its last batch axis
    values = expect_length(
        stack.value, -4, lags, f"{name} has {{found}} lags; expected {{wanted}}."
    )
    labels = LeadingLabels(tuple((axis + 1, x) for axis, x in stack.labels.by_axis if axis < -4))
    return [replace(stack, value=values[..., lag, :, :, :], labels=labels) for lag in range(lags)]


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
        start=read_initial(initial or Initial.stationary(), states),
        states=tuple(states),
        shocks=tuple(labels),
        trusted=False,
        **more,
    )


@automatic("ar", "ma", "sigma", "corr", "constant", "initial", read=read_varma_order)
def VARMA(
    ar: Parameter = (),
    ma: Parameter = (),
    sigma: Parameter | None = None,
    *,
    order: int | tuple[int, int] | None = None,
    corr: Parameter | None = None,
    shock_cov: Parameter | None = None,
    constant: Parameter | None = None,
    outputs: OutputLabels = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """A vector ARMA process with a stationary start.

    ``y_t = constant + ar[0] y_{t-1} + ... + w_t + ma[0] w_{t-1} + ...``

    Parameters
    ----------
    ar, ma : (lags, p, p), or (p, p) for one lag
        See `stationary_var` for a prior.
    order : (lags of ar, lags of ma), optional
        As in statsmodels, with `outputs`. What is not given gets default priors, which allow unit
        roots. The start is then a wide normal around the data.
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
    k = (
        _lag_size(ar, "ar")
        or _lag_size(ma, "ma")
        or arguments.required_length("sigma", (sigma, -1), (shock_cov, -1))
    )
    served = Outputs.read(k if outputs is None else outputs, corr=corr)
    names = naming(name, "varma")
    if served.count != k:
        raise ValueError(
            f"outputs has {served.count} labels; expected {k}, as the coefficients are {k} by {k}."
        )
    A, M = _lag_matrices(ar, "ar", served.axis), _lag_matrices(ma, "ma", served.axis)
    Q = (
        served.shock_cov(sigma, "sigma")
        if shock_cov is None
        else arguments.covariance(shock_cov, "shock_cov", served.axis)
    )
    part = _companion(A, M, Q, list(served.names([names["name"]])), initial, **names)
    if constant is not None:
        c = arguments.vector(constant, "constant", served.axis)
        part = replace(part, c=stacked([c, Field.zeros(part.size - k, 1)]))
    return system_of(replace(part, outputs=served.axis.labels))


@automatic("loadings", "ar", "sigma", "mean", read=read_factor_order)
def Factors(
    loadings: Parameter = AUTO,
    ar: Parameter = (),
    sigma: Parameter | None = None,
    *,
    factors: int | None = None,
    order: int | None = None,
    outputs: OutputLabels = None,
    shock_cov: Parameter | None = None,
    mean: Parameter | None = None,
    name: str | None = None,
    initial: Initial | None = None,
) -> System:
    """Outputs driven by a few common factors, which follow a VAR and start stationary.

    ``y_t = mean + loadings f_t + e_t`` and ``f_t = ar[0] f_{t-1} + ... + w_t``

    Any rotation of the factors fits equally well. To identify them, keep `shock_cov` at the
    identity and make `loadings` lower triangular with a positive diagonal.

    Parameters
    ----------
    loadings : (p, k)
        If they are left out, they get default priors, and so do `ar`, `sigma` and `mean`.
    ar : (lags, k, k), or (k, k) for one lag
    sigma : (p,)
        The standard deviations of the idiosyncratic noise e. Beside given loadings, 0 by default.
    factors, order : int, optional
        For default priors: k, and the number of lags. Both are 1 by default.
    outputs : int or sequence of labels, optional
        Needed for default priors.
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
    served = Outputs.read(p if outputs is None else outputs)
    if served.count != p or factors not in (None, k):
        raise ValueError(
            f"loadings is {p} by {k}; expected a row for each of the outputs, and a column for "
            "each of the factors."
        )
    output = Axis(p, "the rows of loadings", served.labels)
    factor, sigma = Axis(k, "the columns of loadings"), 0 if sigma is None else sigma
    loading = arguments.matrix(loadings, "loadings", output, factor)
    part = _companion(
        _lag_matrices(ar, "ar", factor),
        [],
        arguments.covariance(np.eye(k) if shock_cov is None else shock_cov, "shock_cov", factor),
        [f"{name or 'factor'}_{j}" for j in range(k)],
        initial,
        h=arguments.variance(arguments.vector(sigma, "sigma", output, why, gaps=True), "sigma"),
        d=None if mean is None else arguments.vector(mean, "mean", output, why),
        **names,
    )
    Z = place(p, part.size, [(0, 0, loading)])
    return system_of(replace(part, Z=Z, outputs=output.labels))
