"""A collection of series, taken apart."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label
from pmkalman.data.spellings import join_date_levels
from pmkalman.data.stamps import is_dated
from pmkalman.data.tables import from_polars, holds_dates, is_time_name, time_axis


def _holds_times(column: pd.Series) -> bool:
    return is_time_name(column.name) or holds_dates(pd.Index(column))


def _refuse_long_format(frame: pd.DataFrame, name: str) -> None:
    """Its series lie one below the other, with a column that says which is which."""
    has_index = is_dated(frame.index)
    table = frame.reset_index(allow_duplicates=True) if has_index else frame
    if not table.columns.is_unique or (has_index and frame.index.is_unique):
        return
    times = [label for label, column in table.items() if _holds_times(column)]
    for label, column in table.items():
        is_key = column.dtype.kind in "OU" or re.search(r"(^|_)id$|^series$", str(label).lower())
        if not times or label in times or not 1 < column.nunique() <= len(table) / 2:
            continue
        is_repeated = not table[times[0]].is_unique
        if (is_key or is_repeated) and not table.duplicated([label, times[0]]).any():
            values = [other for other in table if other not in (label, times[0])]
            if len(values) and (is_key or column.dtype.kind in "iu"):
                line = f"{name}{'.reset_index()' * has_index}.set_index({[label, times[0]]})"
                raise ValueError(
                    f"{name} seems to list its series one below the other, by the column "
                    f"{label!r}. Pass {line}[{'y' if 'y' in values else values[-1]!r}]."
                )


def _pairs(data: Any) -> list[tuple[Any, Any]]:
    data = from_polars(data)
    if isinstance(data, pd.DataFrame) and data.index.nlevels == 1:
        _refuse_long_format(data, "data")
    if isinstance(data, pd.Series | pd.DataFrame):
        data = data.set_axis(join_date_levels(data.index, "data"))
    if isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels > 1:
        levels = list(range(data.index.nlevels))
        levels.remove(time_axis([data.index.get_level_values(i) for i in levels], levels[-1]))
        groups = data.groupby(level=levels if levels[1:] else levels[0], sort=False, dropna=False)
        return [(label, group.droplevel(levels)) for label, group in groups]
    if isinstance(data, Mapping | pd.DataFrame):
        return list(data.items())
    if isinstance(data, xr.DataArray) and data.ndim > 1:
        time = time_axis([data.get_index(dim).rename(dim) for dim in data.dims], 1)
        dim = "series" if "series" in data.dims else data.dims[time == 0]
        parts = (
            data.isel({dim: i}).transpose(data.dims[time], ...) for i in range(data.sizes[dim])
        )
        return list(zip(data.get_index(dim), parts))
    if isinstance(data, list | tuple | np.ndarray) and all(hasattr(row, "__len__") for row in data):
        return list(enumerate(data))
    raise TypeError(
        f"data must hold several series; got {type(data).__name__}. Pass a dict, a frame with a "
        "column for each, a (series, time) MultiIndex, or an array with series on its first axis."
    )


def split_series(data: Data | Mapping[Label, Data]) -> dict[Label, Data]:
    """Each series by its label."""
    series = {}
    for label, values in _pairs(data):
        label = label.item() if isinstance(label, np.number | np.str_) else label
        if label in series:
            raise ValueError(f"data has the duplicate series label {label!r}. Give each its own.")
        series[label] = values
    if not series:
        raise ValueError("data is empty; expected at least one series.")
    return series


def split_regressors(regressors: Any, labels: list[Label]) -> dict[Label, Data]:
    """Each series' own X. One table whose labels are not those of the series serves them all."""
    table = from_polars(regressors)
    if isinstance(table, pd.Series | pd.DataFrame):
        is_flat = join_date_levels(table.index, "regressors").nlevels == 1
        is_shared = is_flat and (table.ndim == 1 or not set(table.columns) & set(labels))
    elif isinstance(table, np.ndarray):
        is_shared = table.ndim == 1 or (table.ndim == 2 and len(table) != len(labels))
    else:
        is_shared = isinstance(table, xr.DataArray) and not any(
            set(labels) <= set(table.get_index(dim)) for dim in table.dims if not is_time_name(dim)
        )
    if is_shared and isinstance(table, pd.DataFrame):
        _refuse_long_format(table, "regressors")
    return dict.fromkeys(labels, table) if is_shared else split_series(table)
