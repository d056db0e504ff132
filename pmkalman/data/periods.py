"""Calendar periods: those that stamps stand for, and the steps that fall in them."""

import math
import warnings

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pmkalman._support.machine import require_memory
from pmkalman.data.calendar import Calendar
from pmkalman.data.observations import Observations

DAY = pd.Timedelta(days=1)
# The periods that a stamp can stand for, by the most days between two of them.
_UNITS = {1: "D", 7: "W", 31: "M", 92: "Q", 366: "Y"}
_WORDS = {
    "min": "minute",
    "h": "hour",
    "D": "day",
    "W": "week",
    "M": "month",
    "Q": "quarter",
    "Y": "year",
}
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


def is_on_dates(index: pd.Index | None) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def word_for(frequency: str) -> str:
    return _WORDS.get(frequency.partition("-")[0], f"period {frequency!r}")


def ending_in(unit: str, month: int) -> str:
    """Quarters or years, of which one ends with this month."""
    month = 12 if unit == "Q" and month % 3 == 0 else month % 12 or 12
    return f"{unit}-{_MONTHS[month - 1]}"


def week_ending(date: pd.Timestamp) -> str:
    return f"W-{date.day_name()[:3].upper()}"


def period_of_offset(offset: pd.DateOffset | None) -> str | None:
    """The quarters or years that an offset such as "YE-JUN" or "QS-DEC" ends or begins."""
    if offset is None or abs(offset.n) != 1:
        return None
    code = offset.rule_code.removeprefix("B")[:2]
    if code not in ("QS", "QE", "YS", "YE"):
        return None
    month = offset.startingMonth if code[0] == "Q" else offset.month
    return ending_in(code[0], month - (code[1] == "S"))


def read_frequency(given: str) -> str:
    """A pandas period. The offsets to a period's start or end, such as "ME", name it too."""
    try:
        name = {"MS": "M", "ME": "M", "QS": "Q", "QE": "Q", "YS": "Y", "YE": "Y"}.get(given, given)
        if isinstance(name, str) and name[:3] in ("QS-", "QE-", "YS-", "YE-"):
            name = period_of_offset(to_offset(name)) or name
        is_single = pd.Period("2000-01-01", name).freq.n == 1
    except (TypeError, ValueError):
        is_single = False
    if not is_single:
        raise ValueError(
            f'Expected a calendar period such as "W", "M", "Q" or "Y"; got {given!r}. For a fixed '
            "number of steps, use pk.Lagged."
        )
    return name


def as_periods(stamps: pd.Index, frequency: str) -> pd.PeriodIndex:
    """Zoned times count as the clock shows them, and a period by its end."""
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.asfreq(frequency, "end")
    return stamps.tz_localize(None).to_period(frequency)


def shortest_step(index: pd.Index) -> pd.Timedelta:
    if isinstance(index, pd.PeriodIndex):
        return (index[0] + 1).start_time - index[0].start_time
    return (index.unique()[1:] - index.unique()[:-1]).min()


def unit_of(step: pd.Timedelta) -> str | None:
    """Whether it is about a day, a week, a month, a quarter or a year."""
    days = round(step / DAY) if step > 0.9 * DAY else 0
    return next((unit for most, unit in _UNITS.items() if 0.85 * most <= days <= most), None)


def with_neighbours(data: Observations) -> pd.Index:
    """The times, with the step before them and the one after."""
    assert data.calendar is not None
    before, after = data.calendar.preceding(data.time, 1), data.calendar.following(data.time, 1)
    return before.append([data.time, after])


def has_periods(data: Observations) -> bool:
    """Whether its steps are dates on a calendar."""
    return is_on_dates(data.index) and data.calendar is not None


def period_numbers(data: Observations, frequency: str) -> np.ndarray:
    """The period of each step, with that of the step before the data and of the one after."""
    if not has_periods(data):
        raise ValueError(
            "Sums over calendar periods need data with dates on a regular calendar. Pass a pandas "
            "object, such as pk.mix_frequencies gives, or use pk.Lagged for a fixed number of "
            "steps."
        )
    return as_periods(with_neighbours(data), frequency).asi8


def ends_of_periods(data: Observations, frequency: str) -> np.ndarray:
    """For each step, whether it is the last of its period."""
    return np.diff(period_numbers(data, frequency))[1:] != 0


def _wall_clock(stamps: pd.Index) -> pd.DatetimeIndex:
    if isinstance(stamps, pd.PeriodIndex):
        with warnings.catch_warnings(action="ignore"):  # periods of business days are deprecated
            return stamps.end_time
    return stamps.tz_localize(None)


def carried_over(
    index: pd.Index, calendar: Calendar, begin: pd.Timestamp, end: pd.Timestamp
) -> pd.Index:
    """The steps of a calendar, carried on until they reach well beyond these local times."""
    first, last = _wall_clock(index[[0, -1]])
    step = shortest_step(index[-1:].append(calendar.following(index, 8)))
    margin = DAY if getattr(index, "tz", None) else 0 * DAY  # for any other zone
    before, after = (
        math.ceil(1.2 * (gap + margin) / step) + 1 if gap + margin > 0 * DAY else 0
        for gap in (first - begin, end - last)
    )
    require_memory(
        16 * (before + after),
        f"A calendar from {begin} to {end}, in steps of {step},",
        "Check the dates, or take longer steps.",
    )
    pieces = [calendar.preceding(index, before), index, calendar.following(index, after)]
    used = [piece.rename(index.name) for piece in pieces if len(piece)]
    return used[0].append(used[1:])


def steps_within(periods: pd.PeriodIndex, data: Observations) -> list[pd.Index]:
    """The steps of the data's calendar in each period, also before and after the data."""
    assert data.calendar is not None
    steps = carried_over(
        data.time.unique(), data.calendar, periods.min().start_time, periods.max().end_time
    )
    own = as_periods(steps, periods.freqstr).asi8
    return [steps[slice(*own.searchsorted([at, at + 1]))] for at in periods.asi8]


def shown_frequency(data: Observations, output: int, fewest: int) -> str | None:
    """The periods at whose last steps an output has all its values, if it has the `fewest`.

    As for a calendar, most values must follow their neighbour directly.
    """
    is_missing = np.isnan(data.values[..., output]).reshape(-1, data.steps).all(axis=0)
    seen = np.flatnonzero(~is_missing)
    if len(seen) < fewest or (np.diff(seen) == 1).any() or data.steps < 2:
        return None
    last, times = data.time[seen[-1:]], with_neighbours(data)
    candidates = ["M", "Q-DEC", "Y-DEC"]
    if len(seen) > 1:
        own = as_periods(last, unit_of(shortest_step(data.time)) or "D")
        month = (own.end_time if own.freqstr[0] in "QY" else _wall_clock(last))[0].month
        week = week_ending(_wall_clock(last)[0])
        candidates = [
            "min",
            "h",
            "D",
            week,
            *candidates,
            ending_in("Q", month),
            ending_in("Y", month),
        ]
    for frequency in candidates:
        numbers = as_periods(times, frequency).asi8
        is_last, gaps = np.diff(numbers)[1:] != 0, np.diff(numbers[1:][seen])
        if is_last[seen].all() and not is_last.all() and 2 * (gaps == 1).sum() >= len(gaps):
            return frequency
    return None
