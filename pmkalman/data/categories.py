"""Text and categorical regressors, as a dummy for each level but the first."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Data
from pmkalman.data.cells import is_word
from pmkalman.data.tables import from_polars

Levels = Mapping[Any, tuple[Any, ...]]  # by column


def _as_frame(X: Any) -> pd.DataFrame | None:
    """None for a container that holds numbers only."""
    X = from_polars(X)
    if isinstance(X, pd.Categorical | pd.Index):
        X = pd.Series(X)
    elif isinstance(X, list | tuple | np.ndarray) and np.ndim(X[:1]) == 1 and len(X):
        X = pd.Series(X) if isinstance(X[0], str) else X
    if isinstance(X, pd.Series):
        return X.to_frame()
    return X if isinstance(X, pd.DataFrame) else None


def find_levels(X: Data) -> Levels:
    """The levels that occur in each categorical column. The first is the reference."""
    frame, levels = _as_frame(X), {}
    for label, column in () if frame is None else frame.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels[label] = tuple(column.cat.remove_unused_categories().cat.categories)
        elif column.dtype.kind in "OU":
            found = column.dropna().tolist()
            if found and all(map(is_word, found)):
                levels[label] = tuple(sorted({cell.strip() for cell in found}))
    for label, found in levels.items():
        if len(found) < 2:
            raise ValueError(
                f"The column {label!r} of X has only the levels {list(found)}, so it explains "
                "nothing. Drop it."
            )
    return levels


def with_dummies(X: Data, levels: Levels, name: str) -> Data:
    """X with dummies in place of the columns that have `levels`."""
    if not levels:
        return X
    if isinstance(X, pd.Series) and set(levels) <= set(X.index):  # one row, by column
        X = X.to_frame().T.reset_index(drop=True)
    single = next(iter(levels)) if len(levels) == 1 and np.ndim(X) == 1 else None
    if (frame := _as_frame(X)) is None:
        if single is None or not np.isin(X, levels[single]).all():
            return X
        frame = pd.Series(X).to_frame()
    if single is not None:
        frame = frame.set_axis([single], axis=1)
    pieces = []
    for at, (label, column) in enumerate(frame.items()):
        if label not in levels:
            pieces.append(frame.iloc[:, [at]])
            continue
        cells = column.astype(object).map(
            lambda cell: cell.strip() if isinstance(cell, str) else cell
        )
        codes = pd.Index(levels[label], dtype=object).get_indexer(cells)
        if (unknown := (codes < 0) & cells.notna().to_numpy()).any():
            raise ValueError(
                f"{name} has the level {cells[unknown].iloc[0]!r} in column {label!r}, which was "
                f"not fitted. Use one of {list(levels[label])}."
            )
        dummies = np.where(codes[:, None] < 0, np.nan, np.eye(len(levels[label]))[codes, 1:])
        names = [f"{label}[{level}]" if label != 0 else str(level) for level in levels[label][1:]]
        pieces.append(pd.DataFrame(dummies, frame.index, names))
    joined = pd.concat([piece.reset_index(drop=True) for piece in pieces], axis=1)
    return joined.set_axis(frame.index)
