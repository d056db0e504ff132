"""Finding the calendar of some sorted, distinct stamps.

There is one rule: each stamp falls in its own period of the calendar, and most stamps follow their
neighbour directly. A calendar that the stamps hit exactly is taken at once. Failing that, the one
with the fewest empty periods wins, and among equals the one whose ticks are nearest to the stamps.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from pmkalman.data.calendar import (
    NOWHERE,
    BusinessDays,
    ByDate,
    Calendar,
    Frequency,
    Grid,
    Line,
    Months,
    month_and_day,
)

# A calendar this many times longer than the data points to a mistyped stamp.
_SPARSEST = 100
# Shares of a period. Stamps may always scatter over the first, and never over more than the second.
_ROUNDING, _WIDEST = 0.04, 0.5
# The chance that random times would scatter as little as is accepted.
_CHANCE = 0.01
# This many stamps may lie anywhere in their own day, week or month. Fewer keep to a quarter of it.
_ENOUGH = 8


class _Candidate(NamedTuple):
    calendar: Calendar
    scatter: float = 0.0  # the share of a period over which the stamps may lie around their ticks
    sparse: bool = False  # its periods are beyond doubt, so most of them may be empty
    doubt: float = 1.0  # multiplies the distance to its ticks, where candidates compete


class _Match(NamedTuple):
    calendar: Calendar
    span: int  # the number of periods from the first stamp to the last
    distance: float


def _match(candidate: _Candidate, stamps: pd.Index) -> _Match | None:
    calendar, numbers = candidate.calendar, candidate.calendar.line.numbers(stamps)
    periods = calendar.period_of(numbers)
    gaps, span = np.diff(periods), periods[-1] - periods[0]
    if (periods == NOWHERE).any() or (gaps < 1).any() or span > _SPARSEST * len(stamps):
        return None
    if 2 * (gaps == 1).sum() < len(gaps) and not candidate.sparse:
        return None
    strays = numbers - calendar.tick_of(periods)
    length = (numbers[-1] - numbers[0]) / max(span, 1)
    if np.ptp(strays) > candidate.scatter * length or (strays.any() and not candidate.scatter):
        return None
    if candidate.scatter:  # later stamps may stray somewhat further than these
        slack = max(calendar.slack, 2 * abs(strays).max(), 0.1 * length)
        calendar = replace(calendar, slack=slack)
    return _Match(calendar, span, candidate.doubt * (strays.std() + 0.01 * abs(strays).mean()))


def _common_step(numbers: np.ndarray) -> int:
    return int(np.gcd.reduce(np.diff(numbers))) or 1


def _whole_grid(line: Line, stamps: pd.Index) -> Grid:
    numbers = line.numbers(stamps)
    return Grid(line=line, origin=numbers[0], length=_common_step(numbers))


def _by_date(stamps: pd.Index, dawn_hours: int) -> tuple[BusinessDays, np.ndarray]:
    """Business days at the stamps' latest time of day, and the dates of the stamps."""
    line = Line(stamps[:1], wall_clock=True)
    days, numbers = BusinessDays(line=line, dawn=dawn_hours * line.day // 24), line.numbers(stamps)
    dates = days.dates(numbers)
    recent = np.sort((numbers - days.on(dates))[-5:])
    return replace(days, time_of_day=recent[len(recent) // 2]), dates


def _monthly(days: ByDate, dates: np.ndarray) -> Iterator[Months]:
    months, day = month_and_day(dates)
    plain = Months(**vars(days), first=months[0], every=_common_step(months))
    yield plain
    yield replace(plain, days=(31,))
    # A holiday may move a later stamp, although it has moved none of these.
    yield replace(plain, days=(31,), roll="backward", slack=np.inf)
    yield replace(plain, roll="forward", slack=np.inf)
    yield replace(plain, days=(int(np.median(day)),))


def _parts_of_months(days: ByDate, dates: np.ndarray, parts: int) -> Iterator[Months]:
    """Cut the month where the stamps leave the widest stretches free."""
    months, day = month_and_day(dates)
    used = np.unique(day)
    if len(used) >= parts and len(dates) > 2 * parts:
        widest = np.sort(np.argsort(np.diff(used))[1 - parts :])
        cuts = (used[widest] + used[widest + 1]) / 2
        part = np.searchsorted(cuts, day)
        usual = [int(np.median(day[part == i])) for i in range(parts)]
        for last in (usual[-1], 31):
            yield Months(**vars(days), first=months[0], days=(*usual[:-1], last), cuts=tuple(cuts))


def _skips_weekends(dates: np.ndarray) -> bool:
    return np.busday_count(dates[0], dates[-1]) < (dates[-1] - dates[0]).astype(int)


def _exact_candidates(stamps: pd.Index) -> Iterator[_Candidate]:
    if isinstance(stamps, pd.DatetimeIndex):
        days, dates = _by_date(stamps, 0)
        yield from (_Candidate(months, sparse=True) for months in _monthly(days, dates))
        clock = _whole_grid(days.line, stamps)
        if clock.length == days.line.day and _skips_weekends(dates):
            yield _Candidate(days)
        if clock.length % days.line.day == 0:
            yield _Candidate(clock)
        with warnings.catch_warnings(action="ignore"):  # its result changes type; both work here
            freq = to_offset(pd.infer_freq(stamps)) if len(stamps) > 2 else None
        if freq is not None:
            yield _Candidate(Frequency(line=Line(stamps[:1]), freq=freq))
        yield _Candidate(_whole_grid(Line(stamps[:1]), stamps))
        yield _Candidate(clock)
    elif stamps.dtype.kind != "f":
        grid = _whole_grid(Line(stamps[:1]), stamps)
        yield _Candidate(grid, sparse=isinstance(stamps, pd.PeriodIndex))


def _fitted_length(numbers: np.ndarray) -> float:
    """The length of a period, where most intervals are about one period."""
    gaps = np.diff(numbers).astype(float)
    length = np.quantile(gaps, 0.25, method="lower")
    for _ in range(3):
        length = gaps[np.round(gaps / length) == 1].mean()
    periods = np.r_[0, np.cumsum(np.round(gaps / length))]
    periods -= periods.mean()
    return periods @ (numbers - numbers[0]) / (periods @ periods)


def _round_lengths(length: float, line: Line) -> set[float]:
    """What someone may have meant by about this length."""
    units = [1]
    if line.example.dtype.kind in "mM":
        units = [line.day // count for count in (1, 24, 24 * 60, 24 * 3600)]
    found = {float(f"{length / unit:.2g}") * unit for unit in units}
    found |= {unit / round(unit / length) for unit in units if length < unit < 400 * length}
    return {value for value in found if abs(value / length - 1) < 0.02}


def _loose_grids(stamps: pd.Index, line: Line) -> Iterator[_Candidate]:
    numbers = line.numbers(stamps)
    if (np.diff(numbers) <= 0).any():  # the hour that a clock repeats
        return
    scatter = np.clip(_CHANCE ** (1 / max(len(stamps) - 2, 1)), _ROUNDING, _WIDEST)
    fitted, whole = _fitted_length(numbers), numbers.dtype.kind != "f"
    is_daily = stamps.dtype.kind == "M" and not (numbers % line.day).any()
    grain = (line.day if is_daily else 1) if whole else None
    for length in (*sorted(_round_lengths(fitted, line)), fitted):
        periods = np.r_[0, np.cumsum(np.round(np.diff(numbers) / length))]
        strays = (numbers - numbers[0]) - length * periods
        nearest_multiple = round(numbers[0] / length) * length - numbers[0]
        for shift, doubt in ((nearest_multiple, 1.1), (np.median(strays), 1.5)):
            if abs(shift - np.median(strays)) <= max(np.ptp(strays) / 2, 1e-9 * length):
                origin = numbers[0] + (round(shift / grain) * grain if grain else shift)
                grid = Grid(line=line, origin=origin, length=length, grain=grain)
                yield _Candidate(grid, scatter, doubt=doubt * (2 if length == fitted else 1))


def _civil_candidates(stamps: pd.Index) -> Iterator[_Candidate]:
    scatter = 2.0 if len(stamps) >= _ENOUGH else 0.25
    for dawn in (0, -12):  # a local midnight that is written in UTC may fall on the day before
        days, dates = _by_date(stamps, dawn)
        days = replace(days, slack=np.inf)
        line, doubt = days.line, 1.01 if dawn else 1.0
        found: list[Calendar] = [*_monthly(days, dates), *[days] * int(_skips_weekends(dates))]
        first = days.on(dates[:1])[0]
        lead = (days.time_of_day - days.dawn) / line.day
        found.append(Grid(line=line, origin=first, length=line.day, lead=lead, slack=np.inf))
        weekdays = (dates.astype(np.int64) + 3) % 7  # from Monday
        usual = np.bincount(weekdays).argmax()
        origin, lead = first + (usual - weekdays[0]) * line.day, (usual + lead) / 7
        found.append(Grid(line=line, origin=origin, length=7 * line.day, lead=lead, slack=np.inf))
        yield from (_Candidate(calendar, scatter, doubt=doubt) for calendar in found)
        for parts in (2, 3):
            cut = _parts_of_months(days, dates, parts)
            yield from (_Candidate(months, _WIDEST, doubt=doubt) for months in cut)


def _loose_candidates(stamps: pd.Index) -> Iterator[_Candidate]:
    if isinstance(stamps, pd.DatetimeIndex):
        yield from _civil_candidates(stamps)
        if stamps.tz is not None:
            yield from _loose_grids(stamps, Line(stamps[:1], wall_clock=True))
    if not isinstance(stamps, pd.PeriodIndex):
        yield from _loose_grids(stamps, Line(stamps[:1]))


def find_calendar(stamps: pd.Index) -> Calendar | None:
    """None if the stamps are irregular."""
    if isinstance(stamps, pd.DatetimeIndex) and stamps.freq is not None and stamps.freq.n > 0:
        return Frequency(line=Line(stamps[:1]), freq=stamps.freq)
    if len(stamps) < 2 and stamps.dtype.kind in "fmM":
        return None
    for candidate in _exact_candidates(stamps):
        if match := _match(candidate, stamps):
            return match.calendar
    matches = [match for found in _loose_candidates(stamps) if (match := _match(found, stamps))]
    if not matches:
        return None
    shortest = min(match.span for match in matches)
    tight = [match for match in matches if match.span <= 1.1 * shortest]
    return min(tight, key=lambda match: match.distance).calendar
