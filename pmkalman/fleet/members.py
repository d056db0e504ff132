"""The series of a fleet, each read with its regressors."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.aliases import FutureRegressors
from pmkalman._support.notes import note
from pmkalman.binding.alignment import align
from pmkalman.components.regression import Regression
from pmkalman.data.categories import with_levels_of_all
from pmkalman.data.observations import Observations, read_observations
from pmkalman.data.splitting import split_regressors
from pmkalman.data.stamps import storable
from pmkalman.fleet.building import Values
from pmkalman.system import parts_of


@dataclass(frozen=True, eq=False)
class Member:
    series: xr.DataArray
    regressors: pd.DataFrame | None = None  # a row for each step

    @property
    def values(self) -> Values:
        given = (self.series,) if self.regressors is None else (self.series, self.regressors)
        return tuple(np.array(x.to_numpy(), order="C") for x in given)

    @property
    def contents(self) -> tuple[bytes, ...]:
        """All that tells it from other data."""
        y, *others = (array.tobytes() for array in self.values)
        return y, self.series["time"].to_numpy().astype(str).tobytes(), *others


def _rows_of(X: Any, data: Observations) -> pd.DataFrame:
    """Matched to the steps of the series, as `Regression` does it."""
    [part] = parts_of(align(Regression(X), data))
    if part.Z.batch:
        raise ValueError(f"Its regressors have shape {np.shape(X)}; expected (steps, columns).")
    return pd.DataFrame(part.Z.value[:, 0], columns=list(part.states))


def _read(label: Any, series: Any, regressors: dict[Any, Any] | None) -> Member:
    name = f"Series {label!r}"
    data = read_observations(series, None, name, regular=True)
    if data.values.ndim > 2 or np.isnan(data.values).all():
        raise ValueError(
            f"{name} has shape {data.values.shape}, with {(~np.isnan(data.values)).sum()} "
            "observations; expected one series with some."
        )
    values = data.values[:, 0] if data.values.shape[1] == 1 else data.values
    coords, dims = {"time": ("time", storable(data.time))}, ("time", "output")[: values.ndim]
    if regressors is not None and label not in regressors:
        raise ValueError(f"regressors has no entry for the series {label!r}. Add one.")
    rows = None if regressors is None else _rows_of(regressors[label], data)
    return Member(xr.DataArray(values, coords, dims), rows)


def _in_one_column_order(members: dict[Any, Member]) -> dict[Any, Member]:
    """The model sees columns by position, so equal sets of them follow their first occurrence."""
    orders: dict[frozenset[str], list[str]] = {}
    moved = {}
    for label, member in members.items():
        if member.regressors is not None:
            own = list(member.regressors.columns)
            if (order := orders.setdefault(frozenset(own), own)) != own:
                moved[label] = Member(member.series, member.regressors[order])
                example = f"{label!r} to {order}"
    if moved:
        note(
            f"The regressors of {len(moved)} series were reordered, as those of {example}. Use "
            "that order when you build their models again."
        )
    return members | moved


def read_members(
    everything: dict[Any, Any], regressors: FutureRegressors | None
) -> tuple[dict[Any, Member], dict[Any, str]]:
    """Those that can be read, and for each of the others the reason why not."""
    by_series = None
    if regressors is not None:
        by_series = with_levels_of_all(split_regressors(regressors, list(everything)))
    members, failures = {}, {}
    for label, series in everything.items():
        try:
            members[label] = _read(label, series, by_series)
        except ValueError as error:
            failures[label] = str(error)
    return _in_one_column_order(members), failures
