"""The observed series, in time order and on a whole calendar."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Length
from pmkalman._support.machine import require_memory
from pmkalman._support.notes import note
from pmkalman.core.arrays import Array, is_symbolic, lengths, static_shape
from pmkalman.core.axes import take_along
from pmkalman.core.lengths import expect_length
from pmkalman.data.calendar import COUNTING, NOWHERE, Calendar, Grid, Line
from pmkalman.data.diagnosis import describe_holes, describe_irregular, describe_strays
from pmkalman.data.recognition import find_calendar
from pmkalman.data.stamps import are_row_numbers, is_ordered, require_unique
from pmkalman.data.tables import Table, from_polars, read_table

_OFF_CALENDAR = (
    "The times of {} lie on no calendar, and are no whole days or numbers. Round the index of the "
    "whole frame, as index.floor('D') does, or use continuous-time components such as pk.Brownian."
)


@dataclass(frozen=True, eq=False)
class Observations(Table):
    rows: np.ndarray | None = None  # each step's row as given, or -1; None if they are the same
    calendar: Calendar | None = COUNTING
    repeats: bool = False  # several steps may have one stamp

    @property
    def steps(self) -> Length:
        return lengths(self.values)[-2]

    @property
    def given_steps(self) -> Length:
        return self.steps if self.rows is None else int((self.rows >= 0).sum())

    @property
    def is_blank(self) -> bool:
        """Whether there are steps but no values, as for a forecast."""
        return not is_symbolic(self.values) and bool(np.isnan(self.values).all())

    @property
    def needed_steps(self) -> np.ndarray:
        """Those with an observation, or those that were given if the values do not tell."""
        if is_symbolic(self.values) or self.is_blank:
            return np.ones(len(self.time), bool) if self.rows is None else self.rows >= 0
        return self.has_values

    @property
    def output_labels(self) -> pd.Index:
        width = static_shape(self.values)[-1]
        return pd.RangeIndex(width) if self.columns is None else self.columns

    @property
    def time(self) -> pd.Index:
        return pd.RangeIndex(self.steps) if self.index is None else self.index


def take_steps(values: Array, rows: np.ndarray | None, axis: int) -> Array:
    """Rows of an array, with NaN where the row is -1."""
    if rows is None:
        return values
    taken = take_along(values, rows, axis)
    holes = np.where(rows < 0, np.nan, 0.0).reshape(-1, *(1,) * (-axis - 1))
    return taken + holes if (rows < 0).any() else taken


def require_outputs(table: Table, outputs: int, name: str) -> Array:
    shape = static_shape(table.values)
    if shape[-1] not in (None, outputs):
        listed = "" if table.columns is None else f" ({', '.join(map(str, table.columns[:6]))})"
        remedy = (
            "If each column is a series of its own, pass a panel: frame.unstack(), which has a "
            "(series, time) index, or an array shaped (series, n, 1), such as frame.T.values[..., "
            "None]. If they are outputs of one model, give the components outputs=. A column of "
            "dates or years belongs in the index."
            if outputs == 1
            else f"Expected shape (n, {outputs}) or (series, n, {outputs})."
        )
        raise ValueError(
            f"{name} has shape {shape}, so {shape[-1]} columns{listed}, but the system has "
            f"{outputs} output{'s' * (outputs > 1)}. {remedy}"
        )
    message = f"{name} has {{found}} columns; expected {{wanted}}, one for each output."
    return expect_length(table.values, -1, outputs, message)


def read_observations(
    data: Data,
    outputs: int | None,
    name: str,
    regular: bool,
    repeats: bool = False,
    own_times: bool = False,
) -> Observations:
    """With `regular`, steps are equal: absent ones are put in, and irregular stamps refused.

    Without `outputs`, the data are one series, with as many outputs as it has columns.
    """
    if outputs is None:
        data = from_polars(data)
        outputs = len(data) if isinstance(data, xr.Dataset) else (*np.shape(data), 1, 1)[1]
    table = read_table(data, name, outputs, repeats=repeats, own_times=own_times)
    found = Observations(
        **vars(replace(table, values=require_outputs(table, outputs, name))), repeats=repeats
    )
    return found if table.index is None else in_time_order(found, name, regular)


def _sorted_rows(index: pd.Index, name: str) -> np.ndarray | None:
    """The rows in the order of time. None if the labels do not say what that is."""
    if not is_ordered(index):
        return None
    if not are_row_numbers(index):
        return index.argsort()
    if index.min() >= len(index) and np.ptp(index.to_numpy()) == len(index) - 1:
        note(
            f"The index of {name} has unsorted whole numbers and no name, so they are taken for "
            "leftover row numbers, and the rows in the order given. If they are times, use "
            '.rename_axis("time"). If not, .reset_index(drop=True) says so.'
        )
    return None


def with_repeated_steps(times: pd.Index, places: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """From the place of each row among some times: a step for each row, and the row at each step.

    A time without rows has one empty step, whose row is -1.
    """
    counts = np.bincount(places, minlength=len(times))
    rows = np.full((lengths := np.maximum(counts, 1)).sum(), -1)
    rows[(counts > 0).repeat(lengths)] = places.argsort(kind="stable")
    return times.repeat(lengths), rows


def _calendar_of_events(stamps: pd.Index) -> Calendar | None:
    """Polls and the like seldom follow a calendar. Their steps are then days, or whole numbers."""
    calendar = find_calendar(stamps)
    if calendar is not None and not calendar.slack and calendar.fill(stamps) is not None:
        return calendar
    if isinstance(stamps, pd.DatetimeIndex) and stamps.equals(stamps.normalize()):
        return find_calendar(
            pd.date_range(stamps[0], periods=2, name=stamps.name, unit=stamps.unit)
        )
    line = Line(stamps[:1])
    length = line.day if isinstance(stamps, pd.TimedeltaIndex) else 1
    if not isinstance(stamps, pd.DatetimeIndex) and (line.numbers(stamps) % length == 0).all():
        return Grid(line=line, origin=0, length=length)
    return calendar


def _with_repeats_in_order(data: Observations, name: str, regular: bool) -> Observations:
    if not is_ordered(data.time):
        raise ValueError(
            f"With repeats=True, the index of {name} must be dates or numbers; got "
            f"{data.time[0]!r}."
        )
    places, times = pd.factorize(data.time, sort=True)
    calendar = _calendar_of_events(times := times.rename(data.time.name))
    if regular and len(times) > 1:
        if calendar is None or (calendar.periods(times) == NOWHERE).any():
            raise ValueError(_OFF_CALENDAR.format(name))
        span = float(np.ptp(calendar.periods(times)))
        require_memory(100 * span, f"{span:,.0f} steps", "Use continuous-time components.")
        if (filled := calendar.fill(times)) is None:
            raise ValueError(_OFF_CALENDAR.format(name))
        times, places = filled[0], filled[1][places]
    return _in_order(data, *with_repeated_steps(times, places), calendar, name)


def _in_order(
    data: Observations, index: pd.Index, rows: np.ndarray, calendar: Calendar | None, name: str
) -> Observations:
    order = None if np.array_equal(rows, np.arange(len(rows))) else rows
    if order is not None and is_symbolic(data.values):
        raise ValueError(
            f"The times of {name} must be sorted and complete, since the data are a tensor such as "
            "pm.Data. Pass the pandas object itself, which is sorted and completed for you."
        )
    values = take_steps(data.values, order, -2)
    return replace(data, values=values, index=index, rows=order, calendar=calendar)


def in_time_order(data: Observations, name: str, regular: bool) -> Observations:
    if data.repeats:
        return _with_repeats_in_order(data, name, regular)
    require_unique(data.time, name)
    if (rows := _sorted_rows(data.time, name)) is None:
        return replace(data, calendar=None)
    index = data.time if data.time.is_monotonic_increasing else data.time[rows]
    calendar = find_calendar(index)
    if regular and len(index) > 1:
        if calendar is None or (filled := calendar.fill(index)) is None:
            raise ValueError(describe_irregular(index, name))
        if strays := describe_strays(index, calendar, name):
            note(strays)
        if len(filled[0]) > len(index):
            (index, places), given = filled, rows
            rows = np.full(len(index), -1)
            rows[places] = given
    data = _in_order(data, index, rows, calendar, name)
    if (rows < 0).any():
        note(describe_holes(index, rows < 0, name))
    return data
