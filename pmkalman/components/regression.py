"""Regression, and how its regressors meet the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pmkalman.binding import in_steps
from pmkalman.components.common import OutputLabels, Outputs, naming, stateless
from pmkalman.core import arguments
from pmkalman.core.arguments import TimeVarying
from pmkalman.core.arrays import Array, broadcast_batches, is_symbolic, library, static_shape
from pmkalman.core.field import Field, kron
from pmkalman.core.initial import DIFFUSE, Initial, Start
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations, take_steps
from pmkalman.data.stamps import rows_at
from pmkalman.data.tables import Table, locate_cell, read_table, series_in_order
from pmkalman.horizon import Horizon
from pmkalman.system import System


def _as_rows(values: Array, width: int) -> Field:
    return arguments.matrix(TimeVarying(values[..., None, :]), "X", 1, width, gaps=True)


@dataclass(frozen=True, eq=False)
class Regressors:
    table: Table  # as it was given
    rows: Field  # (1, k) at each step in use
    build: Callable[[Field], Part]

    def part(self, rows: Field) -> Part:
        return replace(self.build(rows), source=replace(self, rows=rows))

    def _matched(
        self, table: Table, found: np.ndarray | None, data: Observations, name: str
    ) -> Field:
        """The rows that were found by label, or else all rows by position."""
        values = series_in_order(table, data, name)
        if found is None:
            return in_steps(_as_rows(values, self.rows.cols), name, data)
        return _as_rows(take_steps(values, found, -2), self.rows.cols)

    def aligned(self, part: Part, data: Observations) -> Part:
        name = part.label("X")
        found = None if data.index is None else rows_at(self.table.index, data.index, name)
        rows = self._matched(self.table, found, data, name)
        if not is_symbolic(data.values):
            self._require(rows, ~np.isnan(data.values).all(-1), data, name, found)
        return self.part(rows)

    def _require(
        self, rows: Field, needed: np.ndarray, data: Table, name: str, found: np.ndarray | None
    ) -> None:
        broadcast_batches([(name, rows.batch), ("the data", needed.shape[:-1])])
        if rows.symbolic:
            return
        if not (bad := np.isnan(rows.value[..., 0, :]) & needed[..., None]).any():
            return
        step = np.argwhere(bad)[0][-2]
        if found is not None and found[step] < 0 and data.index is not None:
            raise ValueError(
                f"{name} has no row for {data.index[step]}, which is needed. Regressors are "
                "matched by index: give them the same time stamps, or pass .to_numpy() to match by "
                "position."
            )
        where = locate_cell(replace(data, columns=self.table.columns), bad)
        raise ValueError(
            f"{name} is NaN {where}. A regressor may be missing only where the data are missing "
            "too: fill it in, or set that observation to NaN."
        )

    def _future_table(self, given: Any, count: int, name: str) -> Table:
        columns, width = self.table.columns, self.rows.cols
        if isinstance(given, pd.Series) and columns is not None and columns.isin(given.index).all():
            given = given.to_frame().T.reset_index(drop=True)  # one row
        if isinstance(given, pd.DataFrame) and columns is not None and not self.table.flat:
            labels = given.columns.to_flat_index()
            given = (
                given.iloc[:, np.flatnonzero(labels.isin(columns))]
                if columns.isin(labels).all()
                else given
            )
        table = read_table(given, name, width)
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

    def future(self, part: Part, data: Observations, horizon: Horizon) -> Field:
        given, ahead, width = horizon.regressors, horizon.data, self.rows.cols
        if isinstance(given, dict):
            given = given.get(part.name)
        if given is not None:
            name = "regressors"
            table = self._future_table(given, ahead.given_steps, name)
        elif horizon.keep + ahead.steps <= data.steps:
            return horizon.within(self.rows)
        else:
            name, table = part.label("X"), self.table
        found = rows_at(table.index, ahead.time, name, whole=True)
        if given is None and (found is None or data.index is None or (found < 0).any()):
            columns = (
                f"{width} columns"
                if table.columns is None
                else f"the columns {list(table.columns)}"
            )
            raise ValueError(
                f"{part.name!r} needs its future regressors. Pass regressors= with {columns} and "
                f"{ahead.given_steps} rows, from {ahead.time[0]} to {ahead.time[-1]}."
            )
        if found is not None and data.index is None and (found < 0).any():
            found = None  # the data have no index to match
        rows = self._matched(table, found, ahead, name)
        self._require(rows, horizon.needed, ahead, name, found)
        return rows


def _with_states(template: Part, served: Outputs, initial: Initial | None, rows: Field) -> Part:
    return served.spread(replace(template, Z=rows), initial)


def _with_coefficients(template: Part, coef: Field, rows: Field) -> Part:
    xp = library(rows.value)
    unknown = xp.isnan(rows.value)  # kept out of the product, or it would poison the gradient
    terms = rows.holding(xp.where(unknown, 0.0, rows.value)) * coef
    holes = xp.where(unknown.any(axis=-1, keepdims=True), np.nan, 0.0)
    mean = terms.value.sum(axis=-1, keepdims=True) + holes
    return replace(template, d=Field(mean, True, np.ones((coef.rows, 1), bool)))


def Regression(
    X: Any, sigma: Any = 0, *, coef: Any = None, outputs: OutputLabels = None,
    shared: bool = False, name: str | None = None, initial: Initial | None = None,
) -> System:  # fmt: skip
    """Regression on the columns of X. The coefficients are states with a diffuse start.

    `outputs`, `shared`, `name` and `initial` are as for `Level`.

    Parameters
    ----------
    X : array, frame or tensor
        Shaped ``(n,)``, ``(n, k)`` or ``(series, n, k)``. Its rows are matched to the data by index
        if both have one. Its columns name the states. It may be NaN where the data are missing.
    sigma : number or (k,)
        The standard deviation of each coefficient's step. With 0 the coefficients are fixed, and
        integrated out exactly.
    coef : (k,), optional
        Use these coefficients, typically random variables with priors of your own, and no states.
        With `outputs` and without `shared`, shaped ``(p, k)``.
    """
    table = read_table(X.values if isinstance(X, TimeVarying) else X, "X")
    served, names = Outputs.read(outputs, shared), naming(name, "regression")
    k = arguments.required_length("X", (table.values, -1))
    labels = [f"{names['name']}_{j}" for j in range(k)] if table.columns is None else table.columns
    if table.columns is not None and not table.columns.is_unique:
        repeated = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"X has the duplicate column name {repeated!r}. Give each its own.")
    why = ", one for each column of X"
    Q = arguments.variance(arguments.vector(sigma, "sigma", k, why), "sigma") * np.eye(k)
    rows = _as_rows(table.values, k)
    if coef is None:
        template = Part(
            T=Field.of(np.eye(k)), Z=rows, Q=kron(Q, Field.of(np.eye(served.copies))),
            start=(Start(DIFFUSE, k),), states=tuple(map(str, labels)), **names,
        )  # fmt: skip
        build = partial(_with_states, template, served, initial)
    elif Q.pattern.any() or initial is not None:
        raise ValueError(
            "With coef= the coefficients are not states, so sigma and initial do not apply. "
            "For drift around them, add a second Regression."
        )
    else:
        if isinstance(coef, pd.Series) and table.columns is not None:
            coef = coef.reindex(table.columns) if table.columns.isin(coef.index).all() else coef
        if served.labels is None or shared:
            coefs = arguments.vector(coef, "coef", k, why).T * np.ones((served.count, 1))
        else:
            coefs = arguments.matrix(coef, "coef", served.count, k, ", outputs by columns of X")
        build = partial(_with_coefficients, stateless(served.count, **names), coefs)
    return System._of(Regressors(table, rows, build).part(rows))
