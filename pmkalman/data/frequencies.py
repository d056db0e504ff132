"""Series of different frequencies, on one calendar."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman._support.notes import note
from pmkalman.data.observations import Observations, read_observations
from pmkalman.data.periods import (
    DAY,
    as_periods,
    carried_over,
    ending_in,
    is_on_dates,
    period_of_offset,
    shortest_step,
    unit_of,
    week_ending,
)


def _read(given: Any, name: Any) -> Observations:
    """Whole numbers in the index are years. A name from a dict replaces that of one column."""
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else pd.Index([])
    if index.dtype.kind in "iu" and index.isin(range(1700, 2200)).all():
        given = given.set_axis(pd.PeriodIndex(index.astype(str), freq="Y"))
    what = "a series" if name is None else f"the series {name!r}"
    with warnings.catch_warnings(action="ignore"):  # gaps are usual here
        data = read_observations(given, None, what, regular=True)
    has_dates = is_on_dates(data.index) and data.values.ndim == 2
    if not has_dates or (data.steps < 2 and not isinstance(data.index, pd.PeriodIndex)):
        raise ValueError(f"Expected {what} to be a Series or a frame with two dates or more.")
    if name is not None and data.values.shape[1] == 1:
        return replace(data, columns=pd.Index([name]))
    if data.columns is None:
        raise ValueError("A series has no name. Name it, or pass a dict.")
    return data


def _fineness(data: Observations) -> tuple[pd.Timedelta, int]:
    """Business days and all days have the same shortest step, so their weekdays count too."""
    step = shortest_step(data.time)
    return step, -data.time.day_of_week.nunique() if step <= DAY else 0


def _is_within_a_day(index: pd.Index) -> bool:
    return shortest_step(index) < 0.9 * DAY


def _own_periods(index: pd.Index, name: Any) -> pd.PeriodIndex:
    """Those that the stamps stand for. A weekly stamp is the last day of its week."""
    if isinstance(index, pd.PeriodIndex):
        return index
    if (unit := unit_of(shortest_step(index))) is None:
        raise ValueError(
            f"Cannot tell which period a stamp of {name!r} stands for, with steps of "
            f"{shortest_step(index)}. Give that series a PeriodIndex."
        )
    if unit not in "QY":
        return as_periods(index, week_ending(index[0]) if unit == "W" else unit)
    if (stated := period_of_offset(index.freq)) is not None:
        return as_periods(index, stated)
    month, are_ends = index[0].month, (index.days_in_month - index.day < 4).all()
    if unit == "Y" and are_ends and month > 1:
        return as_periods(index, ending_in(unit, month))
    if month % 3 and are_ends if unit == "Q" else 1 < month < 12:
        note(
            f"{name!r} is stamped like {index[0].date()}, and is taken for periods of the "
            f"calendar, such as {as_periods(index, unit)[0]}. For fiscal periods, give it a "
            f"PeriodIndex, as with .to_period({ending_in(unit, month - (not are_ends))!r})."
        )
    return as_periods(index, unit)


def _begins(column: pd.Series, unit: str) -> bool:
    """Whether each value stands in the first row of its period."""
    return not as_periods(column.index, unit).duplicated()[column.notna().to_numpy()].any()


def _columns(data: Observations) -> Iterator[pd.Series]:
    """A column that has values only once a week, month, quarter or year has just those rows."""
    for label, values in zip(data.output_labels, data.values.T):
        column = pd.Series(values, data.time, name=label)
        known = column.dropna()
        if isinstance(known.index, pd.PeriodIndex):
            known = known.to_timestamp(how="end")
        gaps = known.index[1:] - known.index[:-1]
        unit = unit_of(gaps.min()) if len(gaps) else None
        is_regular = unit and 2 * sum(unit_of(gap) == unit for gap in gaps) > len(gaps)
        is_coarser = is_regular and gaps.min() > 1.9 * shortest_step(data.time)
        if unit and is_coarser and unit != "D" and (len(gaps) > 1 or _begins(column, unit)):
            if isinstance(data.time, pd.PeriodIndex):  # a month says nothing of a fiscal year
                known = column.dropna().to_timestamp()
            column = known.set_axis(pd.DatetimeIndex(known.index, freq=None))
        yield column


def _spans(column: pd.Series, fine: pd.Index) -> tuple[pd.Index, pd.Index, Any]:
    """Where each of its periods begins, where the next does, and the zone that those are in.

    Against steps within a day, zoned times meet by their instant.
    """
    index = column.index
    zone = getattr(index, "tz", None) if _is_within_a_day(fine) else None
    if isinstance(index, pd.PeriodIndex) or not _is_within_a_day(index):
        periods = _own_periods(index, column.name)
        return periods.start_time, (periods + 1).start_time, zone
    if (zone is None) != (getattr(fine, "tz", None) is None):
        raise ValueError(
            f"Only one of {column.name!r} and the finest series has a time zone. Give the other "
            "its own, with .tz_localize(zone)."
        )
    begins = index.tz_convert(None) if zone else index
    return begins, begins + shortest_step(index), zone and "UTC"


def _in_zone(steps: pd.Index, zone: Any) -> pd.Index:
    if isinstance(steps, pd.PeriodIndex):
        return steps.end_time
    return (steps.tz_convert(zone) if zone and steps.tz else steps).tz_localize(None)


def _covering(fine: Observations, columns: list[pd.Series]) -> pd.Index:
    """The calendar of the finest series, carried on until it covers all these periods whole."""
    index = fine.time
    assert fine.calendar is not None
    for begins, ends, zone in (_spans(column, fine.time) for column in columns):
        wide = carried_over(index, fine.calendar, begins[0], ends[-1])
        times = _in_zone(wide, zone)
        index = wide[
            ((times >= begins[0]) | (wide >= index[0])) & ((times < ends[-1]) | (wide <= index[-1]))
        ]
    return index


def _at_period_ends(column: pd.Series, index: pd.Index) -> pd.Series:
    begins, ends, zone = _spans(column, index)
    times = _in_zone(index, zone).as_unit("us")
    places = times.searchsorted(ends.as_unit("us")) - 1
    is_placed = (places >= 0) & (times[places] >= begins)
    if (lost := ~is_placed & column.notna().to_numpy()).any():
        raise ValueError(
            f"The finest calendar has no step in the period of {column.index[lost][0]}, where "
            f"{column.name!r} has a value. Put the finest series on a calendar with all days, as "
            "by .asfreq('D')."
        )
    return column[is_placed].set_axis(index[places[is_placed]]).reindex(index)


def _named(series: tuple[Any, ...]) -> Iterator[tuple[Any, Any]]:
    for own in series:
        yield from own.items() if isinstance(own, Mapping) else [(None, own)]


def mix_frequencies(*series: Data | Mapping[Any, Data]) -> pd.DataFrame:
    """Combine series of different frequencies into one table, at the highest frequency.

    Each value of a lower frequency goes to the last time step of its period, where `Lagged` and
    `Aggregated` expect it. The other cells of its column are NaN.

    Months, quarters and years are those of the calendar, whichever of their days is used as the
    date. A weekly date is the last day of its week. For fiscal periods, use a PeriodIndex or an
    index with a frequency such as ``"YE-JUN"``. A column that has just one value in each
    quarter, as in a file of mixed series, is taken to be quarterly, and likewise for other
    periods.

    Parameters
    ----------
    *series : Series, DataFrame or dict of Series
        The series to combine, each indexed by dates. The keys of a dict name the columns. All
        names must differ.

    Returns
    -------
    pandas.DataFrame
        One column for each series, and one row for each step of the highest frequency.

    See Also
    --------
    Lagged : Model a value as a weighted sum of several steps.
    Aggregated : Model a value as the sum or mean over a calendar period.

    Examples
    --------
    >>> jobs = pd.Series([1.0, 2.0, 3.0, 4.0], pd.period_range("2024-01", periods=4, freq="M"))
    >>> gdp = pd.Series([0.5], pd.period_range("2024Q1", periods=1, freq="Q"))
    >>> pk.mix_frequencies({"jobs": jobs, "gdp": gdp})
             jobs  gdp
    2024-01   1.0  NaN
    2024-02   2.0  NaN
    2024-03   3.0  0.5
    2024-04   4.0  NaN
    """
    read = [_read(own, name) for name, own in _named(series)]
    if not read:
        raise ValueError("Expected some series; got none.")
    fine = min(read, key=_fineness)
    columns = [column for data in read for column in _columns(data)]
    coarse = [column for column in columns if not column.index.identical(fine.time)]
    with warnings.catch_warnings(action="ignore"):  # placing them gives the same notes
        index = _covering(fine, coarse)
    placed = (
        column.reindex(index)
        if column.index.identical(fine.time)
        else _at_period_ends(column, index)
        for column in columns
    )
    result = pd.concat(list(placed), axis=1)
    if len(repeated := result.columns[result.columns.duplicated()]):
        raise ValueError(f"Two series have the name {repeated[0]!r}. Give each its own.")
    return result
