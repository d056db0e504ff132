"""The latent variables behind `HeavyTailed` and `Volatile`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmkalman._support.aliases import Automatic
from pmkalman.binding.alignment import in_series_order, series_labels
from pmkalman.binding.scalings import Scaling
from pmkalman.components.scales import HeavyTailed
from pmkalman.core import arguments
from pmkalman.core.arrays import (
    Array,
    broadcast_batches,
    is_symbolic,
    mark_argument,
    static_shape,
)
from pmkalman.core.axes import NO_LABELS, Axis
from pmkalman.core.field import Field
from pmkalman.core.part import family_kinds
from pmkalman.data.observations import Observations
from pmkalman.priors.latent import Preconditioned, StandardisedLog, log_multipliers
from pmkalman.priors.units import Units, link_values
from pmkalman.priors.variables import Variables
from pmkalman.system import System, parts_of


def _default(v: Variables, name: str, shape: tuple[Any, ...]) -> Array:
    if name == "nu":
        return v.record(name, 2 + pm.Gamma(v.name("nu_above_2"), 2, 0.25))
    if name == "persistence":
        return v.share(name, 10, 1.5)
    return v.scale(name, (pt if is_symbolic(*shape) else np).full(shape, 0.15))


def _parameter(v: Variables, name: str, given: Any, paths: int) -> Field:
    if v.by_output:
        field = arguments.vector(given, name, Axis(paths, "the outputs", v.draft.outputs))
    else:
        field = arguments.number(given, name)
    if field.varying:
        raise ValueError(f"{name} must be constant in time.")
    value = field.value
    allowed, expected = {
        "nu": (value > 0, "a positive number"),
        "volatility": (value > 0, "a positive number"),
        "persistence": ((value >= 0) & (value <= 1), "a number from 0 to 1"),
    }[name]
    return arguments.require(field, allowed, name, expected)


def _parameters(
    v: Variables, scaling: Scaling, batch: tuple[Any, ...], labels: Any
) -> dict[str, Field]:
    """Given or default, with their series in the order of these labels."""
    names = ("nu",) if isinstance(scaling.scale, HeavyTailed) else ("volatility", "persistence")
    room, fields = tuple(None if is_symbolic(length) else length for length in batch), {}
    for name in names:
        if isinstance(given := getattr(scaling.scale, name), Automatic):
            given = _default(v, name, (*batch, *[scaling.paths] * v.by_output))
        field = in_series_order(_parameter(v, name, given, scaling.paths), name, labels)
        if len(broadcast_batches([(name, field.batch), ("the data", room)])) > len(batch):
            raise ValueError(f"{name} has the shape {field.batch}, but there is one series.")
        fields[name] = replace(field, labels=NO_LABELS)
    return fields


def _excess(v: Variables, scaling: Scaling, data: Observations) -> Array:
    """The logarithm of sigma over a size that the data make typical, or 0 if that is unknown."""
    part = v.draft
    sigma = scaling.variances(part)
    if not sigma.symbolic or sigma.varying or part.is_regression or data.is_blank:
        return np.zeros((1, 1))
    share = 0.05 if scaling.argument == "slope_sigma" else 0.5
    step = v.units.step if v.by_output else v.units.step.mean(-1, keepdims=True)
    return 0.5 * pt.log(sigma.value[..., 0] / (share * step[..., None, :]) ** 2)


def _with_path(
    v: Variables,
    scaling: Scaling,
    fields: dict[str, Field],
    excess: Array,
    shape: tuple[Any, ...],
    dims: Any,
) -> Scaling:
    """`shape` and `dims` are those of the latent variable."""
    values = {name: field.value[..., 0] for name, field in fields.items()}
    axes = {"shape": shape} if None in dims else {"dims": dims, "shape": shape}
    if "nu" in values:
        half = values["nu"] / 2 if v.by_output else values["nu"][..., 0] / 2
        latent = pm.Gamma(
            v.name("precision"), half, half, default_transform=StandardisedLog(), **axes
        )
        path = latent**-0.5
    else:
        # What one observation says about its log-scale: most for noise, and little for a slope.
        information = (
            0.7 if scaling.is_noise else 0.02 if scaling.argument == "slope_sigma" else 0.2
        )
        transform = Preconditioned(information, -1 - v.by_output)
        given = values["persistence"], values["volatility"], excess
        own = (x if v.by_output else x[..., 0] for x in given)
        latent = log_multipliers(v.name("log_multiplier"), transform, *own, **axes)
        path = pt.exp(latent)
    path = pt.specify_shape(path, static_shape(latent))
    path = pm.Deterministic(v.name("multiplier"), path, dims=axes.get("dims"))
    column = mark_argument(path)[..., None] if v.by_output else mark_argument(path)[..., None, None]
    return replace(
        scaling,
        name=pm.modelcontext(None).name_for(v.prefix),
        multipliers=Field(column, True, np.ones((scaling.paths, 1), bool)),
        parameters=fields,
        variables=(latent.name, path.name),
    )


def add_latent_scales(
    scalings: Sequence[Scaling],
    system: System,
    data: Observations,
    batch: tuple[Any, ...],
    variable: str,
    dims: Any,
) -> tuple[Scaling, ...]:
    """Add their variables to the model in context. `dims` are those of the `StateSpace`."""
    dims, found = (*(dims or ()), *[None] * (len(batch) + 2)), []
    series_dims, time_dim, output_dim = dims[: len(batch)], dims[len(batch)], dims[len(batch) + 1]
    units = Units(link_values(system, data), family_kinds(parts_of(system)))
    for scaling in scalings:
        part, model = parts_of(system)[scaling.place], pm.modelcontext(None)
        prefix, by_output = f"{part.name}_{scaling.argument}", scaling.paths > 1
        if model.name_for(f"{prefix}_multiplier") in model.named_vars:
            prefix = f"{variable}_{prefix}"
        v = Variables(prefix, part, units, data.steps, series_dims, output_dim, by_output, False)
        fields = _parameters(v, scaling, batch, series_labels(system, data))
        shape = (*batch, data.steps, *[scaling.paths] * by_output)
        own_dims = (*series_dims, time_dim, *[output_dim] * by_output)
        found.append(_with_path(v, scaling, fields, _excess(v, scaling, data), shape, own_dims))
    return tuple(found)
