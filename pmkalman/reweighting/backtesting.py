"""Leave-future-out cross-validation."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import logsumexp

from pmkalman._support.aliases import Fit, Label, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note, progress
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.numeric.labels import OUTPUT, dataset, with_periods
from pmkalman.posterior.draws import as_generator
from pmkalman.posterior.samples import is_ruled_by_few
from pmkalman.reweighting.hindcasts import GaussianHindcasts, ParticleHindcasts
from pmkalman.reweighting.refitting import at_each_origin, load_as_sampled


@fill_docstring
def backtest(
    idata: Fit,
    origin: Label,
    steps: int = 1,
    *,
    prob: float = 0.9,
    k_threshold: float | None = None,
    sample_kwargs: Mapping[str, Any] | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Score the forecasts that the model would have made in the past, without hindsight.

    This is leave-future-out cross-validation. At each forecast origin, the draws of the latest
    fit are reweighted by Pareto-smoothed importance sampling, so that they reflect only the
    data up to then. When the diagnostic k-hat shows that the weights are unreliable, the model
    is refitted at that origin.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample` for all the data.
    origin : label
        The first time to forecast from. The data at this time are used in its forecast. Every
        later time then serves as an origin in turn.
    steps : int, default 1
        The number of steps that each forecast reaches ahead.
    prob : float, default 0.9
        The probability of the central prediction intervals whose coverage is counted.
    k_threshold : float, optional
        The value of k-hat above which the model is refitted. The default is 0.7, or less if
        there are fewer than 2,200 draws.
    $sample_kwargs
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The scores. ``time`` is the last step of each forecast, and the coordinate ``origin``
        (time) is where it was made.

        - ``log_score`` (time): the joint log predictive density of all the steps of the
          forecast.
        - ``forecast_mean`` (time, output): the forecast mean of the last step. It is NaN if a
          few extreme draws dominate it.
        - ``pit`` (time, output): the probability integral transform of the observation at that
          step.
        - ``covered`` (time, output): 1 if the prediction interval contained the observation,
          and otherwise 0.
        - ``k_hat``, ``refit`` (time): the diagnostic at the origin, and whether the model was
          refitted there.
        - ``elpd`` (scalar): the sum of the log scores. Higher is better.
        - ``coverage`` (scalar): the share of observations that were covered.

        For a panel, the variables by output also have a ``series`` dim.

    See Also
    --------
    log_likelihood : Compare models by leave-one-out cross-validation.
    table : List the scores of each forecast.

    Notes
    -----
    The ``pit`` of a count is randomised within the probability of that count, and ``covered``
    follows from it. So a count at the edge of the interval is covered only some of the time,
    and a true model has exactly the coverage `prob`.

    References
    ----------
    $lfo

    Examples
    --------
    $nile_fit
    >>> scores = pk.backtest(idata, origin=1965, model=model)
    >>> scores["time"].values
    array([1966, 1967, 1968, 1969, 1970])
    >>> elpd, coverage = scores["elpd"].item(), scores["coverage"].item()
    """
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1; got {prob!r}.")
    fit = load_as_sampled(idata, model, var_name, "backtest")
    steps, rng = as_count(steps, "steps", 1), as_generator(random_seed)
    data = fit.data
    if data.repeats and steps > 1:
        raise ValueError(
            "With repeats=True, each row is predicted from all rows before it. Leave steps at 1."
        )
    origins = np.arange(steps_before(fit.system, data, origin), data.steps - steps + 1)
    if not len(origins):
        raise ValueError(
            f"There are fewer than {steps} steps after the origin {origin!r}. Start earlier."
        )
    kind: Any = ParticleHindcasts if fit.has_family else GaussianHindcasts
    shown, rows = progress(origins, len(origins), "Backtesting", progressbar), []
    rough = 0
    each = at_each_origin(fit, shown, partial(kind, steps=steps), sample_kwargs, rng, k_threshold)
    for known, hindcasts, weights, k_hat, refit in each:
        hindcast, target = hindcasts.after(known), data.values[..., known + steps - 1, :]
        if np.isnan(hindcast.mean[:, ~np.isnan(target)]).any():
            raise ValueError(
                f"The forecast from {data.time[known - 1]} is still diffuse, so it has no score. "
                "Start at a later origin, or use Initial.known."
            )
        density = hindcasts.log_ratios(known + steps) - hindcasts.log_ratios(known)
        shares = np.exp(weights.log)
        rough += fit.has_family and weights.are_uneven
        mean, pit = (np.tensordot(shares, values, 1) for values in hindcast)
        is_ruled = np.zeros(mean.shape, bool)
        if fit.has_family or fit.has_power:
            terms = hindcast.mean.reshape(len(shares), -1).T * shares
            is_ruled = is_ruled_by_few(terms).reshape(mean.shape)
        rows.append((logsumexp(weights.log + density), k_hat, refit, mean, pit, is_ruled))
    score, k_hats, refits, means, pit, is_ruled = map(np.array, zip(*rows))
    if rough:
        note(
            f"The scores at {rough} of {len(origins)} origins are rough, as under a tenth of the "
            "draws count there. Use more draws, or refit more often by a lower k_threshold. If "
            "pk.correct warns too, the Laplace approximation is too far from the exact posterior."
        )
    if is_ruled.any():
        note(
            f"{is_ruled.sum()} forecast means are withheld, as NaN: a few extreme draws rule them. "
            "This happens where a logarithm is very uncertain."
        )
        means[is_ruled] = np.nan
    pit = np.moveaxis(pit, 0, -2)
    covered = np.where(np.isnan(pit), np.nan, abs(pit - 0.5) <= prob / 2)
    by_output = {"forecast_mean": np.moveaxis(means, 0, -2), "pit": pit, "covered": covered}
    variables: dict[str, Any] = {name: (OUTPUT, values) for name, values in by_output.items()}
    variables |= {
        "log_score": (("time",), score),
        "k_hat": (("time",), k_hats),
        "refit": (("time",), refits),
    }
    result = dataset(variables, fit.system, data, time=data.time[origins + steps - 1])
    result = with_periods(result, fit.system, data, origins + steps - 1)
    result = result.assign(elpd=score.sum(), coverage=result["covered"].mean())
    return result.assign_coords(origin=("time", data.time[origins - 1])).assign_attrs(
        prob=prob, steps=steps
    )
