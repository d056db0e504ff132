"""Forecasts."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from pmkalman._support.aliases import (
    Data,
    Fit,
    FutureRegressors,
    Label,
    Model,
    Parameter,
    Seed,
    Times,
)
from pmkalman._support.machine import require_memory
from pmkalman.binding.continuation import extend, future_inputs
from pmkalman.binding.placing import forecast_horizon
from pmkalman.core.arrays import as_count
from pmkalman.estimation.labels import OUTPUT, STATE, dataset, warn_of_unidentified
from pmkalman.estimation.passes import COV, VAR, run_smoother
from pmkalman.estimation.prediction import output_moments
from pmkalman.estimation.problem import Problem
from pmkalman.estimation.simulation import simulate
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import load
from pmkalman.posterior.samples import spread_over
from pmkalman.system import System

_PATHS_OF_A_SYSTEM = 1000
_PATHS = {"observed": OUTPUT, "states": STATE}
_MOMENTS = {"observed_mean": OUTPUT, "observed_sd": OUTPUT, "state_mean": STATE, "state_sd": STATE}


def _moments_from(problem: Problem, first: int) -> Arrays:
    """Of the steps from `first` on."""
    result = run_smoother(problem, VAR, VAR, first=first)
    outputs = output_moments(problem.steps(first, problem.sizes[0]), result.signal)
    return {
        "observed_mean": outputs.mean,
        "observed_sd": np.sqrt(outputs.var),
        "state_mean": result.states.mean,
        "state_sd": np.sqrt(result.states.var),
    }


def _paths_from(
    problem: Problem, first: int, copies: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    opening = run_smoother(problem.steps(0, first + 1), COV, first=first, mark=False).states
    ahead = problem.steps(first, problem.sizes[0])
    y = np.broadcast_to(np.nan, (*copies, *problem.batch, *ahead.y.shape[-3:]))
    return simulate(replace(ahead, a1=opening.mean[..., None], P1=opening.cov, y=y), rng)


def forecast(
    idata: Fit | System,
    steps: int | Times,
    regressors: FutureRegressors | None = None,
    *,
    origin: Label = None,
    matrices: Mapping[str, Parameter] | None = None,
    y: Data | None = None,
    draws: int | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Joint future paths, and their exact moments, for each posterior draw.

    `model`, `var_name`, `random_seed` and `progressbar` are as for `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`. A `System` of plain numbers may stand in its place, with `y`.
    steps : int or sequence of times
        How many steps to go on, or the future times themselves.
    regressors : array or frame, optional
        The future rows of X, given as the fitted ones were; columns match by name. For several
        `Regression` components, one frame with all their columns, or a dict by component name.
        Not needed if the X that was fitted already has rows for those times.
    origin : label, optional
        Use the data up to and including this time only. The posterior stays that of the whole fit;
        see `backtest` for scores without hindsight.
    matrices : dict, optional
        The future values of time-varying arrays, by argument name and with a leading time axis,
        as in ``{"design": Z}``.
    y : array, pandas or xarray object, optional
        The data, only when `idata` is a `System`.
    draws : int, optional
        The number of paths. By default one for each posterior draw, or 1,000 for a `System`. With a
        posterior they come as one chain, which uses its draws evenly.

    Returns
    -------
    xarray.Dataset
        The paths ``observed`` and ``states``, and the moments ``observed_mean``, ``observed_sd``,
        ``state_mean`` and ``state_sd``.
    """
    fitted = load(idata, model, var_name, y)
    horizon = forecast_horizon(fitted.system, fitted.data, steps, origin)
    horizon = replace(horizon, regressors=regressors, matrices=matrices)
    inputs = future_inputs(fitted.system, fitted.data, horizon)
    system, data = extend(fitted.system, fitted.data, horizon, inputs)
    fitted = replace(fitted, system=system, data=data, own_steps=horizon.keep)
    m, p, asked = len(system.states), system.n_outputs, np.flatnonzero(horizon.needed)
    count = _PATHS_OF_A_SYSTEM if draws is None else as_count(draws, "draws", 1)
    copies = (count,) if fitted.posterior is None else ()
    numbers = 3 * horizon.data.steps * (m + p)
    if copies or draws is not None:
        series = math.prod(data.values.shape[:-2])
        require_memory(count * series * numbers, "The paths", "Ask for fewer draws or steps.")
    if not copies and draws is not None:
        fitted = replace(fitted, posterior=spread_over(fitted.posterior, count))

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        result = _moments_from(problem, horizon.keep)
        states, observed = _paths_from(problem, horizon.keep, copies, rng)
        result["states"] = states + 0.0 * result["state_mean"]  # NaN where still diffuse
        result["observed"] = observed + 0.0 * result["observed_mean"]
        return {
            name: a[..., asked, : m if name.startswith("state") else p]
            for name, a in result.items()
        }

    arrays = over_draws(fitted, task, numbers, "Forecasting", random_seed, progressbar)
    if np.isnan(arrays["observed_mean"]).any():
        warn_of_unidentified(system, arrays["state_mean"])
    time = horizon.data.time[asked]
    if not copies:
        return labelled(fitted, arrays, _PATHS | _MOMENTS, time=time)
    paths = {name: (core, arrays[name]) for name, core in _PATHS.items()}
    result = dataset(paths, system, data, {"draw": np.arange(count)}, time=time)
    return result.assign(labelled(fitted, arrays, _MOMENTS, time=time))
