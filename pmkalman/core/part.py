"""`Part`: one term of a sum of systems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from pmkalman._support.aliases import Label, Length
from pmkalman.core.field import Field
from pmkalman.core.initial import Start

if TYPE_CHECKING:
    from pmkalman.binding.source import Source
    from pmkalman.data.observations import Observations

# Each field of a part, by the name that users know it by.
ARGUMENT_OF = {
    "T": "transition",
    "Z": "design",
    "Q": "state_cov",
    "R": "selection",
    "c": "state_intercept",
    "d": "obs_intercept",
    "h": "obs_cov",
    "H": "obs_cov",
}
# The fields of the outputs, which may be NaN where the data are missing.
OUTPUT_LETTERS = ("Z", "d", "h", "H")


class Density(Protocol):
    """What the engines need of a family."""

    code: int  # its number in the kernels

    def load_kernels(self) -> None: ...


@dataclass(frozen=True, eq=False)
class Derivation(ABC):
    """How a part follows from another. It is made again whenever that one changes."""

    inner: "Part"
    parameters: tuple[Field, ...]
    moved_noise: tuple[int, ...]  # the outputs whose noise becomes states

    follows_the_data: ClassVar[bool] = False

    @abstractmethod
    def make(self, data: "Observations | None") -> "Part":
        """`data` are those that the inner part is aligned with."""

    @abstractmethod
    def gains(self, data: "Observations") -> np.ndarray:
        """Roughly how many times larger each output is than that of the inner part."""

    @abstractmethod
    def firsts(self, data: "Observations") -> dict[int, np.ndarray]:
        """For each output that remembers its past, the first step that each step needs."""

    def stated_frequency(self, output: int) -> str | None:
        """The calendar period that an output sums over, if any."""
        return None


@dataclass(frozen=True, eq=False)
class Part:
    """A block of states and its contribution to the outputs. An absent R is I; the others are 0."""

    name: str
    T: Field
    Z: Field
    Q: Field
    start: tuple[Start, ...]
    states: tuple[Label, ...]  # names; None is numbered by its place in the sum
    R: Field | None = None
    c: Field | None = None
    d: Field | None = None
    h: Field | None = None  # the variances of independent observation noise
    H: Field | None = None  # the covariance of correlated observation noise
    shocks: tuple[Label, ...] | None = None  # names, where they differ from the states'
    named: bool = False  # the user chose the name
    trusted: bool = True  # its covariances are semidefinite by construction
    source: "Source | None" = None  # rebuilds the part for other steps
    outputs: pd.Index | None = None  # their labels, if an argument had any
    derivation: Derivation | None = None
    season: float = 0  # the steps of its seasonal period, if it has one

    argument_of: ClassVar[dict[str, str]] = ARGUMENT_OF

    @property
    def size(self) -> int:
        return self.T.rows

    @property
    def is_regression(self) -> bool:
        return (source := self.innermost.source) is not None and source.takes_regressors

    @property
    def waits_for_data(self) -> bool:
        """Whether its matrices are provisional, until it is aligned."""
        if (derivation := self.derivation) is not None:
            is_provisional = derivation.follows_the_data and not self.T.varying
            return is_provisional or derivation.inner.waits_for_data
        source = self.source
        return source is not None and source.follows_the_data and not source.rows.varying

    @property
    def innermost(self) -> "Part":
        """The part that it is derived from, or else itself."""
        return self.unwrapped(self.wrappers)

    def unwrapped(self, wrappers: int) -> "Part":
        """The part inside so many of its derivations."""
        return (
            self.derivation.inner.unwrapped(wrappers - 1) if self.derivation and wrappers else self
        )

    @property
    def derivations(self) -> list[Derivation]:
        """Those between it and its innermost part, the outermost first."""
        return [] if (own := self.derivation) is None else [own, *own.inner.derivations]

    @property
    def wrappers(self) -> int:
        return len(self.derivations)

    @property
    def densities(self) -> tuple[Density | None, ...]:
        """For the part of a family, that family at each output that it serves."""
        return ()

    def for_data(self, data: "Observations") -> "Part":
        """With whatever it takes from the values that it is first aligned with."""
        return self

    def require_support(self, data: "Observations", forecast: np.ndarray | bool = False) -> None:
        """Refuse data that the part cannot give. `forecast` marks gaps that it must fill."""

    def derived_by(self, derivation: Derivation, data: "Observations | None") -> "Part":
        """What a derivation makes, under this part's name."""
        made = derivation.make(data)
        return replace(made, name=self.name, named=self.named, source=None, derivation=derivation)

    def with_inner(self, part: "Part", data: "Observations | None", wrappers: int = -1) -> "Part":
        """With another part inside so many of its derivations, by default all of them."""
        if self.derivation is None or wrappers == 0:
            return part
        inner = self.derivation.inner.with_inner(part, data, wrappers - 1)
        return self.derived_by(replace(self.derivation, inner=inner), data)

    def fields(self) -> Iterator[tuple[str, Field]]:
        """Every array, with the name of its argument."""
        for letter, argument in self.argument_of.items():
            if (field := getattr(self, letter)) is not None:
                yield argument, field
        for start in self.start:
            if start.mean is not None and start.cov is not None:
                yield "the initial mean", start.mean
                yield "the initial cov", start.cov

    def map(self, function: Callable[[str, Field], Field]) -> "Part":
        """Replace every array by ``function(letter, field)``."""
        present = {letter: getattr(self, letter) for letter in self.argument_of}
        changed: dict[str, Any] = {k: function(k, f) for k, f in present.items() if f is not None}
        starts = tuple(
            replace(start, mean=function("a1", start.mean), cov=function("P1", start.cov))
            if start.mean is not None and start.cov is not None
            else start
            for start in self.start
        )
        return replace(self, start=starts, **changed)

    def label(self, argument: str) -> str:
        """An argument as errors name it."""
        return f"{argument} of {self.name!r}" if self.named or self.name != "system" else argument


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatsPart(Part):
    """It has no states, and marks the steps that have the time of the step before them."""

    is_repeat: Field

    argument_of = ARGUMENT_OF | {"is_repeat": "repeats"}


def allows_repeats(parts: Sequence[Part]) -> bool:
    return any(isinstance(part, RepeatsPart) for part in parts)


def passing_of(parts: Sequence[Part]) -> Field | None:
    """1 at each step into which time passes, and 0 at a repeat. None if there is no repeat."""
    marks = (part.is_repeat for part in parts if isinstance(part, RepeatsPart))
    return next((-own + 1.0 for own in marks if own.value.any()), None)


def split_noise(cov: Field) -> dict[str, Any]:
    """An observation covariance as the field `h` if it is diagonal, else as `H`."""
    return {"h": cov.diagonal()} if cov.is_diagonal else {"H": cov}


def all_fields(parts: Sequence[Part]) -> Iterator[tuple[str, Field]]:
    """Every array of a sum, as errors name it."""
    return ((part.label(name), field) for part in parts for name, field in part.fields())


def varying_steps(parts: Sequence[Part]) -> Length | None:
    """The length of the first array that varies in time, or None."""
    return next((field.steps for _, field in all_fields(parts) if field.varying), None)


def has_correlated_noise(parts: Sequence[Part]) -> bool:
    """If so, the engines hold the observation noise as extra states."""
    return any(part.H is not None for part in parts)


def densities_of(parts: Sequence[Part]) -> tuple[Density | None, ...]:
    """The family of each output, with None for a Gaussian one. Empty if all are Gaussian."""
    by_output = zip(*(part.densities for part in parts if part.densities))
    return tuple(next(filter(None, found), None) for found in by_output)
