"""The variables that latent scales add to a model."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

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
from pmkalman.core.part import all_fields
from pmkalman.data.observations import Observations
from pmkalman.latent_scales.base import Shock
from pmkalman.latent_scales.scaling import Scaling
from pmkalman.priors.completion import mark_sizes, under_free_name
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
    helpers: list[str],
) -> tuple[Scaling, ...]:
    """Add their variables to the model in context. `dims` are those of the `StateSpace`."""
    *series_dims, time_dim, output_dim = (*(dims or ()), *[None] * (len(batch) + 2))[
        : len(batch) + 2
    ]
    parts = parts_of(system)

    def add(scaling: Scaling, prefix: str) -> Scaling:
        part, by_output = parts[scaling.targets[0].place], scaling.paths > 1
        context = PriorContext(
            prefix,
            part,
            sizes,
            data.steps,
            tuple(series_dims),
            output_dim,
            by_output,
            helpers=helpers,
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
        return replace(
            scaling,
            name=pm.modelcontext(None).name_for(prefix),
            multipliers=Field(column, True, np.ones((scaling.paths, 1), bool)),
            parameters=fields,
            variables=(latent.name, path.name),
        )

    names = (f"{own.owner_in(parts)}_{own.argument}" for own in scalings)
    added = tuple(
        under_free_name(partial(add, own), name, variable, ["multiplier"])
        for own, name in zip(scalings, names)
    )
    if is_symbolic(data.values):  # a path keeps its draws while the data keep their length
        paths = [own.multipliers.value for own in added]
        mark_sizes(paths, [data.values, *(field.value for _, field in all_fields(parts))])
    return added
