"""Text and categorical regressors, as a dummy for each level but the first."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import Data, Label
from pmkalman._support.notes import note
from pmkalman.data.cells import is_word
from pmkalman.data.tables import from_polars

Levels = Mapping[Any, tuple[Any, ...]]  # by column
BLANK = ""  # the level of the rows that name nothing, such as the days without a holiday

_CURRENCY = r"(?:EUR|USD|GBP|JPY|CHF|CNY|CAD|AUD|INR|SEK|NOK|DKK|BRL|Rs|kr|US\$|R\$)\.?"
# Numbers with a decimal mark or a magnitude, and perhaps a unit.
_AMOUNT = re.compile(
    rf"\W*(?:{_CURRENCY}\s*-?\d.*|\d[\d\s]*(?:[.,]\d.{{0,12}}|{_CURRENCY}|[kKM]|bn|mn))"
)


def _as_frame(X: Any) -> pd.DataFrame | None:
    """None for a container that holds numbers only."""
    X = from_polars(X)
    if isinstance(X, xr.Dataset):
        return X.to_dataframe()[list(X)] if any(x.dtype.kind in "OUT" for x in X.values()) else None
    if isinstance(X, pd.Categorical | pd.Index):
        X = pd.Series(X)
    elif isinstance(X, list | tuple | np.ndarray) and np.ndim(X[:1]) == 1 and len(X):
        is_text = np.asarray(X[:1]).dtype.kind in "OU" or isinstance(X, list | tuple)
        X = pd.Series(X) if is_text and any(isinstance(cell, str) for cell in X) else X
    if isinstance(X, pd.Series):
        return X.to_frame()
    return X if isinstance(X, pd.DataFrame) else None


def _cells(column: pd.Series) -> pd.Series:
    return column.astype(object).map(lambda cell: cell.strip() if isinstance(cell, str) else cell)


def _refuse_amounts(label: Any, words: list[str], rows: int) -> None:
    """Text that stands for numbers, or that differs in most rows, would get a dummy for each."""
    amounts = [word for word in words if _AMOUNT.fullmatch(word)]
    numbered = [word for word in words if re.search(r"\d", word)]
    if 2 * len(amounts) > len(words) or len(numbered) > max(rows / 2, 8):
        raise ValueError(
            f"The column {label!r} of X has text such as {(amounts or numbered)[0]!r}, which seems "
            "to stand for numbers. Convert it, as by stripping the unit and then pd.to_numeric, or "
            "by read_csv(..., decimal=','). For a dummy for each value, use .astype('category')."
        )


def _levels_of(label: Any, column: pd.Series) -> tuple[Any, ...] | None:
    """NaN is a missing value, unless most rows have it or the column has no other two levels."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = list(column.cat.remove_unused_categories().cat.categories)
        found = found if len(found) > 1 or column.hasnans else list(column.cat.categories)
    elif column.dtype.kind in "OU":
        found = list(_cells(column).dropna().unique())
        words = [cell for cell in found if cell != BLANK]
        if not words or not all(map(is_word, words)):
            return None
        _refuse_amounts(label, words, len(column))
        found.sort()
    else:
        return None
    gaps = column.isna().sum()
    is_blank = gaps and (2 * gaps > len(column) or len(found) == 1) and BLANK not in found
    return (*[BLANK] * bool(is_blank), *found)


def dummy_names(label: Any, levels: tuple[Any, ...]) -> list[str]:
    return [f"{label}[{level}]" if label != 0 else str(level) for level in levels[1:]]


def find_levels(X: Data) -> Levels:
    """The levels that occur in each categorical column. The first is the reference."""
    frame = _as_frame(X)
    columns = () if frame is None else frame.items()
    return {label: own for label, column in columns if (own := _levels_of(label, column))}


def read_levels(X: Data) -> Levels:
    """As `find_levels`. A column with one level gets no dummy, so X must have some other."""
    levels, frame = find_levels(X), _as_frame(X)
    for label in (single := [label for label, found in levels.items() if len(found) < 2]):
        words = f"The column {label!r} of X has only the level {levels[label][0]!r}"
        if frame is None or len(single) == frame.shape[1]:
            raise ValueError(f"{words}, so it explains nothing. Drop it.")
        note(f"{words}, so it is left out.")
    return levels


def with_levels_of_all(tables: Mapping[Label, Data]) -> dict[Label, Data]:
    """A column that has one level in some table gets those of all the tables there."""
    own = {}
    for key, X in tables.items():
        with suppress(ValueError):  # it is reported when that table is read
            own[key] = find_levels(X)
    everywhere: dict[Any, dict[Any, None]] = {}
    for levels in sorted(own.values(), key=lambda found: -sum(map(len, found.values()))):
        for label, found in levels.items():
            everywhere.setdefault(label, {}).update(dict.fromkeys(found))
    result = dict(tables)
    for key, levels in own.items():
        if single := [label for label, found in levels.items() if len(found) < 2]:
            frame: Any = _as_frame(tables[key])
            result[key] = frame = frame.copy()
            for label in single:
                frame[label] = pd.Categorical(_cells(frame[label]), list(everywhere[label]))
    return result


def with_dummies(X: Data, levels: Levels, name: str) -> Data:
    """X with dummies in place of the columns that have `levels`."""
    if not levels:
        return X
    X = X.to_dataframe()[list(X)] if isinstance(X, xr.Dataset) else X
    if isinstance(X, pd.Series) and X.index.dtype.kind not in "iu" and set(levels) <= set(X.index):
        X = X.to_frame().T.reset_index(drop=True)  # one row, by column
    single = next(iter(levels)) if len(levels) == 1 and np.ndim(X) == 1 else None
    if (frame := _as_frame(X)) is None:
        if single is None or not (pd.isna(X) | np.isin(X, levels[single])).all():
            return X
        frame = pd.Series(X).to_frame()
    if single is not None:
        frame = frame.set_axis([single], axis=1)
    pieces = []
    for at, (label, column) in enumerate(frame.items()):
        if label not in levels:
            pieces.append(frame.iloc[:, [at]])
            continue
        cells = _cells(column)
        cells = (
            cells.astype(object).where(cells.notna(), BLANK) if BLANK in levels[label] else cells
        )
        codes = pd.Index(levels[label], dtype=object).get_indexer(cells)
        if (unknown := (codes < 0) & cells.notna().to_numpy()).any():
            raise ValueError(
                f"{name} has the level {cells[unknown].iloc[0]!r} in column {label!r}, which was "
                f"not fitted. Use one of {list(levels[label])}."
            )
        dummies = np.where(codes[:, None] < 0, np.nan, np.eye(len(levels[label]))[codes, 1:])
        pieces.append(pd.DataFrame(dummies, frame.index, dummy_names(label, levels[label])))
    joined = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis=1)
    return joined.set_axis(frame.index)
