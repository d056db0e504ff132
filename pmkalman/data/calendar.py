"""Calendars. Each cuts time into numbered periods, and gives each a usual stamp, its tick."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Label

# The period of a stamp that falls in none, such as a Sunday among business days.
NOWHERE = np.iinfo(np.int64).min // 2
_THURSDAY = np.datetime64("1970-01-01")


@dataclass(frozen=True, eq=False)
class Line:
    """Stamps as numbers. Dates and durations become whole numbers of `unit`."""

    example: pd.Index
    wall_clock: bool = False  # zoned times count as the clock shows them

    @property
    def unit(self) -> Any:
        return "ns" if getattr(self.example, "unit", None) == "ns" else "us"

    @property
    def day(self) -> int:
        return int(np.timedelta64(1, "D") / np.timedelta64(1, self.unit))

    def numbers(self, stamps: pd.Index) -> np.ndarray:
        if isinstance(stamps, pd.DatetimeIndex) and self.wall_clock:
            stamps = stamps.tz_localize(None)
        if isinstance(stamps, pd.DatetimeIndex | pd.TimedeltaIndex):
            return stamps.as_unit(self.unit).asi8
        return stamps.asi8 if isinstance(stamps, pd.PeriodIndex) else stamps.to_numpy()

    def stamps(self, numbers: np.ndarray) -> pd.Index:
        like = self.example
        if isinstance(like, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(numbers, freq=like.freq, name=like.name)
        if isinstance(like, pd.TimedeltaIndex):
            return pd.Index(numbers.astype(f"m8[{self.unit}]"), name=like.name).as_unit(like.unit)
        if not isinstance(like, pd.DatetimeIndex):
            return pd.Index(numbers, name=like.name)
        dates = pd.Index(numbers.astype(f"M8[{self.unit}]"), name=like.name).as_unit(like.unit)
        if like.tz is not None and not self.wall_clock:
            return dates.tz_localize("UTC").tz_convert(like.tz)
        summer = np.ones(len(dates), bool)
        return dates.tz_localize(like.tz, ambiguous=summer, nonexistent="shift_forward")


@dataclass(frozen=True, eq=False, kw_only=True)
class Calendar(ABC):
    line: Line
    slack: float = 0.0  # how far a stamp may lie from its tick, on the line

    @abstractmethod
    def period_of(self, numbers: np.ndarray) -> np.ndarray:
        """The period that each point of the line falls in."""

    @abstractmethod
    def tick_of(self, periods: np.ndarray) -> np.ndarray:
        """The usual point of each period."""

    def periods(self, stamps: pd.Index) -> np.ndarray:
        """The period of each stamp, or `NOWHERE` for one that is off the calendar."""
        numbers = self.line.numbers(stamps)
        periods = self.period_of(numbers)
        strays = numbers - self.tick_of(np.where(periods == NOWHERE, 0, periods))
        return np.where(abs(strays) <= self.slack, periods, NOWHERE)

    def ticks(self, periods: np.ndarray) -> pd.Index:
        return self.line.stamps(self.tick_of(periods))

    def preceding(self, stamps: pd.Index, count: int) -> pd.Index:
        return self.ticks(self.periods(stamps[:1]) + np.arange(-count, 0))

    def following(self, stamps: pd.Index, count: int) -> pd.Index:
        """The `count` ticks after the last stamp."""
        return self.ticks(self.periods(stamps[-1:]) + np.arange(1, count + 1))

    def fill(self, stamps: pd.Index) -> tuple[pd.Index, np.ndarray] | None:
        """Sorted stamps with a tick for each period that they skip, and their places among those.

        None unless each stamp has a period of its own.
        """
        periods = self.periods(stamps)
        if (periods == NOWHERE).any() or (np.diff(periods) < 1).any():
            return None
        places = periods - periods[0]
        if places[-1] < len(stamps):
            return stamps, places
        skipped = np.setdiff1d(np.arange(places[-1]), places)
        whole = stamps.append(self.ticks(periods[0] + skipped).rename(stamps.name))
        return whole[np.r_[places, skipped].argsort()], places


@dataclass(frozen=True, eq=False, kw_only=True)
class Grid(Calendar):
    """Periods of one length."""

    origin: Label  # the tick of period 0
    length: Any
    lead: float = 0.5  # the share of a period that comes before its tick
    grain: int | None = None  # ticks are multiples of it

    def period_of(self, numbers: np.ndarray) -> np.ndarray:
        return np.floor((numbers - self.origin) / self.length + self.lead).astype(np.int64)

    def tick_of(self, periods: np.ndarray) -> np.ndarray:
        distance = self.length * periods
        if self.grain is not None:
            distance = np.round(distance / self.grain).astype(np.int64) * self.grain
        return self.origin + distance


@dataclass(frozen=True, eq=False, kw_only=True)
class ByDate(Calendar):
    """Periods that consist of whole days."""

    time_of_day: int = 0  # of the ticks
    dawn: int = 0  # the time at which a day begins

    def dates(self, numbers: np.ndarray) -> np.ndarray:
        return ((numbers - self.dawn) // self.line.day).astype("M8[D]")

    def on(self, dates: np.ndarray) -> np.ndarray:
        return dates.astype(np.int64) * self.line.day + self.time_of_day


@dataclass(frozen=True, eq=False, kw_only=True)
class BusinessDays(ByDate):
    def period_of(self, numbers: np.ndarray) -> np.ndarray:
        dates = self.dates(numbers)
        return np.where(np.is_busday(dates), np.busday_count(_THURSDAY, dates), NOWHERE)

    def tick_of(self, periods: np.ndarray) -> np.ndarray:
        return self.on(np.busday_offset(_THURSDAY, periods))


def month_and_day(dates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Months since 1970, and days of the month from 1."""
    months = dates.astype("M8[M]")
    return months.astype(np.int64), (dates - months).astype(np.int64) + 1


@dataclass(frozen=True, eq=False, kw_only=True)
class Months(ByDate):
    """Every so many months, or several periods in each month."""

    first: int  # the month of period 0
    every: int = 1
    days: tuple[int, ...] = (1,)  # of the ticks; a day that a month lacks stands for its last
    cuts: tuple[float, ...] = ()  # the days between the periods of one month
    roll: Any = None  # "forward" or "backward" moves a tick off a weekend

    def period_of(self, numbers: np.ndarray) -> np.ndarray:
        months, days = month_and_day(self.dates(numbers))
        count, beside = np.divmod(months - self.first, self.every)
        return np.where(beside, NOWHERE, count * len(self.days) + np.searchsorted(self.cuts, days))

    def tick_of(self, periods: np.ndarray) -> np.ndarray:
        count, within = np.divmod(periods, len(self.days))
        months = (self.first + count * self.every).astype("M8[M]")
        day_before = months.astype("M8[D]") - np.timedelta64(1, "D")
        last = (months + np.timedelta64(1, "M")).astype("M8[D]") - np.timedelta64(1, "D")
        dates = np.minimum(day_before + np.take(self.days, within).astype("m8[D]"), last)
        return self.on(np.busday_offset(dates, 0, self.roll) if self.roll else dates)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frequency(Calendar):
    """The ticks of a pandas frequency, from the line's example on."""

    freq: Any

    def _range(self, **end: Any) -> pd.Index:
        like = self.line.example
        return pd.date_range(like[0], freq=self.freq, name=like.name, **end).as_unit(like.unit)

    def period_of(self, numbers: np.ndarray) -> np.ndarray:
        ticks = self.line.numbers(self._range(end=self.line.stamps(numbers).max()))
        found = pd.Index(ticks).get_indexer(numbers)
        return np.where(found < 0, NOWHERE, found)

    def tick_of(self, periods: np.ndarray) -> np.ndarray:
        return self.line.numbers(self._range(periods=periods.max() + 1))[periods]

    def following(self, stamps: pd.Index, count: int) -> pd.Index:
        later = pd.date_range(stamps[-1], periods=count + 1, freq=self.freq, name=stamps.name)
        return later[1:].as_unit(stamps.unit)

    def preceding(self, stamps: pd.Index, count: int) -> pd.Index:
        earlier = pd.date_range(end=stamps[0], periods=count + 1, freq=self.freq, name=stamps.name)
        return earlier[:-1].as_unit(stamps.unit)


# For data that have no times, so that their rows are counted.
COUNTING = Grid(line=Line(pd.RangeIndex(1)), origin=0, length=1)
