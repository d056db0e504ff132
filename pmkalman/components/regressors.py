"""The regressors of a `Regression`, and how they meet the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmkalman._support.aliases import Label
from pmkalman.binding.alignment import in_steps
from pmkalman.binding.horizon import Horizon
from pmkalman.binding.placing import are_leftover, countable
from pmkalman.binding.rows import at_own_times, rows_of_steps
from pmkalman.binding.source import Source
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import Array, broadcast_batches, is_symbolic, known_mean, static_shape
from pmkalman.core.axes import NO_LABELS, TIME, only_count
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.data.categories import Levels, dummy_names, with_dummies
from pmkalman.data.matching import later_rows_at
from pmkalman.data.observations import Observations, take_steps
from pmkalman.data.stamps import is_dated, read_stamps
from pmkalman.data.tables import (
    Table,
    from_polars,
    locate_cell,
    on_common_times,
    read_table,
    series_in_order,
)


def regressor_rows(values: Array, width: int) -> Field:
    return arguments.matrix(TimeVarying(values[..., None, :]), "X", 1, width, gaps=True)


def column_means(rows: Field) -> Field:
    return Field(known_mean(rows.value[..., 0, :])[..., None, None, :], False, rows.pattern)


def with_model_labels(table: Table, rows: Field, columns: pd.Index | None) -> Table:
    """A tensor has the labels of its dims."""
    if not rows.symbolic:
        return table
    times, series = rows.labels.at(TIME), rows.labels.at(TIME - 1)
    index = None if times is None else read_stamps(times, "X")
    labels = {} if series is None else {"series": series}
    return replace(table, index=index, series=labels, columns=columns)


def _keeps_all(found: np.ndarray, table: Table) -> bool:
    return table.index is not None and np.array_equal(found, range(len(table.index)))


def _rows_by_time(
    table: Table, data: Observations, steps: Observations, name: str, is_given: bool = True
) -> np.ndarray | None:
    """None if the labels of the table cannot be compared with those of the data."""
    is_dated_alone = data.index is None and table.index is not None and is_dated(table.index)
    is_leftover = is_given and are_leftover(table.index, data)
    if countable(data).index is not data.index or is_leftover or is_dated_alone:
        return None
    if data.repeats and table.index is not None and table.index.has_duplicates:
        return rows_of_steps(table.index, steps, name)
    return later_rows_at(table.index, data, steps, name)


def _meet_by_own_times(table: Table, data: Observations) -> bool:
    is_counted = table.index is None or (
        only_count(table.index) and not table.series and table.index.name is None
    )
    return data.own_times is not None and (table.own_times is not None or not is_counted)


def _in_time_order(table: Table, ahead: Observations) -> tuple[Table, Observations]:
    """Dated rows follow steps without dates in the order of time."""
    assert table.index is not None and ahead.rows is not None
    rows = np.where(ahead.rows < 0, -1, np.cumsum(ahead.rows >= 0) - 1)
    values = take_steps(table.values, table.index.argsort(), -2)
    return replace(table, values=values, index=None), replace(ahead, rows=rows)


def frame_of(columns: Mapping[Label, Any], horizon: Horizon, name: str) -> pd.DataFrame:
    """From a dict. One value stands for every step."""
    columns = {
        key: pd.Series(own) if isinstance(own, Mapping) else from_polars(own)
        for key, own in columns.items()
    }
    has_rows = any(map(is_list_like, columns.values()))
    try:
        return pd.DataFrame(columns, None if has_rows else range(horizon.data.given_steps))
    except ValueError:
        raise ValueError(
            f"The entries of {name} differ in length. Give each one value, or one for each step."
        ) from None


def _unlabelled(rows: Field) -> Field:
    return replace(rows, labels=NO_LABELS)


class Words(NamedTuple):
    """What errors call the rows."""

    past: str  # the argument of the component
    future: str  # that of `forecast`
    plural: str


@dataclass(frozen=True, eq=False)
class Regressors(Source):
    table: Table  # as it was given
    rows: Field  # (1, k) at each step in use
    build: partial[Part]
    levels: Levels | None = None  # of the columns that became dummies
    centres: Field | None = None  # subtracted from every row

    takes_regressors = serves_outputs_only = True
    words: ClassVar[Words] = Words("X", "regressors", "regressors")

    def row_labels(self) -> pd.Index | None:
        return (
            None if self.table.index is None or only_count(self.table.index) else self.table.index
        )

    @property
    def keys(self) -> Sequence[Label]:
        dummies = {name for pair in (self.levels or {}).items() for name in dummy_names(*pair)}
        own = () if self.table.columns is None else self.table.columns
        return [*(label for label in own if label not in dummies), *(self.levels or ())]

    def part(self, rows: Field) -> Part:
        centred = rows if self.centres is None else rows - self.centres
        return replace(self.build(centred), source=replace(self, rows=rows))

    def _matched(
        self, table: Table, found: np.ndarray | None, data: Observations, name: str
    ) -> Field:
        """The rows that were found by label, or else all rows by position."""
        values = series_in_order(table, data, name)
        follows_set_data = is_symbolic(values) and data.rows is None
        if found is None or (follows_set_data and _keeps_all(found, table)):
            return in_steps(_unlabelled(regressor_rows(values, self.rows.cols)), name, data)
        return _unlabelled(regressor_rows(take_steps(values, found, -2), self.rows.cols))

    def _at_own_times(self, table: Table, data: Observations, name: str) -> Field:
        return _unlabelled(regressor_rows(at_own_times(table, data, name), self.rows.cols))

    def aligned(self, part: Part, data: Observations) -> Part:
        name = part.label(self.words.past)
        if _meet_by_own_times(self.table, data):
            found, rows = None, self._at_own_times(self.table, data, name)
        elif self.table.own_times is not None:
            return replace(self, table=on_common_times(self.table)).aligned(part, data)
        else:
            found = None if data.index is None else rows_of_steps(self.table.index, data, name)
            rows = self._matched(self.table, found, data, name)
        if not is_symbolic(data.values):
            self._require(rows, ~np.isnan(data.values).all(-1), data, name, found)
        return replace(self, centres=self.centres and column_means(rows)).part(rows)

    def _require(
        self, rows: Field, needed: np.ndarray, data: Table, name: str, found: np.ndarray | None
    ) -> None:
        broadcast_batches([(name, rows.batch), ("the data", needed.shape[:-1])])
        if not rows.symbolic:
            is_lacking = np.isnan(rows.value[..., 0, :])
        else:  # only its labels tell
            is_lacking = np.zeros(1, bool) if found is None else found[:, None] < 0
        if not (bad := is_lacking & needed[..., None]).any():
            return
        step = np.argwhere(bad)[0][-2]
        if found is not None and found[step] < 0 and data.index is not None:
            raise ValueError(
                f"{name} has no row for {data.index[step]}, which is needed. Regressors are "
                "matched by index: give them the same time stamps, or pass .to_numpy() to match by "
                "position."
            )
        where = locate_cell(replace(data, columns=self.table.columns), bad)
        if data.own_times is not None:
            raise ValueError(
                f"{name} has no value {where}. Give it the (series, time) index of those rows. "
                "For one row for each series, name its index as that level is named."
            )
        raise ValueError(
            f"{name} is NaN {where}. A regressor may be missing only where the data are missing "
            "too: fill it in, or set that observation to NaN."
        )

    def _future_table(self, given: Any, count: int, name: str) -> Table:
        columns, width = self.table.columns, self.rows.cols
        given = given if is_list_like(given) or np.ndim(given) else [given] * count
        given = with_dummies(from_polars(given), self.levels or {}, name)
        is_series = isinstance(given, pd.Series) and given.index.nlevels == 1
        if is_series and columns is not None and columns.isin(given.index).all():
            given = given.to_frame().T.reset_index(drop=True)  # one row
        if isinstance(given, pd.DataFrame) and columns is not None and not self.table.flat:
            labels = given.columns.to_flat_index()
            given = (
                given.iloc[:, np.flatnonzero(labels.isin(columns))]
                if columns.isin(labels).all()
                else given
            )
        table = read_table(given, name, width, repeats=True)
        if table.flat and count == 1 and static_shape(table.values)[0] == width:
            table = Table(table.values.T)
        if columns is not None and table.columns is not None and not (table.flat and width == 1):
            if len(absent := columns.difference(table.columns, sort=False)):
                raise ValueError(
                    f"{name} lacks the columns {list(absent)}; it has {list(table.columns)}."
                )
            table = replace(table, values=table.values[..., table.columns.get_indexer(columns)])
        if static_shape(table.values)[-1] not in (None, width):
            raise ValueError(
                f"{name} has shape {static_shape(table.values)}; expected ({count}, {width})."
            )
        return table

    def _given(self, part: Part, horizon: Horizon) -> Any:
        given: Any = horizon.regressors
        if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
            return given
        if part.name in given and (part.name not in self.keys or len(self.keys) == 1):
            return given[part.name]
        own = {key: given[key] for key in self.keys if key in given}
        return frame_of(own, horizon, self.words.future) if own else None

    def require_same_past(self, part: Part, data: Observations, horizon: Horizon) -> None:
        steps, name = list(horizon.revisited), self.words.future
        times = countable(data).time[steps]
        past = replace(data, values=data.values[..., steps, :], index=times, rows=None)
        if (given := self._given(part, replace(horizon, data=past))) is None or self.rows.symbolic:
            return
        table = self._future_table(given, len(steps), name)
        new, old = series_in_order(table, data, name), self.rows.repeated(data.steps).value
        if (found := _rows_by_time(table, data, past, name)) is not None:
            new = take_steps(new, found, -2)
        elif horizon.data.steps and past.has_values.all():
            return  # rows without times are those of the later steps
        if is_symbolic(new) or new.shape[-2] != len(steps):
            differs = np.ones((len(steps), 1), bool)
        else:
            differs = ~np.isnan(new) & ~np.isclose(new, old[..., steps, 0, :], 1e-12, 0)
        if differs.any():
            raise ValueError(
                f"{name} is for later steps, and cannot change the {self.words.plural} of "
                f"{times[np.nonzero(differs)[-2][0]]}, which is within the data. Build the system "
                f"with that row in {self.words.past}. Where the data were missing, that needs no "
                "refit."
            )

    def _future_at_own_times(
        self, table: Table, horizon: Horizon, name: str, is_given: bool
    ) -> Field:
        ahead, rows = horizon.data, None
        if _meet_by_own_times(table, ahead):
            rows = self._at_own_times(table, ahead, name)
        elif is_given:
            rows = self._matched(table, None, ahead, name)
        if rows is None or (
            not is_given and (rows.symbolic or np.isnan(rows.value[horizon.needed]).any())
        ):
            raise ValueError(
                f"{name} has no rows for the later times. Pass the future {self.words.plural} as "
                f"{self.words.future}=, with a (series, time) index, and that index as steps."
            )
        self._require(rows, horizon.needed, ahead, name, None)
        return rows

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        given, ahead, width = self._given(part, horizon), horizon.data, self.rows.cols
        if given is not None:
            name = self.words.future
            table = self._future_table(given, ahead.given_steps, name)
        elif horizon.is_within(data):
            return horizon.within(self.rows)
        else:
            name, table = part.label(self.words.past), self.table
        if ahead.own_times is not None:
            return self._future_at_own_times(table, horizon, name, given is not None)
        found = _rows_by_time(table, data, ahead, name, is_given=given is not None)
        is_idle = data.repeats and not ahead.is_blank and ~ahead.has_values  # days without a row
        lacks_rows = found is None or data.index is None or ((found < 0) > is_idle).any()
        if given is None and (lacks_rows or is_symbolic(table.values)):
            columns = (
                f"{width} columns"
                if table.columns is None
                else f"the columns {list(table.columns)}"
            )
            raise ValueError(
                f"{part.name!r} needs its future {self.words.plural}. Pass {self.words.future}= "
                f"with {columns} and {ahead.given_steps} rows, from {ahead.time[0]} to "
                f"{ahead.time[-1]}."
                + " To forecast only the states, pass states_only=True."
                * ahead.is_blank
            )
        if found is not None and data.index is None and (found < 0).any():
            found = None  # the data have no index to match
        if found is None and table.index is not None and is_dated(table.index):
            table, ahead = _in_time_order(table, ahead)
        rows = self._matched(table, found, ahead, name)
        self._require(rows, horizon.needed, ahead, name, found)
        return rows
