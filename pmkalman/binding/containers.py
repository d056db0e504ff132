"""Values that are given after a fit, taken out of any container and matched by their labels."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import is_list_like

from pmkalman._support.aliases import Data, Label
from pmkalman.core.arrays import is_symbolic
from pmkalman.core.axes import listed, locate_labels, only_count
from pmkalman.core.origins import present_value
from pmkalman.data.observations import Observations, require_outputs, take_steps
from pmkalman.data.tables import Table, from_polars, read_table, series_in_order
from pmkalman.system import System, output_labels

# Values with rows of their own, and the label of their output if a dict gave one.
_Piece = tuple[Any, Label | None]


def find_outputs(labels: list[Label], system: System, data: Observations) -> np.ndarray:
    """The output that each label names, in the data or else in the system, or -1."""
    wanted = pd.Index(labels, tupleize_cols=False)
    known = (data.output_labels, pd.Index(output_labels(system), tupleize_cols=False))
    return max((locate_labels(own, wanted) for own in known), key=lambda at: (at >= 0).sum())


def _names_outputs(labels: Any, system: System, data: Observations) -> bool:
    index = pd.Index(list(labels), tupleize_cols=False)
    is_known = len(index) and find_outputs(list(index), system, data).min() >= 0
    return bool(is_known) and (index.dtype.kind not in "iu" or not only_count(data.output_labels))


def _names_series(labels: Any, data: Observations) -> bool:
    index = pd.Index(list(labels), tupleize_cols=False)
    if len(data.series) != 1 or not len(index) or only_count(index):
        return False
    return bool(locate_labels(next(iter(data.series.values())), index).min() >= 0)


def _as_rows(values: Any) -> Any:
    """A number is one row, and a dict has a row for each time."""
    values = from_polars(values)
    if isinstance(values, Mapping) and not isinstance(values, xr.Dataset):
        return pd.Series(values).rename_axis("time")
    return values if is_list_like(values) or np.ndim(values) else [values]


def _one_row(row: pd.Series) -> pd.DataFrame:
    """As ``frame.iloc[-1]`` gives it, with its time as its name."""
    is_time = row.name is not None and not isinstance(row.name, str)
    return row.to_frame(row.name if is_time else 0).T


def _from_dict(given: Mapping[Any, Any], system: System, data: Observations) -> list[_Piece]:
    """Its keys are outputs or times."""
    is_by_output = (find_outputs(list(given), system, data) >= 0).any()
    are_names = not any(re.search(r"\d", str(key)) for key in given)
    if is_by_output or are_names or any(map(is_list_like, given.values())):
        return [(_as_rows(values), label) for label, values in given.items()]
    return [(_as_rows(given), None)]


def _as_table(given: Any, system: System, data: Observations) -> Any:
    """One row gets an axis for time, and a frame with a column for each series becomes a panel."""
    if isinstance(given, pd.Series) and given.index.nlevels == 1:
        is_row = _names_outputs(given.index, system, data) or _names_series(given.index, data)
        given = _one_row(given) if is_row else given
    if isinstance(given, pd.DataFrame) and system.n_outputs == 1 and given.index.nlevels == 1:
        return given.unstack() if _names_series(given.columns, data) else given
    is_plain = isinstance(given, list | tuple | np.ndarray) and len(given) == system.n_outputs
    return [given] if is_plain and not is_list_like(given[0]) else given


def _pieces(given: Any, system: System, data: Observations) -> list[_Piece]:
    given = present_value(given) if is_symbolic(given) else from_polars(given)
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        return _from_dict(given, system, data)
    entries = given if isinstance(given, list | tuple) else ()
    if not any(isinstance(own, pd.Series | pd.DataFrame) for own in entries):
        return [(_as_table(_as_rows(given), system, data), None)]
    return [piece for own in entries for piece in _pieces(own, system, data)]


def with_all_outputs(table: Table, system: System, data: Observations, name: str) -> Table:
    """In the order of the data, with NaN for those that it leaves out."""
    p, own = system.n_outputs, table.columns
    is_counted = own is None or (
        only_count(own) and len(own) == p and only_count(data.output_labels)
    )
    if p > 1 and not is_counted:
        assert own is not None
        found = find_outputs(list(own), system, data)
        if found.min() >= 0 and len(set(found)) == len(found):
            values = np.full((*table.values.shape[:-1], p), np.nan)
            values[..., found] = table.values
            return replace(table, values=values)
        in_place = len(own) == p and ((found < 0) | (found == np.arange(p))).all()
        if not in_place or not (data.columns is None or only_count(own)):
            raise ValueError(
                f"{name} has the columns {listed(own)}; expected some of "
                f"{listed(output_labels(system) if data.columns is None else data.columns)}. "
                "Rename or drop the others."
            )
    require_outputs(table, p, name)
    return table


def _with_all_series(table: Table, data: Observations, name: str) -> Table:
    """In the order of the data, with NaN for those that it leaves out."""
    if len(table.series) == len(data.series) == 1:
        [(dim, own)], [fitted] = table.series.items(), data.series.values()
        if (found := locate_labels(fitted, own)).min() < 0:
            raise ValueError(
                f"{name} has the series {own[found.argmin()]!r}, which was not fitted. Refit."
            )
        values = take_steps(table.values, locate_labels(own, fitted), -3)
        table = replace(table, values=values, series={dim: fitted})
    values = series_in_order(table, data, name)
    if values.shape[:-2] != data.values.shape[:-2]:
        raise ValueError(
            f"{name} has shape {values.shape}; expected the fitted series, "
            f"{(*data.values.shape[:-2], 'steps', values.shape[-1])}."
        )
    return replace(table, values=values)


def _by_series(given: Any, system: System, data: Observations) -> Mapping[Any, Any] | None:
    """A dict by series, also from a list of Series that are named after those."""
    if isinstance(given, list | tuple) and all(isinstance(own, pd.Series) for own in given):
        named = {own.name: own for own in given}
        given = named if len(named) == len(given) else given
    if not isinstance(given, Mapping) or isinstance(given, xr.Dataset):
        return None
    return given if _names_series(given, data) and not _names_outputs(given, system, data) else None


def read_values(given: Data, system: System, data: Observations, name: str) -> list[Table]:
    """Tables that each have the series and the outputs of the data, and rows of their own."""
    tables = []
    if (by_series := _by_series(given, system, data)) is not None:
        alone = replace(data, values=data.values[0], series={})
        for label, own in by_series.items():
            for table in read_values(own, system, alone, f"{name}[{label!r}]"):
                series = {"series": pd.Index([label], tupleize_cols=False)}
                table = replace(table, values=table.values[None], series=series)
                tables.append(_with_all_series(table, data, name))
        return tables
    for values, label in _pieces(given, system, data):
        table = read_table(
            values, name, system.n_outputs if label is None else 1, repeats=data.repeats
        )
        if label is not None:
            require_outputs(table, 1, f"{name}[{label!r}]")
            table = replace(table, columns=pd.Index([label], tupleize_cols=False))
        tables.append(_with_all_series(with_all_outputs(table, system, data, name), data, name))
    if not tables:
        raise ValueError(f"{name} is empty; expected some values.")
    return tables
