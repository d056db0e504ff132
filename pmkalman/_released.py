"""What the pickles of earlier releases refer to by a name that has since moved."""

import sys
from types import ModuleType, SimpleNamespace

from pmkalman.components.factors import Factors
from pmkalman.components.varma import VARMA
from pmkalman.latent_scales.heavy_tailed import HeavyTailed
from pmkalman.latent_scales.scaling import Scaling, Target
from pmkalman.latent_scales.volatile import Volatile
from pmkalman.priors.recipe import Recipe


class _RecipeOfPart(SimpleNamespace):
    def as_request(self, place: int, wrappers: int) -> Recipe:
        return Recipe(self.component, self.arguments, range(place, place + 1), wrappers)


class _ScalingOfPart(SimpleNamespace):
    def as_request(self, place: int, wrappers: int) -> Scaling:
        target = Target(place, self.is_noise, self.path_of, self.argument == "slope_sigma")
        return Scaling(self.argument, self.scale, (target,))


# Up to b7061b7.
_MOVED: dict[str, dict[str, object]] = {
    "pmkalman.binding.scalings": {"Scaling": _ScalingOfPart},
    "pmkalman.components.automatic": {"Recipe": _RecipeOfPart},
    "pmkalman.components.multivariate": {"VARMA": VARMA, "Factors": Factors},
    "pmkalman.components.scales": {"HeavyTailed": HeavyTailed, "Volatile": Volatile},
}


def register_moved_modules() -> None:
    for name, contents in _MOVED.items():
        vars(sys.modules.setdefault(name, ModuleType(name))).update(contents)
