"""`table`: a result as a tidy frame of means and intervals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Transform
from pmkalman._support.docstrings import fill_docstring
from pmkalman._support.notes import note
from pmkalman.core.power import Power
from pmkalman.numeric.labels import OWN_TIME
from pmkalman.posterior.data_scale import warn_of_second_exp
from pmkalman.posterior.samples import SAMPLE_DIMS, flat_columns, is_ruled_by_few, require_transform
from pmkalman.tables.means import (
    BULK,
    IS_RULED,
    is_beyond,
    is_implausible,
    led_by_median,
    steadied,
)
from pmkalman.tables.mixtures import quantile, transformed_means

_FEWEST_TO_COMPARE, _IMPOSSIBLE = 100, 6.5  # draws, and standard errors
# For a system of numbers these are exact, and count as one draw.
_POINTS = {"response", "share", "contribution_mean"}
# For each variable, what the names of its exact moments start with. The first that a result has is
# its default.
_STEMS = {
    "components": "component",
    "observed": "observed",
    "states": "state",
    "smoothed": "smoothed",
    "filtered": "filtered",
    "predicted": "predicted",
    "signal": "signal",
    "state_disturbance": "state_disturbance",
    "obs_disturbance": "obs_disturbance",
}


def read_levels(levels: float | Sequence[float]) -> list[float]:
    listed = np.atleast_1d(levels)
    if listed.dtype.kind not in "fiu" or not ((listed > 0) & (listed < 1)).all():
        raise ValueError(f"levels must be between 0 and 1, as in (0.8, 0.95); got {levels!r}.")
    return listed.tolist()


def exact_moments(result: xr.Dataset, name: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    stem = _STEMS.get(name)
    if not result.attrs.get("gaussian", True) and name in result and "draw" in result[name].dims:
        return None  # with a family, the draws are not normal around their moments
    if name == "observed" and "transformed_mean" in result:
        power = {own: result[own] for own in Power._fields}
        return result["transformed_mean"].assign_coords(power).rename(name), result[
            "transformed_sd"
        ]
    mean = result.get(f"{stem}_mean", result.get(stem))
    if mean is not None and f"{stem}_sd" in result:
        return mean, result[f"{stem}_sd"]
    if mean is not None and f"{stem}_var" in result:
        return mean, result[f"{stem}_var"] ** 0.5
    return None


def expected_values(result: xr.Dataset, name: str) -> xr.DataArray | None:
    """With a family, the mean of the observations given each draw."""
    expected = result.get("observed_mean") if name == "observed" and name in result else None
    return expected if expected is not None and expected.sizes == result[name].sizes else None


def _power(mean: xr.DataArray) -> Power:
    """That behind exact moments, with a row for each label and a column for each draw."""
    names = Power._fields if "reference" in mean.coords else ()
    return Power(*(flat_columns(mean[name].transpose(*mean.dims)) for name in names))


def _variables(result: xr.Dataset) -> list[str]:
    """Those that have a distribution."""
    drawn = [str(name) for name, values in result.items() if "draw" in values.dims]
    exact = [name for name in _STEMS if name in drawn or exact_moments(result, name)]
    return exact + [name for name in drawn if name not in exact]


def is_untouched(draws: xr.DataArray, mean: xr.DataArray, sd: xr.DataArray) -> bool:
    """Arithmetic on a whole result, such as ``np.exp(result)``, makes nonsense of its moments.

    Left alone, the draws of each entry are independent, and normal around their moments.
    """
    if draws.sizes.get("draw", 0) < _FEWEST_TO_COMPARE:
        return True
    few = {dim: slice(None, None, -(-size // 30)) for dim, size in draws.sizes.items()}
    few = {dim: step for dim, step in few.items() if dim not in SAMPLE_DIMS}
    draws, mean, sd = (x.isel(few, missing_dims="ignore") for x in (draws, mean, sd))
    if "reference" in mean.coords:
        power = Power(
            *(
                mean[name].broadcast_like(draws).transpose(*draws.dims).to_numpy()
                for name in Power._fields
            )
        )
        draws = draws.copy(
            data=power.forward(np.where((power.reference > 0) & (draws <= 0), np.nan, draws))
        )
    z = flat_columns((draws - mean) / sd.where(sd > 1e-6 * (abs(mean) + sd).max()))
    if not len(z := z[np.isfinite(z).all(axis=1)]):
        return True
    with np.errstate(all="ignore"):  # each would be standard normal
        of_mean, of_sd = z.mean(1) * z.shape[1] ** 0.5, np.log(z.var(1)) * (z.shape[1] / 2) ** 0.5
    return bool(np.mean(np.hypot(of_mean, of_sd) > _IMPOSSIBLE) < 0.1)


def _labels(values: xr.DataArray) -> pd.Index:
    """A single output needs no label."""
    dims = [dim for dim in values.dims if dim not in SAMPLE_DIMS]
    dims = [dim for dim in dims if dim != "output" or values.sizes[dim] > 1]
    indexes = [values.get_index(dim).rename(dim) for dim in dims]
    if len(indexes) > 1:
        return pd.MultiIndex.from_product(indexes)
    return indexes[0] if indexes else pd.Index([values.name])


def _in_order(quantiles: np.ndarray, transform: Transform) -> np.ndarray:
    """Transformed quantiles, given in rising order along the first axis."""
    moved = np.asarray(transform(quantiles), float)
    changes = np.diff(moved, axis=0)
    if (changes > 0).any() and (changes < 0).any():
        raise ValueError(
            "transform must only rise or only fall, as np.exp does, to carry intervals over. "
            "Otherwise apply it to the draws, as in pk.table(transform(result.observed))."
        )
    return moved[::-1] if (changes < 0).any() else moved


def intervals(
    mean: xr.DataArray,
    sd: xr.DataArray | None,
    levels: list[float],
    transform: Transform | None = None,
    marks_means: bool = True,
    expected: xr.DataArray | None = None,
) -> pd.DataFrame:
    """Of a mixture of normals over the draws, or without `sd` of the draws themselves.

    If it `marks_means`, a last column marks those that a few draws rule, for `led_by_median`.
    Such a mean is NaN if it is exact, or lies outside the 95% interval.
    """
    tails, may_be_ruled = {"median": 0.5}, marks_means
    for level in levels:
        tails[f"lower_{100 * level:g}"] = (1 - level) / 2
        tails[f"upper_{100 * level:g}"] = (1 + level) / 2
    names, centres = sorted(tails, key=tails.__getitem__), flat_columns(mean)
    if sd is None:
        values = centres if transform is None else transform(centres)
        are_counts = (np.nan_to_num(values) % 1 == 0).all()
        method: Any = "inverted_cdf" if are_counts else "linear"
        with np.errstate(invalid="ignore"):
            quantiles = np.quantile(values, [tails[name] for name in names], axis=1, method=method)
    else:
        sds, power = flat_columns(sd.broadcast_like(mean).transpose(*mean.dims)), _power(mean)
        quantiles = np.array([quantile(centres, sds, power, tails[name]) for name in names])
        if transform is None:
            values = power.moments(centres, sds)[0]
            may_be_ruled = marks_means and not power.is_identity
        else:
            values = transformed_means(centres, sds, lambda z: transform(power.inverse(z)))
            quantiles = _in_order(quantiles, transform)
        if may_be_ruled:
            bulk = np.array([quantile(centres, sds, power, prob) for prob in BULK])
            bulk = bulk if transform is None else _in_order(bulk, transform)
    with np.errstate(invalid="ignore", over="ignore"):
        average = values.mean(axis=1)
        if expected is not None and sd is None and transform is None:
            average = steadied(average, values, flat_columns(expected.transpose(*mean.dims)))
        is_ruled = np.zeros(len(average), bool)
        if may_be_ruled:
            is_ruled = is_ruled_by_few(values) | (sd is not None and is_beyond(average, bulk))
        if is_ruled.any():
            is_withheld = is_ruled & (sd is not None or is_implausible(average, values))
            average = np.where(is_withheld, np.nan, average)
    columns = {"mean": average} | dict(zip(names, quantiles))
    rows = pd.DataFrame(columns, _labels(mean))[["mean", *tails]]
    is_ruled |= np.isnan(average) & rows["median"].notna().to_numpy()
    return rows.assign(**{IS_RULED: is_ruled}) if marks_means else rows


def _on_rows(values: xr.DataArray, coordinate: str) -> np.ndarray:
    one = values.isel(dict.fromkeys(SAMPLE_DIMS, 0), missing_dims="ignore")
    return one[coordinate].broadcast_like(one).transpose(*one.dims).to_numpy().ravel()


def _by_own_time(rows: pd.DataFrame, values: xr.DataArray) -> pd.DataFrame:
    """With each series' own times in place of the numbers of its steps, and without padding."""
    if OWN_TIME not in values.coords or "time" not in values.dims:
        return rows
    rows = rows[pd.notna(times := _on_rows(values, OWN_TIME))]
    times = times[pd.notna(times)]
    are_whole = times.dtype.kind == "f" and (times % 1 == 0).all()  # the padding made them floats
    labels = rows.index.to_frame().assign(time=times.astype(int) if are_whole else times)
    return rows.set_axis(labels.set_index(list(labels)).index)


def _by_period(rows: pd.DataFrame, values: xr.DataArray) -> pd.DataFrame:
    """The rows at which a coarser output ends a period, under its name in place of the time."""
    if "output_period" not in values.coords:
        raise ValueError("by_period needs an output with periods longer than a step. Leave it out.")
    periods = _on_rows(values, "output_period")
    labels = rows.index.to_frame().assign(time=periods).rename(columns={"time": "period"})
    return rows.set_axis(labels.set_index(list(labels)).index)[periods != ""]


def _scores(result: xr.Dataset) -> pd.DataFrame:
    """Of `backtest` or `loo_pit`, which have no draws."""
    pit = result["pit"]
    names = [name for name in (*result.data_vars, "origin") if name in result and result[name].ndim]
    columns = {}
    for name in names:  # by position, since periods and zoned times do not broadcast
        own = result[name].variable
        places = xr.Variable(own.dims, np.arange(own.size).reshape(own.shape)).set_dims(pit.sizes)
        # Early versions of xarray turn zoned times into integers, unless asked for an index.
        flat = own.to_index() if name == "origin" else own.to_numpy().ravel()
        columns[name] = flat[places.to_numpy().ravel()]
    return pd.DataFrame(columns, _labels(pit))


@fill_docstring
def table(
    result: xr.Dataset | xr.DataArray,
    levels: float | Sequence[float] = (0.8, 0.95),
    transform: Transform | None = None,
    *,
    variable: str | None = None,
    by_period: bool = False,
) -> pd.DataFrame:
    """Turn a result into a table of means, medians and equal-tailed intervals.

    If the result has exact moments for each draw, as forecasts and states do, the numbers are
    those of the mixture of these normal distributions, and do not depend on a seed. Otherwise
    they are computed from the draws.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        The result of a function such as `forecast`, `sample_states`, `decompose`, `impact`,
        `news` or `smooth`, or any array with a ``draw`` dim. For a total over time, pass its
        draws, as in ``future.observed.sum("time")``.
    levels : float or sequence of float, default (0.8, 0.95)
        The probabilities of the intervals.
    transform : callable, optional
        A function that takes an array back to the original scale. For example, pass `numpy.exp`
        if you fitted the logarithm of the data. The mean is then that of the transformed
        variable.
    variable : str, optional
        The variable of the result to tabulate, such as ``"states"`` or ``"signal"``. By default
        it is the main one, which for a forecast is ``"observed"``.
    by_period : bool, default False
        If True, show only the outputs of a lower frequency, such as a quarterly series in a
        monthly model, with one row for each ``period``.

    Returns
    -------
    pandas.DataFrame
        One row for each combination of the result's labels, such as time and state. The columns
        are ``mean``, ``median``, and the limits of each interval, such as ``lower_80`` and
        ``upper_80``.

        A mean that does not exist, or that a few extreme draws dominate, is NaN, and the median
        then comes first. For the result of `backtest` or `loo_pit`, the columns are the
        variables of that result instead.

    See Also
    --------
    summary : A table of the parameters of a fit.

    Examples
    --------
    $nile_system
    >>> pk.table(pk.forecast(system, 2, y=flow)).round()
           mean  median  lower_80  upper_80  lower_95  upper_95
    time
    1971  798.0   798.0     614.0     982.0     517.0    1080.0
    1972  798.0   798.0     608.0     989.0     507.0    1090.0
    """
    if isinstance(result, xr.Dataset) and "pit" in result:
        return (
            _by_period(_scores(result), result["pit"])
            if by_period
            else _by_own_time(_scores(result), result["pit"])
        )
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name="value" if result.name is None else str(result.name))
    if isinstance(result, xr.Dataset) and "draw" not in result.dims and _POINTS & set(result):
        result = result.drop_vars("contributions", errors="ignore").expand_dims("draw")
    if not isinstance(result, xr.Dataset) or not (known := _variables(result)):
        raise TypeError(
            "Expected a result with draws or with means and variances, such as that of pk.forecast "
            "or pk.smooth. For the parameters of a fit, use pk.summary."
        )
    if variable is not None and variable not in known:
        raise ValueError(f"variable must be one of {known}; got {variable!r}.")
    require_transform(transform)
    if (name := variable or known[0]) in ("observed", "fitted"):
        warn_of_second_exp(result, transform)
    mean, sd = exact_moments(result, name) or (result[name], None)
    if not mean.size:
        raise ValueError(f"{name!r} is empty, with the sizes {dict(mean.sizes)}.")
    if sd is not None and name in result and not is_untouched(result[name], mean, sd):
        raise ValueError(
            f"The draws of {name!r} do not match their means and sds, as happens after arithmetic "
            "on a whole result, or a sum. Pass the result as it came, with transform=, or only "
            f"its draws, as result[{name!r}]."
        )
    is_one_draw = math.prod(mean.sizes.get(dim, 1) for dim in SAMPLE_DIMS) == 1
    if is_one_draw and sd is None and name in _STEMS:
        note(f"There is one draw of {name!r}, so the table shows that draw, and no uncertainty.")
    found = intervals(
        mean, sd, read_levels(levels), transform, expected=expected_values(result, name)
    )
    return led_by_median(_by_period(found, mean) if by_period else _by_own_time(found, mean))
