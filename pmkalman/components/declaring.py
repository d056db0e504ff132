"""The decorator by which a component declares its default priors, and what each sigma drives."""

import functools
import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ParamSpec

from pmkalman.components.common import naming, snake_case
from pmkalman.latent_scales.base import LatentScale
from pmkalman.latent_scales.scaling import Scaling, Target
from pmkalman.priors.context import Arguments, PriorContext
from pmkalman.priors.kinds import Prior, Rule
from pmkalman.priors.recipe import Declaration, Recipe
from pmkalman.system import System, parts_of, system_of

_P = ParamSpec("_P")
# From the recipe, its draft and the name of a sigma, to the shocks that this sigma scales.
FindTargets = Callable[[Recipe, System, str], tuple[Target, ...]]


def _has_outputs(given: Arguments) -> bool:
    return given.get("outputs") is not None and not given.get("shared")


def _scales_among(
    given: Arguments, sigmas: Mapping[str, FindTargets], what: str
) -> dict[str, LatentScale]:
    scales = {name: x for name, x in given.items() if isinstance(x, LatentScale)}
    for name, scale in scales.items():
        if name not in sigmas:
            raise ValueError(
                f"{name} of {what} cannot be {type(scale).__name__}. That is for the standard "
                "deviation of a shock, which in pk.component has the prior pk.priors.Scale. "
                f"{what} has {' and '.join(sigmas) or 'none'}."
            )
        if isinstance(scale.sigma, LatentScale):
            raise TypeError(f"{name} has one scale inside another. Add two components instead.")
    return scales


def with_priors(
    priors: Mapping[str, Prior | Callable[[PriorContext, str], Any]],
    sigmas: Mapping[str, FindTargets] | None = None,
    *,
    read: Callable[[Arguments], Arguments] = dict,
    is_by_output: Callable[[Arguments], bool] = _has_outputs,
) -> Callable[[Callable[_P, System]], Callable[_P, System]]:
    """Let some arguments of a component be `AUTO`, and its `sigmas` be latent scales.

    The priors are made in their order. `read` first resolves any shorthand in the arguments.
    """
    declared = {name: x if isinstance(x, Prior) else Rule(x) for name, x in priors.items()}
    targets_of = sigmas or {}

    def decorate(build: Callable[..., System]) -> Callable[..., System]:
        signature, what = inspect.signature(build), build.__name__

        @functools.wraps(build)
        def component(*args: Any, **kwargs: Any) -> System:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{what}: {error}") from None
            bound.apply_defaults()
            scales = _scales_among(bound.arguments, targets_of, what)
            plain = {name: scale.sigma for name, scale in scales.items()}
            recipe = Recipe(component, read(bound.arguments | plain))
            if refused := [name for name in recipe.missing if name not in declared]:
                raise TypeError(f"{refused[0]} of {what} has no default prior. Give it.")
            parts = parts_of(draft := recipe.draft())
            shared_name = (
                naming(recipe.arguments.get("name"), snake_case(what))["name"]
                if len(parts) > 1
                else None
            )
            recipe = replace(recipe, places=range(len(parts)), name=shared_name)
            scalings = [
                Scaling(name, scale, targets_of[name](recipe, draft, name), shared_name)
                for name, scale in scales.items()
            ]
            return system_of(*parts, requests=[*[recipe] * bool(recipe.missing), *scalings])

        vars(component)["declaration"] = Declaration(build, declared, is_by_output)
        return component

    return decorate
