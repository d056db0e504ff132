"""The data that a model holds now, and whether they are those that were fitted."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from pymc import Model
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmkalman._support import compat
from pmkalman._support.aliases import Fit
from pmkalman._support.notes import note
from pmkalman.binding.alignment import require_known_where_observed, sources
from pmkalman.core.minibatches import is_minibatch
from pmkalman.core.origins import coordinate, present_value
from pmkalman.core.part import Part
from pmkalman.data.observations import Observations, read_observations
from pmkalman.distribution.coordinates import dims_of_tensor, label_from_model
from pmkalman.distribution.variable import definition_of
from pmkalman.posterior.parameters import InModel
from pmkalman.posterior.samples import flat_draws, order_of_dim
from pmkalman.system import System, parts_of, system_of


def _held_data(model: Model, rv: TensorVariable, posterior: xr.Dataset) -> Observations:
    definition, value = definition_of(rv), model.rvs_to_values[rv]
    system, dims = definition.system, model.named_vars_to_dims.get(rv.name)
    if rv in model.observed_RVs:
        values = present_value(value)
    else:
        values = flat_draws(posterior.isel(chain=[0], draw=[0]), rv.name, model, rv.type.shape)[0]
    data = read_observations(values, system.n_outputs, rv.name, False, definition.data.repeats)
    if definition.labelled:
        data = replace(definition.data, values=data.values)
    else:
        tensor = value[..., None] if data.flat else value
        dims = dims or dims_of_tensor(replace(data, values=tensor), model)
        data = label_from_model(data, system, model, dims)
    if (given := getattr(value.tag, "observations", None)) is not None:  # by pm.observe
        if data.index is None:
            data = replace(data, index=given.index, calendar=given.calendar)
        columns = given.columns if data.columns is None else data.columns
        data = replace(
            data, series=data.series or definition.data.series or given.series, columns=columns
        )
    built_for = definition.data.index
    pinned = any(not s.rows.symbolic and s.row_labels() is not None for s in sources(system))
    if pinned and built_for is not None and not built_for.equals(data.time):
        raise ValueError(
            f"The times of {rv.name!r} have changed since the model was built, but its regressors "
            "or time stamps are those of the old times. Put them in pm.Data too, or build the "
            "model again."
        )
    return data


def _with_held_rows(part: Part, model: Model, posterior: xr.Dataset) -> Part:
    """Regressors and times that are data of the model become numbers."""
    if part.source is None or not part.source.rows.symbolic:
        return part
    [rows] = InModel(model, posterior)([part.source.rows.value])
    values = present_value(rows)
    return part if values is None else part.source.part(part.source.rows.holding(values))


def as_held_by(
    model: Model, rv: TensorVariable, posterior: xr.Dataset
) -> tuple[System, Observations]:
    """A variable's system and data, after any `pm.set_data`, `pm.observe` or copy of the model."""
    definition, data = definition_of(rv), _held_data(model, rv, posterior)
    parts = [
        part.with_inner(_with_held_rows(part.innermost, model, posterior), data)
        for part in parts_of(definition.system)
    ]
    parts = [part.for_data(data) if rv in model.observed_RVs else part for part in parts]
    require_known_where_observed(system := system_of(*parts), data)
    return system, data


def _differs(stored: xr.DataArray, held: Any, model: Model) -> bool:
    for dim in stored.dims:
        if (order := order_of_dim(stored, dim, model)) is None:
            continue
        if order.min(initial=0) >= 0:
            stored = stored.isel({dim: order})
        elif coordinate(model, dim) is not None:  # if not, whole numbers may be years
            return True
    old, new = stored.to_numpy().squeeze(), np.squeeze(held)
    return old.shape != new.shape or not np.allclose(old, new, 1e-7, 0, equal_nan=True)


def _require_same_order(stored: xr.DataArray, model: Model, rv: TensorVariable) -> None:
    """Draws without labels belong to the series and outputs in the order of the fit."""
    definition = definition_of(rv)
    time = stored.ndim - 2 + definition.data.flat
    labelled_outputs = any(part.outputs is not None for part in parts_of(definition.system))
    for axis, dim in enumerate(stored.dims):
        order = order_of_dim(stored, dim, model)
        moved = order is not None and order.min() >= 0 and (order != np.arange(len(order))).any()
        if moved and (
            definition.by_position if axis < time else axis > time and not labelled_outputs
        ):
            raise ValueError(
                f"The model has the labels of {dim!r} in another order than the fit, and its "
                "parameters have no dims to match them by. Build it with the data in the fitted "
                "order."
            )


def compare_with_fitted(idata: Fit, model: Model, rv: TensorVariable) -> None:
    """Warn if the model's data are not those that `idata` records."""
    observed, constants = (compat.group(idata, name) for name in ("observed_data", "constant_data"))
    value, pairs = model.rvs_to_values[rv], []
    if any(map(is_minibatch, ancestors([value]))) or _is_fleet_format_1(idata):
        return
    if observed is not None and rv.name in observed and rv in model.observed_RVs:
        _require_same_order(observed[rv.name], model, rv)
        pairs.append((observed[rv.name], value))
    used = set(ancestors(rv.owner.inputs[:-1], blockers=model.basic_RVs))
    for variable in used.intersection(model.data_vars):
        if constants is not None and variable.name in constants:
            pairs.append((constants[variable.name], variable))
    changed = [str(old.name) for old, new in pairs if _differs(old, present_value(new), model)]
    if changed:
        note(
            f"The model's data for {', '.join(map(repr, sorted(changed)))} are not those that this "
            "idata was fitted to. The result applies the fitted parameters to the data that the "
            "model holds now. To predict, keep the fitted data in the model and use "
            "pk.forecast(idata, steps, regressors). To take in new observations, use pk.update."
        )


def require_own_priors(idata: Fit, posterior: xr.Dataset, model: Model, rv: TensorVariable) -> None:
    """The first variable of a model gives its default priors the plain names, whichever it is."""
    variable = rv.name.rpartition("::")[2]
    for name in (added := definition_of(rv).added):
        scope, colons, own = name.rpartition("::")
        if (
            longer := f"{scope}{colons}{variable}_{own}"
        ) in posterior and longer not in model.named_vars:
            raise ValueError(
                f"In the fit, {name!r} belonged to another variable, and {rv.name!r} had "
                f"{longer!r}. Build the model with all its variables, in the order of the fit."
            )
    observed = compat.group(idata, "observed_data")
    is_other = observed is not None and rv.name not in observed and rv in model.observed_RVs
    if added and is_other and not _is_fleet_format_1(idata):
        note(
            f"This idata was not fitted to a variable {rv.name!r}, so its draws of {added[0]!r} "
            "may be those of other data. Build the model with the names that it was fitted with."
        )


def _is_fleet_format_1(idata: Fit) -> bool:
    """A fleet's file of format 1 records its series as given, not as the model observed it."""
    attrs = getattr(compat.group(idata, "posterior"), "attrs", {})
    return "series" in attrs and "format" not in attrs
