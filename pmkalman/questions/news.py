"""Why a nowcast changed: the share of each new or revised value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Parameter, Seed
from pmkalman.binding.alignment import require_known_where_observed
from pmkalman.binding.placing import countable, forecast_horizon, some_values
from pmkalman.core.axes import listed
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import find_rows, like, require_unique
from pmkalman.data.tables import Table
from pmkalman.families.part import Families, require_gaussian
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.passes import VAR, run_smoother
from pmkalman.numeric.problem import Problem
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import Fitted, carried_on, load, require_observed
from pmkalman.system import System

_BY_RELEASE = ("share", "weight", "surprise")
Cell = tuple[int, int]  # a step and an output


def _read_target(target: Any, data: Observations) -> tuple[pd.Index, int]:
    labels = list(data.output_labels)
    time, output = target if isinstance(target, tuple) and len(target) == 2 else (target, None)
    if (output is not None or len(labels) > 1) and output not in labels:
        raise ValueError(
            f"target must be a pair (time, output), with one of the outputs {listed(labels)}; got "
            f"{target!r}."
        )
    return like([time], data.time, "target"), 0 if output is None else labels.index(output)


def _times_of(table: Table, fitted: Fitted) -> pd.Index:
    """Rows without times follow the data, unless there are enough for a whole new vintage."""
    data, count = fitted.data, table.values.shape[-2]
    if table.index is not None:
        require_unique(times := like(table.index, data.time, "new_data"), "new_data")
        return times
    past = data.time if count >= data.steps else data.time[:0]
    if count == len(past):
        return past
    return past.append(forecast_horizon(fitted.system, data, count - len(past), None).data.time)


def _reaching(fitted: Fitted, times: pd.Index, **inputs: Any) -> Fitted:
    """Carried on, without values, to the last of the times."""
    data = fitted.data
    later = times[
        (find_rows(data.time, times, data.calendar) < 0) & (times > data.time[-1])
    ].unique()
    if not len(later):
        return fitted
    return carried_on(fitted, replace(forecast_horizon(fitted.system, data, later, None), **inputs))


def _steps_at(data: Observations, times: pd.Index, name: str) -> np.ndarray:
    if (steps := find_rows(data.time, times, data.calendar)).min(initial=0) < 0:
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
    variance = np.nan_to_num(y[..., target[1]]).var(axis=-1)[..., None, None]
    noise = problem.h[..., 0] + unit * np.where(variance > 0, variance, 1.0)
    data = np.where(unit > 0, 1.0, 0.0 * y)
    c, d, a1 = (np.zeros((1, *x.shape[-2:])) for x in (problem.c, problem.d, problem.a1))
    probe = replace(problem, y=data[..., None], h=noise[..., None], c=c, d=d, a1=a1)
    u = run_smoother(probe, scores=True).scores.mean
    with np.errstate(all="ignore"):
        weights = -u / u[..., *target, None, None] * (1 - unit)
    return np.where(np.isnan(y[..., *target, None, None]), weights, unit)


class _Vintages:
    """The data before and after, each shaped (batch..., n, p)."""

    def __init__(self, old: np.ndarray, new: np.ndarray) -> None:
        self.old, self.new = old, new
        self.is_new, self.is_revised = np.isnan(old) & ~np.isnan(new), abs(new - old) > 0
        self.releases = np.nonzero(self._in_any_series(self.is_new | self.is_revised))

    @staticmethod
    def _in_any_series(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(-1, *cells.shape[-2:]).any(axis=0)

    def split(self, problem: Problem, target: Cell) -> Results:
        old, new, is_new = self.old, self.new, self.is_new
        before, old_var = _estimates(problem, old, target)
        after, new_var = _estimates(problem, new, target)
        expected, weight = before, np.where(is_new, _weights(problem, new, target), 0.0)
        if self.is_revised.any():
            only_revised = np.where(np.isnan(old), np.nan, new)
            expected = np.where(is_new, _estimates(problem, only_revised, target)[0], old)
            weight = np.where(self.is_revised, _weights(problem, old, target), weight)
        surprise = np.where(is_new | self.is_revised, new - expected, 0.0)
        each = np.broadcast_arrays(weight * surprise, weight, surprise, problem.y[..., 0])
        whole = {
            "revision": (after - before)[..., *target],
            "previous": before[..., *target],
            "updated": after[..., *target],
            "previous_sd": old_var**0.5,
            "updated_sd": new_var**0.5,
        }
        found = {name: values[..., *self.releases] for name, values in zip(_BY_RELEASE, each)}
        return found | {name: np.broadcast_to(x, problem.batch) for name, x in whole.items()}

    def labels(self, data: Observations) -> tuple[pd.Index, dict[str, Any]]:
        """A name for each release, and its other coordinates."""
        steps, outputs = self.releases
        coords = {
            "time": data.time[steps],
            "output": as_labels(data.output_labels)[outputs],
            "is_revised": self._in_any_series(self.is_revised)[steps, outputs],
        }
        names = [
            f"{output}, {str(time).removesuffix(' 00:00:00')}{' (revised)' if revised else ''}"
            for time, output, revised in zip(*coords.values())
        ]
        return as_labels(names), {name: ("release", values) for name, values in coords.items()}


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
        as it was. Rows without times follow the data. If there are as many as the data have, or
        more, they start at the first step instead.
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
    times = _times_of(table, fitted)[table.has_values]
    (when, output) = _read_target(target, fitted.data)
    fitted = _reaching(fitted, times.append(when), regressors=regressors, matrices=matrices)
    data, cell = fitted.data, (int(_steps_at(fitted.data, when, "target")[0]), output)

    given = np.full(data.values.shape, np.nan)
    given[..., _steps_at(data, times, "new_data"), :] = table.values[..., table.has_values, :]
    vintages = _Vintages(data.values, np.where(np.isnan(given), data.values, given))
    if not (count := len(vintages.releases[0])):
        raise ValueError(
            "new_data has no value that differs from the fitted data: there is no news."
        )
    require_known_where_observed(fitted.system, replace(data, values=vintages.new))

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        return vintages.split(problem, cell)

    arrays = over_draws(fitted, task, 3 * count + 5, "Weighing the news", random_seed, progressbar)
    dims = {name: ("release",) * (name in _BY_RELEASE) for name in arrays}
    names, coords = vintages.labels(data)
    return labelled(fitted, arrays, dims, release=names).assign_coords(coords)
