"""The variables that latent scales add to a model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import Automatic, Dims, Length
from pmkalman.binding.alignment import in_series_order, series_labels
from pmkalman.core import arguments
from pmkalman.core.arrays import broadcast_batches, is_symbolic, mark_argument, static_shape
from pmkalman.core.axes import NO_LABELS, Axis
from pmkalman.core.field import Field
from pmkalman.data.observations import Observations
from pmkalman.latent_scales.base import Shock
from pmkalman.latent_scales.scaling import Scaling
from pmkalman.priors.context import PriorContext
from pmkalman.priors.sizes import DataSizes
from pmkalman.system import System, parts_of


def _parameters(
    context: PriorContext,
    scaling: Scaling,
    batch: tuple[Length, ...],
    labels: Mapping[int, pd.Index],
) -> dict[str, Field]:
    """Given or default, with their series in the order of these labels."""
    scale, fields = scaling.scale, {}
    room = tuple(None if is_symbolic(length) else length for length in batch)
    for name in (field.name for field in dataclasses.fields(scale) if field.name != "sigma"):
        if isinstance(given := getattr(scale, name), Automatic):
            given = scale.default(context, name, (*batch, *[scaling.paths] * context.by_output))
        if context.by_output:
            outputs = Axis(scaling.paths, "the outputs", context.draft.outputs)
            field = arguments.vector(given, name, outputs)
        else:
            field = arguments.number(given, name)
        if field.varying:
            raise ValueError(f"{name} must be constant in time.")
        field = in_series_order(scale.checked(name, field), name, labels)
        if len(broadcast_batches([(name, field.batch), ("the data", room)])) > len(batch):
            raise ValueError(f"{name} has the shape {field.batch}, but there is one series.")
        fields[name] = replace(field, labels=NO_LABELS)
    return fields


def _shock_of(scaling: Scaling, system: System, data: Observations) -> Shock:
    first, variance = scaling.targets[0], scaling.variances(parts_of(system))
    is_unlike_data = (
        variance.varying or parts_of(system)[first.place].is_regression or data.is_blank
    )
    is_useful = variance.symbolic and not is_unlike_data
    return Shock(first.is_noise, first.is_slope, variance if is_useful else None)


def add_latent_scales(
    scalings: Sequence[Scaling],
    system: System,
    data: Observations,
    sizes: DataSizes,
    batch: tuple[Length, ...],
    variable: str,
    dims: Dims,
) -> tuple[Scaling, ...]:
    """Add their variables to the model in context. `dims` are those of the `StateSpace`."""
    *series_dims, time_dim, output_dim = (*(dims or ()), *[None] * (len(batch) + 2))[
        : len(batch) + 2
    ]
    model, parts, found = pm.modelcontext(None), parts_of(system), []
    for scaling in scalings:
        prefix, by_output = f"{scaling.owner_in(parts)}_{scaling.argument}", scaling.paths > 1
        if model.name_for(f"{prefix}_multiplier") in model.named_vars:
            prefix = f"{variable}_{prefix}"
        part = parts[scaling.targets[0].place]
        context = PriorContext(
            prefix, part, sizes, data.steps, tuple(series_dims), output_dim, by_output
        )
        fields = _parameters(context, scaling, batch, series_labels(system, data))
        own_dims = (*series_dims, time_dim, *[output_dim] * by_output)
        named = {} if None in own_dims else {"dims": own_dims}
        latent, path = scaling.scale.add_path(
            context,
            {name: field.value[..., 0] for name, field in fields.items()},
            _shock_of(scaling, system, data),
            shape=(*batch, data.steps, *[scaling.paths] * by_output),
            **named,
        )
        path = pt.specify_shape(path, static_shape(latent))
        path = mark_argument(pm.Deterministic(context.name("multiplier"), path, **named))
        column = path[..., None] if by_output else path[..., None, None]
        found.append(
            replace(
                scaling,
                name=model.name_for(prefix),
                multipliers=Field(column, True, np.ones((scaling.paths, 1), bool)),
                parameters=fields,
                variables=(latent.name, path.name),
            )
        )
    return tuple(found)
