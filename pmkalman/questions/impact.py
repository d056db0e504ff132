"""What an event did: the data after it, against forecasts from before it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pandas.api.types import is_list_like
from pymc import Model

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Parameter, Seed, Transform
from pmkalman._support.notes import note, progress
from pmkalman.binding.continuation import require_inputs
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.later_rows import observed_horizon
from pmkalman.binding.placing import forecast_horizon, require_common_times, steps_before
from pmkalman.core.arrays import as_count
from pmkalman.families.part import Families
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
    """The effect of an event, from a fit to the time before it.

    The forecast stands for what would have happened without the event. That holds only if the event
    left the regressors alone, and nothing else changed. `summary` gives the totals, and
    `plot_impact` the picture. The other arguments are as for `forecast`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    actual : array, pandas or xarray object
        The observations after the fitted ones, given as those were, and on their scale.
    regressors : array or frame, optional
    transform : function, optional
        Applied to the data and to the paths before they are compared, as `numpy.exp` is after a
        fit to logarithms.

    Returns
    -------
    xarray.Dataset
        Joint paths of the ``counterfactual``, of the ``effect``, which is ``actual`` minus that,
        and of their running total, ``cumulative_effect``. ``relative_effect`` is that total over
        the size of the counterfactual's. It is NaN wherever the latter may be near zero.
        ``tail_probability`` is the chance that the total effect has the other sign.
        Along ``fitted_time``, for the last steps before the event, ``earlier_prediction`` has
        draws of each value given those before it, and ``earlier_actual`` has the data.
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
    """`impact` for earlier times at which nothing happened. A sound model finds no effect there.

    Each uses only the data up to its origin, also for the parameters: the draws are reweighted, or
    the model is refitted, as in `backtest`. The other arguments are as for that and for `impact`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    origins : label or list
        The last time before each pretended event.
    steps : int
        How long each lasts. Take the length of the real one.

    Returns
    -------
    xarray.Dataset
        For each ``origin``: draws of the ``cumulative_effect`` and the ``relative_effect`` after
        `steps`, the ``tail_probability``, and whether it took a ``refit``.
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
