"""The exposures or trials of a family. They are matched to the data by date, like regressors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmkalman._support.aliases import Data
from pmkalman.binding.alignment import in_series_order, series_labels
from pmkalman.binding.horizon import Horizon
from pmkalman.components.regressors import (
    Regressors,
    Words,
    frame_of,
    regressor_rows,
    with_model_labels,
)
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import as_array, is_symbolic, static_shape
from pmkalman.core.axes import (
    NO_LABELS,
    TIME,
    Axis,
    LeadingLabels,
    locate_labels,
    only_count,
    order_for,
    take_along,
)
from pmkalman.core.field import Field
from pmkalman.core.origins import model_labels
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations
from pmkalman.data.stamps import is_dated, is_ordered
from pmkalman.data.tables import Table, from_polars, is_time_name, read_table
from pmkalman.system import system_of


def _lists(given: Any, labels: pd.Index | None) -> bool:
    """Whether it has one number for each of these series or outputs, and not for each time."""
    if labels is None or not isinstance(given, pd.Series | xr.DataArray) or given.ndim != 1:
        return False
    own = given.index if isinstance(given, pd.Series) else given.to_series().index
    if is_dated(own) or is_time_name(own.name) or locate_labels(own, labels).max() < 0:
        return False
    is_named_alike = own.name is not None and own.name in (labels.name, "series")
    has_the_same = len(own) == len(labels) and own.isin(labels).all() and not only_count(own)
    return own.nlevels == 1 and (is_named_alike or has_the_same or not is_ordered(own))


def constant_rows(
    exposure: Any, outputs: pd.Index, series: pd.Index | None, name: str = "exposure"
) -> Field | None:
    """From one number, or one for each output or series. None if it has a row for each time."""
    if _lists(exposure, outputs) and len(outputs) > 1:
        return arguments.vector(exposure, name, Axis(len(outputs), "the outputs", outputs)).T
    if _lists(exposure, series):
        rows = arguments.number(exposure, name)
        rows = replace(
            in_series_order(rows, name, {TIME - 1: series}),
            labels=LeadingLabels(((TIME - 1, series),)),
        )
    elif not isinstance(exposure, TimeVarying) and np.ndim(exposure) == 0:
        rows = arguments.number(exposure, name)
    else:
        return None
    return rows * np.ones((1, len(outputs)))


def _from_dict(given: Mapping[Any, Any], served: pd.Index, horizon: Horizon) -> Any:
    """Its keys are outputs, or else series."""
    if set(given) <= set(horizon.data.output_labels):
        return given.get(served[0]) if len(served) == 1 else frame_of(given, horizon, "exposure")
    if any(map(is_list_like, given.values())):
        return frame_of(given, horizon, "exposure").unstack()
    return pd.Series(given).rename_axis("series")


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
    usual: Field | None = None  # if it is constant in time, and so holds for later steps too

    takes_regressors = False
    words = Words("exposure", "exposure", "exposures or trials")

    @property
    def exposed_outputs(self) -> Sequence[int]:
        return self.exposed

    def _given(self, part: Part, horizon: Horizon) -> Any:
        given: Any = from_polars(horizon.exposure)
        ahead = horizon.data
        if not self.exposed:
            return None
        served = ahead.output_labels[list(self.exposed)]
        if isinstance(given, Mapping):
            given = _from_dict(given, served, horizon)
        if isinstance(given, pd.DataFrame) and served.isin(given.columns).all():
            given = given[served]
        if len(served) == 1 and ahead.columns is not None and _lists(given, ahead.columns):
            given = given[served[0]]
        if given is None:
            return None
        series = next(reversed(ahead.series.values()), None)
        if (rows := constant_rows(given, served, series)) is None:
            return _with_columns(given, self.rows.cols)
        return rows.repeated(ahead.given_steps).value[..., 0, :]

    def _require(self, *_: Any) -> None:
        """The part checks the values, output by output."""

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        if self.usual is None or self._given(part, horizon) is not None:
            return super().future(part, data, horizon)
        return self.usual.repeated(horizon.data.steps)

    def aligned(self, part: Part, data: Observations) -> Part:
        if not self.rows.varying:
            rows = in_series_order(self.rows, "exposure", series_labels(system_of(part), data))
            rows = replace(rows, labels=NO_LABELS)
            return replace(self, usual=rows).part(rows)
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
    table = read_table(_with_columns(exposure, width), name, width, repeats=True, own_times=None)
    if static_shape(table.values)[-1] not in (1, width):
        raise ValueError(
            f"{name} has shape {static_shape(table.values)}; expected one number, or a row for "
            f"each time with {width} column{'s' * (width > 1)}, shaped like the data."
        )
    return table


def with_exposure(
    build: partial[Part],
    exposure: Data,
    outputs: pd.Index,
    series: pd.Index | None,
    exposed: Sequence[int],
    name: str = "exposure",
    source: Callable[..., Exposures] = Exposures,
) -> Part:
    """`build` makes the part from rows of exposures, with a column for each of the `outputs`."""
    if (rows := constant_rows(exposure, outputs, series)) is not None:
        constant = Exposures(Table(rows.value[..., 0, :]), rows, build, exposed=exposed, usual=rows)
        return build(rows) if rows.symbolic else constant.part(rows)
    table = _read_rows(exposure, name, len(outputs))
    rows = regressor_rows(table.values, static_shape(table.values)[-1] or 1)
    columns = model_labels(table.values, -1) if is_symbolic(table.values) else table.columns
    return source(with_model_labels(table, rows, columns), rows, build, exposed=exposed).part(rows)
