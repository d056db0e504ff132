"""Time stamps: reading an index, and turning it into numbers."""

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Label, Times
from pmkalman.data.calendar import NOWHERE, Calendar
from pmkalman.data.recognition import find_calendar
from pmkalman.data.spellings import are_years, from_codes, from_text

# Whole numbers from here on count seconds or the like, since no table has so many rows.
_NO_ROW_NUMBER = 10**8


def is_dated(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def is_ordered(index: pd.Index) -> bool:
    """Whether the labels say what comes first, as dates and numbers do."""
    return is_dated(index) or index.dtype.kind in "iuf"


def are_row_numbers(index: pd.Index) -> bool:
    """Whether the labels are what sorting a frame by its dates leaves behind.

    Those are whole numbers without a name that do not rise, unless they are evidently times.
    """
    if index.dtype.kind not in "iu" or index.name is not None or index.is_monotonic_increasing:
        return False
    if index.min() < 0 or index.min() >= _NO_ROW_NUMBER:
        return False
    return not are_years(index) or find_calendar(index.sort_values()) is None


def holds_times(index: pd.Index) -> bool:
    return is_ordered(index) and not are_row_numbers(index)


def read_stamps(labels: Times, name: str, dated: bool | None = None) -> pd.Index:
    """Dates and numbers in their native index types. Other labels stay as they are.

    `dated` says whether numbers such as 202001 are dates, where that is known.
    """
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{name} has the time {index[0]}. Write it as a date, or as '2024-03' is.")
    if index.hasnans:
        raise ValueError(
            f"The index of {name} has no time stamp at row {index.isna().argmax()}. "
            "Fill it in, or drop such rows with data[data.index.notna()]."
        )
    if is_dated(index) or not len(index):
        return index
    plain = index
    if index.dtype not in (np.int64, np.float64):
        plain = pd.Index(index.tolist(), tupleize_cols=False)
    if plain.inferred_type == "string":
        plain = from_text(plain, name)
    elif plain.inferred_type in ("date", "datetime"):
        zoned = plain.dtype == object and getattr(plain[0], "tzinfo", None) is not None
        plain = pd.DatetimeIndex(pd.to_datetime(plain, utc=zoned))
    if plain.dtype.kind in "iuf" and dated is not False:
        plain = from_codes(plain, name, surely=bool(dated))
    return plain.rename(index.name)


def require_unique(index: pd.Index, name: str) -> None:
    if not index.is_unique:
        raise ValueError(
            f"{name} has the duplicate time stamp {index[index.duplicated()][0]}. For several "
            "observations at one time, as of polls, give pk.StateSpace repeats=True. For several "
            "series, use a (series, time) MultiIndex. Otherwise keep one row for each time, for "
            "instance with .groupby(level=0).mean()."
        )


def elapsed(
    index: pd.Index, origin: pd.Timestamp | pd.Period | pd.Timedelta, unit: str
) -> np.ndarray:
    """The time since `origin`: in `unit` for dates, as it is for numbers."""
    if isinstance(index, pd.PeriodIndex):
        index, origin = index.to_timestamp(), origin.to_timestamp()
    if is_dated(index):
        return np.asarray((index - origin) / pd.Timedelta(1, unit), float)
    return np.asarray(index - origin, float)


def _localised(stamps: pd.DatetimeIndex, index: pd.DatetimeIndex, name: str) -> pd.Index:
    zoned = stamps.tz_localize(index.tz, ambiguous="NaT", nonexistent="NaT")
    if zoned.hasnans:
        raise ValueError(
            f"{name} has {stamps[zoned.isna()][0]}, which the clocks of {index.tz} skip or repeat. "
            "Give the times with their zone or offset."
        )
    return zoned


def _are_alike(index: pd.Index, other: pd.Index) -> bool:
    is_period = isinstance(index, pd.PeriodIndex)
    return type(index) is type(other) and (not is_period or index.dtype == other.dtype)


def like(labels: Times | list[Label], index: pd.Index, name: str) -> pd.Index:
    """Read time stamps that are to be compared with those of `index`."""
    stamps = read_stamps(labels, name, dated=is_dated(index))
    if isinstance(index, pd.PeriodIndex) and isinstance(stamps, pd.DatetimeIndex):
        stamps = stamps.tz_localize(None).to_period(index.freq)
    if isinstance(index, pd.DatetimeIndex) and isinstance(stamps, pd.DatetimeIndex):
        if index.tz is not None:
            return stamps.tz_convert(index.tz) if stamps.tz else _localised(stamps, index, name)
        if stamps.tz is not None:
            raise ValueError(
                f"{name} has a time zone and the data have none. Use .tz_localize(None)."
            )
    if (is_dated(index) or is_dated(stamps)) and not _are_alike(index, stamps):
        raise ValueError(
            f"{name} has times like {stamps[0]!r}, and the data have times like "
            f"{index[0]!r}. Give both the same kind of index."
        )
    return stamps


def find_rows(index: pd.Index, times: pd.Index, calendar: Calendar | None) -> np.ndarray:
    """The row of `index` for each time, or -1. Where stamps are inexact, periods match too.

    Of several rows with one stamp, it is the last.
    """
    if not index.is_unique:
        last = np.flatnonzero(~index.duplicated(keep="last"))
        return np.r_[last, -1][find_rows(index[last], times, calendar)]
    rows = index.get_indexer(times)
    if (rows >= 0).all() or not is_ordered(index) or not is_ordered(times):
        return rows
    if calendar is not None and calendar.slack:
        own, wanted = pd.Index(calendar.periods(index)), calendar.periods(times)
        alone = np.flatnonzero(~own.duplicated(keep=False) & (own != NOWHERE))
        return np.where(rows >= 0, rows, np.r_[alone, -1][own[alone].get_indexer(wanted)])
    if "f" in (index.dtype.kind, times.dtype.kind):
        order, rounding = index.argsort(), 1e-13 * abs(index).max()
        near = index[order].astype(float).get_indexer(times, "nearest", tolerance=rounding)
        return np.r_[order, -1][near]
    return rows


def rows_at(
    index: pd.Index | None,
    times: pd.Index,
    name: str,
    calendar: Calendar | None = None,
    whole: bool = False,
) -> np.ndarray | None:
    """As `find_rows`, for labels as they were given. None if they only count rows.

    Row numbers count as labels if they cover one of the times, or with `whole` all of them.
    """
    if index is None:
        return None
    if index.equals(pd.RangeIndex(len(index))):
        covered = times.isin(index) if times.dtype.kind in "iu" else np.zeros(1, bool)
        if not (covered.all() if whole else covered.any()):
            return None
    index = like(index, times, name)
    require_unique(index, name)
    return find_rows(index, times, calendar)


def storable(index: pd.Index) -> pd.Index:
    """The labels in a type that NetCDF files hold: periods by their start, zoned times in UTC."""
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return index.tz_convert(None) if index.tz else index
    return index if is_ordered(index) else pd.Index([str(label) for label in index], dtype=object)
