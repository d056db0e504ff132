"""From a system with drafts to one whose parameters are all variables of the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from pmkalman.binding.alignment import align
from pmkalman.components.automatic import AUTO
from pmkalman.core.arrays import is_symbolic
from pmkalman.core.initial import DIFFUSE
from pmkalman.core.minibatches import is_minibatch
from pmkalman.core.origins import present_value
from pmkalman.core.part import Part, family_kinds
from pmkalman.data.observations import Observations
from pmkalman.graph.assembly import states_where
from pmkalman.priors.defaults import RULES
from pmkalman.priors.multivariate import correlation
from pmkalman.priors.units import Units, link_values
from pmkalman.priors.variables import Variables
from pmkalman.system import System, parts_of, require_system, system_of


def as_drafted(system: System) -> System:
    """With its stand-in numbers. That serves to read and label the data."""
    if not isinstance(system, System):
        return require_system(system)
    return system_of(*(replace(part, recipe=None, scalings=()) for part in parts_of(system)))


def without_scalings(system: System) -> System:
    return system_of(*(replace(part, scalings=()) for part in parts_of(system)))


def _units(system: System, data: Observations, part: Part) -> Units:
    """A panel's priors have an entry for each series, so they keep to the data of now."""
    y, kinds = data.values, family_kinds(parts_of(system))
    if kinds:
        own = (_aligned(part, data) for part in parts_of(system) if part.family)
        y = link_values(system_of(*own), data)
    while part.derivation is not None:
        y, part = y / part.derivation.gains(data), part.derivation.inner
    if not is_symbolic(y) or y.ndim == 2:
        return Units(y, kinds)
    if any(map(is_minibatch, ancestors([y]))) or (present := present_value(y)) is None:
        raise ValueError("Default priors need the whole panel as data. Give your own priors.")
    return Units(present, kinds)


def _prefix(part: Part, variable: str) -> str:
    """The component's name, after that of the variable if it would repeat a name of the model."""
    model = pm.modelcontext(None)
    taken = any(model.name_for(f"{part.name}_{x}") in model.named_vars for x in part.recipe.missing)
    return f"{variable}_{part.name}" if taken else part.name


def _takes_up_the_mean(part: Part) -> bool:
    """As a level does. A season sums to zero, and a regression has no constant of its own."""
    if part.is_regression:
        return False
    if part.recipe is not None and part.recipe.arguments.get("initial") is AUTO:
        return True  # a VAR with default priors
    part = part.innermost
    if not (diffuse := states_where(part, kind=DIFFUSE)):
        return any(field is not None and field.pattern.any() for field in (part.c, part.d))
    T = part.T.first().take(diffuse, diffuse)
    return T.symbolic or bool((abs(np.linalg.eigvals(T.value) - 1) < 1e-4).any())


def _aligned(draft: Part, data: Observations) -> Part:
    return parts_of(align(as_drafted(system_of(draft)), data))[0]


def with_default_priors(system: System, data: Observations, variable: str, dims: Any) -> System:
    """Add the priors to the model in context. `dims` are those of the observed `variable`."""
    parts, batch = list(parts_of(system)), data.values.ndim - 2
    if all(part.recipe is None for part in parts):
        return system
    usual, dims = None, (*(dims or ()), *[None] * (batch + 2))
    for at, part in enumerate(parts):
        if part.recipe is None:
            continue
        given, component = dict(part.recipe.arguments), part.recipe.component
        if part.derivation is not None:
            units = _units(system, data, part)
        else:  # shared, so that data in a tensor are measured once
            units = usual = usual or _units(system, data, part)
        variables = Variables(
            prefix=_prefix(part, variable),
            draft=_aligned(part.innermost, data) if part.is_regression else part.innermost,
            units=units,
            steps=data.steps,
            series_dims=dims[:batch],
            output_dim=dims[batch + 1],
            by_output=part.recipe.is_by_output,
            is_alone=not any(_takes_up_the_mean(other) for other in parts if other is not part),
        )
        for name, rule in (RULES[component.__name__] | {"corr": correlation}).items():
            if name in part.recipe.missing:
                given[name] = rule(variables, name, given)
        [built] = parts_of(component(**given))
        whole = part.with_innermost(replace(built, name=part.innermost.name), None)
        parts[at] = replace(whole, recipe=None, scalings=part.scalings)
    return system_of(*parts)
