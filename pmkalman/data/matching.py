"""Times that are given after a fit, as stamps of the data's own calendar."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Times
from pmkalman._support.machine import require_memory
from pmkalman.data.calendar import NOWHERE
from pmkalman.data.observations import Observations
from pmkalman.data.periods import (
    as_periods,
    carried_over,
    has_periods,
    is_on_dates,
    period_of_offset,
    shortest_step,
    steps_within,
    unit_of,
    with_neighbours,
)
from pmkalman.data.spellings import unit_in
from pmkalman.data.stamps import is_ordered, like, read_stamps, require_unique, rows_at

_HOUR = pd.Timedelta(hours=1)


def joined(pieces: list[pd.Index]) -> pd.Index:
    used = [piece for piece in pieces if len(piece)] or pieces[:1]
    return used[0].append(used[1:])


def _read_periods(index: pd.Index, own: list[str], name: str) -> pd.PeriodIndex | None:
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return index if isinstance(index, pd.PeriodIndex) and not index.hasnans else None
    if len(units := set(map(unit_in, index))) != 1 or (unit := units.pop()) is None:
        return None
    fiscal = next((frequency for frequency in own if frequency[0] == unit), unit)
    if unit == "Y":
        return pd.PeriodIndex([str(label).strip() for label in index], freq=fiscal)
    if not is_on_dates(stamps := read_stamps(index, name, dated=True)):
        return None
    return (
        pd.PeriodIndex(stamps.astype(str), freq=fiscal) if unit == "Q" else as_periods(stamps, unit)
    )


def named_periods(
    labels: Times, data: Observations, name: str, frequencies: Iterable[str] = ()
) -> pd.PeriodIndex | None:
    """The periods that labels such as "2022Q4" or 2024 name. None if they name points in time.

    Text names a fiscal quarter or year if the data, or one of these `frequencies`, have those.
    """
    own = [*([data.time.freqstr] if isinstance(data.time, pd.PeriodIndex) else []), *frequencies]
    periods = _read_periods(labels if isinstance(labels, pd.Index) else pd.Index(labels), own, name)
    quarters = [pd.Period("2000", frequency).freqstr for frequency in own if frequency[0] == "Q"]
    if periods is not None and periods.freqstr == "Q-DEC" and quarters and "Q-DEC" not in quarters:
        raise ValueError(
            f"{name} has the calendar quarter {periods[0]}, and the data have fiscal ones. If it "
            f"means one of those, use pd.PeriodIndex(labels, freq={quarters[0]!r}). If not, give "
            "dates."
        )
    return periods


def steps_of_periods(
    labels: Times, data: Observations, name: str, frequencies: Iterable[str] = ()
) -> list[pd.Index] | None:
    """The steps in each period that the labels name. None unless each has some."""
    if not has_periods(data) or (periods := named_periods(labels, data, name, frequencies)) is None:
        return None
    steps = steps_within(periods, data)
    return steps if all(map(len, steps)) else None


def _require_near(stamps: pd.Index, data: Observations, name: str) -> None:
    """Every step up to the last stamp will be made."""
    assert data.calendar is not None
    last, following = data.calendar.line.numbers(with_neighbours(data)[-2:])
    count = (float(data.calendar.line.numbers(stamps).max()) - last) / (following - last)
    require_memory(
        32 * count * data.values[..., 0, :].size,
        f"{name} reaches {stamps.max()}, which is {count:,.0f} steps after the data. Those",
        "Check that time.",
    )


def _across_clock_change(stamps: pd.Index, data: Observations) -> pd.Index:
    """Text with an offset gives a zone without summer time, so later stamps are an hour off."""
    assert data.calendar is not None
    for shift in (_HOUR, -_HOUR):
        is_off, fits = (data.calendar.periods(x) == NOWHERE for x in (stamps, stamps + shift))
        stamps = stamps.where(~is_off | fits, stamps + shift)
    return stamps


def _in_same_months(stamps: pd.Index, data: Observations, unit: str) -> pd.Index:
    """The step of each stamp's month, quarter or year. They stay as they are if that is in doubt.

    A step's period may be that of the calendar, or may begin or end with the month of its stamp.
    """
    assert data.calendar is not None
    stated = period_of_offset(getattr(data.calendar, "freq", None))
    periods = as_periods(stamps, unit := stated or unit)
    steps = carried_over(
        data.time.unique(),
        data.calendar,
        (periods.min() - 1).start_time,
        (periods.max() + 1).end_time,
    )
    places = pd.Index(as_periods(steps, unit).asi8).drop_duplicates().get_indexer(periods.asi8)
    months, own = as_periods(steps, "M").asi8, as_periods(stamps, "M").asi8
    is_start = data.time[-1].day < 15
    by_stamp = months.searchsorted(own, "right") - 1 if is_start else months.searchsorted(own)
    is_clear = stated or np.array_equal(places, by_stamp)
    return steps[places] if periods.is_unique and is_clear else stamps


def on_calendar(labels: Times, data: Observations, name: str, snap: bool = True) -> pd.Index:
    """As the data would stamp them. Those that fit no step stay as they are.

    With `snap`, any day of a month stands for it on a monthly calendar, and so on.
    """
    if (steps := steps_of_periods(labels, data, name)) is not None:
        if max(map(len, steps)) > 1:
            raise ValueError(
                f"{name} has the period {pd.Index(labels)[0]}, which spans several steps of the "
                f"data, such as {steps[0][0]}. Give it by step. pk.mix_frequencies puts the value "
                "of a period at its last one."
            )
        return joined(steps)
    stamps = read_stamps(labels, name, dated=is_on_dates(data.index))
    if isinstance(stamps, pd.PeriodIndex) and is_on_dates(data.index):
        stamps = stamps if stamps.dtype == data.time.dtype else stamps.to_timestamp()
    stamps = like(stamps, data.time, name)
    if not snap or data.calendar is None or not is_ordered(stamps) or not len(stamps):
        return stamps
    _require_near(stamps, data, name)
    if isinstance(stamps, pd.DatetimeIndex) and (data.calendar.periods(stamps) == NOWHERE).any():
        step = shortest_step(with_neighbours(data))
        if stamps.tz is not None and step >= 3 * _HOUR:
            stamps = _across_clock_change(stamps, data)
        if (unit := unit_of(step)) in ("M", "Q", "Y"):
            stamps = _in_same_months(stamps, data, unit)
    return stamps


def _periods_of_dates(
    labels: pd.Index, frequency: str, data: Observations, name: str
) -> pd.PeriodIndex:
    stamps = read_stamps(labels, name, dated=True)
    zone = getattr(stamps, "tz", None)
    is_local = is_on_dates(stamps) and (zone is None or stamps.equals(stamps.normalize()))
    stamps = stamps if is_local else on_calendar(stamps, data, name)
    periods = as_periods(stamps, frequency)
    if frequency[0] != "W":
        return periods
    # A weekly stamp ends its week, so on business days a Saturday goes with the Friday before.
    firsts = joined([steps[:1] for steps in steps_within(periods, data)])
    is_late = len(firsts) == len(stamps) and as_periods(firsts, "D") > as_periods(stamps, "D")
    return periods - np.broadcast_to(is_late, len(periods)).astype(int)


def period_ends(labels: pd.Index, frequency: str, data: Observations, name: str) -> pd.Index:
    """The last step of the period that each label falls in."""
    if (inside := steps_of_periods(labels, data, name, [frequency])) is None:
        periods = _periods_of_dates(labels, frequency, data, name)
    else:
        firsts, periods = (
            as_periods(joined([steps[[at]] for steps in inside]), frequency) for at in (0, -1)
        )
        if not firsts.equals(periods):
            raise ValueError(
                f"{name} has the period {labels[0]}, which lies in no single period of its output. "
                f"Those are like {periods[0]!r}, from {periods[0].start_time.date()} to "
                f"{periods[0].end_time.date()}. Give one of them, or a date in it."
            )
    steps = steps_within(periods, data)
    if not all(map(len, steps)):
        raise ValueError(f"{name} has a period without a step of the data. Leave it out.")
    return joined([own[-1:] for own in steps])


def later_rows_at(
    index: pd.Index | None, data: Observations, ahead: Observations, name: str
) -> np.ndarray | None:
    """The row of some regressors for each later step, or -1. None if their labels only count."""
    if index is None or not has_periods(data) or not is_on_dates(index):
        return rows_at(index, ahead.time, name, ahead.calendar, whole=True)
    require_unique(index, name)
    if index.dtype.kind == data.time.dtype.kind == "M":
        found = rows_at(index, ahead.time, name, ahead.calendar)
        if found is None or found[ahead.needed_steps].min(initial=0) >= 0:
            return found
    return rows_at(on_calendar(index, data, name), ahead.time, name, ahead.calendar)
