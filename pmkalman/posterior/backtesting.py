"""Leave-future-out cross-validation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from scipy.special import logsumexp, ndtr

from pmkalman._support import compat
from pmkalman._support.aliases import Fit, Label, Model, Seed
from pmkalman._support.notes import progress
from pmkalman.binding.placing import steps_before
from pmkalman.core.arrays import as_count
from pmkalman.estimation.labels import OUTPUT, dataset
from pmkalman.estimation.passes import one_step_moments
from pmkalman.estimation.problem import Problem
from pmkalman.posterior import new_data
from pmkalman.posterior.draws import Arrays, as_generator, over_draws
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.forecasts import moments_from
from pmkalman.posterior.reweighting import Weights, cumulative_terms
from pmkalman.system import System


def _hide_from(y: np.ndarray, step: int, axis: int) -> np.ndarray:
    hidden = np.arange(y.shape[axis]) >= step
    return np.where(hidden.reshape(-1, *(1,) * (-axis - 1)), np.nan, y)


def _refit(fitted: Fitted, steps: int, options: dict[str, Any]) -> Fitted:
    """Sample a shallow copy of the model, in which all later data are missing."""
    model, y = object.__new__(type(fitted.model)), _hide_from(fitted.data.values, steps, -2)
    vars(model).update(vars(fitted.model))
    # Shared, so that every refit has the same graph and finds it compiled.
    y = y[..., 0] if fitted.data.flat else y
    value = pytensor.shared(y, f"{fitted.rv.name}_so_far", shape=y.shape)
    model.rvs_to_values = {**model.rvs_to_values, fitted.rv: value}
    model.observed_RVs = list(dict.fromkeys(model.observed_RVs))  # PyMC 5 lists some twice
    model.values_to_rvs = {value: rv for rv, value in model.rvs_to_values.items()}
    return replace(fitted, posterior=compat.group(pm.sample(model=model, **options), "posterior"))


def _forecasts(fitted: Fitted, origin: int, steps: int) -> Arrays:
    """Each draw's moments for the step `steps` after `origin`; with one step, for every step."""

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        if steps == 1:
            return one_step_moments(problem)
        known = replace(problem, y=_hide_from(problem.y, origin, -3)).steps(0, origin + steps)
        return moments_from(known, origin + steps - 1)

    numbers = 2 * fitted.system.n_outputs * (fitted.data.steps if steps == 1 else 1)
    arrays = over_draws(fitted, task, numbers, "", progressbar=False)
    return {name: values.reshape(-1, *values.shape[2:]) for name, values in arrays.items()}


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
    """
    if compat.group(idata, new_data.GROUP) is not None:
        raise ValueError(
            "backtest needs a fit to the model's own data, not the result of pk.update."
        )
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1; got {prob!r}.")
    fit = load(idata, model, var_name)
    steps, rng = as_count(steps, "steps", 1), as_generator(random_seed)
    data, sizes = fit.data, fit.posterior.sizes
    origins = np.arange(steps_before(data, origin), data.steps - steps + 1)
    if not len(origins):
        raise ValueError(
            f"There are fewer than {steps} steps after the origin {origin!r}. Start earlier."
        )
    options = {
        "chains": sizes["chain"],
        "draws": sizes["draw"],
        "progressbar": False,
        **(sample_kwargs or {}),
    }
    seen, cumulative, ahead, rows = data.steps, cumulative_terms(fit, False), None, []
    for known in progress(origins, len(origins), "Backtesting", progressbar):
        weights = Weights.smoothed(cumulative[:, known] - cumulative[:, seen])
        k_hat = weights.k_hat
        if refit := k_hat > (weights.threshold if k_threshold is None else k_threshold):
            fit = _refit(fit, known, {"random_seed": int(rng.integers(2**31)), **options})
            seen, cumulative, ahead = known, cumulative_terms(fit, False), None
            weights = Weights.smoothed(np.zeros(len(cumulative)))
        ahead = _forecasts(fit, known, steps) if ahead is None or steps > 1 else ahead
        mean, sd = (
            ahead[name][..., known if steps == 1 else 0, :]
            for name in ("observed_mean", "observed_sd")
        )
        if np.isinf(sd[:, ~np.isnan(target := data.values[..., known + steps - 1, :])]).any():
            raise ValueError(
                f"The forecast from {data.time[known - 1]} is still diffuse, so it has no score. "
                "Start at a later origin, or use Initial.known."
            )
        score = logsumexp(weights.log + cumulative[:, known + steps] - cumulative[:, known])
        mixed = (
            np.tensordot(np.exp(weights.log), values, 1)
            for values in (mean, ndtr((target - mean) / sd))
        )
        rows.append((score, k_hat, refit, *mixed))
    score, k_hats, refits, means, pit = map(np.array, zip(*rows))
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
    result = result.assign(elpd=score.sum(), coverage=result["covered"].mean())
    return result.assign_coords(origin=("time", data.time[origins - 1])).assign_attrs(
        prob=prob, steps=steps
    )
