"""Leave-future-out cross-validation."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from scipy.special import logsumexp

from pmkalman._support.aliases import Fit, Label, Seed
from pmkalman._support.notes import note, progress
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.numeric.labels import OUTPUT, dataset, with_periods
from pmkalman.posterior.draws import as_generator
from pmkalman.posterior.samples import is_ruled_by_few
from pmkalman.reweighting.hindcasts import GaussianHindcasts, ParticleHindcasts
from pmkalman.reweighting.refitting import at_each_origin, load_as_sampled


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
    """Score the forecasts that the model would have made from each time, with no hindsight.

    At each origin the latest fit is reweighted to the data up to then. When k-hat shows that
    reweighting fails, the model is refitted there. The other arguments are as for `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The fit to all the data.
    origin : label
        The first time to forecast from; its own data are used. Every later time follows.
    steps : int
        How far each forecast reaches.
    prob : float
        The probability of the central intervals whose coverage is counted.
    k_threshold : float, optional
        Refit above this k-hat. By default 0.7, or less with under 2,200 draws.
    sample_kwargs : dict, optional
        For `pm.sample`. By default a refit has the chains and draws of `idata`.

    Returns
    -------
    xarray.Dataset
        Along ``time``, the last step of each forecast: the joint ``log_score`` of its steps, the
        ``forecast_mean`` of that last step, the probability integral transform ``pit`` of its
        data, whether the interval ``covered`` them, and ``k_hat`` and ``refit`` at its ``origin``.
        In total: ``elpd``, the sum of the log scores, and the share ``coverage``.

        A mean that a few extreme draws rule is NaN. The ``pit`` of a count is randomised within
        its own probability, and ``covered`` follows from it. So a count at the edge of the
        interval is covered only some of the time, and a true model has the coverage `prob`.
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
