"""Placing the steps of a forecast, or of new data, on the calendar of the data."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label, Times
from pmkalman._support.machine import require_memory
from pmkalman.binding.alignment import has_equal_steps
from pmkalman.binding.horizon import Horizon
from pmkalman.core.arrays import as_count
from pmkalman.data.calendar import COUNTING
from pmkalman.data.observations import Observations, require_outputs, take_steps
from pmkalman.data.stamps import find_rows, holds_times, is_dated, is_ordered, like, require_unique
from pmkalman.data.tables import Table, from_polars, read_table, series_in_order
from pmkalman.system import System


def countable(data: Observations) -> Observations:
    """Labels that are neither dates nor numbers cannot be carried on, so steps are counted."""
    ordered = is_ordered(data.time) and data.time.is_monotonic_increasing
    return data if ordered else replace(data, index=None, calendar=COUNTING)


def steps_before(data: Observations, origin: Label) -> int:
    """The number of steps up to and including the one labelled `origin`."""
    if origin is None:
        return data.steps
    time = data.time
    position = find_rows(time, like([origin], time, "origin"), data.calendar)[0]
    if position < 0:
        raise ValueError(
            f"origin {origin!r} is not one of the data's times, {time[0]} to {time[-1]}."
        )
    return position + 1


def _no_calendar() -> ValueError:
    return ValueError(
        "The data's time stamps lie on no regular calendar, so the next ones are unknown. "
        "Give the future times themselves, in place of a number of steps or a plain array."
    )


def _next_times(data: Observations, keep: int, count: int) -> pd.Index:
    known = data.time[keep : keep + count]
    if len(known) == count:
        return known
    if data.calendar is None:
        raise _no_calendar()
    later = data.calendar.following(data.time, count - len(known))
    return known.append(later) if len(known) else later


def _place(
    system: System, data: Observations, keep: int, labels: Times, name: str
) -> tuple[pd.Index, np.ndarray]:
    """The steps from the origin to the last given time, and each one's place among those given."""
    last = data.time[keep - 1 : keep]
    given = like(labels, data.time, name)
    require_unique(given, name)
    if not is_ordered(given) or given.min() <= last[0]:
        raise ValueError(f"The times of {name} must come after {last[0]}; got {given.min()}.")
    order = given.argsort()
    if not has_equal_steps(system):
        return given[order], order
    if data.calendar is None:
        raise _no_calendar()
    if (filled := data.calendar.fill(last.append(given[order]))) is None:
        raise ValueError(
            f"The times of {name} are off the data's calendar, which goes on with "
            f"{data.calendar.following(last, 1)[0]}. Use times on it, or continuous-time "
            "components."
        )
    rows = np.full(len(filled[0]), -1)
    rows[filled[1][1:]] = order
    return filled[0][1:].rename(data.time.name), rows[1:]


def forecast_horizon(
    system: System, data: Observations, steps: int | Times, origin: Label
) -> Horizon:
    """`steps` is a number of steps, or the future times."""
    keep, data = steps_before(data, origin), countable(data)
    if np.ndim(steps) == 0 or not np.size(steps):
        count = as_count(steps, "steps", 1)
        numbers = 8 * count * data.values[..., 0, :].size * (len(system.states) + 1)
        require_memory(numbers, f"A forecast of {count:,} steps", "Ask for fewer steps.")
        index, rows = _next_times(data, keep, count), np.arange(count)
    else:
        index, rows = _place(system, data, keep, steps, "steps")
    values = np.full((*data.values.shape[:-2], len(index), data.values.shape[-1]), np.nan)
    return Horizon(
        keep, replace(data, values=values, index=index, rows=rows), rows >= 0, is_forecast=True
    )


def _like_the_data(system: System, data: Observations, given: Data, name: str) -> Table:
    """Later values, with the series and the outputs in the order of the data."""
    table = read_table([given] if np.ndim(given) == 0 else given, name, system.n_outputs)
    require_outputs(table, system.n_outputs, name)
    if system.n_outputs > 1 and table.columns is not None and data.columns is not None:
        if (found := table.columns.get_indexer(data.columns)).min() < 0:
            raise ValueError(
                f"{name} has the columns {list(table.columns)}; expected {list(data.columns)}."
            )
        table = replace(table, values=table.values[..., found])
    if len(table.series) == len(data.series) == 1:
        [(dim, own)], [fitted] = table.series.items(), data.series.values()
        if not (known := own.isin(fitted)).all():
            raise ValueError(
                f"{name} has the series {own[known.argmin()]!r}, which was not fitted. Refit."
            )
        values = take_steps(table.values, own.get_indexer(fitted), -3)
        table = replace(table, values=values, series={dim: fitted})
    values = series_in_order(table, data, name)
    if values.shape[:-2] != data.values.shape[:-2]:
        raise ValueError(
            f"{name} has shape {values.shape}; expected the fitted series, "
            f"{(*data.values.shape[:-2], 'steps', system.n_outputs)}."
        )
    return replace(table, values=values)


def _own_times(table: Table, data: Observations) -> pd.Index | None:
    """None if its labels cannot be compared with those of the data, or only count its rows."""
    index = table.index
    if index is None or not holds_times(index) or index.equals(pd.RangeIndex(len(index))):
        return None
    is_unordered = data.index is not None and countable(data).index is None
    return None if is_unordered or (data.index is None and is_dated(index)) else index


def observed_horizon(
    system: System, data: Observations, new_data: Data, name: str = "new_data"
) -> Horizon:
    table = _like_the_data(system, data, new_data, name)
    count, times, data = table.values.shape[-2], _own_times(table, data), countable(data)
    if times is None:
        index, rows = _next_times(data, data.steps, count), np.arange(count)
    else:
        index, rows = _place(system, data, data.steps, times, name)
    ahead = replace(data, values=take_steps(table.values, rows, -2), index=index, rows=rows)
    return Horizon(data.steps, ahead, ~np.isnan(ahead.values).all(-1))


def some_values(system: System, data: Observations, given: Data, name: str) -> Table:
    """Values of some outputs, with NaN for the others. The index is None unless it holds times."""
    given = from_polars(given)
    given = (
        pd.DataFrame(given)
        if isinstance(given, Mapping) and not isinstance(given, xr.Dataset)
        else given
    )
    if (
        isinstance(given, pd.Series | pd.DataFrame)
        and system.n_outputs > 1
        and data.columns is not None
    ):
        frame = pd.DataFrame(given)
        given = (
            frame.reindex(columns=data.columns) if frame.columns.isin(data.columns).all() else given
        )
    table = _like_the_data(system, data, given, name)
    return replace(table, index=_own_times(table, data))


def with_given(system: System, data: Observations, horizon: Horizon, given: Data) -> Horizon:
    """The horizon of a forecast, with some of its values known."""
    table, ahead = some_values(system, data, given, "given"), horizon.data
    asked, count = horizon.asked_steps, table.values.shape[-2]
    if table.index is None:
        places = np.r_[asked, np.full(count, -1)][:count]
    else:
        require_unique(times := like(table.index, ahead.time, "given"), "given")
        places = find_rows(ahead.time, times, ahead.calendar)
    if (outside := ~np.isin(places, asked) & table.has_values).any():
        row = int(outside.argmax())
        raise ValueError(
            f"given has a value "
            f"{f'in row {row}' if table.index is None else f'for {table.index[row]}'}, but the "
            f"forecast is for {ahead.time[0]} to {ahead.time[-1]}. Ask for that time too, or leave "
            "it out."
        )
    values = ahead.values.copy()
    values[..., places[table.has_values], :] = table.values[..., table.has_values, :]
    return replace(horizon, data=replace(ahead, values=values))
