"""Results as Datasets, with the user's own labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from pmkalman._support.aliases import Label
from pmkalman._support.internals import checked_dataset
from pmkalman._support.notes import note
from pmkalman.binding.output_periods import output_frequencies, period_labels
from pmkalman.core.axes import listed
from pmkalman.data.observations import Observations
from pmkalman.numeric.passes import Moments
from pmkalman.system import System

STATE, STATE_COV = ("time", "state"), ("time", "state", "other_state")
OUTPUT, OUTPUT_COV = ("time", "output"), ("time", "output", "other_output")
OWN_TIME = "own_time"  # the coordinate with the times of each series, if it has its own


def batch_dims(data: Observations | None, count: int) -> tuple[str, ...]:
    """Names for the batch axes: those of the data, after any that only the system has."""
    named = tuple(data.series) if data and count else ()
    if count == 1 and not named:
        return ("series",)
    return (*(f"batch_{i}" for i in range(count - len(named))), *named)


def as_labels(names: Sequence[Label] | pd.Index) -> pd.Index:
    if isinstance(names, range):
        return pd.Index(np.arange(names.start, names.stop, names.step))
    if isinstance(names, tuple) and all(isinstance(name, str) for name in names):
        return pd.Index(np.array(names, object), dtype=object, copy=False)
    index = pd.Index(list(names), tupleize_cols=False)
    return index if index.dtype.kind in "iufM" else index.astype(object)


def dataset(
    variables: Mapping[str, tuple[tuple[str, ...], Any]],
    system: System,
    data: Observations | None,
    leading: Mapping[str, Any] | None = None,
    **coords: Any,
) -> xr.Dataset:
    """Each variable comes with its core dims. Before those come `leading`, and then batch axes."""
    leading, arrays = leading or {}, {}
    for name, (core, values) in variables.items():
        if values is not None:
            dims = (
                *leading,
                *batch_dims(data, len(values.shape) - len(core) - len(leading)),
                *core,
            )
            arrays[name] = xr.Variable(dims, values)
    outputs = range(system.n_outputs) if data is None or data.columns is None else data.columns
    known: dict[str, Any] = {"state": system.states, "shock": system.shocks, "output": outputs}
    known |= {f"other_{dim}": labels for dim, labels in known.items()}
    known |= {} if data is None else data.series
    final = {**({} if data is None else {"time": data.time}), **leading, **coords}
    indexes: dict[Any, Any] = {}
    for dim, size in {
        dim: n for array in arrays.values() for dim, n in array.sizes.items()
    }.items():
        labels = final[dim] if dim in final else as_labels(known.get(str(dim), ()))
        index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
        indexes[dim] = PandasIndex(
            index.rename(dim) if len(index) == size else np.arange(size), dim
        )
    axes = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
    if data is not None and data.own_times is not None and {"series", "time"} <= set(axes):
        own = data.own_times.at(axes["time"].to_numpy())
        axes[OWN_TIME] = xr.Variable(("series", "time"), own.as_array())
        for name, array in arrays.items() if not own.is_real.all() else ():
            if {"series", "time"} <= set(array.dims):
                arrays[name] = array.where(xr.Variable(("series", "time"), own.is_real))
    return checked_dataset(arrays, axes, indexes)


def with_periods(
    result: xr.Dataset, system: System, data: Observations, steps: np.ndarray | None = None
) -> xr.Dataset:
    """Name the periods of the coarser outputs. `steps` are those of the result's times."""
    if not {"time", "output"} <= set(result.dims) or not (own := output_frequencies(system, data)):
        return result
    labels = period_labels(own, data)
    if steps is not None:
        labels = np.take_along_axis(labels, steps.reshape(len(steps), -1), axis=0)
    return result.assign_coords(output_period=(OUTPUT, labels))


def _in_which_series(unknown: np.ndarray, data: Observations) -> str:
    """Words for the series of a panel that have an unknown state, unless all have one."""
    lengths = tuple(map(len, data.series.values()))
    if not lengths or lengths != unknown.shape[-2:-1]:
        return ""
    [labels] = data.series.values()
    has_one = unknown.any(axis=(*range(unknown.ndim - 2), -1))
    return "" if has_one.all() else f" in the series {listed(labels[has_one])}"


def warn_of_unidentified(system: System, data: Observations, mean: np.ndarray) -> None:
    """`mean` ends in the axes of any series and of the states. It is NaN where one is diffuse."""
    if not (unknown := np.isnan(mean)).any():
        return
    loose = unknown.any(axis=tuple(range(mean.ndim - 1)))
    if names := [repr(name) for name, free in zip(system.states, loose) if free]:
        note(
            f"The data do not identify the state{'s' * (len(names) > 1)} {', '.join(names)}"
            f"{_in_which_series(unknown, data)}: the mean is NaN and the variance infinite. Drop "
            "what is redundant or never observed, or give it a proper start with Initial.known."
        )


def state_moments(prefix: str, moments: Moments, m: int) -> dict[str, Any]:
    """The user's m states; the engine may have more."""
    return {
        f"{prefix}_mean": (STATE, moments.mean[..., :m]),
        f"{prefix}_var": (STATE, moments.var[..., :m]),
        f"{prefix}_cov": (STATE_COV, None if moments.cov is None else moments.cov[..., :m, :m]),
    }
