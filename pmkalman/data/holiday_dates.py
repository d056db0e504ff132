"""The dates of holidays, from the `holidays` package or a table, and the days that steps cover."""

import copy
import datetime
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmkalman._support.notes import note
from pmkalman.data.observations import Observations
from pmkalman.data.periods import DAY, as_periods, is_on_dates
from pmkalman.data.spellings import unit_in
from pmkalman.data.stamps import read_stamps
from pmkalman.data.tables import from_polars, holds_dates

_MONTH = 30.44  # days
_YEAR, _DRIFT = 365, 36  # days; Easter moves by up to five weeks
_WINDOWS = {"lower_window": "before", "upper_window": "after"}  # as Prophet names them
_FORMS = (
    "Give a list of dates, a dict from each name to its dates, or a frame with a column of dates "
    "and one of names."
)


def read_country(country: Any) -> Any:
    """A calendar of the `holidays` package, which adds years as they are asked for."""
    import holidays

    if isinstance(country, holidays.HolidayBase):
        return copy.deepcopy(country)
    if not isinstance(country, str):
        raise TypeError(
            'country must be a code such as "US" or "DE-BY", or a calendar of the holidays '
            f"package; got {country!r:.60}. For a table, use dates=."
        )
    code, _, region = country.partition("-")
    code = code.upper() if len(code) < 4 else code.replace(" ", "")
    try:  # in English, or the names would follow the locale of the machine
        return holidays.country_holidays(code, region or None, language="en_US")
    except NotImplementedError as error:
        raise ValueError(
            f'{error}. Give a code such as "US" or "DE-BY": holidays.list_supported_countries() '
            "has them all. For other days, use dates=."
        ) from None


def _as_frame(given: Any) -> pd.DataFrame:
    """With the columns date and name, and any windows."""
    given = from_polars(given)
    if isinstance(given, Mapping):
        if all(isinstance(x, str) for x in given.values()) and holds_dates(pd.Index(list(given))):
            return pd.DataFrame({"date": list(given), "name": list(given.values())})
        each = ((name, own if is_list_like(own) else [own]) for name, own in given.items())
        return pd.DataFrame(
            [(x, name) for name, own in each for x in own], columns=["date", "name"]
        )
    if not isinstance(given, pd.Series | pd.DataFrame):
        return pd.DataFrame(
            {"date": list(given) if is_list_like(given) else [given], "name": "holiday"}
        )
    frame = given.reset_index(drop=given.index.dtype.kind in "iu")
    frame = frame.to_frame() if isinstance(frame, pd.Series) else frame
    others = [x for x in frame if x not in _WINDOWS and frame[x].dtype.kind not in "biuf"]
    dated = [x for x in others if holds_dates(pd.Index(frame[x].dropna()))]
    texts = [x for x in others if x not in dated]
    named = [x for x in texts if str(x).lower() in ("holiday", "name", "event")] or texts
    flags = [x for x in frame if x not in (*others, *_WINDOWS)]
    if len(dated) != 1 or len(named) > 1 or (flags and not named):
        raise ValueError(f"dates has the columns {list(frame)}. {_FORMS}")
    found = {"date": frame[dated[0]], "name": frame[named[0]] if named else "holiday"}
    windows = {own: abs(frame[x]) for x, own in _WINDOWS.items() if x in frame}
    table = pd.DataFrame(found | windows).dropna(subset="name")
    return table[table["name"] != ""]


def read_dates(given: Any) -> pd.DataFrame:
    """A row for each day, with its name, and how many days before and after it count."""
    if not len(table := _as_frame(given)):
        raise ValueError(f"dates is empty. {_FORMS}")
    if longer := [x for x in table["date"] if isinstance(x, str) and unit_in(x) not in (None, "D")]:
        raise ValueError(f"dates has {longer[0]!r}, which is no day. List each of its days.")
    dates = read_stamps(pd.Index(table["date"].tolist()), "dates", dated=True)
    if not is_on_dates(dates) or (isinstance(dates, pd.PeriodIndex) and dates.freqstr != "D"):
        raise ValueError(f"dates has {dates[0]!r}, which is no day. {_FORMS}")
    table = table.assign(date=as_periods(dates, "D").asi8, name=table["name"].astype(str))
    return table.reindex(columns=["date", "name", "before", "after"]).fillna(0)


def _day(number: int) -> pd.Period:
    return pd.Period(ordinal=int(number), freq="D")


@dataclass(frozen=True, eq=False)
class HolidayDates:
    """Days are numbers, counted from 1970."""

    country: Any
    table: pd.DataFrame | None
    before: int
    after: int

    @property
    def shifts(self) -> range:
        """The distances from a holiday at which a day may have an effect."""
        own = (0, 0) if self.table is None else self.table[["before", "after"]].max()
        before, after = map(int, own)
        return range(-max(self.before, before), max(self.after, after) + 1)

    def _of_country(self, first: int, last: int) -> list[tuple[int, str, int, int]]:
        country, epoch = self.country, datetime.date(1970, 1, 1)
        years = range(_day(first - self.after).year, _day(last + self.before).year + 1)
        for year in years:
            country.get(datetime.date(year, 1, 1))  # which fills that year in
        known = {day.year for day in country}
        if lacking := [x for x in range(_day(first).year, _day(last).year + 1) if x not in known]:
            note(
                f"The holidays package has no holidays of this country in {lacking[0]}, so none is "
                "counted there. Add those that you know as dates=."
            )
        return [((x - epoch).days, name, 0, 0) for x in country for name in country.get_list(x)]

    def between(self, first: int, last: int) -> pd.DataFrame:
        """The day, name and shift of each effect in this span, and of all those of the table."""
        rows = [] if self.table is None else list(self.table.itertuples(index=False, name=None))
        if self.country is not None:
            own = self._of_country(first, last)
            rows += sorted(x for x in own if first - self.after <= x[0] <= last + self.before)
        effects = [
            (day + shift, name, shift)
            for day, name, before, after in rows
            for shift in range(-max(self.before, int(before)), max(self.after, int(after)) + 1)
        ]
        return pd.DataFrame(effects, columns=["day", "name", "shift"]).drop_duplicates()

    def warn_of_ended(self, first: int, last: int) -> None:
        """A table of the past alone would leave its yearly holidays out of these later days."""
        for name, own in () if self.table is None else self.table.groupby("name")["date"]:
            days, end = own.to_numpy(), own.max()
            is_yearly = (abs(end - days - _YEAR) < _DRIFT).any()
            due = days[days > end - _YEAR + _DRIFT] + _YEAR
            if is_yearly and ((first <= due) & (due <= last)).any():
                note(
                    f"The dates of {name!r} end at {_day(end)}, so it has no effect in the year "
                    "after. If it goes on, add its later dates."
                )
                return


@dataclass(frozen=True)
class Step:
    """What a stamp stands for: so many days or months, of which it is the first or the last."""

    days: int = 1
    months: int = 0
    is_end: bool = False

    @classmethod
    def of(cls, data: Observations, stamps: str | None) -> "Step":
        """Stamps without a calendar stand for their own day."""
        time = data.time
        if data.calendar is None or not isinstance(time, pd.DatetimeIndex):
            return cls()
        later = data.calendar.following(time, 9).tz_localize(None)
        gaps = (later[1:] - later[:-1]) / DAY
        if (days := round(np.median(gaps))) < 2:
            return cls()
        if gaps.nunique() == 1:
            return cls(
                days, 0, _is_stamped_by_end(data, days) if stamps is None else stamps == "end"
            )
        if days < 28:
            raise ValueError(
                "The steps of the data differ in length and are no whole months, so Holidays "
                "cannot tell their days. Count the holidays in each, as a pk.Regression."
            )
        return cls(
            0, round(days / _MONTH), time[0].day >= 15 if stamps is None else stamps == "end"
        )

    def first_and_last(self, stamps: pd.Index) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(stamps, pd.PeriodIndex):
            return stamps.asfreq("D", "start").asi8, stamps.asfreq("D", "end").asi8
        more = (self.months or self.days) - 1
        first = as_periods(stamps, "M" if self.months else "D") - more * self.is_end
        return first.asfreq("D", "start").asi8, (first + more).asfreq("D", "end").asi8


def _is_stamped_by_end(data: Observations, days: int) -> bool:
    """In pandas, "W" stamps a week by its end, and "7D" by its start. A Monday is a start."""
    first, freq = data.time[0], getattr(data.calendar, "freq", None)
    is_weekly = days % 7 == 0 and (freq is None or isinstance(freq, pd.offsets.Week))
    is_end = is_weekly and first.day_of_week != 0
    if freq is None or (is_weekly and not is_end):
        note(
            f"Holidays takes each stamp, such as {first:%A %Y-%m-%d}, for the "
            f"{'last' if is_end else 'first'} day of its step. To confirm or change that, give it "
            'stamps="start" or stamps="end".'
        )
    return is_end


def is_weekend(days: np.ndarray) -> np.ndarray:
    return (days + 3) % 7 >= 5  # day 0 was a Thursday
