"""What an event did: the data after it, against forecasts from before it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pandas.api.types import is_list_like
from pymc import Model

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Parameter, Seed, Transform
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note, progress
from pmkalman.binding.continuation import require_inputs
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.later_rows import observed_horizon
from pmkalman.binding.placing import forecast_horizon, require_common_times, steps_before
from pmkalman.core.arrays import as_count
from pmkalman.families.part import Families
from pmkalman.posterior.data_scale import warn_of_second_exp
from pmkalman.posterior.draws import as_generator
from pmkalman.posterior.fitted import Fitted, carried_on, load, require_observed
from pmkalman.posterior.forecasts import forecast_over
from pmkalman.posterior.samples import SAMPLE_DIMS, require_transform, sample_dims
from pmkalman.questions.earlier_fit import earlier_fit
from pmkalman.reweighting.likelihoods import Reweighting
from pmkalman.reweighting.refitting import at_each_origin, load_as_sampled
from pmkalman.reweighting.weights import resampled
from pmkalman.system import System

# A ratio is withheld if a draw of its denominator comes this near to zero, beside their median.
_NEAR_ZERO = 0.02
_EARLIER_PER_LATER, _FEWEST_EARLIER = 5, 100  # steps before the event that a result keeps


def effects(counterfactual: xr.DataArray, actual: xr.DataArray) -> xr.Dataset:
    """Steps without an actual value add nothing to either total."""
    sample, seen = sample_dims(counterfactual), actual.notnull()
    effect = (actual - counterfactual).transpose(*counterfactual.dims)
    cumulative = effect.where(seen, 0.0).cumsum("time", skipna=False)
    baseline = counterfactual.where(seen, 0.0).cumsum("time", skipna=False)
    middle = baseline.median(sample, skipna=False)
    is_clear = (baseline * np.sign(middle)).min(sample) > _NEAR_ZERO * abs(middle)
    total = cumulative.isel(time=-1).reset_coords(drop=True)
    count = np.prod([effect.sizes[dim] for dim in sample])
    smaller_tail = np.minimum((total >= 0).sum(sample), (total <= 0).sum(sample))
    is_known = total.notnull().all(sample) & seen.any("time")
    return xr.Dataset(
        {
            "effect": effect,
            "counterfactual": counterfactual,
            "cumulative_effect": cumulative,
            "relative_effect": cumulative / abs(baseline.where(is_clear)),
            "actual": actual,
            "tail_probability": ((1 + smaller_tail) / (1 + count)).where(is_known),
        }
    )


def in_window(result: xr.Dataset) -> xr.Dataset:
    """With the totals of the times and draws that it has now, which may be a selection."""
    result = result if "time" in result.dims else result.expand_dims("time")
    if not result.sizes["time"]:
        raise ValueError("The result has no times left. Select some that it has.")
    return effects(result["counterfactual"], result["actual"])


def _against_forecast(
    fitted: Fitted,
    horizon: Horizon,
    transform: Transform | None,
    draws: int | None,
    random_seed: Seed,
    progressbar: bool,
) -> xr.Dataset:
    """The horizon holds the actual values."""
    ahead = horizon.data
    assert ahead.rows is not None
    if np.isnan(ahead.values).all():
        raise ValueError("There is no actual value to compare with the forecast.")
    blind = replace(horizon, data=replace(ahead, values=np.nan * ahead.values))
    longer, rows = carried_on(fitted, blind), np.flatnonzero(ahead.rows >= 0)
    past = fitted.data.values[..., : horizon.keep, :]
    whole = replace(longer.data, values=np.concatenate([past, ahead.values], -2))
    require_inputs(longer.system, whole, horizon.given_cells)
    asked = Asked.at(ahead.time[rows], horizon.keep + rows, fitted.system.n_outputs)
    future = forecast_over(longer, blind, asked, draws, random_seed, progressbar, with_states=False)
    warn_of_second_exp(future, transform)
    paths = future["observed"]
    one = paths.isel(dict.fromkeys(SAMPLE_DIMS, 0), missing_dims="ignore", drop=True)
    actual = one.copy(data=np.broadcast_to(ahead.values[..., rows, :], one.shape))
    if (paths.isnull() & actual.notnull()).any():
        note(
            "The counterfactual is unknown at some steps, and is NaN there: the data before the "
            "event do not identify a state. Leave out any regressor that only changes after the "
            "event."
        )
    if transform is not None:
        paths, actual = (x.copy(data=transform(x.to_numpy())) for x in (paths, actual))
    return effects(paths, actual)


@fill_docstring
def impact(
    idata: Fit | System,
    actual: Data,
    regressors: FutureRegressors | None = None,
    transform: Transform | None = None,
    *,
    exposure: FutureRegressors | None = None,
    matrices: Mapping[str, Parameter] | None = None,
    y: Data | None = None,
    family: Families = None,
    draws: int | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate the effect of an event, from a model fitted to the time before it.

    The forecast of the model is the counterfactual: what would have happened without the event.
    The effect is the difference between the actual data and that forecast. Control series enter
    the model through `Regression`. Use `summary` on the result for the totals, and
    `plot_impact` for a picture.

    The difference is a causal effect only if the event did not affect the regressors, and
    nothing else changed at the same time.

    Parameters
    ----------
    $idata_or_system
    actual : array_like, pandas object or xarray object
        The observations that follow the fitted ones, in the same form and on the same scale.
    $regressors
    $effect_transform
    $exposure
    $matrices
    $y
    $family_of_y
    $draws
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The comparison at each step after the event:

        - ``actual`` (time, output): the observations.
        - ``counterfactual`` (chain, draw, time, output): joint paths of the forecast.
        - ``effect`` (chain, draw, time, output): ``actual`` minus ``counterfactual``.
        - ``cumulative_effect`` (chain, draw, time, output): the running total of the effect.
        - ``relative_effect`` (chain, draw, time, output): that total divided by the absolute
          running total of the counterfactual. It is NaN wherever the latter may be near zero.
        - ``tail_probability`` (output): the probability that the total effect has the opposite
          sign to its estimate.
        - ``earlier_prediction`` (chain, draw, fitted_time, output): for the last steps before
          the event, draws of each value given those before it.
        - ``earlier_actual`` (fitted_time, output): the data at those steps.

        For a panel there is also a ``series`` dim. If `idata` is a `System`, there is no
        ``chain`` dim.

    See Also
    --------
    summary : The average, total and relative effects.
    plot_impact : Plot the result.
    placebo : Check that the model finds no effect at earlier times.

    References
    ----------
    - Brodersen, K. H., Gallusser, F., Koehler, J., Remy, N. and Scott, S. L. (2015). Inferring
      causal impact using Bayesian structural time-series models. *Annals of Applied Statistics*
      9(1), 247-274.

    Examples
    --------
    US consumption in the recession of 2008, with income and population as controls:

    $spending_fit
    >>> effect = pk.impact(idata, spending["2008":], transform=np.exp, model=model)
    >>> bool(pk.summary(effect).loc["total effect", "mean"] < 0)
    True
    """
    require_transform(transform)
    require_observed(fitted := load(idata, model, var_name, y, family))
    require_common_times(fitted.data, "impact")
    horizon = observed_horizon(fitted.system, fitted.data, actual, "actual", may_fill=False)
    horizon = replace(horizon, regressors=regressors, matrices=matrices, exposure=exposure)
    rng = as_generator(random_seed)
    result = _against_forecast(fitted, horizon, transform, draws, rng, progressbar)
    steps = max(_EARLIER_PER_LATER * result.sizes["time"], _FEWEST_EARLIER)
    earlier = earlier_fit(fitted, result["counterfactual"], steps, rng)
    for name, values in earlier.items():
        result[name] = values.copy(data=transform(values.to_numpy())) if transform else values
    if (
        result["relative_effect"].isel(time=-1).isnull() & result["tail_probability"].notnull()
    ).any():
        note(
            "The relative effect is withheld, as NaN, since some draws of the counterfactual total "
            f"are under {_NEAR_ZERO:.0%} of its median. Read the absolute effect."
        )
    return result.assign_attrs(event=str(result.get_index("time")[0]))


@fill_docstring
def placebo(
    idata: Fit,
    origins: Label | Sequence[Label],
    steps: int,
    transform: Transform | None = None,
    *,
    sample_kwargs: Mapping[str, Any] | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Estimate the effects of pretended events, at earlier times when nothing happened.

    This is a check on `impact`: a sound model finds no effect at these times. Each estimate
    uses only the data up to its origin, for the parameters as well as for the states. To that
    end the posterior draws are reweighted by importance sampling, and the model is refitted
    where the weights are unreliable.

    Parameters
    ----------
    $idata
    origins : label or list of labels
        The last time before each pretended event. At least `steps` fitted steps must follow it.
    steps : int
        The number of steps that each pretended event lasts. Use the length of the real event.
    $effect_transform
    $sample_kwargs
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The result for each pretended event:

        - ``cumulative_effect`` (origin, chain, draw, output): the total of the data minus the
          forecast, over the `steps`.
        - ``relative_effect`` (origin, chain, draw, output): that total divided by the absolute
          total of the forecast.
        - ``tail_probability`` (origin, output): the probability that the total effect has the
          opposite sign to its estimate.
        - ``refit`` (origin): whether the model had to be refitted.

        $panel_dim

    See Also
    --------
    impact : The effect of the real event.
    plot_placebo : Plot the result.

    References
    ----------
    $lfo

    Examples
    --------
    $nile_fit
    >>> placebos = pk.placebo(idata, origins=[1960, 1965], steps=5, model=model)
    >>> pk.table(placebos).index.tolist()
    [1960, 1965]
    """
    require_transform(transform)
    fit, rng = load_as_sampled(idata, model, var_name, "placebo"), as_generator(random_seed)
    data, steps = fit.data, as_count(steps, "steps", 1)
    if data.repeats:
        raise ValueError(
            "placebo counts steps, so it does not go with repeats=True. Use pk.backtest."
        )
    listed: Any = origins if is_list_like(origins) else [origins]
    ends = sorted({steps_before(fit.system, data, origin) for origin in listed})
    if not ends or ends[-1] + steps > data.steps:
        raise ValueError(
            f"Expected origins with at least {steps} fitted steps after them. Start earlier."
        )
    shown, results = progress(ends, len(ends), "Placebos", progressbar), []
    for known, source, weights, _, refit in at_each_origin(
        fit, shown, Reweighting, sample_kwargs, rng
    ):
        horizon = forecast_horizon(fit.system, data, steps, data.time[known - 1])[0]
        horizon = replace(
            horizon, data=replace(horizon.data, values=data.values[..., known : known + steps, :])
        )
        earlier = replace(fit, posterior=resampled(source.fitted.posterior, weights, rng))
        found = _against_forecast(earlier, horizon, transform, fit.draws, rng, False)
        totals = found[["cumulative_effect", "relative_effect", "tail_probability"]]
        totals = totals.drop_vars("output_period", errors="ignore").isel(time=-1, drop=True)
        results.append(totals.assign(refit=refit))
    listed = data.time[np.subtract(ends, 1)].rename("origin")
    return xr.concat(results, listed).assign_attrs(steps=steps)
