"""The observed series, in time order and on a whole calendar."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmkalman._support.notes import note
from pmkalman.core.arrays import Array, is_symbolic, lengths, static_shape
from pmkalman.core.lengths import expect_length
from pmkalman.data import calendar
from pmkalman.data.stamps import is_ordered, require_unique
from pmkalman.data.tables import Table, read_table


@dataclass(frozen=True, eq=False)
class Observations(Table):
    rows: np.ndarray | None = None  # each step's row as given, or -1; None if they are the same
    step: Any = 1  # of the calendar; None if there is none

    @property
    def steps(self) -> Any:
        return lengths(self.values)[-2]

    @property
    def given_steps(self) -> Any:
        return self.steps if self.rows is None else int((self.rows >= 0).sum())

    @property
    def time(self) -> pd.Index:
        return pd.RangeIndex(self.steps) if self.index is None else self.index


def take_steps(values: Array, rows: np.ndarray | None, axis: int) -> Array:
    """Rows of an array, with NaN where the row is -1."""
    if rows is None:
        return values
    taken = values[(..., rows, *(slice(None),) * (-axis - 1))]
    holes = np.where(rows < 0, np.nan, 0.0).reshape(-1, *(1,) * (-axis - 1))
    return taken + holes if (rows < 0).any() else taken


def require_outputs(table: Table, outputs: int, name: str) -> Array:
    shape = static_shape(table.values)
    if shape[-1] not in (None, outputs):
        listed = "" if table.columns is None else f" ({', '.join(map(str, table.columns[:6]))})"
        remedy = (
            "If each column is a series of its own, pass a panel: frame.unstack(), which has a "
            "(series, time) index, or an array shaped (series, n, 1), such as frame.T.values[..., "
            "None]. If they are outputs of one model, give the components outputs=. A column of "
            "dates or years belongs in the index."
            if outputs == 1
            else f"Expected shape (n, {outputs}) or (series, n, {outputs})."
        )
        raise ValueError(
            f"{name} has shape {shape}, so {shape[-1]} columns{listed}, but the system has "
            f"{outputs} output{'s' * (outputs > 1)}. {remedy}"
        )
    message = f"{name} has {{found}} columns; expected {{wanted}}, one for each output."
    return expect_length(table.values, -1, outputs, message)


def read_observations(data: Any, outputs: int | None, name: str, regular: bool) -> Observations:
    """With `regular`, steps are equal: absent ones are put in, and irregular stamps refused.

    Without `outputs`, the data are one series, with as many outputs as it has columns.
    """
    outputs = (*np.shape(data), 1, 1)[1] if outputs is None else outputs
    table = read_table(data, name, outputs)
    found = Observations(**vars(table) | {"values": require_outputs(table, outputs, name)})
    return found if table.index is None else in_time_order(found, name, regular)


def in_time_order(data: Observations, name: str, regular: bool) -> Observations:
    index = data.time
    require_unique(index, name)
    rows = np.arange(len(index))
    # Shuffled row numbers are what sorting a frame by its date column leaves behind.
    numbered = index.dtype.kind == "i" and index.name is None and index.min() == 0
    if not is_ordered(index) or (numbered and not index.is_monotonic_increasing):
        return replace(data, step=None)
    if not index.is_monotonic_increasing:
        rows = index.argsort()
        index = index[rows]
    step = calendar.find_step(index)
    filled = None if step is None else calendar.fill(index, step)
    if filled is None and regular and len(index) > 1:
        gaps = index[1:] - index[:-1]
        raise ValueError(
            f"The time stamps of {name} are irregular, with intervals from {gaps.min()} to "
            f"{gaps.max()}, but the system moves in equal steps. Use continuous-time components "
            "(pk.Brownian, pk.OrnsteinUhlenbeck, pk.Matern, pk.ContinuousTime), put the data on a "
            "calendar with .asfreq() or .reindex(), or pass .to_numpy() to take each row as a step."
        )
    if regular and filled is not None and len(filled[0]) > len(index):
        (index, positions), given = filled, rows
        rows = np.full(len(index), -1)
        rows[positions] = given
        note(
            f"{(rows < 0).sum()} times are absent from the regular calendar of {name}, the first "
            f"being {index[rows.argmin()]}. They are treated as missing steps."
        )
    order = None if np.array_equal(rows, np.arange(len(rows))) else rows
    if order is not None and is_symbolic(data.values):
        raise ValueError(f"The times of {name} must be sorted and complete when it is a tensor.")
    values = take_steps(data.values, order, -2)
    return replace(data, values=values, index=index, rows=order, step=step if filled else None)
