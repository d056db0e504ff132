"""Why a nowcast changed: the share of each new or revised value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Model, Parameter, Seed
from pmkalman.binding.alignment import require_known_where_observed
from pmkalman.binding.continuation import extend, future_inputs
from pmkalman.binding.families import Families, require_gaussian
from pmkalman.binding.placing import countable, forecast_horizon, some_values
from pmkalman.core.axes import listed
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import find_rows, like, require_unique
from pmkalman.data.tables import Table
from pmkalman.estimation.labels import as_labels
from pmkalman.estimation.passes import VAR, run_smoother
from pmkalman.estimation.problem import Problem
from pmkalman.posterior.draws import Arrays, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, load, require_observed
from pmkalman.system import System

_BY_RELEASE = ("share", "weight", "surprise")
Cell = tuple[int, int]  # a step and an output


def _output_labels(data: Observations) -> list[Any]:
    return list(range(data.values.shape[-1]) if data.columns is None else data.columns)


def _read_target(target: Any, data: Observations) -> tuple[pd.Index, int]:
    labels = _output_labels(data)
    time, output = target if isinstance(target, tuple) and len(target) == 2 else (target, None)
    if (output is not None or len(labels) > 1) and output not in labels:
        raise ValueError(
            f"target must be a pair (time, output), with one of the outputs {listed(labels)}; got "
            f"{target!r}."
        )
    return like([time], data.time, "target"), 0 if output is None else labels.index(output)


def _times_of(table: Table, fitted: Fitted) -> pd.Index:
    """Rows without times are the whole new vintage, from the first step of the data."""
    data, count = fitted.data, table.values.shape[-2]
    if table.index is not None:
        require_unique(times := like(table.index, data.time, "new_data"), "new_data")
        return times
    if count < data.steps:
        raise ValueError(
            f"new_data has {count} rows and no times. Give it times, or pass all the {data.steps} "
            "fitted rows, with any later ones after them."
        )
    if count == data.steps:
        return data.time
    return data.time.append(
        forecast_horizon(fitted.system, data, count - data.steps, None).data.time
    )


def _reaching(fitted: Fitted, times: pd.Index, **inputs: Any) -> Fitted:
    """Carried on, without values, to the last of the times."""
    data = fitted.data
    later = times[
        (find_rows(data.time, times, data.calendar) < 0) & (times > data.time[-1])
    ].unique()
    if not len(later):
        return fitted
    horizon = replace(forecast_horizon(fitted.system, data, later, None), **inputs)
    system, data = extend(fitted.system, data, horizon, future_inputs(fitted.system, data, horizon))
    return replace(fitted, system=system, data=data)


def _steps_at(data: Observations, times: pd.Index, name: str) -> np.ndarray:
    if (steps := find_rows(data.time, times, data.calendar)).min() < 0:
        raise ValueError(
            f"{name} has the time {times[steps.argmin()]}, which is before the data or off their "
            "calendar. Use the data's own times, or later ones."
        )
    return steps


def _estimates(problem: Problem, y: np.ndarray, target: Cell) -> tuple[np.ndarray, np.ndarray]:
    """The mean of every output given y, and the variance of the target."""
    signal = run_smoother(replace(problem, y=y[..., None]), signal=VAR).signal
    mean = np.where(np.isnan(y), signal.mean + problem.d[..., 0], y)
    return mean, np.where(np.isnan(y), signal.var + problem.h[..., 0], 0.0)[..., *target]


def _weights(problem: Problem, y: np.ndarray, target: Cell) -> np.ndarray:
    """Of each value of y, in the mean of the target.

    They are a column of the joint precision of y and the target, over minus its diagonal entry. The
    smoother's scores give that column, for data that are 1 at the target and 0 elsewhere. Any noise
    in the target leaves the weights alone, so it gets some, lest the other values determine it.
    """
    unit = np.zeros(y.shape[-2:])
    unit[target] = 1.0
    spread = np.nan_to_num(y[..., target[1]]).var(axis=-1)[..., None, None]
    noise = problem.h[..., 0] + unit * np.where(spread > 0, spread, 1.0)
    data = np.where(unit > 0, 1.0, 0.0 * y)
    c, d, a1 = (np.zeros((1, *x.shape[-2:])) for x in (problem.c, problem.d, problem.a1))
    probe = replace(problem, y=data[..., None], h=noise[..., None], c=c, d=d, a1=a1)
    u = run_smoother(probe, scores=True).scores.mean
    with np.errstate(all="ignore"):
        weights = -u / u[..., *target, None, None] * (1 - unit)
    return np.where(np.isnan(y[..., *target, None, None]), weights, unit)


def news(
    idata: Fit | System,
    new_data: Data,
    target: Label | tuple[Label, Label],
    regressors: FutureRegressors | None = None,
    *,
    matrices: Mapping[str, Parameter] | None = None,
    y: Data | None = None,
    family: Families = None,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Split the revision of a nowcast among the values that were just released or revised.

    Revisions of old values come first, and new values are surprises beside the revised data. The
    posterior of the parameters stays as it is. The other arguments are as for `forecast`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new_data : array, pandas or xarray object
        The new vintage, or only its changed rows and columns. A value that is NaN or absent stays
        as it was. Without times, its rows start at the first step of the data.
    target : time, or (time, output)
        What is estimated. The time may lie within the data or after them.

    Returns
    -------
    xarray.Dataset
        For each posterior draw and each ``release``: its ``surprise``, its ``weight``, and their
        product ``share``. The shares sum to the ``revision``, from the ``previous`` estimate to the
        ``updated`` one, whose sds are ``previous_sd`` and ``updated_sd``. A release has the
        coordinates ``time``, ``output`` and ``is_revised``.
    """
    require_observed(fitted := load(idata, model, var_name, y, family))
    require_gaussian(
        fitted.system,
        "news",
        "Its estimates are not linear in the data. Compare pk.forecast before and after pk.update.",
    )
    table = some_values(fitted.system, fitted.data, new_data, "new_data")
    fitted = replace(fitted, data=countable(fitted.data))
    times, (when, output) = _times_of(table, fitted), _read_target(target, fitted.data)
    has_values = ~np.isnan(table.values).all(axis=(*range(table.values.ndim - 2), -1))
    times = times[has_values]
    fitted = _reaching(fitted, times.append(when), regressors=regressors, matrices=matrices)
    data, old = fitted.data, fitted.data.values
    cell, new = (int(_steps_at(data, when, "target")[0]), output), np.full(old.shape, np.nan)
    if len(times):
        new[..., _steps_at(data, times, "new_data"), :] = table.values[..., has_values, :]
    new = np.where(np.isnan(new), old, new)
    revised, is_new = new + 0.0 * old, np.isnan(old) & ~np.isnan(new)
    is_revised = abs(revised - old) > 0
    if not (is_new | is_revised).any():
        raise ValueError(
            "new_data has no value that differs from the fitted data, so there is no news."
        )
    require_known_where_observed(fitted.system, replace(data, values=new))
    steps, outputs = np.nonzero((is_new | is_revised).reshape(-1, *old.shape[-2:]).any(axis=0))

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Arrays:
        (before, old_var), (after, new_var) = (_estimates(problem, x, cell) for x in (old, new))
        expected, weight = before, np.where(is_new, _weights(problem, new, cell), 0.0)
        if is_revised.any():
            expected = np.where(is_new, _estimates(problem, revised, cell)[0], old)
            weight = np.where(is_revised, _weights(problem, old, cell), weight)
        surprise = np.where(is_new | is_revised, new - expected, 0.0)[..., steps, outputs]
        weight, before, after = weight[..., steps, outputs], before[..., *cell], after[..., *cell]
        found = {
            "share": weight * surprise,
            "weight": weight,
            "surprise": surprise,
            "revision": after - before,
        }
        found |= {
            "previous": before,
            "updated": after,
            "previous_sd": old_var**0.5,
            "updated_sd": new_var**0.5,
        }
        return {
            name: np.broadcast_to(x, (*problem.batch, *x.shape[x.ndim - (name in _BY_RELEASE) :]))
            for name, x in found.items()
        }

    arrays = over_draws(
        fitted, task, 3 * len(steps) + 5, "Weighing the news", random_seed, progressbar
    )
    labels = np.array(_output_labels(data), object)[outputs]
    were_known = is_revised.reshape(-1, *old.shape[-2:]).any(axis=0)[steps, outputs]
    names = [
        f"{label}, {str(time).removesuffix(' 00:00:00')}{' (revised)' * bool(known)}"
        for label, time, known in zip(labels, data.time[steps], were_known)
    ]
    dims = {name: ("release",) * (name in _BY_RELEASE) for name in arrays}
    result = labelled(fitted, arrays, dims, release=as_labels(names))
    coords = {"time": data.time[steps], "output": as_labels(list(labels)), "is_revised": were_known}
    return result.assign_coords({name: ("release", x) for name, x in coords.items()})
