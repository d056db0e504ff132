"""Carrying a system and its data on to later steps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmkalman.binding import has_equal_steps, in_steps
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import as_count, broadcast_leading, library
from pmkalman.core.field import Field
from pmkalman.core.part import ARGUMENT_OF, Part
from pmkalman.data import calendar
from pmkalman.data.observations import Observations, require_outputs, take_steps
from pmkalman.data.stamps import is_dated, is_ordered, like, require_unique
from pmkalman.data.tables import read_table, series_in_order
from pmkalman.system import System


@dataclass(frozen=True, eq=False)
class Horizon:
    keep: int  # how many steps of the data come before it
    data: Observations  # its steps, NaN for a forecast
    needed: np.ndarray  # (..., steps), where the outputs matter
    regressors: Any = None
    matrices: Mapping[str, Any] | None = None

    def within(self, field: Field) -> Field:
        """The steps of a field that this horizon covers, where it ends inside the data."""
        return field.holding(field.value[..., self.keep : self.keep + self.data.steps, :, :])


def _labelled(data: Observations) -> Observations:
    """Labels that are neither dates nor numbers cannot be carried on, so steps are counted."""
    ordered = is_ordered(data.time) and data.time.is_monotonic_increasing
    return data if ordered else replace(data, index=None, step=1)


def steps_before(data: Observations, origin: Any) -> int:
    """The number of steps up to and including the one labelled `origin`."""
    if origin is None:
        return data.steps
    time = data.time
    counted = isinstance(origin, int | np.integer) and (origin < 0 or time.dtype.kind not in "iuf")
    if counted and origin not in time and -len(time) <= origin < len(time):
        return int(origin) % len(time) + 1
    position = (
        -1
        if counted and origin not in time
        else time.get_indexer(like([origin], time, "origin"))[0]
    )
    if position < 0:
        raise ValueError(
            f"origin {origin!r} is not one of the data's times, {time[0]} to {time[-1]}."
        )
    return position + 1


def _no_calendar() -> ValueError:
    return ValueError(
        "The data's time stamps lie on no regular calendar, so the next ones are unknown. "
        "Give the future times themselves, in place of a number of steps or a plain array."
    )


def _next_times(data: Observations, keep: int, count: int) -> pd.Index:
    known = data.time[keep : keep + count]
    if len(known) == count:
        return known
    if data.step is None:
        raise _no_calendar()
    return (
        known.append(calendar.following(data.time, data.step, count - len(known)))
        if len(known)
        else calendar.following(data.time, data.step, count)
    )


def _place(
    system: System, data: Observations, keep: int, labels: Any, name: str
) -> tuple[pd.Index, np.ndarray]:
    """The steps from the origin to the last given time, and each one's place among those given."""
    last = data.time[keep - 1 : keep]
    given = like(labels, data.time, name)
    require_unique(given, name)
    if not is_ordered(given) or given.min() <= last[0]:
        raise ValueError(f"The times of {name} must come after {last[0]}; got {given.min()}.")
    order = given.argsort()
    if not has_equal_steps(system):
        return given[order], order
    if data.step is None:
        raise _no_calendar()
    if (filled := calendar.fill(last.append(given[order]), data.step)) is None:
        raise ValueError(
            f"The times of {name} are off the data's calendar, which goes on with "
            f"{calendar.following(last, data.step, 1)[0]}. Use times on it, or continuous-time "
            "components."
        )
    rows = np.full(len(filled[0]), -1)
    rows[filled[1][1:]] = order
    return filled[0][1:].rename(data.time.name), rows[1:]


def forecast_horizon(system: System, data: Observations, steps: Any, origin: Any) -> Horizon:
    """`steps` is a number of steps, or the future times."""
    keep, data = steps_before(data, origin), _labelled(data)
    if np.ndim(steps) == 0 or not len(steps):
        count = as_count(steps, "steps", 1)
        index, rows = _next_times(data, keep, count), np.arange(count)
    else:
        index, rows = _place(system, data, keep, steps, "steps")
    values = np.full((*data.values.shape[:-2], len(index), data.values.shape[-1]), np.nan)
    return Horizon(keep, replace(data, values=values, index=index, rows=rows), rows >= 0)


def observed_horizon(system: System, data: Observations, new_data: Any) -> Horizon:
    name, data = "new_data", _labelled(data)
    table = read_table([new_data] if np.ndim(new_data) == 0 else new_data, name, system.n_outputs)
    require_outputs(table, system.n_outputs, name)
    if system.n_outputs > 1 and table.columns is not None and data.columns is not None:
        if (found := table.columns.get_indexer(data.columns)).min() < 0:
            raise ValueError(
                f"new_data has the columns {list(table.columns)}; expected {list(data.columns)}."
            )
        table = replace(table, values=table.values[..., found])
    if len(table.series) == len(data.series) == 1:
        [(dim, own)], [fitted] = table.series.items(), data.series.values()
        if not (known := own.isin(fitted)).all():
            raise ValueError(
                f"new_data has the series {own[known.argmin()]!r}, which was not fitted. Refit."
            )
        values = take_steps(table.values, own.get_indexer(fitted), -3)
        table = replace(table, values=values, series={dim: fitted})
    values = series_in_order(table, data, name)
    if values.shape[:-2] != data.values.shape[:-2]:
        raise ValueError(
            f"new_data has shape {values.shape}; expected the fitted series, "
            f"{(*data.values.shape[:-2], 'steps', system.n_outputs)}."
        )
    count, index = values.shape[-2], table.index
    if (
        index is None
        or not is_ordered(index)
        or index.equals(pd.RangeIndex(count))
        or (data.index is None and is_dated(index))
    ):
        index, rows = _next_times(data, data.steps, count), np.arange(count)
    else:
        index, rows = _place(system, data, data.steps, index, name)
    ahead = replace(data, values=take_steps(values, rows, -2), index=index, rows=rows)
    return Horizon(data.steps, ahead, ~np.isnan(ahead.values).all(-1))


def _future_field(letter: str, past: Field, value: Any, name: str) -> Field:
    value = value if isinstance(value, TimeVarying) else TimeVarying(value)
    if letter in "cd":
        return arguments.vector(value, name, past.rows, gaps=True)
    if letter not in "QhH":
        return arguments.matrix(value, name, past.rows, past.cols, gaps=True)
    cov = arguments.covariance(value, name, past.rows, gaps=True)
    if letter == "h" and not cov.is_diagonal:
        raise ValueError(f"{name} must be diagonal, as it is for the data.")
    return cov.diagonal() if letter == "h" else cov


def _future_matrix(
    part: Part, letter: str, data: Observations, horizon: Horizon, used: set[str]
) -> Field:
    given, ahead = horizon.matrices or {}, horizon.data
    past, argument = getattr(part, letter), ARGUMENT_OF[letter]
    key = next((key for key in (f"{part.name}.{argument}", argument) if key in given), None)
    if key is None and horizon.keep + ahead.steps <= data.steps:
        return horizon.within(past)
    if key is None:
        core = (
            (past.rows,)
            if letter in "cd"
            else (past.rows, past.rows if letter == "h" else past.cols)
        )
        raise ValueError(
            f"{part.label(argument)} varies in time, so its future values are needed. Pass "
            f"matrices={{{argument!r}: values}}, with values shaped {(ahead.given_steps, *core)}."
        )
    if key in used:
        raise ValueError(f"Several parts need {key!r}. Use keys like '{part.name}.{key}'.")
    used.add(key)
    name = f"matrices[{key!r}]"
    future = in_steps(_future_field(letter, past, given[key], name), name, ahead, letter in "ZdhH")
    if not future.symbolic and (np.isnan(future.value).any((-1, -2)) & horizon.needed).any():
        raise ValueError(f"{name} has NaN; expected finite numbers.")
    return future


def future_inputs(system: System, data: Observations, horizon: Horizon) -> dict[str, Field]:
    """All that an aligned system needs over a horizon, keyed by the part's place and the array."""
    used: set[str] = set()
    inputs = {}
    for place, part in enumerate(system._parts):
        if part.source is not None:
            inputs[f"part{place}_rows"] = part.source.future(part, data, horizon)
            continue
        for letter in ARGUMENT_OF:
            if (field := getattr(part, letter)) is not None and field.varying:
                inputs[f"part{place}_{letter}"] = _future_matrix(part, letter, data, horizon, used)
    if unused := set(horizon.matrices or ()) - used:
        raise ValueError(f"matrices has {sorted(unused)}, which the system does not vary in time.")
    if horizon.regressors is not None and not any(
        hasattr(p.source, "table") for p in system._parts
    ):
        raise ValueError("regressors were given, but the system has no Regression. See matrices=.")
    return inputs


def join_steps(past: Field, keep: int, future: Field) -> Field:
    """The first `keep` steps of one field, and then those of another."""
    values = broadcast_leading([past.value[..., :keep, :, :], future.value], 3)
    return Field(library(*values).concatenate(values, axis=-3), True, past.pattern | future.pattern)


def extend(
    system: System, data: Observations, horizon: Horizon, inputs: Mapping[str, Field]
) -> tuple[System, Observations]:
    """An aligned system and its data, over the steps before the horizon and those in it."""

    def longer(place: int, part: Part) -> Part:
        def join(letter: str, past: Field) -> Field:
            return (
                join_steps(past, horizon.keep, inputs[f"part{place}_{letter}"])
                if past.varying
                else past
            )

        return (
            part.map(join)
            if part.source is None
            else part.source.part(join("rows", part.source.rows))
        )

    data, ahead = _labelled(data), horizon.data
    values = np.concatenate([data.values[..., : horizon.keep, :], ahead.values], axis=-2)
    data = replace(
        data, values=values, index=data.time[: horizon.keep].append(ahead.time), rows=None
    )
    return System._of(*(longer(*pair) for pair in enumerate(system._parts))), data
