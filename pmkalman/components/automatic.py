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
            recipe = Recipe(component, read(dict(bound.arguments)))
            if not recipe.missing:
                return build(**recipe.arguments)
            if refused := [name for name in recipe.missing if name not in allowed]:
                raise TypeError(f"{refused[0]} of {build.__name__} has no default prior. Give it.")
            stand_ins = {name: _stand_in(name, recipe.arguments[name]) for name in recipe.missing}
            [draft] = parts_of(build(**recipe.arguments | stand_ins))
            return system_of(replace(draft, recipe=recipe))

        return component

    return decorate


def _stand_in(name: str, value: Automatic) -> Any:
    if value.shape:
        return np.zeros(value.shape)
    return {"period": 10.0, "corr": None, "initial": None}.get(name, 0.5)
