"""Series of different frequencies, on one calendar."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman.data.observations import Observations, read_observations
from pmkalman.data.stamps import is_dated

_DAY = pd.Timedelta(days=1)
# The periods that a stamp can stand for, by the most days between two of them.
_PERIODS = {1: "D", 7: "W", 31: "M", 92: "Q", 366: "Y"}


def read_frequency(given: str) -> str:
    """A pandas period. The offsets to a period's start or end, such as "ME", name it too."""
    try:
        name = re.sub(r"^([MQY])[SE]$", r"\1", given)
        is_single = pd.Period("2000-01-01", name).freq.n == 1
    except (TypeError, ValueError):
        is_single = False
    if not is_single:
        raise ValueError(
            f'Expected a calendar period such as "W", "M", "Q" or "Y"; got {given!r}. For a fixed '
            "number of steps, use pk.Lagged."
        )
    return name


def _as_periods(stamps: Any, frequency: Any) -> pd.PeriodIndex:
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.asfreq(frequency, "end")
    return stamps.tz_localize(None).to_period(frequency)


def period_numbers(data: Observations, frequency: str) -> np.ndarray:
    """The period of each step, with that of the step before the data and of the one after."""
    if data.index is None or not is_dated(data.index) or data.calendar is None:
        raise ValueError(
            "Sums over calendar periods need data with dates on a regular calendar. Pass a pandas "
            "object, such as pk.mix_frequencies gives, or use pk.Lagged for a fixed number of "
            "steps."
        )
    before, after = data.calendar.preceding(data.index, 1), data.calendar.following(data.index, 1)
    return _as_periods(before.append([data.index, after]), frequency).asi8


def _read(given: Any, name: Any) -> Observations:
    """Whole numbers in the index are years. A name from a dict replaces that of one column."""
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else pd.Index([])
    if index.dtype.kind in "iu" and index.isin(range(1700, 2200)).all():
        given = given.set_axis(pd.PeriodIndex(index.astype(str), freq="Y"))
    what = "A series" if name is None else f"The series {name!r}"
    with warnings.catch_warnings(action="ignore"):  # gaps are usual here
        data = read_observations(given, None, what, regular=True)
    has_dates = data.index is not None and is_dated(data.index) and data.values.ndim == 2
    if not has_dates or (data.steps < 2 and not isinstance(data.index, pd.PeriodIndex)):
        raise ValueError(f"{what} must be a Series or a frame with two dates or more.")
    if name is not None and data.values.shape[1] == 1:
        return replace(data, columns=pd.Index([name]))
    if data.columns is None:
        raise ValueError("A series has no name. Name it, or pass a dict.")
    return data


def _step(data: Observations) -> pd.Timedelta:
    index: Any = data.index
    if isinstance(index, pd.PeriodIndex):
        return (index[0] + 1).start_time - index[0].start_time
    return (index[1:] - index[:-1]).min()


def _density(data: Observations) -> int:
    """How many days of the week it has. Business days and all days have the same shortest step."""
    index: Any = data.index
    return index.day_of_week.nunique() if _step(data) <= _DAY else 0


def _own_periods(data: Observations) -> pd.PeriodIndex:
    """A weekly stamp is the last day of its week."""
    index: Any = data.index
    if isinstance(index, pd.PeriodIndex):
        return index
    if _step(data) < 0.9 * _DAY:
        return _as_periods(index, _step(data))
    days = round(_step(data) / _DAY)
    unit = next((unit for most, unit in _PERIODS.items() if 0.85 * most <= days <= most), None)
    if unit is None:
        raise ValueError(
            f"Cannot tell which period a stamp stands for, with steps of {_step(data)}. Give that "
            "series a PeriodIndex."
        )
    return _as_periods(index, f"W-{index[0].day_name()[:3].upper()}" if unit == "W" else unit)


def _covering(fine: Observations, periods: list[pd.PeriodIndex]) -> pd.Index:
    """The calendar of the finest series, carried on until it covers all these periods whole."""
    index, calendar = fine.time, fine.calendar
    assert calendar is not None
    for own in periods:
        ends = _as_periods(index[[0, -1]], own.freqstr).asi8
        length = ((own[0] + 1).start_time - own[0].start_time) / _step(fine)
        before, after = (
            int(1.2 * length * (max(gap, 0) + 1)) + 1
            for gap in (ends[0] - own.asi8[0], own.asi8[-1] - ends[1])
        )
        early, late = calendar.preceding(index, before), calendar.following(index, after)
        early = early[_as_periods(early, own.freqstr) >= own[0]]
        late = late[_as_periods(late, own.freqstr) <= own[-1]]
        index = early.append([index, late])
    return index


def _at_period_ends(data: Observations, index: pd.Index) -> pd.DataFrame:
    periods = _own_periods(data)
    steps = _as_periods(index, periods.freqstr)
    places = steps.searchsorted(periods, side="right") - 1
    is_placed = (places >= 0) & (steps[places] == periods)
    if (lost := ~is_placed & ~np.isnan(data.values).all(1)).any():
        raise ValueError(
            f"The finest calendar has no step in {periods[lost][0]}, where a series has a value. "
            "Put the finest series on a calendar with all days, as by .asfreq('D')."
        )
    return pd.DataFrame(data.values[is_placed], index[places[is_placed]], data.columns)


def _named(series: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
    for own in series:
        yield from own.items() if isinstance(own, Mapping) else [(None, own)]


def mix_frequencies(*series: Data | Mapping[Any, Data]) -> pd.DataFrame:
    """Lay series of different frequencies on the finest of their calendars.

    A coarser value goes to the last step of its period, where `Lagged` and `Aggregated` expect it.
    All other cells are NaN. Months, quarters and years are those of the calendar, whichever of
    their days the stamp is, and a weekly stamp ends its week. A PeriodIndex says it exactly.

    Parameters
    ----------
    *series : Series, frames, or dicts of Series by name
        Each with dates.
    """
    read = [_read(own, name) for name, own in _named(series)]
    if not read:
        raise ValueError("Expected some series; got none.")
    fine = min(read, key=lambda data: (_step(data), -_density(data)))
    index = _covering(fine, [_own_periods(data) for data in read if data is not fine])
    frames = [
        pd.DataFrame(data.values, data.time, data.columns)
        if data is fine
        else _at_period_ends(data, index)
        for data in read
    ]
    result = pd.concat([frame.reindex(index) for frame in frames], axis=1)
    if len(repeated := result.columns[result.columns.duplicated()]):
        raise ValueError(f"Two series have the name {repeated[0]!r}. Give each its own.")
    return result
