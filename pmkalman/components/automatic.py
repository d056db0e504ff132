"""`AUTO`: a parameter that is left to a default prior.

The priors need the data, which only `StateSpace` has. Until then a component is a *draft*. It is
built from stand-in numbers, so it has its states and has checked its other arguments, and it keeps
a `Recipe` by which `priors` builds it again.
"""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec

import numpy as np

from pmkalman._support.aliases import Automatic
from pmkalman.components.scales import Scale, scaling_for
from pmkalman.system import System, parts_of, system_of

AUTO = Automatic()
Arguments = dict[str, Any]
_P = ParamSpec("_P")


@dataclass(frozen=True, eq=False)
class Recipe:
    component: Callable[..., System]
    arguments: Arguments

    @property
    def missing(self) -> list[str]:
        return [name for name, value in self.arguments.items() if isinstance(value, Automatic)]

    @property
    def is_by_output(self) -> bool:
        """Whether the component's sigma has an entry for each output."""
        always = self.component.__name__ in ("VARMA", "Factors")
        return always or (
            self.arguments.get("outputs") is not None and not self.arguments.get("shared")
        )


def automatic(
    *allowed: str, read: Callable[[Arguments], Arguments] = dict
) -> Callable[[Callable[_P, System]], Callable[_P, System]]:
    """Let these arguments of a component be `AUTO`. `read` first resolves any shorthand in them."""

    def decorate(build: Callable[..., System]) -> Callable[..., System]:
        signature = inspect.signature(build)

        @functools.wraps(build)
        def component(*args: Any, **kwargs: Any) -> System:
            try:
                bound = signature.bind(*args, **kwargs)
            except TypeError as error:
                raise TypeError(f"{build.__name__}: {error}") from None
            bound.apply_defaults()
            scales = {
                k: x for k, x in bound.arguments.items() if isinstance(x, Scale) and "sigma" in k
            }
            plain = {name: scale.sigma for name, scale in scales.items()}
            recipe = Recipe(component, read(bound.arguments | plain))
            if refused := [name for name in recipe.missing if name not in allowed]:
                raise TypeError(f"{refused[0]} of {build.__name__} has no default prior. Give it.")
            stand_ins = {name: _stand_in(name, recipe.arguments[name]) for name in recipe.missing}
            if not stand_ins and not scales:
                return build(**recipe.arguments)
            if nested := [name for name, sigma in plain.items() if isinstance(sigma, Scale)]:
                raise TypeError(
                    f"{nested[0]} has one scale inside another. Add two components instead."
                )
            [draft] = parts_of(build(**recipe.arguments | stand_ins))
            copies = draft.Z.rows if recipe.is_by_output else 1
            is_noise = build.__name__ in ("Noise", "Factors")
            scalings = tuple(scaling_for(draft, *pair, copies, is_noise) for pair in scales.items())
            return system_of(
                replace(draft, recipe=recipe if stand_ins else None, scalings=scalings)
            )

        return component

    return decorate


def _stand_in(name: str, value: Automatic) -> Any:
    if value.shape:
        return np.zeros(value.shape)
    return {"period": 10.0, "corr": None, "initial": None}.get(name, 0.5)
