"""Series of different frequencies, on one calendar."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman.data.observations import Observations, read_observations
from pmkalman.data.stamps import is_dated

_DAY = pd.Timedelta(days=1)
# The periods that a stamp can stand for, by the most days between two of them.
_PERIODS = {1: "D", 7: "W", 31: "M", 92: "Q", 366: "Y"}


def read_frequency(given: Any) -> str:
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


def _as_periods(stamps: Any, frequency: str) -> pd.PeriodIndex:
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
    """Whole numbers are years."""
    if (
        isinstance(given, pd.Series | pd.DataFrame)
        and given.index.dtype.kind in "iu"
        and given.index.min() > 1000
    ):
        given = given.set_axis(pd.PeriodIndex(given.index.astype(str), freq="Y"))
    with warnings.catch_warnings(action="ignore"):  # gaps are usual here
        data = read_observations(given, None, f"The series {name!r}", regular=True)
    is_usable = data.index is not None and is_dated(data.index) and data.values.ndim == 2
    if not is_usable or (data.steps < 2 and not isinstance(data.index, pd.PeriodIndex)):
        raise ValueError(f"The series {name!r} must be a Series or a frame with two dates or more.")
    return data


def _step(data: Observations) -> pd.Timedelta:
    index: Any = data.index
    if isinstance(index, pd.PeriodIndex):
        return (index[0] + 1).start_time - index[0].start_time
    return (index[1:] - index[:-1]).min()


def _density(data: Observations) -> int:
    """How many days of the week it has. Business days and all days have the same shortest step."""
    index: Any = data.index
    return index.dayofweek.nunique() if _step(data) <= _DAY else 0


def _own_periods(data: Observations) -> pd.PeriodIndex:
    """A weekly stamp is the last day of its week."""
    index: Any = data.index
    if isinstance(index, pd.PeriodIndex):
        return index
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
        early, late = (
            early[_as_periods(early, own.freqstr) >= own[0]],
            late[_as_periods(late, own.freqstr) <= own[-1]],
        )
        index = early.append([index, late])
    return index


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
    named = [
        pair
        for own in series
        for pair in (
            own.items() if isinstance(own, Mapping) else [(getattr(own, "name", None), own)]
        )
    ]
    if not named:
        raise ValueError("Expected some series; got none.")
    read = [_read(own, name) for name, own in named]
    fine = min(read, key=lambda data: (_step(data), -_density(data)))
    periods = {
        i: _own_periods(data) for i, data in enumerate(read) if _step(data) > 1.2 * _step(fine)
    }
    for i, data in enumerate(read):  # as fine as it, but perhaps stamped on other days
        if i not in periods and data is not fine:
            periods[i] = (
                _own_periods(data) if _step(data) >= _DAY else _as_periods(data.time, _step(data))
            )
    index, frames = _covering(fine, list(periods.values())), []
    for i, ((name, _), data) in enumerate(zip(named, read)):
        columns = [name] if data.values.shape[1] == 1 and name is not None else data.columns
        if columns is None:
            raise ValueError(f"Series {i} has no name. Name it, or pass a dict.")
        stamps = data.time
        if i in periods:
            steps = _as_periods(index, periods[i].freqstr)
            places = steps.searchsorted(periods[i], side="right") - 1
            is_placed = (places >= 0) & (steps[places] == periods[i])
            if (lost := ~is_placed & ~np.isnan(data.values).all(1)).any():
                raise ValueError(
                    f"The finest calendar has no step in {periods[i][lost][0]}, where "
                    f"{columns[0]!r} has a value."
                )
            frames.append(pd.DataFrame(data.values[is_placed], index[places[is_placed]], columns))
        else:
            frames.append(pd.DataFrame(data.values, stamps, columns))
    result = pd.concat([frame.reindex(index) for frame in frames], axis=1)
    if not result.columns.is_unique:
        raise ValueError(
            f"Two series have the name {result.columns[result.columns.duplicated()][0]!r}."
        )
    return result
