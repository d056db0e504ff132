"""`Horizon`: the later steps that a forecast or new data cover."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pmkalman._support.aliases import FutureRegressors, Parameter
from pmkalman.core.field import Field
from pmkalman.data.observations import Observations


@dataclass(frozen=True, eq=False)
class Horizon:
    keep: int  # how many steps of the data come before it
    data: Observations  # its steps, NaN for a forecast
    needed: np.ndarray  # (..., steps), where the outputs matter
    regressors: FutureRegressors | None = None
    matrices: Mapping[str, Parameter] | None = None
    exposure: FutureRegressors | None = None
    is_forecast: bool = False

    @property
    def asked_steps(self) -> np.ndarray:
        """Those that were given or asked for, and not put in to complete the calendar."""
        rows = self.data.rows
        return np.arange(self.data.steps) if rows is None else np.flatnonzero(rows >= 0)

    def within(self, field: Field) -> Field:
        """The steps of a field that this horizon covers, where it ends inside the data."""
        return field.holding(field.value[..., self.keep : self.keep + self.data.steps, :, :])
