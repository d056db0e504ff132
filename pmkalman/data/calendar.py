"""Regular calendars: finding the step of sorted, distinct stamps, and carrying them on."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from pmkalman.data.stamps import is_ordered

# Decimal years and the like are rounded: they may miss the grid by this share of a step.
_ROUNDING = 0.02
# A grid this many times longer than the data points to a mistyped stamp.
_SPARSEST = 100


def _whole_step(positions: np.ndarray, anchored: bool = False) -> int | None:
    """The step of integer positions. Unless they are `anchored`, half the intervals must be it."""
    gaps = np.diff(positions)
    step = int(np.gcd.reduce(gaps)) if len(gaps) else 1
    if gaps.size and (gaps.min() == 0 or gaps.sum() // step > _SPARSEST * len(positions)):
        return None
    return step if anchored or 2 * (gaps == step).sum() >= len(gaps) else None


def _float_step(values: np.ndarray) -> float | None:
    gaps = np.diff(values)
    counts = np.round(gaps / gaps.min()) if len(gaps) else gaps
    if not len(gaps) or 2 * (counts == 1).sum() < len(gaps):
        return None
    counts = np.round(gaps / gaps[counts == 1].mean())
    step = gaps.sum() / counts.sum()
    missed = abs(np.cumsum(gaps) / step - np.cumsum(counts)).max()
    return step if missed <= _ROUNDING and counts.sum() <= _SPARSEST * len(values) else None


def _day_step(local: pd.DatetimeIndex) -> Any:
    """The step of stamps that share their time of day."""
    months = np.asarray(local.year * 12 + local.month)
    if (count := _whole_step(months, anchored=True)) is not None:
        kinds = (offsets.MonthBegin, offsets.MonthEnd, offsets.BMonthEnd, offsets.BMonthBegin)
        for kind in kinds:
            if all(map(kind().is_on_offset, local)):
                return kind(count)
        if local.day.nunique() == 1 and local.day[0] <= 28:
            return pd.DateOffset(months=count)
    days = local.to_numpy().astype("datetime64[D]")
    count = _whole_step(days.astype(int))
    spans_weekend = np.busday_count(days[0], days[-1]) < (days[-1] - days[0]).astype(int)
    if count in (1, None) and spans_weekend and np.is_busday(days).all():
        return offsets.BDay() if _whole_step(np.busday_count(days[0], days)) == 1 else None
    return None if count is None else offsets.Day(count)


def _date_step(index: pd.DatetimeIndex) -> Any:
    if index.freq is not None or len(index) < 2:
        return index.freq
    local, step = index.tz_localize(None), None
    if (local - local.normalize()).nunique() == 1:
        step = _day_step(local)
    if step is None and len(index) > 2:
        with warnings.catch_warnings(action="ignore"):  # its result changes type; both work here
            step = to_offset(pd.infer_freq(index))
    if step is None and (count := _whole_step(index.asi8)) is not None:
        step = pd.Timedelta(count, index.unit)
    return step


def find_step(index: pd.Index) -> Any:
    """The step of the calendar that the stamps lie on, or None if they are irregular."""
    if isinstance(index, pd.DatetimeIndex):
        return _date_step(index)
    if isinstance(index, pd.PeriodIndex):
        return _whole_step(index.asi8, anchored=True)
    if isinstance(index, pd.TimedeltaIndex):
        count = _whole_step(index.asi8) if len(index) > 1 else None
        return None if count is None else pd.Timedelta(count, index.unit)
    if not is_ordered(index):
        return None
    values = index.to_numpy()
    return _float_step(values) if values.dtype.kind == "f" else _whole_step(values)


def following(index: pd.Index, step: Any, count: int) -> pd.Index:
    """The `count` stamps after the last."""
    last, ahead = index[-1], np.arange(1, count + 1)
    if isinstance(index, pd.DatetimeIndex):
        stamps = pd.date_range(last, periods=count + 1, freq=step)[1:]
        return stamps.as_unit(index.unit).rename(index.name)
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(
            last.ordinal + step * ahead, freq=index.freq, name=index.name
        )
    return pd.Index(last + step * ahead, name=index.name)


def fill(index: pd.Index, step: Any) -> tuple[pd.Index, np.ndarray] | None:
    """The whole calendar from the first stamp to the last, and where each stamp is in it.

    None if a stamp is off the calendar.
    """
    if isinstance(index, pd.DatetimeIndex):
        whole: pd.Index = pd.date_range(index[0], index[-1], freq=step, name=index.name).as_unit(
            index.unit
        )
        positions = whole.get_indexer(index)
        return None if (positions < 0).any() else (whole, positions)
    numbers = pd.Index(index.asi8) if isinstance(index, pd.PeriodIndex) else index
    exact = np.asarray((numbers - numbers[0]) / step, float)
    positions = np.round(exact).astype(int)
    if abs(exact - positions).max() > (2 * _ROUNDING if index.dtype.kind == "f" else 1e-9):
        return None
    whole = index[:1].append(following(index[:1], step, positions[-1]))
    if index.dtype.kind == "f":  # keep the stamps as they were written
        values = whole.to_numpy(copy=True)
        values[positions] = index
        whole = pd.Index(values, name=index.name)
    return whole, positions
