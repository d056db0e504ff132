"""The rows of regressors and other arrays that belong to the steps of the data, by their labels."""

import numpy as np
import pandas as pd

from pmkalman.core.arrays import Array
from pmkalman.core.axes import locate_labels
from pmkalman.data.observations import Observations, take_steps
from pmkalman.data.own_times import OwnTimes, occurrences
from pmkalman.data.stamps import like, rows_at
from pmkalman.data.tables import Table, read_table, series_in_order


def rows_of_steps(index: pd.Index | None, data: Observations, name: str) -> np.ndarray | None:
    """As `rows_at`. Rows with one stamp can only be told apart by their order."""
    if index is None or index.is_unique or not data.repeats:
        return rows_at(index, data.time, name, data.calendar)
    given = np.arange(data.steps) if data.rows is None else data.rows
    steps = np.flatnonzero(given >= 0)[given[given >= 0].argsort()]
    index = like(index, wanted := data.time[steps], name)
    if not index[own := np.flatnonzero(index.isin(wanted))].equals(wanted):
        raise ValueError(
            f"{name} repeats some time stamps, so it must have the same rows as the data, in the "
            f"same order. At their times it has {len(own)} rows, and they have {len(wanted)}. Take "
            "both from one frame, after any sorting or dropping of rows."
        )
    found = np.full(data.steps, -1)
    found[steps] = own
    return found


def at_own_times(table: Table, data: Observations, name: str) -> Array:
    """The values of a labelled table at each series' own times, with NaN where it has none."""
    own, wanted = table.own_times, data.own_times
    assert wanted is not None
    values = table.values if table.values.ndim > 2 else table.values[None]
    [labels] = data.series.values()
    if (
        not table.series
        and table.index is not None
        and table.index.name == (labels.name or "series")
    ):
        rows = locate_labels(table.index, labels)  # one for each series, as of a baseline
        return take_steps(table.values, rows, -2)[:, None] + np.zeros((*wanted.is_real.shape, 1))
    if table.series:
        places = locate_labels(next(iter(table.series.values())), labels)
    else:
        places = np.arange(len(labels)) * (table.values.ndim > 2)
    if own is None:  # all its series have the same times
        assert table.index is not None
        count, length = places.max() + 1, len(table.index)
        stamps = table.index[np.tile(np.arange(length), count)]
        own = OwnTimes(stamps, np.ones((count, length), bool))
    real, needed = np.flatnonzero(own.is_real), np.flatnonzero(wanted.is_real)
    stamps = like(own.stamps[real], wanted.stamps, name)
    repeats = occurrences(own.series[real], stamps)
    keys = pd.MultiIndex.from_arrays([own.series[real], stamps, repeats])
    if (has_repeats := repeats.any()) and not data.repeats:
        raise ValueError(f"{name} has two rows for one series at one time. Keep one.")
    series, times = wanted.series[needed], wanted.stamps[needed]
    sought = [places[series], times, occurrences(series, times) * has_repeats]
    rows = np.full(wanted.is_real.shape, -1)
    rows[wanted.is_real] = np.r_[real % own.is_real.shape[1], -1][
        keys.get_indexer(pd.MultiIndex.from_arrays(sought))
    ]
    return values[places[:, None], rows] + np.where(rows < 0, np.nan, 0.0)[..., None]


def rows_of_cells(labels: pd.Index, data: Observations, name: str) -> np.ndarray:
    """The row at each step of each series, or -1. The labels are times or (series, time) pairs."""
    numbers, has_own = pd.Series(np.arange(len(labels)), labels), data.own_times is not None
    table = read_table(numbers, name, repeats=data.repeats, own_times=has_own)
    if has_own:
        found = at_own_times(table, data, name)
    else:
        rows = rows_of_steps(table.index, data, name)
        found = take_steps(series_in_order(table, data, name), rows, -2)
    return np.nan_to_num(found[..., 0], nan=-1).astype(int)
