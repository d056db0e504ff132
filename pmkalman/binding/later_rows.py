"""The one reader for values that are given after a fit: new data, actual values and scenarios."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman._support.notes import note
from pmkalman.binding.containers import read_values
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.later_steps import own_observed_horizon, repeated_horizon
from pmkalman.binding.output_periods import output_frequencies, spacing_of
from pmkalman.binding.placing import (
    blank_horizon,
    countable,
    has_own_times,
    next_times,
    place,
    require_common_times,
    stamps_of,
)
from pmkalman.data.matching import joined, period_ends
from pmkalman.data.observations import Observations, in_time_order
from pmkalman.data.periods import is_on_dates, word_for
from pmkalman.data.spellings import counters
from pmkalman.data.stamps import find_rows, is_dated, is_ordered, require_unique
from pmkalman.data.tables import Table, locate_cell
from pmkalman.system import System

_ROUNDING = 1e-12  # by which a value may differ from the fitted one, as after a trip through a file


class _Rows(NamedTuple):
    stamps: pd.Index  # on the calendar of the data
    values: np.ndarray


def _are_same(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    return abs(new - old) <= _ROUNDING * np.nan_to_num(abs(old)).max(axis=-2, keepdims=True)


def _repeated_rows(values: np.ndarray, past: np.ndarray) -> int:
    """How many first rows are evidently the last ones of the data. Counts may agree by chance."""
    n, axes = past.shape[-2], (*range(past.ndim - 2), -1)
    is_start = np.isclose(past, values[..., :1, :], _ROUNDING, 0, equal_nan=True).all(axes)
    for start in sorted({0, *np.flatnonzero(is_start)[-100:].tolist()}):
        if n - start <= values.shape[-2]:
            old, new = past[..., start:, :], values[..., : n - start, :]
            is_same, known = _are_same(old, new), ~np.isnan(old)
            distinct = np.unique(old[is_same])
            is_whole = start == 0 and len(distinct) > 1 and known.sum() > 7 and is_same[known].all()
            if is_whole or ((distinct % 1 != 0).sum() > 2 and 2 * is_same.sum() > known.sum()):
                return n - start
    return 0


def _with_counted_steps(table: Table, data: Observations) -> Table:
    """After data labelled t1, t2 and so on, such labels say which steps they are."""
    if (
        table.index is None
        or data.index is None
        or is_ordered(table.index)
        or is_ordered(data.index)
    ):
        return table
    numbers, n = counters([str(label) for label in (*data.index, *table.index)]), data.steps
    if numbers is None or (np.diff(numbers[:n]) != 1).any():
        return table
    return replace(table, index=pd.Index(np.subtract(numbers[n:], numbers[0]), name="step"))


def _by_position(
    table: Table, past: Observations, keep: int, slots: pd.Index | None, is_vintage: bool, name: str
) -> _Rows:
    """Rows whose dates say nothing of the data's steps are still taken in time order."""
    values, steps = table.values, np.arange(table.values.shape[-2])
    if table.index is not None and is_dated(table.index):
        own = in_time_order(Observations(**vars(table)), name, regular=True)
        values, steps = own.values, own.time.get_indexer(table.index)
    is_whole = is_vintage and len(steps) >= keep
    repeated = keep if is_whole else _repeated_rows(values, past.values[..., :keep, :])
    later = next_times(past, keep, max(values.shape[-2] - repeated, 0)) if slots is None else slots
    stamps = joined([past.time[keep - repeated : keep], later])
    if (table.has_values & ~(is_inside := steps < len(stamps))).any():
        raise ValueError(
            f"{name} has a value in row {np.argmax(table.has_values & ~is_inside)}, but the "
            f"forecast is for {later[0]} to {later[-1]}. Ask for that time too, or leave it out."
        )
    return _Rows(stamps[steps[is_inside]], table.values[..., is_inside, :])


def _require_period_ends(rows: _Rows, output: int, ends: pd.Index, word: str, name: str) -> None:
    has_value = ~np.isnan(rows.values[..., output]).reshape(-1, len(rows.stamps)).all(0)
    if (is_early := has_value & (rows.stamps != ends)).any():
        raise ValueError(
            f"{name} has no dates, so a value falls on {rows.stamps[is_early][0]}. But its output "
            f"has one value in each {word}, and that one belongs at {ends[is_early][0]}. Give the "
            f"values dates or periods, or put NaN in the other rows of each {word}."
        )


def _by_time(
    table: Table, system: System, data: Observations, frequencies: dict[int, str], name: str
) -> Iterator[_Rows]:
    """A coarser output's value goes to the last step of its period, however it is stamped."""
    assert table.index is not None
    require_unique(table.index, name)
    rest, coarse, is_moved = table.values.copy(), [], False
    for output, frequency in frequencies.items():
        own = np.where(np.arange(system.n_outputs) == output, table.values, np.nan)
        if not (has_value := Table(own).has_values).any():
            continue
        labels, own = table.index[has_value], own[..., has_value, :]
        ends = period_ends(labels, frequency, data, name)
        if ends.is_unique:
            coarse.append(_Rows(ends, own))
            is_moved |= labels.dtype != ends.dtype or not ends.isin(table.index).all()
            rest[..., output] = np.nan
        elif np.unique(np.nan_to_num(own), axis=-2).shape[-2] <= ends.nunique():
            raise ValueError(
                f"{name} repeats a value through the {word_for(frequency)} of {labels[0]}, and its "
                "output has one for each. Keep one of them, and put NaN in the others."
            )
    if not is_moved or not np.isnan(rest).all():
        require_unique(stamps := stamps_of(table.index, system, data, name), name)
        yield _Rows(stamps, rest)
    yield from coarse


def _warn_of_shifted_values(
    values: np.ndarray, data: Observations, frequencies: dict[int, str], name: str
) -> None:
    """For an output with a value every few steps, but no period that would place a new one."""
    for output in range(values.shape[-1] if is_on_dates(data.index) else 0):
        if output not in frequencies and (seen := spacing_of(data, output)) is not None:
            steps, every = (
                np.flatnonzero(Table(values[..., [output]]).has_values),
                seen[1] - seen[0],
            )
            if ((steps - seen[0]) % every).any():
                note(
                    f"The output {data.output_labels[output]!r} has a value every {every} steps, "
                    f"as at {data.time[seen[-1]]}, and {name} has some between those. If they "
                    "stand for such periods, pass them through pk.mix_frequencies with the finest "
                    "series first."
                )


def read_later(
    system: System,
    data: Observations,
    given: Data,
    name: str,
    *,
    keep: int | None = None,
    slots: pd.Index | None = None,
    target: pd.Index | None = None,
) -> Horizon:
    """The values that follow the first `keep` steps, and as `earlier` those that fall on them.

    Rows without times take the `slots`, or else follow the data. With a `target`, which the horizon
    reaches too, they are a whole new vintage if there are enough of them.
    """
    require_common_times(data, name)
    if data.repeats:
        raise ValueError(
            f"With repeats=True, {name} cannot be matched to the rows of the data. Take in further "
            "observations with pk.update, and then forecast."
        )
    keep, steps, pieces = data.steps if keep is None else keep, countable(data), list[_Rows]()
    frequencies = output_frequencies(system, steps)
    for table in read_values(given, system, data, name):
        if (counted := _with_counted_steps(table, data)) is not table or has_own_times(
            table.index, data
        ):
            pieces += _by_time(counted, system, steps, frequencies, name)
            continue
        pieces.append(rows := _by_position(table, steps, keep, slots, target is not None, name))
        for output, frequency in frequencies.items():
            ends = period_ends(rows.stamps, frequency, steps, name)
            _require_period_ends(rows, output, ends, word_for(frequency), name)

    def matters(rows: _Rows) -> np.ndarray:
        """An empty row of new data is a step that has passed."""
        is_step = (rows.stamps > steps.time[keep - 1]) & (slots is None and target is None)
        return Table(rows.values).has_values | is_step

    pieces = [_Rows(x.stamps[at := matters(x)], x.values[..., at, :]) for x in pieces]
    named = [rows.stamps for rows in pieces] + ([] if target is None else [target])
    later, places = place(system, steps, keep, joined(named), name)
    values = np.full((*data.values.shape[:-2], keep + len(later), system.n_outputs), np.nan)
    for rows, own in zip(pieces, np.split(places, np.cumsum(list(map(len, named))))):
        if (~np.isnan(values[..., own, :] + rows.values)).any():
            raise ValueError(f"{name} has two values for one output at one time. Keep one.")
        values[..., own, :] = np.fmax(values[..., own, :], rows.values)
    is_one_table = target is not None or np.isin(places, places[: len(named[0])]).all()
    horizon = blank_horizon(steps, keep, later, places if is_one_table else np.sort(places))
    earlier, ahead = np.split(values, [keep], axis=-2)
    past, needed = data.values[..., :keep, :], ~np.isnan(ahead).all(-1)
    earlier = np.where(_are_same(past, earlier), past, earlier)
    _warn_of_shifted_values(values, steps, frequencies, name)
    if target is not None:
        needed |= np.arange(keep, keep + len(later)) == places[-1]
    return replace(
        horizon, data=replace(horizon.data, values=ahead), needed=needed, earlier=earlier
    )


def _without_repeats(horizon: Horizon, data: Observations, name: str) -> np.ndarray | None:
    """The earlier values that fill gaps of the data. Any other must be the fitted one."""
    assert horizon.earlier is not None
    past, earlier = data.values[..., : horizon.keep, :], horizon.earlier
    if (differs := abs(earlier - past) > 0).any():
        raise ValueError(
            f"{name} overlaps the data, and has {earlier[differs][0]:g} "
            f"{locate_cell(data, differs)}, where they have {past[differs][0]:g}. Its times must "
            f"come after {data.time[horizon.keep - 1]}. For a revised value, refit or use pk.news."
        )
    fills = np.where(np.isnan(past), earlier, np.nan)
    return None if np.isnan(fills).all() else fills


def observed_horizon(
    system: System, data: Observations, given: Data, name: str, may_fill: bool
) -> Horizon:
    """New observations. Only a new vintage of ragged or mixed data may repeat the fitted ones."""
    if data.own_times is not None:
        return own_observed_horizon(system, data, given, name)
    if data.repeats:
        return repeated_horizon(system, data, given, name)
    horizon = read_later(system, data, given, name)
    assert horizon.earlier is not None
    fills, overlap = _without_repeats(horizon, data, name), Table(horizon.earlier).has_values
    is_vintage = may_fill if fills is not None else bool(output_frequencies(system, data))
    if overlap.any() and not (is_vintage and (fills is not None or horizon.needed.any())):
        raise ValueError(
            f"{name} overlaps the data: {overlap.sum()} of its rows are for "
            f"{data.time[overlap][0]} to {data.time[overlap][-1]}. Its times must come after "
            f"{data.time[-1]}. Leave those rows out."
        )
    if fills is None and not horizon.data.steps:
        raise ValueError(
            f"{name} has no row after {data.time[-1]}. Its times must come after that."
        )
    return replace(horizon, earlier=fills)


def with_given(
    system: System, data: Observations, horizon: Horizon, asked: Asked, given: Data
) -> Horizon:
    """The horizon of a forecast, with some values known."""
    ahead, times = horizon.data, joined([countable(data).time[: horizon.keep], horizon.data.time])
    known = read_later(system, data, given, "given", keep=horizon.keep, slots=times[asked.steps])
    has_values, values = known.data.has_values, ahead.values.copy()
    stamps = known.data.time[has_values]
    places = (
        find_rows(ahead.time, stamps, ahead.calendar) if ahead.steps else -np.ones(len(stamps), int)
    )
    if (places < 0).any():
        raise ValueError(
            f"given has a value for {stamps[places < 0][0]}, but the forecast is for "
            f"{asked.labels[0]} to {asked.labels[-1]}. Ask for that time too, or leave it out."
        )
    values[..., places, :] = known.data.values[..., has_values, :]
    return replace(
        horizon,
        data=replace(ahead, values=values),
        needed=horizon.needed | np.isin(np.arange(ahead.steps), places),
        earlier=_without_repeats(known, data, "given"),
        revisited=tuple(sorted({*horizon.revisited, *known.revisited})),
    )
