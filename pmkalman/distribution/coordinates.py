"""The labels of the data, and the coordinates of a PyMC model."""

from dataclasses import replace
from typing import Any

import pandas as pd
from pymc import Model

from pmkalman._support.aliases import Dims
from pmkalman.binding.alignment import has_equal_steps, output_order
from pmkalman.core.arrays import is_symbolic, static_shape
from pmkalman.core.axes import only_count, order_for, take_along
from pmkalman.core.origins import coordinate, model_dim
from pmkalman.data.observations import Observations, in_time_order
from pmkalman.data.stamps import is_dated, read_stamps, storable
from pmkalman.numeric.labels import batch_dims
from pmkalman.system import System


def _axes(data: Observations, dims: Dims) -> tuple[Any, ...]:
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


def _is_permutation(labels: pd.Index | None, own: pd.Index) -> bool:
    return (
        labels is not None and len(labels) == len(own) and own.is_unique and own.isin(labels).all()
    )


def _series_from_model(data: Observations, model: Model, dims: list[Any]) -> Observations:
    values, series = data.values, {}
    for axis, dim in enumerate(dims):
        key, own = list(data.series.items())[axis] if data.series else (None, None)
        labels = coordinate(model, dim)
        if own is not None:
            if dim is None:
                named = (coordinate(model, name) for name in (own.name, key))
                labels = next((index for index in named if _is_permutation(index, own)), None)
            order = order_for(own, labels, "observed", f"the labels of the dim {dim!r}")
            if order is not None and len(order) < len(own):
                raise ValueError(
                    f"observed has {len(own)} series, but the dim {dim!r} has {len(order)}. Select "
                    "those series first, or add the others to the coordinate."
                )
            if order is not None and data.own_times is not None:
                data = replace(data, own_times=data.own_times.in_order(order))
            values, labels = take_along(values, order, axis), own if order is None else own[order]
        if labels is not None:
            series[key or ("series" if len(dims) == 1 else dim)] = labels
    return replace(data, values=values, series=series if len(series) == len(dims) else {})


def _outputs_from_model(data: Observations, system: System, model: Model, dim: Any) -> Observations:
    if (labels := coordinate(model, dim)) is None:
        return data
    name = f"The coordinate {dim!r}"
    if output_order(system, labels, name) is not None:
        raise ValueError(
            f"{name} lists the outputs in another order than the system does. Give the components "
            "that coordinate as outputs=."
        )
    if data.columns is None:
        return replace(data, columns=labels)
    order = order_for(data.columns, labels, "observed", f"the labels of {dim!r}", renamed=True)
    columns = data.columns if order is None else data.columns[order]
    return replace(data, values=take_along(data.values, order, -1), columns=columns)


def _contradicts(stamps: pd.Index, time: pd.Index) -> bool:
    """Whether a coordinate puts other times on the steps. Mere counters and names do not."""
    if is_dated(stamps) and is_dated(time):
        return not storable(stamps).equals(storable(time))
    shifted = not only_count(stamps) and stamps.dtype == time.dtype and stamps.isin(time).any()
    return not stamps.equals(time) and (shifted or _is_permutation(stamps, time))


def _times_from_model(data: Observations, system: System, model: Model, dim: Any) -> Observations:
    if (labels := coordinate(model, dim)) is None:
        return data
    name = f"the coordinate {dim!r}"
    if is_symbolic(data.values):
        return in_time_order(
            replace(data, index=read_stamps(labels, name)), name, has_equal_steps(system)
        )
    has_own = data.index is not None and not only_count(data.index)
    if len(labels) == data.steps and not has_own:
        data = replace(data, index=read_stamps(labels, name))
        data = in_time_order(data, name, has_equal_steps(system))
    try:
        stamps = read_stamps(labels, name)
    except ValueError:  # names for steps that have times of their own
        stamps = labels
    moved = data.rows is not None and not storable(stamps).equals(storable(data.time))
    if len(stamps) != data.steps or moved or _contradicts(stamps, data.time):
        raise ValueError(
            f"The coordinate {dim!r} ({len(stamps)} labels) does not match the {data.steps} steps "
            "of the data, once those are sorted and absent times are put in. Leave dims out and "
            "pass pandas data, or sort and complete the coordinate."
        )
    return data


def label_from_model(data: Observations, system: System, model: Model, dims: Dims) -> Observations:
    """Take labels that the data lack from the model, and put series and outputs in its order."""
    *batch, time, output = _axes(data, dims)
    data = _outputs_from_model(_series_from_model(data, model, batch), system, model, output)
    return _times_from_model(data, system, model, time)


def dims_of_tensor(data: Observations, model: Model) -> tuple[str | None, ...] | None:
    """The dims that data in a tensor have through `pm.Data`, also if they were transformed."""
    found = tuple(model_dim(data.values, axis, model.root) for axis in range(data.values.ndim))
    return found[: len(found) - data.flat] if any(found) else None


def register_dims(data: Observations, model: Model, name: str, dims: Dims) -> Dims:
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
