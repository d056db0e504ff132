"""What the pickles of earlier releases refer to by a name that has since moved."""

import sys
from functools import partial
from pkgutil import resolve_name
from types import ModuleType, SimpleNamespace


class _RecipeOfPart(SimpleNamespace):
    def as_request(self, place: int, wrappers: int) -> object:
        from pmkalman.priors.recipe import Recipe

        return Recipe(self.component, self.arguments, range(place, place + 1), wrappers)


class _ScalingOfPart(SimpleNamespace):
    def as_request(self, place: int, wrappers: int) -> object:
        from pmkalman.latent_scales.scaling import Scaling, Target

        target = Target(place, self.is_noise, self.path_of, self.argument == "slope_sigma")
        return Scaling(self.argument, self.scale, (target,))


# Up to b7061b7. They are named and not imported, so that importing the package stays quick.
_MOVED = {
    "pmkalman.binding.scalings": {"Scaling": f"{__name__}:_ScalingOfPart"},
    "pmkalman.components.automatic": {"Recipe": f"{__name__}:_RecipeOfPart"},
    "pmkalman.components.multivariate": {"VARMA": "pmkalman:VARMA", "Factors": "pmkalman:Factors"},
    "pmkalman.components.scales": {
        "HeavyTailed": "pmkalman:HeavyTailed",
        "Volatile": "pmkalman:Volatile",
    },
}


def _find(places: dict[str, str], name: str) -> object:
    if name not in places:
        raise AttributeError(name)
    return resolve_name(places[name])


def register_moved_modules() -> None:
    for name, places in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = partial(_find, places)
