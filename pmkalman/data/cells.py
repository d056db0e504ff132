"""Cells as floats, with NaN for a missing one."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

_DATES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


def _looks_dated(cell: Any) -> bool:
    return isinstance(cell, str) and sum(map(cell.count, "-/:")) >= 2 and cell[:1].isdigit()


def is_word(cell: Any) -> bool:
    """Whether it is text that is neither a number nor a date, however those are written."""
    has_letters = isinstance(cell, str) and any(map(str.isalpha, cell))
    return has_letters and _as_float(cell) is None and not _looks_dated(cell)


def _refuse(cell: Any, name: str, where: str) -> ValueError:
    if isinstance(cell, _DATES) or _looks_dated(cell):
        remedy = (
            "Dates belong in the index: use .set_index(column), "
            "or read_csv(..., index_col=column, parse_dates=True)."
        )
    elif isinstance(cell, str) and "," in cell:
        remedy = "Read the file with decimal=',' or thousands=',', whichever the comma means."
    elif isinstance(cell, str) and any(map(str.isdigit, cell)) and cell[0] != "#":
        remedy = (
            "Strip any unit or sign of currency, as by .str.strip('$%'), and use pd.to_numeric."
        )
    elif isinstance(cell, list | tuple | np.ndarray):
        remedy = "Give every row the same length, with NaN for what is missing."
    else:
        remedy = "Use NaN for a missing value, as read_csv(..., na_values=[...]) does."
    return ValueError(f"{name} has {cell!r:.60} {where}; expected a real number. {remedy}")


def _as_float(cell: Any) -> float | None:
    if cell is None or cell is pd.NA or cell is np.ma.masked:
        return np.nan
    if isinstance(cell, (*_DATES, complex, list, tuple, np.ndarray)):
        return None
    try:
        return np.nan if isinstance(cell, str) and not cell.strip() else float(cell)
    except (TypeError, ValueError):
        return None


def array_cells(data: object, name: str) -> np.ndarray:
    if type(data) is np.ndarray and data.dtype.kind in "fiub":
        return np.array(data, float, order="C")
    try:
        array = np.ma.asarray(data)
    except ValueError:
        array = np.ma.asarray(data, dtype=object)
    if array.dtype.kind in "fiub":
        return np.array(np.ma.filled(array.astype(float), np.nan), order="C")
    values = np.full(array.shape, np.nan)
    for position, cell in np.ma.ndenumerate(array):
        cell = cell.item() if isinstance(cell, np.str_) else cell
        if (value := _as_float(cell)) is None:
            raise _refuse(cell, name, f"at position {list(position)}")
        values[position] = value
    return values


def frame_cells(frame: pd.DataFrame, name: str) -> np.ndarray:
    values = np.empty(frame.shape)
    for j, (label, column) in enumerate(frame.items()):
        if column.dtype.kind in "fiub":
            values[:, j] = column.to_numpy(dtype=float, na_value=np.nan)
            continue
        for i, cell in enumerate(column.astype(object)):
            if (value := np.nan if cell is pd.NaT else _as_float(cell)) is None:
                raise _refuse(cell, name, f"in column {label!r}, row {frame.index[i]}")
            values[i, j] = value
    return values
