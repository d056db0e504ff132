"""`Scaling`: a latent scale, with the shocks that it multiplies."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmkalman.core.arrays import broadcast_leading
from pmkalman.core.field import Field, stacked
from pmkalman.core.part import Part
from pmkalman.core.requests import Request
from pmkalman.latent_scales.base import LatentScale
from pmkalman.priors.recipe import Recipe
from pmkalman.system import System, parts_of, requests_of, system_of


class Target(NamedTuple):
    """Some shocks of one part."""

    place: int
    is_noise: bool  # they are the observation noise, and not those of Q
    path_of: tuple[int, ...]  # for each shock, its path of multipliers, or -1
    is_slope: bool = False


@dataclass(frozen=True)
class Drives:
    """Declares the shocks of a sigma. They take turns among the outputs, each with its own path."""

    is_noise: bool = False
    half: int | None = None  # only the first or the second half of them
    is_slope: bool = False

    def __call__(self, recipe: Recipe, draft: System, argument: str) -> tuple[Target, ...]:
        [part] = parts_of(draft)
        paths = part.Z.rows if recipe.declaration.is_by_output(recipe.arguments) else 1
        count = part.Z.rows if self.is_noise else part.Q.rows
        path_of = (
            at % paths if self.half in (None, 2 * at // count) else -1 for at in range(count)
        )
        return (Target(0, self.is_noise, tuple(path_of), self.is_slope),)


SHOCKS, NOISE = Drives(), Drives(is_noise=True)


def _among_shocks(target: Target, part: Part) -> Target:
    """After a derivation has made some noise the last of the shocks."""
    assert part.derivation is not None
    moved, shocks = len(part.derivation.moved_noise), part.derivation.inner.Q.rows
    if not target.is_noise:
        return target._replace(path_of=(*target.path_of, *[-1] * moved))
    among = (*[-1] * shocks, *target.path_of)
    return target._replace(is_noise=False, path_of=among) if moved else target


@dataclass(frozen=True, eq=False)
class Scaling(Request):
    """A component asks for one, and `StateSpace` fills in the fields after `owner`."""

    argument: str  # the sigma that it stands for
    scale: LatentScale
    targets: tuple[Target, ...]
    owner: str | None = None  # the component's name, if it has several parts
    name: str = ""
    multipliers: Field = Field.of(1.0)  # a row for each path
    parameters: Mapping[str, Field] = field(default_factory=dict)
    variables: tuple[str, ...] = ()  # those of the model that have an entry for each step

    @property
    def paths(self) -> int:
        return max(self.targets[0].path_of) + 1

    def owner_in(self, parts: Sequence[Part]) -> str:
        return self.owner or parts[self.targets[0].place].name

    def shifted(self, count: int) -> "Scaling":
        return replace(self, targets=tuple(x._replace(place=x.place + count) for x in self.targets))

    def wrapped(self, parts: Sequence[Part]) -> "Scaling":
        return replace(self, targets=tuple(_among_shocks(x, parts[x.place]) for x in self.targets))

    def refusal(self, parts: Sequence[Part]) -> str:
        return (
            f"{self.owner_in(parts)!r} has a {type(self.scale).__name__} scale, whose latent "
            "variables only a named pk.StateSpace can add. Anywhere else, give a plain sigma, or "
            "its values in pk.TimeVarying."
        )

    def _first_shocks(self) -> list[int]:
        return [self.targets[0].path_of.index(path) for path in range(self.paths)]

    def variances(self, parts: Sequence[Part]) -> Field:
        """Of the first shock of each path."""
        part = parts[self.targets[0].place]
        cov = (part.h or part.H) if self.targets[0].is_noise else part.Q
        assert cov is not None
        return (cov if cov.cols == 1 else cov.diagonal()).take(self._first_shocks(), [0])

    def sds(self, parts: Sequence[Part]) -> np.ndarray:
        """The same as sds, in the first state that each reaches: a sigma may be part of R."""
        sds, R = self.variances(parts).value ** 0.5, parts[self.targets[0].place].R
        if R is None or self.targets[0].is_noise:
            return sds
        shocks = self._first_shocks()
        return sds * abs(R.value[..., R.pattern.argmax(0)[shocks], shocks, None])

    def continued(self, known: np.ndarray, steps: int, rng: np.random.Generator) -> "Scaling":
        """With the `known` multipliers, and then new ones from their prior, for `steps` in all."""
        values = {name: field.value for name, field in self.parameters.items()}
        shape = (*known.shape[:-3], steps - known.shape[-3], *known.shape[-2:])
        later = self.scale.continued(values, known[..., -1:, :, :], shape, rng)
        whole = np.concatenate(broadcast_leading([known, later], 3), axis=-3)
        return replace(self, multipliers=self.multipliers.holding(whole))

    def applied_to(self, part: Part, target: Target) -> Part:
        factors = self.multipliers
        if target.path_of != tuple(range(self.paths)):
            rows = (Field.of(1.0) if at < 0 else factors.take([at], [0]) for at in target.path_of)
            factors = stacked(list(rows))
        if not target.is_noise:
            return replace(part, Q=part.Q * factors * factors.T)
        return replace(
            part, h=part.h and part.h * factors * factors, H=part.H and part.H * factors * factors.T
        )


def scaled(system: System, scalings: Sequence[Scaling]) -> System:
    """With its shocks multiplied. It keeps the scalings, for `scalings_of`."""
    parts = list(parts_of(system))
    for scaling in scalings:
        for target in scaling.targets:
            parts[target.place] = scaling.applied_to(parts[target.place], target)
    return system_of(*parts, requests=scalings)


def scalings_of(system: System) -> list[Scaling]:
    return [request for request in requests_of(system) if isinstance(request, Scaling)]
