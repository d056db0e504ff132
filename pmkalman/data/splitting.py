"""A collection of series, taken apart."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label
from pmkalman.data.spellings import join_date_levels
from pmkalman.data.tables import from_polars, time_axis


def _pairs(data: Any) -> list[tuple[Any, Any]]:
    data = from_polars(data)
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
