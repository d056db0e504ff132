"""The exposures or trials of a family. They are matched to the data by date, like regressors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data
from pmkalman.binding.horizon import Horizon
from pmkalman.components.regressors import Regressors, Words, regressor_rows, with_model_labels
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import as_array, is_symbolic, static_shape
from pmkalman.core.axes import order_for, take_along
from pmkalman.core.field import Field
from pmkalman.core.origins import model_labels
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations
from pmkalman.data.tables import Table, from_polars, read_table


def _with_columns(given: Any, width: int) -> Any:
    """For one output, a plain array shaped (series, n) lacks its last axis."""
    given = from_polars(given.values if isinstance(given, TimeVarying) else given)
    if isinstance(given, pd.Series | pd.DataFrame | xr.DataArray):
        return given
    array = as_array(given, "exposure")
    lacks_axis = width == 1 and array.ndim == 2 and static_shape(array)[-1] != 1
    return array[..., None] if lacks_axis else array


@dataclass(frozen=True, eq=False)
class Exposures(Regressors):
    exposed: Sequence[int] = ()  # empty for a family that has no exposure
    usual: Field | None = None  # if it was one number, which then holds for later steps too

    takes_regressors = False
    words = Words("exposure", "exposure", "exposures or trials")

    @property
    def exposed_outputs(self) -> Sequence[int]:
        return self.exposed

    def _given(self, part: Part, horizon: Horizon) -> Any:
        given, ahead = from_polars(horizon.exposure), horizon.data
        if not self.exposed:
            return None
        served = ahead.output_labels[list(self.exposed)]
        if isinstance(given, Mapping):
            given = given.get(served[0]) if len(served) == 1 else pd.DataFrame(given)
        if isinstance(given, pd.DataFrame) and served.isin(given.columns).all():
            given = given[served]
        if given is None or np.ndim(getattr(given, "values", given)):
            return None if given is None else _with_columns(given, self.rows.cols)
        return np.full((ahead.given_steps, self.rows.cols), given)

    def _require(self, *_: Any) -> None:
        """The part checks the values, output by output."""

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        if self.usual is None or self._given(part, horizon) is not None:
            return super().future(part, data, horizon)
        return self.usual.repeated(horizon.data.steps)

    def aligned(self, part: Part, data: Observations) -> Part:
        if not self.rows.varying:
            return self.part(self.rows)
        table, own = self.table, self.table.columns
        if own is None or data.columns is None or not len(own) == len(data.columns) > 1:
            return super().aligned(part, data)
        order = order_for(own, data.columns, "exposure", "the outputs", renamed=True)
        table = replace(
            table,
            values=take_along(table.values, order, -1),
            columns=own if order is None else own[order],
        )
        return Regressors.aligned(replace(self, table=table), part, data)


def _read_rows(exposure: Any, name: str, width: int) -> Table:
    table = read_table(_with_columns(exposure, width), name, width)
    if static_shape(table.values)[-1] not in (1, width):
        raise ValueError(
            f"{name} has shape {static_shape(table.values)}; expected one number, or a row for "
            f"each time with {width} column{'s' * (width > 1)}, shaped like the data."
        )
    return table


def with_exposure(
    build: partial[Part], exposure: Data, served: range, exposed: Sequence[int]
) -> Part:
    """`build` makes the part from rows of exposures."""
    if not isinstance(exposure, TimeVarying) and np.ndim(exposure) == 0:
        rows = arguments.number(exposure, "exposure") * np.ones((1, len(served)))
        constant = Exposures(Table(rows.value[0]), rows, build, exposed=exposed, usual=rows)
        return build(rows) if rows.symbolic else constant.part(rows)
    table = _read_rows(exposure, "exposure", len(served))
    rows = regressor_rows(table.values, static_shape(table.values)[-1] or 1)
    columns = model_labels(table.values, -1) if is_symbolic(table.values) else table.columns
    return Exposures(with_model_labels(table, rows, columns), rows, build, exposed=exposed).part(
        rows
    )
