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
from pmkalman.data.stamps import elapsed, is_dated, is_ordered, like, read_stamps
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


@dataclass(frozen=True, eq=False)
class Clock(Source):
    stamps: pd.Index | None  # as they were given, if they are one row of labels
    unit: str
    rows: Field  # the times in use, as numbers
    build: partial[Part]  # from the gaps

    continuous = True

    def time_index(self) -> pd.Index | None:
        return self.stamps if self.stamps is not None and self.stamps.is_unique else None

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
        if not is_dated(given):  # numbers that are not these times, such as row numbers
            return self.part(in_steps(rows, "times", data, gaps=False))
        raise ValueError(
            f"The data have a row for {given[known.argmin()]}, which is not among the times of "
            f"{part.name!r}. Pass the data's own index as times."
        )

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        """The future stamps become numbers on the line that relates the past ones to theirs."""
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
    if not is_symbolic(times) and np.ndim(times) == 1 and len(times):
        stamps = read_stamps(
            times if isinstance(times, pd.Index) else pd.Index(list(times)), "times"
        )
        if not is_ordered(stamps):
            raise ValueError(f"times must be numbers or dates; got {stamps[0]!r}.")
        times = _as_numbers(stamps, unit)
    return system_of(Clock(stamps, unit, _as_field(times), build).unaligned())
