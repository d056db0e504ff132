"""Dynamic factors."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmkalman._support.aliases import AUTO, Automatic, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.components import factor_priors
from pmkalman.components.common import OutputLabels, Outputs, naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.orders import count_outputs, lags_or_auto, require_lags
from pmkalman.components.varma import companion, lag_matrices
from pmkalman.core import arguments
from pmkalman.core.arrays import as_array, as_count
from pmkalman.core.axes import Axis
from pmkalman.core.field import place
from pmkalman.core.initial import Initial
from pmkalman.latent_scales.scaling import NOISE
from pmkalman.priors.context import Arguments
from pmkalman.system import System, system_of


def _read_order(given: Arguments) -> Arguments:
    found, order = given | {"order": None}, given["order"]
    if isinstance(given["loadings"], Automatic) and not given["loadings"].shape:
        count = as_count(1 if given["factors"] is None else given["factors"], "factors", 1)
        if count > (size := count_outputs(given, "Factors")):
            raise ValueError(f"factors is {count}; expected at most the {size} outputs.")
        found["loadings"] = Automatic((size, count))
        found |= {name: AUTO for name in ("sigma", "mean") if given[name] is None}
        has_lags = not isinstance(given["ar"], Automatic) and np.size(given["ar"]) != 0
        order = 1 if order is None and not has_lags else order
    if order is not None:
        loadings: Any = found["loadings"]
        is_automatic = isinstance(loadings, Automatic)
        count = (
            loadings.shape[-1]
            if is_automatic
            else arguments.required_length("loadings", (loadings, -1))
        )
        found["ar"] = lags_or_auto(given["ar"], "ar", as_count(order, "order"), count, count)
    require_lags(found, "ar")
    return found


@fill_docstring
@with_priors(
    {
        "loadings": factor_priors.loadings,
        "ar": factor_priors.ar,
        "sigma": factor_priors.sigma,
        "mean": factor_priors.mean,
    },
    {"sigma": NOISE},
    read=_read_order,
    is_by_output=lambda given: True,
)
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
    """Model many series by a few common dynamic factors.

    Give `factors` and `outputs` to use default priors, or give the loadings yourself. The k
    factors f follow a vector autoregression that starts from its stationary distribution, and
    drive the p outputs::

        y[t] = mean + loadings f[t] + e[t]
        f[t] = ar[0] f[t-1] + ... + w[t]

    Any rotation of the factors fits the data equally well. The default priors identify the
    factors, and put the strongest first. With your own priors, keep `shock_cov` at the
    identity, and make `loadings` lower triangular with a positive diagonal.

    $component_parameters

    Parameters
    ----------
    loadings : array_like or tensor of shape (p, k), default AUTO
        The effect of each factor on each output. If they are left out, they get default priors,
        and so do `ar`, `sigma` and `mean`.
    ar : array_like or tensor of shape (lags, k, k), optional
        The autoregressive matrices of the factors, from lag 1 on. The shape (k, k) means one
        lag.
    sigma : array_like or tensor of shape (p,), optional
        The standard deviations of the idiosyncratic noise e. If you give `loadings`, the
        default is 0.
    factors : int, optional
        The number of factors k, for default priors. It is 1 by default.
    order : int, optional
        The number of autoregressive lags, for default priors. It is 1 by default.
    outputs : int or sequence of labels, optional
        The column names of the data, or their number. Default priors need it.
    shock_cov : array_like or tensor of shape (k, k), optional
        The covariance matrix of the factors' shocks w. It is the identity by default.
    mean : array_like or tensor of shape (p,), optional
        The mean of each output. If you give `loadings`, the default is 0.
    $name
    $initial

    Returns
    -------
    $component

    See Also
    --------
    Lagged : Link the factors to series of a lower frequency.
    news : Explain the revision of a nowcast.

    References
    ----------
    $banbura_modugno

    Examples
    --------
    >>> growth = 100 * np.log(pk.datasets.macro()[["realgdp", "realcons", "realinv"]]).diff()
    >>> system = pk.Factors([[0.7], [0.4], [3.0]], ar=[[0.4]], sigma=[0.3, 0.5, 3.0], mean=0.8)
    >>> pk.smooth(system, growth).smoothed_mean.sel(state="factor_0").to_pandas().idxmin()
    Timestamp('1980-04-01 00:00:00')

    Two factors, with default priors:

    >>> system = pk.Factors(factors=2, outputs=list(growth))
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
    part = companion(
        lag_matrices(ar, "ar", factor),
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
