"""From a system with drafts to one whose parameters are all variables of the model."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pymc as pm
from pytensor.compile import SharedVariable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.tensor.random.type import RandomType

from pmkalman._support.aliases import Dims
from pmkalman._support.internals import mark_data_size, undone_on_error
from pmkalman.binding.alignment import align
from pmkalman.core.arrays import Array, is_symbolic
from pmkalman.core.initial import DIFFUSE
from pmkalman.core.part import Part, all_fields
from pmkalman.data.observations import Observations
from pmkalman.graph.assembly import states_where
from pmkalman.graph.fixed_blocks import with_parameters_at
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.recipe import Recipe
from pmkalman.priors.sizes import DataSizes
from pmkalman.priors.starts import as_if_counted, with_proper_start
from pmkalman.system import System, parts_of, requests_of, system_of

_Added = TypeVar("_Added")


def recipes_of(system: System) -> list[Recipe]:
    return [request for request in requests_of(system) if isinstance(request, Recipe)]


def _inside_wrappers(sizes: DataSizes, part: Part, wrappers: int, data: Observations) -> DataSizes:
    """A sum over several steps is larger than its terms."""
    for _ in range(wrappers):
        assert part.derivation is not None
        sizes = sizes.divided_by(part.derivation.gains(data))
        part = part.derivation.inner
    return sizes


def _as_of_now(sizes: DataSizes) -> DataSizes:
    """A panel's priors have an entry for each series, so they keep to the data of now."""
    if sizes.y.ndim == 2:
        return sizes
    if sizes.at_present is None:
        raise ValueError("Default priors need the whole panel as data. Give your own priors.")
    return sizes.at_present


def under_free_name(
    add: Callable[[str], _Added], name: str, variable: str, words: Iterable[str]
) -> _Added:
    """Add variables whose names begin with a component's. If one is taken, `variable` goes first.

    `words` end some of those names. The attempt itself finds any others that are taken.
    """
    model, name = pm.modelcontext(None), re.sub(r"/|::", "_", name)
    if not any(model.name_for(f"{name}_{word}") in model.named_vars for word in words):
        try:
            with undone_on_error(model):
                return add(name)
        except ValueError:
            if not any(own.startswith(model.name_for(f"{name}_")) for own in model.named_vars):
                raise
    return add(f"{variable}_{name}")


def mark_sizes(variables: Iterable[Array], given: Iterable[Array]) -> None:
    """Mark all that was computed from the `given` data alone, for these variables."""
    old = set(ancestors([x for x in given if is_symbolic(x)]))
    new = [x for x in ancestors(variables, blockers=old) if x.owner and x not in old]
    for variable in new if any(isinstance(x, SharedVariable) for x in old) else ():
        shared = [x for x in graph_inputs([variable]) if isinstance(x, SharedVariable)]
        if shared and not any(isinstance(x.type, RandomType) for x in shared):
            mark_data_size(variable)


def _add_priors(recipe: Recipe, context: PriorContext, prefix: str) -> Arguments:
    context = replace(context, prefix=prefix, given=dict(recipe.arguments))
    for name, prior in recipe.declaration.priors.items():
        if name in recipe.missing:
            context.given[name] = prior.add(context, name)
    return context.given


def _takes_up_the_mean(part: Part) -> bool:
    """As a level does. A season sums to zero, and a regression has no constant of its own."""
    if part.is_regression:
        return False
    part = part.innermost
    if not (diffuse := states_where(part, kind=DIFFUSE)):
        return any(field is not None and field.pattern.any() for field in (part.c, part.d))
    # A unit root that no placeholder moves shows at any value of them.
    if (T := with_parameters_at(part.T.first().take(diffuse, diffuse).value, 0.5)) is None:
        return True
    return bool((abs(np.linalg.eigvals(np.nan_to_num(T)) - 1) < 1e-4).any())


def _is_alone(recipe: Recipe, later: Sequence[Recipe], parts: Sequence[Part]) -> bool:
    priors = (other.declaration.priors[name] for other in later for name in other.missing)
    others = (part for place, part in enumerate(parts) if place not in recipe.places)
    return not any(prior.carries_the_mean for prior in priors) and not any(
        map(_takes_up_the_mean, others)
    )


def with_default_priors(
    system: System,
    data: Observations,
    sizes: DataSizes,
    variable: str,
    dims: Dims,
    helpers: list[str],
) -> System:
    """Add the priors to the model in context. `dims` are those of the observed `variable`.

    `helpers` gets the names of the variables that only serve to make others.
    """
    parts, batch, recipes = list(parts_of(system)), data.values.ndim - 2, recipes_of(system)
    sizes, dims = _as_of_now(sizes), (*(dims or ()), *[None] * (batch + 2))
    if data.own_times is not None or (batch == 1 and sizes.is_censored is not None):
        sizes = sizes.pooled
    known = set((model := pm.modelcontext(None)).named_vars)
    inputs = [data.values, *(field.value for _, field in all_fields(parts))]
    missing = [recipe.declaration.priors[name] for recipe in recipes for name in recipe.missing]
    rivals: list[Array] | None = [] if sum(prior.is_rival for prior in missing) > 1 else None
    for at, recipe in enumerate(recipes):
        part, given = parts[recipe.places[0]], dict(recipe.arguments)
        draft = part.unwrapped(recipe.wrappers)
        context = PriorContext(
            prefix=recipe.name or part.name,
            draft=parts_of(align(system_of(draft), data))[0]
            if part.is_regression or data.own_times
            else draft,
            sizes=_inside_wrappers(sizes, part, recipe.wrappers, data),
            steps=data.steps,
            series_dims=dims[:batch],
            output_dim=dims[batch + 1],
            by_output=recipe.declaration.is_by_output(given),
            helpers=helpers,
            rivals=rivals,
            is_alone=_is_alone(recipe, recipes[at + 1 :], parts),
        )
        add = partial(_add_priors, recipe, context)
        given = under_free_name(add, context.prefix, variable, recipe.missing)
        parts = recipe.put_into(parts, parts_of(recipe.declaration.build(**given)))
    if (sizes := as_if_counted(sizes)).counts:
        parts = [with_proper_start(part, sizes, data) for part in parts]
    mark_sizes([x for name, x in model.named_vars.items() if name not in known], inputs)
    return system_of(*parts)
