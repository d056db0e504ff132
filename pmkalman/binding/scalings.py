"""Shocks whose standard deviation has a latent multiplier at each step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from pmkalman.core.field import Field, stacked
from pmkalman.core.part import Part


@dataclass(frozen=True, eq=False)
class Scaling:
    """A component asks for one, and `StateSpace` fills in the rest."""

    argument: str  # the sigma that it stands for
    scale: Any  # the user's `HeavyTailed` or `Volatile`
    is_noise: bool  # it acts on the observation noise, and not on Q
    path_of: tuple[int, ...]  # for each shock of the part, its path of multipliers, or -1
    place: int = 0  # of the part in its system
    name: str = ""
    multipliers: Any = None  # a `Field` with a row for each path
    parameters: Mapping[str, Field] = field(default_factory=dict)
    variables: tuple[str, ...] = ()  # those of the model that have an entry for each step

    @property
    def paths(self) -> int:
        return max(self.path_of) + 1

    @property
    def is_heavy_tailed(self) -> bool:
        return "nu" in self.parameters

    def variances(self, part: Part) -> Field:
        """Of the first shock of each path."""
        cov = (part.h or part.H) if self.is_noise else part.Q
        assert cov is not None
        column = cov if cov.cols == 1 else cov.diagonal()
        return column.take([self.path_of.index(path) for path in range(self.paths)], [0])

    def applied_to(self, part: Part) -> Part:
        factors = self.multipliers
        if self.path_of != tuple(range(self.paths)):
            rows = (Field.of(1.0) if at < 0 else factors.take([at], [0]) for at in self.path_of)
            factors = stacked(list(rows))
        part = replace(part, scalings=(*part.scalings, self))
        if not self.is_noise:
            return replace(part, Q=part.Q * factors * factors.T)
        return replace(
            part, h=part.h and part.h * factors * factors, H=part.H and part.H * factors * factors.T
        )


def scaled(parts: Sequence[Part], scalings: Sequence[Scaling]) -> list[Part]:
    result = list(parts)
    for scaling in scalings:
        result[scaling.place] = scaling.applied_to(result[scaling.place])
    return result


def scalings_of(parts: Sequence[Part]) -> list[Scaling]:
    return [replace(own, place=at) for at, part in enumerate(parts) for own in part.scalings]
