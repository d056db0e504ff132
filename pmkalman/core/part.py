"""`Part`: one term of a sum of systems."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pmkalman.core.field import Field
from pmkalman.core.initial import Start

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
    "exposure": "exposure",
    "alpha": "alpha",
}
# The fields of the outputs, which may be NaN where the data are missing.
OUTPUT_LETTERS = ("Z", "d", "h", "H")


@dataclass(frozen=True, eq=False)
class Derivation(ABC):
    """How a part follows from another. It is made again whenever that one changes."""

    inner: "Part"
    parameters: tuple[Field, ...]
    moved_noise: tuple[int, ...]  # the outputs whose noise becomes states

    follows_the_data: ClassVar[bool] = False

    @abstractmethod
    def make(self, data: Any) -> "Part":
        """`data` are the `Observations` that the inner part is aligned with, or None."""

    @abstractmethod
    def gains(self, data: Any) -> np.ndarray:
        """Roughly how many times larger each output is than that of the inner part."""


@dataclass(frozen=True, eq=False)
class Part:
    """A block of states and its contribution to the outputs. An absent R is I; the others are 0."""

    name: str
    T: Field
    Z: Field
    Q: Field
    start: tuple[Start, ...]
    states: tuple[Any, ...]  # names; None is numbered by its place in the sum
    R: Field | None = None
    c: Field | None = None
    d: Field | None = None
    h: Field | None = None  # the variances of independent observation noise
    H: Field | None = None  # the covariance of correlated observation noise
    shocks: tuple[Any, ...] | None = None  # names, where they differ from the states'
    named: bool = False  # the user chose the name
    trusted: bool = True  # its covariances are semidefinite by construction
    source: Any = None  # a `Source`, which rebuilds the part for other steps
    outputs: pd.Index | None = None  # their labels, if an argument had any
    recipe: Any = None  # a `Recipe`, if its numbers only stand in for default priors
    derivation: Derivation | None = None
    scalings: tuple[Any, ...] = ()  # a `Scaling` for each sigma that changes at random
    family: tuple[int, ...] = ()  # for a part that stands for a family, the kind of each output
    exposure: Field | None = None  # a family's exposures or trials; 0 for the other outputs
    alpha: Field | None = None  # and its shape parameter

    @property
    def size(self) -> int:
        return self.T.rows

    @property
    def is_regression(self) -> bool:
        return (source := self.innermost.source) is not None and source.takes_regressors

    @property
    def waits_for_data(self) -> bool:
        """Whether its matrices are stand-ins, until it is aligned."""
        if (derivation := self.derivation) is not None:
            is_stand_in = derivation.follows_the_data and not self.T.varying
            return is_stand_in or derivation.inner.waits_for_data
        source = self.source
        return source is not None and source.follows_the_data and not source.rows.varying

    @property
    def innermost(self) -> "Part":
        """The part that it is derived from, or else itself."""
        return self if self.derivation is None else self.derivation.inner.innermost

    def derived_by(self, derivation: Derivation, data: Any) -> "Part":
        """What a derivation makes, under this part's name and with its open requests."""
        kept: dict[str, Any] = {
            k: getattr(self, k) for k in ("name", "named", "recipe", "scalings")
        }
        return replace(derivation.make(data), source=None, derivation=derivation, **kept)

    def with_innermost(self, part: "Part", data: Any) -> "Part":
        if self.derivation is None:
            return part
        inner = self.derivation.inner.with_innermost(part, data)
        return self.derived_by(replace(self.derivation, inner=inner), data)

    def fields(self) -> Iterator[tuple[str, Field]]:
        """Every array, with the name of its argument."""
        for letter, argument in ARGUMENT_OF.items():
            if (field := getattr(self, letter)) is not None:
                yield argument, field
        for start in self.start:
            if start.mean is not None and start.cov is not None:
                yield "the initial mean", start.mean
                yield "the initial cov", start.cov

    def map(self, function: Callable[[str, Field], Field]) -> "Part":
        """Replace every array by ``function(letter, field)``."""
        present = {letter: getattr(self, letter) for letter in ARGUMENT_OF}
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


def split_noise(cov: Field) -> dict[str, Any]:
    """An observation covariance as the field `h` if it is diagonal, else as `H`."""
    return {"h": cov.diagonal()} if cov.is_diagonal else {"H": cov}


def all_fields(parts: Sequence[Part]) -> Iterator[tuple[str, Field]]:
    """Every array of a sum, as errors name it."""
    return ((part.label(name), field) for part in parts for name, field in part.fields())


def varying_steps(parts: Sequence[Part]) -> Any:
    """The length of the first array that varies in time, or None."""
    return next((field.steps for _, field in all_fields(parts) if field.varying), None)


def has_correlated_noise(parts: Sequence[Part]) -> bool:
    """If so, the engines hold the observation noise as extra states."""
    return any(part.H is not None for part in parts)


def family_kinds(parts: Sequence[Part]) -> tuple[int, ...]:
    """The kind of each output's family, or nothing if all are Gaussian."""
    return tuple(map(max, zip(*(part.family for part in parts if part.family))))
