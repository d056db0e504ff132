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
from pmkalman._support.docstrings import fill_docstring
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


def _explain_unknown(fitted: Fitted, arrays: Results) -> None:
    if np.isnan(arrays["state_mean"]).any():
        warn_of_unidentified(fitted.system, fitted.data, arrays["state_mean"].sum(axis=-2))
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
        _explain_unknown(fitted, arrays)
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


@fill_docstring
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
    """Forecast the series, with joint future paths and their exact moments.

    Each posterior draw gives one path, so the forecast includes the uncertainty of the
    parameters, of the states and of the future shocks. Use `table` for means and intervals, and
    `plot_forecast` for a picture.

    Parameters
    ----------
    $idata_or_system
    steps : int or sequence of times
        The number of steps to forecast, or the future times themselves. A time within the data
        gives the nowcast of the values that are missing there. A period such as ``"2022Q4"``
        selects the outputs that are observed for such periods, or if there are none, every step
        in that period.

        If each series of a panel has its own times, you may also pass a (series, time) index or
        a dict by series. A number then counts typical gaps between observations.
    $regressors
    given : array_like, DataFrame or dict, optional
        Future values of some outputs on which to condition the forecast, with NaN for the
        values that are left free. A frame or a dict may leave out the free outputs and times.
        The posterior of the parameters is not changed by these values.
    $exposure
    origin : label, optional
        Forecast from this earlier time, using the data up to and including it. The posterior of
        the parameters is still that of the whole fit, so use `backtest` to score forecasts
        without hindsight.
    states_only : bool, default False
        If True, forecast only the states, so that no future regressors, exposures or noise are
        needed. After a fit with ``repeats=True``, this happens automatically if none of those
        is given.
    from_end : bool, default False
        For a panel in which each series has its own times, read `steps` as distances from the
        last time of each series.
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
        The forecast for each posterior draw:

        - ``observed`` (chain, draw, time, output): a joint path of the future observations. Its
          exact moments given that draw's parameters are ``observed_mean`` and ``observed_sd``.
        - ``states`` (chain, draw, time, state): the path of the states. Its exact moments are
          ``state_mean`` and ``state_sd``.

        For a panel there is also a ``series`` dim, after ``draw``. If `idata` is a `System`,
        the paths have no ``chain`` dim, and the moments have neither ``chain`` nor ``draw``.

        With a family that needs the Laplace approximation, the moments are estimates, and there
        are two more paths with the dims of ``observed``. ``signal`` is the linear predictor.
        ``fitted`` is the mean of the family at the signal, or for stochastic volatility its
        standard deviation.

        $transformed_result

    See Also
    --------
    table : Turn the result into means and intervals.
    plot_forecast : Plot the result.
    backtest : Score the model's past forecasts.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    $nile_fit
    >>> future = pk.forecast(idata, steps=10, model=model)
    >>> future["observed"].dims
    ('chain', 'draw', 'time', 'output')

    With known parameters:

    >>> system = pk.Level(38.3) + pk.Noise(122.9)
    >>> pk.table(pk.forecast(system, steps=2, y=flow), levels=0.95).round()
           mean  median  lower_95  upper_95
    time
    1971  798.0   798.0     517.0    1080.0
    1972  798.0   798.0     507.0    1090.0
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
