"""The later steps of data whose rows share stamps, or whose series each have their own times."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from pmkalman._support.aliases import Data, Times
from pmkalman._support.notes import note
from pmkalman.binding.alignment import sources
from pmkalman.binding.containers import read_values, with_all_outputs
from pmkalman.binding.horizon import Asked, Horizon
from pmkalman.binding.placing import has_own_times, place, require_room, stamps_of
from pmkalman.core.arrays import as_count
from pmkalman.core.axes import locate_labels
from pmkalman.data.matching import joined
from pmkalman.data.observations import Observations, take_steps, with_repeated_steps
from pmkalman.data.own_times import OwnTimes
from pmkalman.data.stamps import like, read_stamps
from pmkalman.data.tables import Table, read_table
from pmkalman.system import System


def _repeated_steps(
    system: System, data: Observations, stamps: pd.Index, name: str
) -> Observations:
    """Without values. Some stamps may be the last one of the data."""
    if (first := stamps.min()) < (last := data.time[-1]):
        raise ValueError(
            f"{name} overlaps the data: it has the time {first}, and they end at {last}. Leave out "
            "the earlier rows. To take those in, refit."
        )
    later, steps = place(system, data, data.steps, stamps, name)
    times = later if first > last else data.time[-1:].append(later)
    index, rows = with_repeated_steps(times, steps - data.steps + (first == last))
    blank = np.full((*data.values.shape[:-2], len(index), system.n_outputs), np.nan)
    return replace(data, values=blank, index=index, rows=rows)


def repeated_horizon(system: System, data: Observations, given: Data, name: str) -> Horizon:
    """New rows, of which some may be further observations at the last time of the data."""
    table, *others = read_values(given, system, data, name)
    if others or table.index is None or not has_own_times(table.index, data):
        raise ValueError(
            f"With repeats=True, {name} must be one table with its times as its index."
        )
    stamps, last = stamps_of(table.index, system, data, name), data.time[-1]
    ahead = _repeated_steps(system, data, stamps, name)
    fitted, new = data.values[..., data.time == last, :], table.values[..., stamps == last, :]
    if (known := fitted[~np.isnan(fitted)]).size and np.isin(known, new).all():
        note(
            f"{name} has the fitted values of {last} again, which count as new observations. "
            "If they are the same ones, leave them out."
        )
    ahead = replace(ahead, values=take_steps(table.values, ahead.rows, -2))
    return Horizon(data.steps, ahead, ~np.isnan(ahead.values).all(-1))


def repeated_forecast_horizon(
    system: System, data: Observations, steps: Times
) -> tuple[Horizon, Asked]:
    """For future rows of which some share a stamp."""
    ahead = _repeated_steps(system, data, stamps_of(steps, system, data, "steps"), "steps")
    asked = np.flatnonzero(is_asked := ahead.needed_steps)
    horizon = Horizon(data.steps, ahead, is_asked)
    return horizon, Asked.at(ahead.time[asked], data.steps + asked, system.n_outputs)


def _own_horizon(
    data: Observations, series: np.ndarray, stamps: pd.Index, values: np.ndarray, name: str
) -> Horizon:
    """From a row of values for each of these series and stamps."""
    assert data.own_times is not None
    ends, [labels] = data.own_times.ends, data.series.values()
    if (is_early := stamps <= ends[series]).any():
        at = is_early.argmax()
        label, end = labels.tolist()[series[at]], ends[series[at]]
        raise ValueError(
            f"{name} has the time {stamps[at]} for the series {label!r}, whose data end at {end}. "
            "Give later times."
            + " For distances from the end of each series, pass from_end=True."
            * (name == "steps")
        )
    own, rows = OwnTimes.of_rows(series, stamps, ends)
    steps = np.arange(rows.shape[1])
    values = np.where(own.is_real[..., None], values[rows], np.nan)
    ahead = replace(
        data, values=values, index=pd.Index(data.steps + steps), rows=steps, own_times=own
    )
    return Horizon(data.steps, ahead, own.is_real)


def _long_rows(table: Table, data: Observations, name: str) -> tuple[Any, pd.Index, np.ndarray]:
    """The place of each row's series among the fitted ones, its stamp, and its values."""
    if (own := table.own_times) is None:
        raise ValueError(f"Each series has its own times, so {name} needs a (series, time) index.")
    assert data.own_times is not None
    [fitted], [labels], real = data.series.values(), table.series.values(), own.is_real.ravel()
    if (found := locate_labels(fitted, labels)).min() < 0:
        label = labels.tolist()[found.argmin()]
        raise ValueError(f"{name} has the series {label!r}, which was not fitted. Refit.")
    stamps = like(own.stamps[real], data.own_times.stamps, name)
    return found[own.series[real]], stamps, table.values[own.is_real]


def own_observed_horizon(system: System, data: Observations, given: Data, name: str) -> Horizon:
    table = read_table(given, name, system.n_outputs, repeats=data.repeats, own_times=True)
    rows = _long_rows(with_all_outputs(table, system, data, name), data, name)
    horizon = _own_horizon(data, *rows, name)
    return replace(horizon, needed=~np.isnan(horizon.data.values).all(-1))


def _typical_gap(own: OwnTimes) -> Any:
    stamps = own.stamps.to_timestamp() if isinstance(own.stamps, pd.PeriodIndex) else own.stamps
    gaps = (stamps[1:] - stamps[:-1])[(np.diff(own.series) == 0) & (stamps[1:] > stamps[:-1])]
    if not len(gaps) or isinstance(own.stamps, pd.PeriodIndex):
        raise ValueError("These data have no typical gap to count steps by. Give the future times.")
    return gaps.sort_values()[len(gaps) // 2]


def _asked_rows(
    system: System, data: Observations, steps: Any, from_end: bool
) -> tuple[np.ndarray, pd.Index]:
    assert data.own_times is not None
    ends = data.own_times.ends
    if isinstance(steps, Mapping):
        steps = pd.MultiIndex.from_tuples(
            [(key, x) for key, own in steps.items() for x in (own if is_list_like(own) else [own])]
        )
    if isinstance(steps, pd.MultiIndex):
        table = read_table(pd.Series(0.0, steps), "steps", own_times=True)
        if from_end:
            raise ValueError("With from_end=True, steps must be one list of distances for all.")
        return _long_rows(table, data, "steps")[:2]
    if isinstance(steps, int | np.integer) and not from_end:
        require_room(system, data, count := as_count(steps, "steps", 1))
        steps, from_end = _typical_gap(data.own_times) * np.arange(1, count + 1), True
    labels = pd.Index(steps if is_list_like(steps) else [steps]).unique()
    series, each = np.divmod(np.arange(len(ends) * len(labels)), len(labels))
    is_duration = isinstance(labels, pd.TimedeltaIndex) and isinstance(ends, pd.DatetimeIndex)
    if not (from_end or is_duration):
        return series, like(read_stamps(labels, "steps"), ends, "steps")[each]
    try:
        later = joined([ends + _distance(system, label, ends) for label in labels])
    except (TypeError, ValueError):
        raise ValueError(
            f"With from_end=True, steps must be distances that add to times like {ends[0]}; got "
            f"{labels[0]!r}. Give numbers, or for dates durations such as '180D'."
        ) from None
    return series, later[each * len(ends) + series]


def _distance(system: System, given: Any, ends: pd.Index) -> Any:
    """After dates, a number counts the unit of the components."""
    if not isinstance(ends, pd.DatetimeIndex | pd.TimedeltaIndex) or not isinstance(
        given, str | Real
    ):
        return given
    if isinstance(given, str):
        return pd.Timedelta(given)
    [unit] = {source.unit for source in sources(system) if source.continuous}
    return pd.Timedelta(1, unit) * float(given)


def own_forecast_horizon(
    system: System, data: Observations, steps: Any, from_end: bool
) -> tuple[Horizon, Asked]:
    """Each series goes on from its own end."""
    if is_list_like(steps) and not len(steps):
        raise ValueError("steps is empty; expected some future times.")
    series, stamps = _asked_rows(system, data, steps, from_end)
    blank = np.full((len(series), system.n_outputs), np.nan)
    ahead = (horizon := _own_horizon(data, series, stamps, blank, "steps")).data
    return horizon, Asked.at(ahead.time, ahead.time.to_numpy(), system.n_outputs)
