"""`Request`: variables that a system asks `StateSpace` to add to the model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from pmkalman.core.part import Part


class Request(ABC):
    """It refers to parts by their place in the sum."""

    @abstractmethod
    def shifted(self, count: int) -> "Request":
        """After so many parts were put in front."""

    @abstractmethod
    def wrapped(self, parts: Sequence[Part]) -> "Request":
        """After each part was derived from its old self, as by `Lagged`, which gave these."""

    @abstractmethod
    def refusal(self, parts: Sequence[Part]) -> str:
        """Why a system with this request cannot be used outside a model."""

    def missing_at(self, place: int) -> list[str]:
        """The arguments of a part that have no value yet."""
        return []

    def packed(self, parts: Sequence[Part]) -> Sequence[Part]:
        """The parts as a pickle holds them."""
        return parts

    def unpacked(self, parts: Sequence[Part]) -> Sequence[Part]:
        return parts
