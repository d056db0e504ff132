"""Why a nowcast changed: the share of each new or revised value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model

from pmkalman._support.aliases import Data, Fit, FutureRegressors, Label, Parameter, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.binding.containers import find_outputs
from pmkalman.binding.continuation import require_inputs
from pmkalman.binding.later_rows import read_later
from pmkalman.binding.output_periods import output_frequencies, period_labels
from pmkalman.binding.placing import countable, require_common_times, step_of_output
from pmkalman.core.axes import listed
from pmkalman.core.power import Power
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import find_rows
from pmkalman.families.part import Families, require_gaussian
from pmkalman.latent_scales.scaling import scalings_of
from pmkalman.numeric.labels import as_labels
from pmkalman.numeric.passes import VAR, run_smoother
from pmkalman.numeric.problem import Problem, power_of
from pmkalman.posterior.draws import Results, labelled, over_draws
from pmkalman.posterior.fitted import carried_on, load, require_observed
from pmkalman.posterior.later_scales import with_scales_given
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import System

_BY_RELEASE = ("share", "weight", "surprise")
_CELLS = (-2, -1)
Cell = tuple[int, int]  # a step and an output


def _read_target(target: Any, system: System, data: Observations) -> tuple[pd.Index, int]:
    time, label = (
        target if isinstance(target, tuple | list) and len(target) == 2 else (target, None)
    )
    is_plain = label is None and system.n_outputs == 1
    if (output := 0 if is_plain else find_outputs([label], system, data)[0]) < 0:
        raise ValueError(
            "target must be a pair (time, output), with one of the outputs "
            f"{listed(data.output_labels)}; got {target!r}."
        )
    return step_of_output(system, data, time, output, "target"), int(output)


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


def _names(system: System, data: Observations, steps: Any, outputs: Any) -> list[str]:
    """Of some values: the output, and its period or else its time."""
    periods = period_labels(output_frequencies(system, data), data)[steps, outputs]
    return [
        f"{output}, {period or str(time).removesuffix(' 00:00:00')}"
        for output, period, time in zip(data.output_labels[outputs], periods, data.time[steps])
    ]


def _secant(power: Power, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The change on the scale of the data, for each unit of change from before to after."""
    tangent = np.exp(-power.log_jacobian_at(after))
    is_apart = abs(after - before) > 1e-8
    change = power.inverse(after) - power.inverse(before)
    return np.where(is_apart, change / np.where(is_apart, after - before, 1.0), tangent)


class _Vintages:
    """The data before and after, each shaped (batch..., n, p)."""

    def __init__(self, old: np.ndarray, new: np.ndarray) -> None:
        self.old, self.new = old, new
        self.is_new, self.is_revised = np.isnan(old) & ~np.isnan(new), abs(new - old) > 0
        self.releases = np.nonzero(self._in_any_series(self.is_new | self.is_revised))

    @staticmethod
    def _in_any_series(cells: np.ndarray) -> np.ndarray:
        return cells.reshape(-1, *cells.shape[-2:]).any(axis=0)

    def _expected(
        self, problem: Problem, known: np.ndarray, new: np.ndarray, target: Cell
    ) -> np.ndarray:
        """A value that nothing predicts, as the first one of its own level, is no surprise."""
        while True:
            expected = _estimates(problem, known, target)[0]
            if not (is_free := np.isnan(expected) & self.is_new).any():
                return expected
            counts = is_free.reshape(*is_free.shape[:-2], -1).cumsum(-1)
            is_first = counts.reshape(is_free.shape) == 1
            known = np.where(is_free & is_first, new, known)

    def split(
        self, system: System, problem: Problem, target: Cell, keep: int, rng: np.random.Generator
    ) -> Results:
        power, is_new = power_of(system), self.is_new
        old, new = power.forward(self.old), power.forward(self.new)
        before, old_var = _estimates(problem, old, target)
        if has_scales := bool(scalings_of(system)):
            changes = np.nan_to_num(abs(new - old) / DataSizes(old).step[..., None, :])
            sizes = np.where(is_new, np.inf, changes)
            y = np.broadcast_to(new[..., None], problem.y.shape)
            problem = with_scales_given(system, replace(problem, y=y), sizes, keep, rng)
        after, new_var = _estimates(problem, new, target)
        expected, weight = before, np.where(is_new, _weights(problem, new, target), 0.0)
        if has_scales or self.is_revised.any() or (np.isnan(before) & is_new).any():
            only_revised = np.where(np.isnan(old), np.nan, new)
            expected = np.where(is_new, self._expected(problem, only_revised, new, target), old)
        if self.is_revised.any():
            weight = np.where(self.is_revised, _weights(problem, old, target), weight)
        surprise = np.where(is_new | self.is_revised, new - expected, 0.0)
        if has_scales:  # a changed scale also changes the weights of the old values
            explained = (weight * surprise).sum(_CELLS, keepdims=True)
            rest = (after - before)[..., *target, None, None] - explained
            squares = (surprise**2).sum(_CELLS, keepdims=True)
            weight = weight + rest * surprise / np.where(squares > 0, squares, np.inf)
        estimates = [before[..., *target], after[..., *target]]
        sds = [old_var**0.5, new_var**0.5]
        if not power.is_identity:
            own = Power(*(x[..., 0, target[1]] for x in power))
            share = weight * surprise * _secant(own, *estimates)[..., None, None]
            surprise = np.where(surprise != 0, self.new - power.inverse(expected), 0.0)
            weight = share / np.where(surprise != 0, surprise, np.inf)
            sds = [own.moments(*normal)[1] for normal in zip(estimates, sds)]
            estimates = [*map(own.inverse, estimates)]
        each = np.broadcast_arrays(weight * surprise, weight, surprise, problem.y[..., 0])
        names = ("revision", "previous", "updated", "previous_sd", "updated_sd")
        whole = dict(zip(names, (estimates[1] - estimates[0], *estimates, *sds)))
        found = {name: values[..., *self.releases] for name, values in zip(_BY_RELEASE, each)}
        return found | {name: np.broadcast_to(x, problem.batch) for name, x in whole.items()}

    def labels(self, system: System, data: Observations) -> tuple[pd.Index, dict[str, Any]]:
        """A name for each release, and its other coordinates."""
        steps, outputs = self.releases
        coords = {
            "time": data.time[steps],
            "output": as_labels(data.output_labels)[outputs],
            "is_revised": self._in_any_series(self.is_revised)[steps, outputs],
        }
        names = [
            name + " (revised)" * bool(revised)
            for name, revised in zip(_names(system, data, steps, outputs), coords["is_revised"])
        ]
        return as_labels(names), {name: ("release", values) for name, values in coords.items()}


@fill_docstring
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
    """Explain the revision of a nowcast by the values that were just released or revised.

    Each release contributes its surprise times its weight, and the contributions sum to the
    revision. Revisions of old values count first, so the surprise in a new value is measured
    against the revised data. The posterior of the parameters is not changed.

    $only_gaussian

    Parameters
    ----------
    $idata_or_system
    new_data : array_like, pandas object, xarray object or dict
        The new vintage of the data, or only the rows and columns that changed, or a dict of
        them by output. A value that is NaN or absent stays as it was. Rows without times are
        taken to follow the fitted data. But if there are at least as many of them as the data
        have, they start at the first step.
    target : label or tuple of (time, output)
        The value that is estimated: a time, or a time and an output. The time may lie within
        the data or after them. For an output of a lower frequency, give its period, such as
        ``"2022Q4"``, or any date in that period.
    $regressors
    $matrices
    $y
    $family_of_y
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    xarray.Dataset
        The revision and its sources, for each posterior draw:

        - ``previous``, ``updated`` (chain, draw): the estimate of the target before and after
          the new data. Their standard deviations are ``previous_sd`` and ``updated_sd``.
        - ``revision`` (chain, draw): ``updated`` minus ``previous``.
        - ``surprise`` (chain, draw, release): the difference between each released value and
          what was expected.
        - ``weight`` (chain, draw, release): the effect of a unit surprise on the target.
        - ``share`` (chain, draw, release): the surprise times the weight. These sum to the
          revision.

        Each release has the coordinates ``time``, ``output`` and ``is_revised``.

        $draw_dims

        With `families.LogNormal` or `families.BoxCox` the estimates are medians, and the shares
        keep the proportions that they have on the transformed scale.

    See Also
    --------
    plot_news : Plot the result.
    update : Update the posterior of the parameters too.

    References
    ----------
    $banbura_modugno

    Examples
    --------
    $nile_system
    >>> found = pk.news(system, flow.loc[1969:], target=1971, y=flow.loc[:1968])
    >>> found["share"].to_pandas().round(1).to_dict()
    {'flow, 1969': -28.2, 'flow, 1970': -31.5}
    """
    require_observed(fitted := load(idata, model, var_name, y, family))
    require_common_times(fitted.data, "news")
    require_gaussian(
        fitted.system,
        "news",
        "Its estimates are not linear in the data. Compare pk.forecast before and after pk.update.",
    )
    when, output = _read_target(target, fitted.system, countable(fitted.data))
    horizon = read_later(fitted.system, fitted.data, new_data, "new_data", target=when)
    horizon, keep = replace(horizon, regressors=regressors, matrices=matrices), horizon.keep
    longer = carried_on(fitted, horizon)
    system, data = longer.system, longer.data
    cell = int(find_rows(data.time, when, data.calendar)[0]), output
    require_inputs(
        system,
        data,
        np.outer(np.arange(data.steps) == cell[0], np.arange(system.n_outputs) == output),
    )
    vintages = _Vintages(
        np.concatenate([fitted.data.values, np.nan * horizon.data.values], -2), data.values
    )
    if not (count := len(vintages.releases[0])):
        raise ValueError(
            "new_data has no value that differs from the fitted data: there is no news."
        )

    def task(system: System, problem: Problem, rng: np.random.Generator) -> Results:
        return vintages.split(system, problem, cell, keep, rng)

    arrays = over_draws(longer, task, 3 * count + 5, "Weighing the news", random_seed, progressbar)
    if np.isnan(arrays["revision"]).any():
        note(
            "The revision is NaN, since the fitted data say nothing of the target: its state is "
            "still diffuse. Give that a proper start with Initial.known."
        )
    dims = {name: ("release",) * (name in _BY_RELEASE) for name in arrays}
    names, coords = vintages.labels(system, data)
    result = labelled(longer, arrays, dims, release=names).assign_coords(coords)
    return result.assign_attrs(target=_names(system, data, [cell[0]], [output])[0])
