"""The labels of the data, and the coordinates of a PyMC model."""

from dataclasses import replace
from typing import Any

import pandas as pd

from pmkalman.binding.alignment import has_equal_steps
from pmkalman.core.arrays import is_symbolic, static_shape
from pmkalman.data.observations import Observations, in_time_order
from pmkalman.data.stamps import read_stamps, storable
from pmkalman.estimation.labels import batch_dims
from pmkalman.system import System


def _axes(data: Observations, dims: Any) -> tuple[Any, ...]:
    """A dim or None for each batch axis, for time, and for the outputs."""
    count, width = data.values.ndim, static_shape(data.values)[-1]
    if dims is None:
        return (None,) * count
    if len(dims) == count - 1 and width == 1:
        return (*dims, None)
    if len(dims) != count or data.flat:
        raise ValueError(
            f"dims is {dims}; expected {count - data.flat} names, one for each axis of the data."
        )
    return tuple(dims)


def _coordinate(model: Any, dim: Any) -> pd.Index | None:
    labels = model.coords.get(dim)
    return None if labels is None else pd.Index(list(labels), name=dim, tupleize_cols=False)


def _is_permutation(labels: pd.Index | None, own: pd.Index) -> bool:
    return (
        labels is not None and len(labels) == len(own) and own.is_unique and own.isin(labels).all()
    )


def label_from_model(data: Observations, system: System, model: Any, dims: Any) -> Observations:
    """Take labels that the data lack from the model, and put series and outputs in its order."""
    *batch, time, output = _axes(data, dims)
    values, series = data.values, {}
    for axis, dim in enumerate(batch):
        key, own = list(data.series.items())[axis] if data.series else (None, None)
        labels = _coordinate(model, dim)
        if own is not None:
            found = [labels] if dim else [_coordinate(model, name) for name in (own.name, key)]
            labels = next((index for index in found if _is_permutation(index, own)), own)
            values = values.take(own.get_indexer(labels), axis)
        if labels is not None:
            series[key or ("series" if len(batch) == 1 else dim)] = labels
    columns, labels = data.columns, _coordinate(model, output)
    if columns is not None and _is_permutation(labels, columns):
        values, columns = values[..., columns.get_indexer(labels)], labels
    columns = labels if columns is None else columns
    data = replace(
        data, values=values, series=series if len(series) == len(batch) else {}, columns=columns
    )
    stamps = _coordinate(model, time)
    if stamps is None or is_symbolic(values):
        return data
    name = f"the coordinate {time!r}"
    own = data.index is not None and not data.index.equals(pd.RangeIndex(data.steps))
    if len(stamps) == data.steps and not own:
        data = in_time_order(
            replace(data, index=read_stamps(stamps, name)), name, has_equal_steps(system)
        )
    reordered = data.rows is not None or _is_permutation(stamps, data.time)
    if len(stamps) != data.steps or (reordered and not data.time.equals(read_stamps(stamps, name))):
        raise ValueError(
            f"The coordinate {time!r} ({len(stamps)} labels) does not match the {data.steps} steps "
            "of the data, once those are sorted and absent times are put in. Leave dims out and "
            "pass pandas data, or sort and complete the coordinate."
        )
    return data


def register_dims(data: Observations, model: Any, name: str, dims: Any) -> tuple[str, ...] | None:
    """Add the coordinates that the model lacks, and return the variable's dims."""
    if is_symbolic(data.values):  # its lengths may change
        return dims
    batch = data.values.ndim - 2
    series = [(word, data.series.get(word)) for word in batch_dims(data, batch)]
    axes, result = [*series, ("time", data.index), ("output", data.columns)], []
    for dim, (word, labels), length in zip(
        _axes(data, dims), axes[: len(axes) - data.flat], data.values.shape
    ):
        result.append(dim := dim or f"{name}_{word}")
        if dim not in model.dim_lengths:
            model.add_coord(dim, storable(pd.RangeIndex(length) if labels is None else labels))
        elif (found := model.dim_lengths[dim].eval()) != length:
            raise ValueError(
                f"The dim {dim!r} has length {found}, but that axis of observed has {length}."
            )
    return tuple(result)
