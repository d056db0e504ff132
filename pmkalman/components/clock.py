"""The time stamps of a continuous-time component, and how they meet the data."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmkalman.binding.alignment import in_series_order, in_steps, series_labels
from pmkalman.binding.horizon import Horizon
from pmkalman.binding.source import Source
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import is_symbolic, library
from pmkalman.core.axes import NO_LABELS
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations
from pmkalman.data.own_times import OwnTimes
from pmkalman.data.stamps import elapsed, is_dated, is_ordered, like, read_stamps
from pmkalman.data.tables import read_table
from pmkalman.system import System, system_of


def _as_field(values: Any) -> Field:
    return arguments.number(TimeVarying(values), "times")


def _as_numbers(stamps: pd.Index, unit: str) -> np.ndarray:
    return elapsed(stamps, stamps[0] if is_dated(stamps) else 0, unit)


def _gaps(times: Field) -> Field:
    """The time before each step. The first is a typical one, for a stationary start to use."""
    xp, value = library(times.value), times.value
    gaps = value[..., 1:, :, :] - value[..., :-1, :, :]
    span = value[..., -1:, :, :] - value[..., :1, :, :]
    gaps = xp.concatenate([xp.where(span > 0, span / times.steps, 1.0), gaps], axis=-3)
    return Field(gaps, True, np.ones((1, 1), bool)).valid_where(gaps >= 0)


def _not_among_times(stamp: Any, part: Part) -> ValueError:
    return ValueError(
        f"The data have a row for {stamp}, which is not among the times of {part.name!r}. Pass the "
        "data's own index as times."
    )


@dataclass(frozen=True, eq=False)
class Clock(Source):
    stamps: pd.Index | None  # as they were given, if they are one row of labels
    unit: str
    rows: Field  # the times in use, as numbers
    build: partial[Part]  # from the gaps
    is_by_series: bool = False  # the times were a (series, time) index

    continuous = True

    @property
    def has_own_times(self) -> bool:
        return self.is_by_series

    def time_index(self) -> pd.Index | None:
        is_unique = self.stamps is not None and self.stamps.is_unique and not self.is_by_series
        return self.stamps if is_unique else None

    def _on_own_times(self, own: OwnTimes, origin: OwnTimes) -> Field:
        start = origin.stamps[0] if is_dated(origin.stamps) else 0
        return _as_field(elapsed(own.stamps, start, self.unit).reshape(own.is_real.shape))

    def _aligned_by_series(self, part: Part, own: OwnTimes | None) -> Part:
        if own is None or self.stamps is None:
            raise ValueError(
                f"Each series has its own times, so the data and the times of {part.name!r} both "
                "need the (series, time) index. Give pandas data, and their index as times."
            )
        if not (known := own.stamps.isin(like(self.stamps, own.stamps, "times"))).all():
            raise _not_among_times(own.stamps[known.argmin()], part)
        return self.part(self._on_own_times(own, own))

    def part(self, times: Field) -> Part:
        if not times.symbolic and (back := np.diff(times.value, axis=-3) < 0).any():
            raise ValueError(
                f"times go backwards at step {np.argwhere(back)[0][-3] + 1}. Sort the times and "
                "the data together, or give the data these times as their index."
            )
        return replace(self.build(_gaps(times)), source=replace(self, rows=times))

    def unaligned(self) -> Part:
        if self.rows.symbolic:
            return self.part(self.rows)
        in_order = self.rows.holding(np.sort(self.rows.value, axis=-3))  # until the data settle it
        return replace(self.part(in_order), source=self)

    def aligned(self, part: Part, data: Observations) -> Part:
        if self.is_by_series or data.own_times is not None:
            return self._aligned_by_series(part, data.own_times)
        rows = in_series_order(self.rows, "times", series_labels(system_of(part), data))
        rows = replace(rows, labels=NO_LABELS)
        if (
            self.stamps is None
            or data.index is None
            or is_dated(self.stamps) != is_dated(data.index)
        ):
            return self.part(in_steps(rows, "times", data, gaps=False))
        given = data.index if data.rows is None else data.index[data.rows >= 0]
        known = given.isin(like(self.stamps, given, "times"))
        if known.all() and (is_dated(given) or len(given) == len(self.stamps)):
            return self.part(_as_field(_as_numbers(data.index, self.unit)))
        if (
            known.all()
            and data.series
            and self.stamps.has_duplicates
            and len(self.stamps) != data.given_steps
        ):
            raise ValueError(
                f"The times of {part.name!r} have an entry for each row of a panel, but do not "
                "say of which series. Pass the whole (series, time) index."
            )
        if not is_dated(given):  # numbers that are not these times, such as row numbers
            return self.part(in_steps(rows, "times", data, gaps=False))
        raise _not_among_times(given[known.argmin()], part)

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        """The future stamps become numbers on the line that relates the past ones to theirs."""
        if data.own_times is not None and horizon.data.own_times is not None:
            return self._on_own_times(horizon.data.own_times, data.own_times)
        times = self.rows.value
        is_one_row = not self.rows.symbolic and times.size == data.steps
        if data.index is not None and is_ordered(data.index) and is_one_row:
            past, future = (
                elapsed(i, data.index[0], self.unit) for i in (data.index, horizon.data.time)
            )
            line = times.ravel() - times.flat[0]
            slope = line[-1] / past[-1] if past[-1] else 1.0
            if np.allclose(slope * past, line, rtol=1e-9, atol=0):
                return _as_field(times.flat[0] + slope * future)
        raise ValueError(
            f"To carry {part.name!r} forward, the data's index must be its times. Give the data "
            "those times as their index, with no stamp twice."
        )


def on_clock(times: Any, unit: str, build: partial[Part]) -> System:
    stamps = None
    if isinstance(times, pd.MultiIndex):
        table = read_table(pd.Series(0.0, times), "times", repeats=True, own_times=True)
        if (own := table.own_times) is not None:
            rows = _as_field(_as_numbers(own.stamps, unit).reshape(own.is_real.shape))
            return system_of(Clock(own.stamps, unit, rows, build, True).unaligned())
        times = table.index  # its levels are parts of a date
    if not is_symbolic(times) and np.ndim(times) == 1 and len(times):
        stamps = read_stamps(
            times if isinstance(times, pd.Index) else pd.Index(list(times)), "times"
        )
        if not is_ordered(stamps):
            raise ValueError(f"times must be numbers or dates; got {stamps[0]!r}.")
        times = _as_numbers(stamps, unit)
    return system_of(Clock(stamps, unit, _as_field(times), build).unaligned())
