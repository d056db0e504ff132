"""`Horizon`: the later steps that a forecast or new data cover."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmkalman._support.aliases import FutureRegressors, Label, Parameter
from pmkalman.core.field import Field
from pmkalman.data.observations import Observations


@dataclass(frozen=True, eq=False)
class Horizon:
    keep: int  # how many steps of the data come before it
    data: Observations  # its steps, NaN for a forecast. There may be none.
    needed: np.ndarray  # (..., steps), where the outputs matter
    regressors: FutureRegressors | None = None
    matrices: Mapping[str, Parameter] | None = None
    exposure: FutureRegressors | None = None
    earlier: np.ndarray | None = None  # values for the kept steps, NaN where those stay as they are
    revisited: tuple[int, ...] = ()  # the kept steps that are asked for, or given again
    states_only: bool = False  # so what only the outputs need may be unknown
    parameters: Mapping[Label, FutureRegressors] | None = None  # of a custom family

    @property
    def given_values(self) -> np.ndarray:
        """Over the kept steps and its own, with NaN where it brings none."""
        *batch, _, p = self.data.values.shape
        earlier = np.full((*batch, self.keep, p), np.nan) if self.earlier is None else self.earlier
        return np.concatenate([earlier, self.data.values], axis=-2)

    @property
    def given_cells(self) -> np.ndarray:
        return ~np.isnan(self.given_values)

    def is_within(self, data: Observations) -> bool:
        """Whether its steps are the next ones of the data."""
        own = data.time[self.keep : self.keep + self.data.steps]
        return len(own) == self.data.steps and (not data.repeats or own.equals(self.data.time))

    def within(self, field: Field) -> Field:
        """The steps of a field that this horizon covers, where it ends inside the data."""
        return field.holding(field.value[..., self.keep : self.keep + self.data.steps, :, :])


class Asked(NamedTuple):
    """What a forecast reports. Steps count from the start of the data."""

    labels: pd.Index
    steps: np.ndarray  # of the states, for each label
    by_output: np.ndarray  # (labels, outputs); a coarser output may be read at a later step
    outputs: list[int]  # those that are reported

    @classmethod
    def at(cls, labels: pd.Index, steps: np.ndarray, outputs: int) -> "Asked":
        return cls(labels, steps, np.repeat(steps[:, None], outputs, 1), list(range(outputs)))

    def cells(self, steps: int) -> np.ndarray:
        """Shaped (steps, outputs)."""
        found = np.zeros((steps, self.by_output.shape[1]), bool)
        found[self.by_output[:, self.outputs], self.outputs] = True
        return found
