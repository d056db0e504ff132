"""`Recipe`: a call of a component in which some parameters are left to their default priors.

The priors need the data, which only `StateSpace` has. Until then the component is a *draft*, with a
free tensor as the placeholder of each such parameter. So it has its states, and has checked its
other arguments.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pmkalman._support.aliases import Automatic
from pmkalman.core.field import Field
from pmkalman.core.part import Part
from pmkalman.core.requests import Request
from pmkalman.priors.context import Arguments
from pmkalman.priors.kinds import Prior
from pmkalman.system import System, parts_of


@dataclass(frozen=True, eq=False)
class Declaration:
    """What a decorator has learned of a component."""

    build: Callable[..., System]  # from a value for every argument
    priors: Mapping[str, Prior]  # in the order in which they are made
    is_by_output: Callable[[Arguments], bool]  # whether a sigma has an entry for each output


@dataclass(frozen=True, eq=False)
class Recipe(Request):
    component: Any  # the public function, which has a `declaration`
    arguments: Arguments
    places: range = range(1)  # of its parts in the sum
    wrappers: int = 0  # how many were put around those since
    name: str | None = None  # if it has several parts; a single one has the name itself

    @property
    def declaration(self) -> Declaration:
        return self.component.declaration

    @property
    def missing(self) -> list[str]:
        return [name for name, value in self.arguments.items() if isinstance(value, Automatic)]

    def draft(self) -> System:
        priors, given = self.declaration.priors, self.arguments
        placeholders = {name: priors[name].placeholder(given[name].shape) for name in self.missing}
        return self.declaration.build(**given | placeholders)

    def put_into(self, parts: Sequence[Part], built: Sequence[Part]) -> list[Part]:
        """The sum with other parts at its places, in the same wrappers and under the same names."""
        result = list(parts)
        for place, part in zip(self.places, built, strict=True):
            inner = parts[place].unwrapped(self.wrappers)
            result[place] = parts[place].with_inner(
                replace(part, name=inner.name), None, self.wrappers
            )
        return result

    def shifted(self, count: int) -> "Recipe":
        return replace(self, places=range(self.places.start + count, self.places.stop + count))

    def wrapped(self, parts: Sequence[Part]) -> "Recipe":
        return replace(self, wrappers=self.wrappers + 1)

    def refusal(self, parts: Sequence[Part]) -> str:
        return (
            f"{self.name or parts[self.places[0]].name!r} has no value for "
            f"{' or '.join(self.missing)}. Only pk.StateSpace with a name and observed= adds "
            "default priors. Anywhere else, give each parameter."
        )

    def missing_at(self, place: int) -> list[str]:
        return self.missing if place in self.places else []

    def packed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """Without the placeholders, since another version of PyTensor might not read them."""
        return [_outline(part) if at in self.places else part for at, part in enumerate(parts)]

    def unpacked(self, parts: Sequence[Part]) -> Sequence[Part]:
        return self.put_into(parts, parts_of(self.draft()))


def _outline(part: Part) -> Part:
    """Only its names and its wrappers."""
    own, none = part.derivation, Field.zeros(0, 0)
    derivation = own and replace(own, inner=_outline(own.inner))
    return Part(part.name, none, none, none, (), (), named=part.named, derivation=derivation)
