"""Forecasts."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Parameter, Seed, Times
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.binding.continuation import require_inputs
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.later_rows import with_given
from pmkalman.binding.later_steps import own_forecast_horizon, repeated_forecast_horizon
from pmkalman.binding.placing import forecast_horizon
from pmkalman.core.arrays import as_count
from pmkalman.families.part import Families
from pmkalman.families.particles import PATHS_OF_A_DRAW, PATHS_OF_A_SYSTEM, exact_paths, mean_and_sd
from pmkalman.numeric.labels import OUTPUT, STATE, dataset, warn_of_unidentified, with_periods
from pmkalman.numeric.passes import COV, MEAN, VAR, run_smoother
from pmkalman.numeric.prediction import output_moments
from pmkalman.numeric.problem import Problem, power_of
from pmkalman.numeric.simulation import mean_and_draw, observation_noise, simulate, with_error_lane
from pmkalman.posterior.data_scale import TRANSFORMED, on_data_scale
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, carried_on, load
from pmkalman.posterior.later_scales import with_scales_given
from pmkalman.posterior.samples import evenly_drawn
from pmkalman.system import System

_PATHS = {"observed": OUTPUT, "states": STATE, "signal": OUTPUT, "fitted": OUTPUT}
_MOMENTS = {"observed_mean": OUTPUT, "observed_sd": OUTPUT, "state_mean": STATE, "state_sd": STATE}
_MOST_CANCELLATION = 1e4  # the terms of an output's variance, over their sum


def _without_past(problem: Problem, first: int) -> tuple[Problem, int]:
    """The steps from `first` on, and 0, if the past acts on them only through a normal start.

    It does not if a state is still diffuse, or if the outputs are tiny differences of the states.
    """
    past, ahead = problem.steps(0, first + 1), problem.steps(first, problem.sizes[0])
    y = np.where(np.arange(first + 1)[:, None, None] < first, past.y, np.nan)
    opening = run_smoother(replace(past, y=y), COV, first=first).states
    Z = np.nan_to_num(ahead.Z[..., :1, :, :])
    with np.errstate(invalid="ignore"):
        var = ((Z @ opening.cov) * Z).sum(-1) + np.nan_to_num(ahead.h[..., :1, :, 0])
        terms = (Z**2 @ opening.var[..., None])[..., 0]
    if np.isnan(opening.mean).any() or (terms > _MOST_CANCELLATION * var).any():
        return problem, first
    return replace(ahead, a1=opening.mean[..., None], P1=opening.cov, diffuse=()), 0


def _moments_from(problem: Problem, first: int) -> Results:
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


def _paths_given(
    problem: Problem, first: int, copies: tuple[int, ...], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Where some of the later values are known, by the simulation smoother."""
    problem = replace(
        problem, y=np.broadcast_to(problem.y, (*copies, *problem.batch, *problem.y.shape[-3:]))
    )
    smoothed = run_smoother(with_error_lane(problem, rng), MEAN, MEAN, first=first)
    ahead = problem.steps(first, problem.sizes[0])
    outputs = mean_and_draw(smoothed.signal.mean)[1] + ahead.d[..., 0]
    return mean_and_draw(smoothed.states.mean)[1], outputs + observation_noise(
        ahead, slice(None), rng
    )


def _gaussian(
    problem: Problem, first: int, copies: tuple[int, ...], rng: np.random.Generator
) -> Results:
    problem, first = _without_past(problem, first)
    result, given = _moments_from(problem, first), problem.y[..., first:, :, 0]
    is_free = np.isnan(given)
    states, observed = (_paths_from if is_free.all() else _paths_given)(problem, first, copies, rng)
    return result | {
        "states": states + 0.0 * result["state_mean"],  # NaN where still diffuse
        "observed": np.where(is_free, observed + 0.0 * result["observed_mean"], given),
        "observed_mean": np.where(is_free, result["observed_mean"], given),
        "observed_sd": np.where(is_free, result["observed_sd"], 0.0),
    }


def _with_family(
    problem: Problem, first: int, copies: tuple[int, ...], rng: np.random.Generator
) -> Results:
    paths = exact_paths(problem, rng, copies[0] if copies else PATHS_OF_A_DRAW, first)
    kept = None if copies else 1
    drawn = {
        "states": paths.states,
        "observed": paths.observed(rng),
        "signal": paths.signal,
        "fitted": paths.fitted(kept),
    }
    moments = (*paths.observed_moments(rng), *mean_and_sd(paths.states))
    return {name: x if copies else x[0] for name, x in drawn.items()} | dict(zip(_MOMENTS, moments))


def _explain_unknown(system: System, arrays: Results) -> None:
    if np.isnan(arrays["state_mean"]).any():
        warn_of_unidentified(system, arrays["state_mean"])
    else:
        note("Some forecasts are NaN, as they need regressors from before the data, or NaN ones.")


def forecast_over(
    fitted: Fitted,
    horizon: Horizon,
    asked: Asked,
    draws: int | None,
    random_seed: Seed,
    progressbar: bool,
    with_states: bool = True,
) -> xr.Dataset:
    """`fitted` has been carried on over the horizon."""
    fitted, system, data = replace(fitted, own_steps=horizon.keep), fitted.system, fitted.data
    m, p = len(system.states) * with_states, system.n_outputs
    first = min(horizon.keep, int(asked.steps[0]))
    news = horizon.given_cells if fitted.scalings else None
    is_point = fitted.posterior is not None and fitted.draws == 1
    if draws is None and is_point and not with_states:
        draws = PATHS_OF_A_SYSTEM  # the intervals of an effect come from the paths
    count = PATHS_OF_A_SYSTEM if draws is None else as_count(draws, "draws", 1)
    copies = (count,) if fitted.posterior is None else ()
    numbers = 3 * (data.steps - first) * (m + p)
    if copies or draws is not None:
        series = math.prod(data.values.shape[:-2])
        require_memory(count * series * numbers, "The paths", "Ask for fewer draws or steps.")
    if not copies and draws is not None:
        fitted = replace(fitted, posterior=evenly_drawn(fitted.posterior, count))

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        if news is not None:
            problem = with_scales_given(system, problem, news, horizon.keep, rng)
        result = (_with_family if fitted.has_family else _gaussian)(problem, first, copies, rng)
        result = on_data_scale(result, power_of(system), data.values[..., first:, :])
        return {
            name: a[..., asked.steps - first, :m]
            if name.startswith("state")
            else a[..., asked.by_output - first, np.arange(p)]
            for name, a in result.items()
        }

    arrays = over_draws(fitted, task, numbers, "Forecasting", random_seed, progressbar)
    judged = (
        arrays["state_mean"] if horizon.states_only else arrays["observed_mean"][..., asked.outputs]
    )
    if with_states and np.isnan(judged).any():
        _explain_unknown(system, arrays)
    moments = _MOMENTS | dict.fromkeys(TRANSFORMED, OUTPUT)
    result = labelled(fitted, arrays, moments if copies else _PATHS | moments, time=asked.labels)
    if copies:
        paths = {name: (core, arrays.get(name)) for name, core in _PATHS.items()}
        drawn = dataset(paths, system, data, {"draw": np.arange(count)}, time=asked.labels)
        result = drawn.assign(result).assign_attrs(result.attrs)
    result = with_periods(result, system, data, asked.by_output)
    return result if len(asked.outputs) == p else result.isel(output=asked.outputs)


def _horizon_of(fitted: Fitted, steps: Any, origin: Label, from_end: bool) -> tuple[Horizon, Asked]:
    if fitted.data.own_times is not None and origin is None:
        return own_forecast_horizon(fitted.system, fitted.data, steps, from_end)
    if from_end and fitted.data.own_times is None:
        raise ValueError("from_end is for series that each have their own times. Leave it out.")
    if fitted.data.repeats and origin is None and np.ndim(steps) and pd.Index(steps).has_duplicates:
        return repeated_forecast_horizon(fitted.system, fitted.data, steps)
    return forecast_horizon(fitted.system, fitted.data, steps, origin)


def _as_far_as_known(fitted: Fitted, horizon: Horizon, asked: Asked) -> tuple[Fitted, Horizon]:
    """Nobody knows who will poll next. So with repeats, only the states go on if need be."""
    if horizon.states_only:
        return carried_on(fitted, horizon), horizon
    try:
        longer = carried_on(fitted, horizon)
        require_inputs(longer.system, longer.data, asked.cells(longer.data.steps))
    except ValueError:
        inputs = (horizon.regressors, horizon.matrices, horizon.exposure)
        if not fitted.data.repeats or any(own is not None for own in inputs):
            raise
        return _as_far_as_known(fitted, replace(horizon, states_only=True), asked)
    return longer, horizon


def forecast(
    idata: Fit | System,
    steps: int | Times,
    regressors: FutureRegressors | None = None,
    *,
    given: Data | None = None,
    exposure: FutureRegressors | None = None,
    origin: Label = None,
    states_only: bool = False,
    from_end: bool = False,
    matrices: Mapping[str, Parameter] | None = None,
    y: Data | None = None,
    family: Families = None,
    draws: int | None = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Joint future paths, and their exact moments, for each posterior draw.

    `family`, `model`, `var_name`, `random_seed` and `progressbar` are as for `sample_states`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `pm.sample`. A `System` of plain numbers may take its place, with `y`.
    steps : int or sequence of times
        How many steps to go on, or the future times themselves. A time within the data gives the
        nowcast of what is missing there. Periods such as ``"2022Q4"`` give the outputs that have
        those periods, or if there are none, each step in them. If each series has its own times,
        also a (series, time) index or a dict by series; a number then counts typical gaps.
    regressors : array or frame, optional
        The future rows of X, given as the fitted ones were; columns match by name. For several
        `Regression` components, one frame with all their columns, or a dict by component or column.
        Not needed if the X that was fitted has rows for those times, and is no `pm.Data`.
    given : array, frame or dict, optional
        Future values of some outputs to condition on, with NaN for the free ones. A frame or a dict
        may leave out free outputs and times. The posterior of the parameters stays as it is.
    exposure : number, array or frame, optional
        The future exposures or trials of a family, given as the fitted ones were, or in a dict by
        output. Not needed if those were one number, or have rows for these times.
    origin : label, optional
        Use the data up to and including this time only. The posterior stays that of the whole fit;
        see `backtest` for scores without hindsight.
    states_only : bool
        Leave the observations out, so that no future regressors, exposures or noise are needed.
        After a fit with ``repeats=True``, that happens by itself if none of those is given.
    from_end : bool
        If each series has its own times, `steps` are distances from its last one.
    matrices : dict, optional
        The future values of time-varying arrays, by argument name and with a leading time axis,
        as in ``{"design": Z}``.
    y : array, pandas or xarray object, optional
        The data, only when `idata` is a `System`.
    draws : int, optional
        The number of paths. By default one for each posterior draw, or 1,000 for a `System`. With a
        posterior they come as one chain, which uses its draws evenly. Give it for a point estimate
        with a family, whose intervals come from the paths.

    Returns
    -------
    xarray.Dataset
        The paths ``observed`` and ``states``, and the moments ``observed_mean``, ``observed_sd``,
        ``state_mean`` and ``state_sd``. A family adds the paths ``signal`` and ``fitted``, as in
        `decompose`, and its moments are estimates.
    """
    fitted = load(idata, model, var_name, y, family)
    horizon, asked = _horizon_of(fitted, steps, origin, from_end)
    if states_only and given is not None:
        raise ValueError("given has values of the observations. Leave states_only out.")
    horizon = replace(
        horizon,
        regressors=regressors,
        matrices=matrices,
        exposure=exposure,
        states_only=states_only,
    )
    if given is not None:
        horizon = with_given(fitted.system, fitted.data, horizon, asked, given)
    longer, horizon = _as_far_as_known(fitted, horizon, asked)
    result = forecast_over(longer, horizon, asked, draws, random_seed, progressbar)
    if horizon.states_only:
        result = result[[name for name in result if "state" in result[name].dims]]
    if fitted.data.own_times is not None:
        result = result.assign_coords(time=np.arange(1, result.sizes["time"] + 1))
    return result
