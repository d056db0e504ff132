"""Several observations at one time. Each row is a step, and between them the states stand still.

A part without states marks those steps, and `graph.assembly` holds the states over them.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pmkalman.binding.horizon import Horizon
from pmkalman.binding.source import Source
from pmkalman.core.field import Field
from pmkalman.core.part import Part, RepeatsPart
from pmkalman.data.observations import Observations
from pmkalman.system import System, any_system, parts_of, system_of


def _marks(time: pd.Index) -> Field:
    return Field(time.duplicated()[:, None, None] * 1.0, True, np.ones((1, 1), bool))


def _marking(template: RepeatsPart, marks: Field) -> Part:
    return replace(template, is_repeat=marks)


@dataclass(frozen=True, eq=False)
class _RepeatedStamps(Source):
    rows: Field
    build: partial[Part]

    def part(self, rows: Field) -> Part:
        return replace(self.build(rows), source=replace(self, rows=rows))

    def aligned(self, part: Part, data: Observations) -> Part:
        if data.index is None and data.own_times is None:
            raise ValueError(
                "repeats=True needs the time of each row. Pass pandas data with those as their "
                "index, as in frame.set_index('date')['value']."
            )
        return self.part(_marks(data.time))

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        marks = _marks(data.time[horizon.keep - 1 : horizon.keep].append(horizon.data.time))
        return marks.holding(marks.value[1:])


def with_repeats(system: System, repeats: bool) -> System:
    if not repeats:
        return system
    if derived := [part for part in parts_of(any_system(system)) if part.derivation]:
        raise ValueError(
            f"repeats=True does not go with Lagged or Aggregated, as in {derived[0].name!r}: they "
            "look back by whole steps. Give each source of observations an output of its own."
        )
    none, marks = Field.zeros(0, 0), Field.zeros(1, 1)
    design = Field.zeros(system.n_outputs, 0)
    template = RepeatsPart("repeats", none, design, none, (), (), is_repeat=marks)
    return system + system_of(_RepeatedStamps(marks, partial(_marking, template)).unaligned())
