"""`Source`: the regressors or times behind a part, which rebuild it for other steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, cast

import pandas as pd

from pmkalman._support.aliases import Label
from pmkalman.binding.horizon import Horizon
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations


class Source(ABC):
    rows: Field  # one for each step in use
    build: partial[Part]  # makes the part from the rows; its arguments are the parameters
    unit: str  # of time, if it is continuous
    continuous: ClassVar[bool] = False  # its part needs no regular calendar
    takes_regressors: ClassVar[bool] = False
    serves_outputs_only: ClassVar[bool] = False  # the states go on without its rows
    follows_the_data: ClassVar[bool] = False  # it has no rows until it meets them

    @property
    def has_own_times(self) -> bool:
        """Whether it gives each series of a panel its own clock."""
        return False

    def time_index(self) -> pd.Index | None:
        """Times to label the data with, if those have none."""
        return None

    def row_labels(self) -> pd.Index | None:
        """The labels of the rows as they were given."""
        return self.time_index()

    @property
    def keys(self) -> Sequence[Label]:
        """The columns that later rows have."""
        return ()

    @property
    def exposed_outputs(self) -> Sequence[int]:
        """The outputs whose exposures or trials these rows are."""
        return ()

    @property
    def parameter_names(self) -> Sequence[str]:
        """Of a custom family, if these rows are the values of one."""
        return ()

    def with_parameters(
        self, change: Callable[[str, Field], Field], rename: Callable[[Part], Part] = replace
    ) -> "Source":
        """Replace each parameter by ``change(letter, field)``, and the part by ``rename(part)``."""

        def changed(argument: Any) -> Any:
            if isinstance(argument, Part):  # its varying Z gives way to the rows
                return rename(
                    argument.map(lambda k, f: f if k == "Z" and f.varying else change(k, f))
                )
            return change("d", argument) if isinstance(argument, Field) else argument

        build = partial(self.build.func, *map(changed, self.build.args))
        return replace(cast(Any, self), build=build)

    def require_same_past(self, part: Part, data: Observations, horizon: Horizon) -> None:
        """Refuse other rows for steps of the data, since only later ones would be used."""
        return

    def unaligned(self) -> Part:
        """The part before it meets the data."""
        return self.part(self.rows)

    @abstractmethod
    def part(self, rows: Field) -> Part:
        """The part over these rows."""

    @abstractmethod
    def aligned(self, part: Part, data: Observations) -> Part:
        """The part with a row for each step of the data."""

    @abstractmethod
    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        """The rows over a horizon."""
