"""Arrays, frames and DataArrays, read into one form."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Constant

from pmkalman._support.aliases import Data
from pmkalman.core.arrays import Array, as_array, holds_symbols, is_symbolic, static_shape
from pmkalman.core.axes import locate_labels, only_count, take_along
from pmkalman.data.cells import array_cells, frame_cells
from pmkalman.data.own_times import OwnTimes, occurrences
from pmkalman.data.spellings import join_date_levels
from pmkalman.data.stamps import is_dated, is_ordered, read_stamps, require_unique

_TIME_NAMES = (
    "time",
    "date",
    "datetime",
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "period",
    "t",
    "ds",
)
_MOST_CELLS = 10**6  # of a mostly empty panel over the union of its times


@dataclass(frozen=True, eq=False)
class Table:
    values: Array  # (batch..., n, columns)
    index: pd.Index | None = None  # in the order of the rows
    columns: pd.Index | None = None
    series: dict[str, pd.Index] = field(default_factory=dict)  # labels of the batch axes
    flat: bool = False  # came without an axis for the columns
    own_times: OwnTimes | None = None  # in place of an index, if each series has its own

    @property
    def has_values(self) -> np.ndarray:
        """For each row, whether any series has a value in any column."""
        return ~np.isnan(self.values).all(axis=(*range(self.values.ndim - 2), -1))


def read_table(
    data: Data,
    name: str,
    width: int | None = None,
    *,
    repeats: bool = False,
    own_times: bool | None = False,
) -> Table:
    """`width` is the expected number of columns. It only helps to tell a DataArray's axes apart.

    The rest is for a (series, time) index. With `repeats`, a series may have a stamp twice. With
    `own_times` each keeps its own, and with None it does so if their union would be huge.
    """
    data = data.data if isinstance(data, Constant) else data
    data = from_polars(data)
    if isinstance(data, xr.Dataset):
        data = data.to_dataarray("output")
    if (
        isinstance(data, xr.DataArray)
        and "year" in data.dims
        and {"month", "quarter"} & set(data.dims)
    ):
        data = data.to_series()
    if isinstance(data, xr.DataArray) and data.ndim:
        table = _from_xarray(data, name, width)
    elif isinstance(data, pd.Series | pd.DataFrame):
        table = _from_pandas(data, name, repeats, own_times)
    else:
        values = as_array(data, name) if _has_symbols(data) else array_cells(data, name)
        if values.ndim == 0:
            raise ValueError(
                f"{name} is a single {type(data).__name__}; expected a row for each time."
            )
        table = Table(values[:, None] if values.ndim == 1 else values, flat=values.ndim == 1)
    if 0 in static_shape(table.values):
        shape = static_shape(table.values)[: -1 if table.flat else None]
        raise ValueError(
            f"{name} is empty, with shape {shape}; expected at least one row and column."
        )
    if not is_symbolic(table.values) and (bad := np.isinf(table.values)).any():
        raise ValueError(
            f"{name} has the infinite value {table.values[bad][0]} {locate_cell(table, bad)}; "
            "expected finite numbers. Use NaN for a missing value."
        )
    return table


def _has_symbols(data: Any) -> bool:
    return holds_symbols(data[:1] if isinstance(data, list | tuple) else data)


def locate_cell(table: Table, bad: np.ndarray) -> str:
    """Words for the first True in an array shaped like the table."""
    *series, row, column = np.argwhere(bad)[0].tolist()
    labels = list(table.series.values())
    named = [labels[i][at] for i, at in enumerate(series)] if len(labels) == len(series) else series
    words = f"in column {column if table.columns is None else table.columns[column]!r}"
    index = table.index if table.own_times is None else table.own_times.of_series(series[-1])
    words += f", row {row}" + ("" if index is None else f" ({index[row]})")
    return words + (f" of series {', '.join(map(str, named))}" if series else "")


def from_polars(data: Data) -> Data:
    """A polars object as a pandas one, indexed by its column of dates. Anything else as it is."""
    return _polars_as_pandas(data) if type(data).__module__.startswith("polars") else data


def _polars_as_pandas(data: Any) -> pd.Series | pd.DataFrame:
    if not hasattr(data, "columns"):
        values = data.to_list()
        if type(data.dtype).__name__ == "Enum":
            values = pd.Categorical(values, data.dtype.categories.to_list())
        return pd.Series(values, name=data.name or None)
    columns = data.lazy().collect().get_columns()
    frame = pd.DataFrame({column.name: from_polars(column) for column in columns})
    dated = [column.name for column in columns if column.dtype.is_temporal()]
    return frame.set_index(dated[0]) if len(dated) == 1 and len(columns) > 1 else frame


def _from_pandas(
    data: pd.Series | pd.DataFrame, name: str, repeats: bool, own_times: bool | None
) -> Table:
    flat = isinstance(data, pd.Series)
    frame = data.to_frame() if isinstance(data, pd.Series) else data
    columns = None if flat and data.name is None else frame.columns.to_flat_index()
    values = frame_cells(frame, name)
    frame = frame.set_axis(join_date_levels(frame.index, name))
    if not isinstance(frame.index, pd.MultiIndex) or not len(frame):
        index = read_stamps(frame.index.to_flat_index(), name)
        return Table(values, index, columns, flat=flat)
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    times = read_stamps(levels.pop(time_axis(levels, len(levels) - 1)), name)
    if not levels:
        return Table(values, times, columns, flat=flat)
    joined = (
        pd.Index(["/".join(map(str, key)) for key in zip(*levels)]) if levels[1:] else levels[0]
    )
    if joined.hasnans:
        raise ValueError(f"{name} has no series label at row {joined.isna().argmax()}. Fill it in.")
    if not repeats:
        require_unique(pd.MultiIndex.from_arrays([joined, times]), name)
    places, series = pd.factorize(joined)
    labels = {"series": pd.Index(series.tolist(), name=joined.name)}
    if own_times is None:
        own_times = is_ordered(times) and len(series) * times.nunique() > _MOST_CELLS + 10 * len(
            times
        )
    if not own_times:
        panel, index = _on_union(values, places, times)
        return Table(panel, index, columns, labels)
    if not is_ordered(times):
        raise ValueError(f"The times of {name} must be numbers or dates; got {times[0]!r}.")
    own, rows = OwnTimes.of_rows(places, times, times[np.zeros(len(series), int)])
    panel = np.where(own.is_real[..., None], values[rows], np.nan)
    return Table(panel, None, columns, labels, own_times=own)


def _on_union(
    values: np.ndarray, series: np.ndarray, times: pd.Index
) -> tuple[np.ndarray, pd.Index]:
    """Rows as a panel over all their times. A time has as many steps as any series has rows."""
    places, index = pd.factorize(times, sort=is_ordered(times))
    repeats, counts = occurrences(series, places), np.zeros(len(index), int)
    np.maximum.at(counts, places, repeats + 1)
    panel = np.full((series.max() + 1, counts.sum(), values.shape[1]), np.nan)
    panel[series, (counts.cumsum() - counts)[places] + repeats] = values
    return panel, (index.repeat(counts) if repeats.any() else index).rename(times.name)


def on_common_times(table: Table) -> Table:
    if (own := table.own_times) is None:
        return table
    real = own.is_real.ravel()
    values, index = _on_union(table.values[own.is_real], own.series[real], own.stamps[real])
    return replace(table, values=values, index=index, own_times=None)


def is_time_name(name: object) -> bool:
    return str(name).lower() in _TIME_NAMES


def holds_dates(index: pd.Index) -> bool:
    try:
        return is_dated(read_stamps(index[:2], "", dated=False))
    except ValueError:
        return False


def time_axis(labels: list[pd.Index], default: int) -> int:
    """The one that is named like time, or else the one that holds dates."""
    for test in (lambda index: is_time_name(index.name), holds_dates):
        if len(found := [axis for axis, index in enumerate(labels) if test(index)]) == 1:
            return found[0]
    return default


def _from_xarray(data: xr.DataArray, name: str, width: int | None) -> Table:
    labels = {
        dim: join_date_levels(data.get_index(dim), name).to_flat_index().rename(dim)
        for dim in data.dims
    }
    time = data.dims[time_axis(list(labels.values()), max(data.ndim - 2, 0))]
    others = [dim for dim in data.dims if dim != time]
    fitting = [dim for dim in others if dim != "series" and width in (None, data.sizes[dim])]
    if "output" in others:
        columns: list[Any] = ["output"]
    else:
        columns = (fitting if fitting or width == 1 else others)[-1:]
    batch = [dim for dim in others if dim not in columns]
    values = array_cells(data.transpose(*batch, time, *columns).to_numpy(), name)
    return Table(
        values if columns else values[..., None],
        read_stamps(labels[time], name) if time in data.coords else None,
        labels[columns[0]] if columns else None,
        {str(dim): labels[dim] for dim in batch},
        flat=data.ndim == 1,
    )


def series_in_order(table: Table, like: Table, name: str) -> Array:
    """The table's values, with its series matched by label to those of another."""
    values = table.values
    pairs = zip(reversed(table.series.values()), reversed(like.series.values()))
    for back, (own, wanted) in enumerate(pairs):
        if (found := locate_labels(own, wanted)).min() < 0:
            if is_symbolic(values) and only_count(own):
                continue
            raise ValueError(
                f"{name} has no rows for the series {wanted[found.argmin()]!r}. Add them."
            )
        if not np.array_equal(found, range(len(own))):
            values = take_along(values, found, -3 - back)
    return values
