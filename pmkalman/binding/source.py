"""`Source`: the regressors or times behind a part, which rebuild it for other steps."""

from abc import ABC, abstractmethod
from typing import ClassVar

import pandas as pd

from pmkalman.binding.horizon import Horizon
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations


class Source(ABC):
    rows: Field  # one for each step in use
    continuous: ClassVar[bool] = False  # its part needs no regular calendar
    takes_regressors: ClassVar[bool] = False

    def time_index(self) -> pd.Index | None:
        """Times to label the data with, if those have none."""
        return None

    @abstractmethod
    def part(self, rows: Field) -> Part:
        """The part over these rows."""

    @abstractmethod
    def aligned(self, part: Part, data: Observations) -> Part:
        """The part with a row for each step of the data."""

    @abstractmethod
    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        """The rows over a horizon."""
