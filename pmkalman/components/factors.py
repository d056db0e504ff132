"""Dynamic factors."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import AUTO, Automatic, Parameter
from pmkalman.components.common import OutputLabels, Outputs, naming
from pmkalman.components.declaring import with_priors
from pmkalman.components.factor_pilot import Pilot, pilot_fit
from pmkalman.components.orders import count_outputs, lags_or_auto, require_lags
from pmkalman.components.stability import stationary_ar, stationary_var
from pmkalman.components.varma import companion, lag_matrices
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, as_array, as_count, library
from pmkalman.core.axes import Axis
from pmkalman.core.field import place
from pmkalman.core.initial import Initial
from pmkalman.latent_scales.scaling import NOISE
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.guided import AlongLoadings, guided_normal
from pmkalman.priors.transforms import RelativeLog, Standardised
from pmkalman.system import System, system_of

_NEAR = 0.2  # how far from the pilot fit a chain may start, in a logarithm or in a prior's sd
_LEAST_SIGMA = 0.15  # as a prior mean, in steps of the data
_MOST_MEMORY = 0.98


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


def _pilot(context: PriorContext, count: int) -> Pilot | None:
    """None in a fleet, whose one model serves all data. Beside a level, it is of the changes."""
    if (sizes := context.sizes.at_present) is None:
        return None
    y = sizes.in_steps if context.is_alone else np.diff(sizes.in_steps, axis=-2, prepend=np.nan)
    return pilot_fit(y.reshape(-1, y.shape[-1]), count)


def _loadings_prior(context: PriorContext, name: str) -> Array:
    """Lower triangular in the directions of a pilot fit, which fixes the factors' signs and turn.

    Triangular in the outputs themselves, they would rest on the first few. If those load weakly,
    chains find mirror images.
    """
    size, count = context.given[name].shape
    mean_length = 0.5 * np.sqrt(size) / np.arange(1, count + 1)
    if (pilot := _pilot(context, count)) is None:
        directions = context.sizes.principal_directions
    else:
        directions, lengths, _ = np.linalg.svd(pilot.loadings)
        mean_length = np.maximum(lengths, mean_length / 4)
    directions = directions * library(directions).where(directions[0] < 0, -1.0, 1.0)
    context.shared.update(pilot=pilot, directions=directions)
    length = pm.Gamma(
        context.helper("strength"), 3, 3 / mean_length, default_transform=RelativeLog(_NEAR)
    )
    triangle = pt.eye(size, count) * length
    if size > 1:
        rows, cols = np.tril_indices(size, -1, count)
        across = pm.Normal(
            context.helper("across"), shape=len(rows), default_transform=Standardised(_NEAR)
        )
        triangle = pt.set_subtensor(triangle[rows, cols], 0.5 * across)
    loadings = pt.as_tensor(directions) @ triangle
    dims = (context.output_dim, context.dim("factor", range(count)))
    return context.record(name, loadings * context.step[..., None], dims)


def _sigma_prior(context: PriorContext, name: str) -> Array:
    if (pilot := context.shared.get("pilot")) is None or not context.is_alone:
        return context.scale(name, 0.5 * context.step)
    mean = np.maximum(pilot.noise**0.5, _LEAST_SIGMA) * context.step
    return replace(context, rivals=[]).rival_scale(
        name, mean, shape=4
    )  # the factors are its rivals


def _mean_prior(context: PriorContext, name: str) -> Array | None:
    """The usual prior of a mean, in coordinates that the pilot fit suggests."""
    sizes, pilot = context.sizes.at_present, context.shared.get("pilot")
    if sizes is None or pilot is None or context.series_dims or not context.is_alone:
        return context.mean()
    count, in_sds = len(pilot.ar), sizes.step / (2 * sizes.sd)
    along, across = np.split(context.shared["directions"].T, [count])
    errors = across * np.maximum(pilot.noise**0.5, _LEAST_SIGMA) / sizes.count**0.5
    across = np.linalg.cholesky(errors @ errors.T).T @ across
    # The mean of a factor is less certain the longer it remembers.
    radius = abs(np.linalg.eigvals(pilot.ar)).max()
    memory = np.linalg.inv(np.eye(count) - pilot.ar / max(1.0, radius / _MOST_MEMORY))
    axes = AlongLoadings(along / in_sds, across * in_sds, memory / sizes.span.max() ** 0.5)
    loadings = context.given["loadings"] / context.step[:, None] * in_sds[:, None]
    mean, sd, guides = (
        context.sizes.mean,
        2 * context.sizes.sd,
        [loadings[:, j] for j in range(count)],
    )
    return guided_normal(context.name(name), mean, sd, guides, axes, **context.axes(sd))


def _ar_prior(context: PriorContext, name: str) -> Array:
    lags, count, _ = context.given[name].shape
    factor = context.dim("factor", range(count))
    dims = (context.lags(name, lags), factor, context.dim("other_factor", range(count)))
    if count == 1:
        pacf = pm.Uniform(context.helper("ar_pacf"), -1, 1, shape=lags)
        return context.record(name, stationary_ar(pacf)[:, None, None], dims)
    own_first_lag = np.eye(lags, 1)[..., None] * np.eye(count)
    free = pm.Normal(context.helper("ar_free"), 0, 0.5 + 1.5 * own_first_lag)
    return context.record(name, stationary_var(free), dims)


@with_priors(
    {"loadings": _loadings_prior, "ar": _ar_prior, "sigma": _sigma_prior, "mean": _mean_prior},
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
    """Outputs driven by a few common factors, which follow a VAR and start stationary.

    ``y_t = mean + loadings f_t + e_t`` and ``f_t = ar[0] f_{t-1} + ... + w_t``

    Any rotation of the factors fits equally well. The default priors identify them, with the
    strongest factor first. With loadings of your own, keep `shock_cov` at the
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
