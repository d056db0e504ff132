"""Placing times that are named after a fit on the steps of the data, or on later ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmkalman._support.aliases import Label, Times
from pmkalman._support.machine import require_memory
from pmkalman.binding.alignment import has_equal_steps
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.output_periods import output_frequencies, outputs_with
from pmkalman.core.arrays import as_count
from pmkalman.data.calendar import COUNTING, NOWHERE
from pmkalman.data.matching import joined, named_periods, on_calendar, period_ends, steps_of_periods
from pmkalman.data.observations import Observations
from pmkalman.data.periods import as_periods, is_on_dates, steps_within
from pmkalman.data.stamps import (
    are_row_numbers,
    find_rows,
    is_dated,
    is_ordered,
    like,
    read_stamps,
    require_unique,
)
from pmkalman.system import System


def countable(data: Observations) -> Observations:
    """Labels that are neither dates nor numbers cannot be carried on, so steps are counted."""
    ordered = is_ordered(data.time) and data.time.is_monotonic_increasing
    return data if ordered else replace(data, index=None, calendar=COUNTING)


def are_leftover(index: pd.Index | None, data: Observations) -> bool:
    """Whether unsorted whole numbers are only row numbers. They are not if the data's are times."""
    if index is None or not are_row_numbers(index):
        return False
    if data.index is None:
        return bool(index.min() < data.steps)
    return data.index.dtype.kind not in "iu" or not data.index.is_monotonic_increasing


def has_own_times(index: pd.Index | None, data: Observations) -> bool:
    """False if these labels cannot be compared with those of the data, or only count rows."""
    if index is None or not is_ordered(index) or are_leftover(index, data):
        return False
    if index.equals(pd.RangeIndex(len(index))):
        return False
    return not is_dated(index) if data.index is None else countable(data).index is not None


def require_common_times(data: Observations, what: str) -> None:
    if data.own_times is not None:
        raise ValueError(
            f"{what} needs times that all series have in common, and here each has its own. Give "
            "the components the union of all times, and not the (series, time) index. To check "
            "the fit as it is, use pk.loo_pit or pk.log_likelihood."
        )


def stamps_of(labels: Times, system: System, data: Observations, name: str) -> pd.Index:
    """In continuous time, every stamp is a time of its own."""
    return on_calendar(labels, data, name, snap=has_equal_steps(system))


def steps_before(system: System, data: Observations, origin: Label) -> int:
    """The number of steps up to and including `origin`, which may be a longer period."""
    if origin is None:
        return data.steps
    require_common_times(data, "An origin")
    frequencies = output_frequencies(system, data).values()
    time, steps = data.time, steps_of_periods([origin], data, "origin", frequencies)
    if steps is not None:
        stamp = steps[0][-1:]
    elif countable(data).index is data.index:
        stamp = stamps_of([origin], system, data, "origin")
    else:
        stamp = like([origin], time, "origin")
    if (position := find_rows(time, stamp, data.calendar)[0]) < 0:
        raise ValueError(
            f"origin {origin!r} is not one of the data's times, {time[0]} to {time[-1]}. Give one."
        )
    return position + 1


def _no_calendar() -> ValueError:
    return ValueError(
        "The data's time stamps lie on no regular calendar, so the next ones are unknown. "
        "Give the future times themselves, in place of a number of steps or a plain array."
    )


def require_room(system: System, data: Observations, count: int) -> None:
    numbers = 8 * count * data.values[..., 0, :].size * (len(system.states) + 1)
    require_memory(numbers, f"A forecast of {count:,} steps", "Ask for fewer steps.")


def next_times(data: Observations, keep: int, count: int) -> pd.Index:
    known = data.time[keep:].unique()[:count]
    if len(known) == count:
        return known
    if data.calendar is None:
        raise _no_calendar()
    return joined([known, data.calendar.following(data.time, count - len(known))])


def place(
    system: System, data: Observations, keep: int, stamps: pd.Index, name: str
) -> tuple[pd.Index, np.ndarray]:
    """The steps after the first `keep`, up to the last of the stamps, and the step of each."""
    if not is_ordered(stamps):
        raise ValueError(f"{name} has {stamps[0]!r}, which is no time. Give times like the data's.")
    past = data.time[:keep]
    steps = find_rows(past, stamps, data.calendar)
    if (is_lost := (steps < 0) & (stamps <= past[-1])).any():
        raise ValueError(
            f"{name} has the time {stamps[is_lost][0]}, which is before the data or off their "
            f"calendar. Use the data's own times, or those that come after {past[-1]}."
        )
    later = stamps[steps < 0].unique().sort_values()
    whole, places = later, np.arange(len(later))
    if len(later) and has_equal_steps(system):
        if data.calendar is None:
            raise _no_calendar()
        periods = data.calendar.periods(past[-1:].append(later))
        if (periods != NOWHERE).all():
            require_room(system, data, int(periods[-1] - periods[0]))
        if (filled := data.calendar.fill(past[-1:].append(later))) is None:
            raise ValueError(
                f"The times of {name} are off the data's calendar, which goes on with "
                f"{data.calendar.following(past, 1)[0]}. Use times on it, or continuous-time "
                "components."
            )
        whole, places = filled[0][1:], filled[1][1:] - 1
    steps[steps < 0] = keep + places[later.get_indexer(stamps[steps < 0])]
    return whole.rename(data.time.name), steps


def blank_horizon(data: Observations, keep: int, later: pd.Index, steps: np.ndarray) -> Horizon:
    """Without values. `steps` are those that were named, in the order in which they were."""
    own = pd.unique(steps[steps >= keep]) - keep
    rows = np.full(len(later), -1)
    rows[own] = np.arange(len(own))
    values = np.full((*data.values.shape[:-2], len(later), data.values.shape[-1]), np.nan)
    ahead = replace(data, values=values, index=later, rows=rows)
    return Horizon(keep, ahead, rows >= 0, revisited=tuple(np.unique(steps[steps < keep])))


def step_of_output(
    system: System, data: Observations, label: Label, output: int, name: str
) -> pd.Index:
    """The step at which an output has its value for a time or a period."""
    if (frequency := output_frequencies(system, data).get(output)) is None:
        if not is_ordered(stamp := stamps_of([label], system, data, name)):
            raise ValueError(
                f"{name} has {label!r}, which is no time. Give a time like those of the data, or "
                "if they have plain labels the number of the step, counted from 0."
            )
        return stamp
    return period_ends(pd.Index([label]), frequency, data, name)


def _asked_periods(
    labels: Times, frequencies: dict[int, str], data: Observations
) -> pd.PeriodIndex | None:
    """The periods of some output, by their names, or by first days that are no steps."""
    if not frequencies:
        return None
    if (named := named_periods(labels, data, "steps", frequencies.values())) is not None:
        return named if outputs_with(named, frequencies, data) else None
    stamps = read_stamps(labels, "steps", dated=True)
    for frequency in frequencies.values() if is_on_dates(stamps) else ():
        periods = as_periods(stamps, frequency)
        if periods.start_time.equals(stamps.tz_localize(None)):
            firsts = joined([steps[:1] for steps in steps_within(periods, data)])
            return None if firsts.equals(on_calendar(stamps, data, "steps")) else periods
    return None


def _asked_stamps(
    system: System, data: Observations, labels: Times
) -> tuple[pd.Index | None, pd.Index, dict[int, pd.Index], list[int]]:
    """Their periods, if some output has those; their steps; an output's own steps; the outputs."""
    frequencies = output_frequencies(system, data)
    if (periods := _asked_periods(labels, frequencies, data)) is not None:
        outputs = outputs_with(periods, frequencies, data)
        return periods, period_ends(periods, frequencies[outputs[0]], data, "steps"), {}, outputs
    within = steps_of_periods(labels, data, "steps", frequencies.values())
    stamps = stamps_of(labels, system, data, "steps") if within is None else joined(within)
    ends = {}
    for output, frequency in frequencies.items():  # as a coarser series is often stamped
        steps = steps_within(as_periods(stamps, frequency), data)
        if all(len(own) > 1 and own[0] == stamp for own, stamp in zip(steps, stamps)):
            ends[output] = joined([own[-1:] for own in steps])
    return None, stamps, ends, list(range(system.n_outputs))


def forecast_horizon(
    system: System, data: Observations, steps: int | Times, origin: Label
) -> tuple[Horizon, Asked]:
    """`steps` is a number of steps, or some times or periods."""
    keep, data, p = steps_before(system, data, origin), countable(data), system.n_outputs
    is_time = isinstance(steps, str | pd.Timestamp | pd.Period)
    if not is_time and (not is_list_like(steps) or not np.size(steps)):
        require_room(system, data, count := as_count(steps, "steps", 1))
        later, places = next_times(data, keep, count), keep + np.arange(count)
        return blank_horizon(data, keep, later, places), Asked.at(later, places, p)
    labels = pd.Index([steps] if is_time else steps)
    periods, stamps, ends, outputs = _asked_stamps(system, data, labels)
    require_unique(stamps, "steps")
    later, places = place(system, data, keep, joined([stamps, *ends.values()]), "steps")
    order, (own, *of_ends) = stamps.argsort(), places.reshape(-1, len(stamps))
    times = joined([data.time[:keep], later])[own] if periods is None else periods
    asked = Asked.at(times[order].rename(data.time.name), own[order], p)._replace(outputs=outputs)
    for output, last in zip(ends, of_ends):
        asked.by_output[:, output] = last[order]
    for step in own[own < keep]:
        if origin is not None or not (
            periods is not None or np.isnan(data.values[..., step, :]).any()
        ):
            raise ValueError(
                f"The times of steps must come after {data.time[keep - 1]}, unless a value is "
                f"still missing there; got {data.time[step]}. For an earlier forecast, pass "
                "origin=."
            )
    return blank_horizon(data, keep, later, places), asked
