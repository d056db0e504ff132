"""`Family`: all that the package knows of one kind of observation."""

import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self, cast

import numpy as np

from pmkalman._support.aliases import Data, Parameter
from pmkalman.core.arrays import Array, first_positive, known_mean, library
from pmkalman.core.part import Density
from pmkalman.kernels.families.sites import LOOPS, VIRTUALS, Site, Triple, derivatives
from pmkalman.kernels.families.special import is_count
from pmkalman.kernels.native.jit import Kernel, linked

_LARGEST_MEAN = 1e18  # that NumPy draws a count for
_BY_CODE: dict[int, str] = {}
_kernel_of: Callable[[Callable[..., Any]], Kernel] = functools.cache(linked)


def _no_effect(site: Site, theta: float) -> Triple:
    return 0.0, 0.0, 0.0


class OutputArrays(NamedTuple):
    exposure: np.ndarray  # or the number of trials
    parameters: np.ndarray  # along a last axis

    @property
    def alpha(self) -> np.ndarray:
        return self.parameters[..., 0]


class Kind(Density, Protocol):
    """The class of a built-in family, or the density of a custom one. See `Family`."""

    label: str
    exposure_name: str
    is_count: bool
    fits_the_sd: bool
    has_link: bool

    def holding(self, exposure: np.ndarray, parameters: np.ndarray) -> "Family": ...

    def unsupported(self, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]: ...

    def bad_exposures(self, exposure: np.ndarray) -> tuple[np.ndarray, str]: ...

    def counts(self, y: Array, exposure: Array) -> tuple[Array, Array]: ...


class Family(ABC):
    """The distribution of an observation, given the system's output θ.

    The static methods are compiled, one for each `Virtual` of `kernels.families.sites`. The others
    take arrays of θ, and run on an instance that `holding` has put `at` one output.
    """

    code: ClassVar[int]  # its number in the kernels, which the names of a fleet's files depend on
    label: ClassVar[str]  # begins the names of its default priors
    exposure_name: ClassVar[str] = "exposure"
    is_count = False
    has_link: ClassVar[bool] = True  # θ is a logarithm or the like, and so has no units
    fits_the_sd: ClassVar[bool] = False  # θ sets the sd of an observation, and not its mean
    has_known_steps: ClassVar[bool] = True  # `theta_at` finds any steep step of the cdf in θ
    exposure: Data = 1.0
    alpha: Parameter = 1.0
    at: OutputArrays

    in_alpha = in_exposure = in_data = staticmethod(_no_effect)

    def __init_subclass__(cls) -> None:
        """Classes with the same code share their kernels."""
        if "code" in vars(cls) and _BY_CODE.setdefault(cls.code, cls.label) != cls.label:
            raise TypeError(f"The code {cls.code} belongs to the family {_BY_CODE[cls.code]!r}.")
        is_compiled = any(virtual.name in vars(cls) for virtual in VIRTUALS)
        if is_compiled and hasattr(cls, "code") and "code" not in vars(cls):
            raise TypeError(f"{cls.__name__} has a density of its own, so it needs its own code.")

    @classmethod
    @functools.cache
    def load_kernels(cls) -> None:
        for virtual in VIRTUALS:
            virtual.implement(cls.code, _kernel_of(getattr(cls, virtual.name)))
        for loop, called in LOOPS:
            loop.implement_with(cls.code, called, getattr(cls, called.name))

    @classmethod
    def holding(cls, exposure: np.ndarray, parameters: np.ndarray) -> Self:
        family = object.__new__(cls)
        vars(family)["at"] = OutputArrays(exposure, parameters)
        return family

    @classmethod
    def unsupported(cls, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
        """Where the data are impossible, by the words for what was expected."""
        return {}

    @classmethod
    def bad_exposures(cls, exposure: np.ndarray) -> tuple[np.ndarray, str]:
        return ~(exposure >= 0), "a number"

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        """A rough θ behind each observation, for default priors. Both are columns over time."""
        raise NotImplementedError(f"{cls.__name__} needs a link.")

    @classmethod
    def counts(cls, y: Array, exposure: Array) -> tuple[Array, Array]:
        """The events and the failures behind each observation. Infinite if they are not counted."""
        unlimited = 0 * y + np.inf
        return (y if cls.is_count else unlimited), unlimited

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.times_exposure(np.exp(theta))

    def times_exposure(self, rate: np.ndarray) -> np.ndarray:
        """Nothing happens without exposure, even where the data leave the rate unknown."""
        return np.where(self.at.exposure == 0, 0.0, self.at.exposure * rate)

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """What θ says, on the scale of the data."""
        return np.sqrt(self.variance(theta)) if self.fits_the_sd else self.mean(theta)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        """A family without one overrides `moments`."""
        raise NotImplementedError(f"{type(self).__name__} needs a variance.")

    def moments(self, theta: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance. A family that lacks them may estimate them by draws."""
        return self.mean(theta), self.variance(theta)

    def below(self, y: np.ndarray) -> np.ndarray | None:
        """The next smaller value, unless no single value has a probability of its own."""
        return y - 1 if self.is_count else None

    @abstractmethod
    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray: ...

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        """The θ at which a value above y has this probability, or NaN if there is none."""
        return np.full(np.shape(y), np.nan)


class Counts(Family):
    """Counts whose mean is ``exposure * exp(θ)``."""

    is_count = True

    @staticmethod
    def supports(site: Site) -> bool:
        return is_count(site.y)

    @staticmethod
    def first_guess(site: Site, mean_square: float) -> float:
        return math.log((site.y + 0.5) / site.exposure)

    @staticmethod
    def in_exposure(site: Site, theta: float) -> Triple:
        first, second, third = derivatives(site, theta)
        return first / site.exposure, second / site.exposure, third / site.exposure

    @classmethod
    def unsupported(cls, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
        return not_counts(y) | {"0, as the exposure is 0 there": (exposure == 0) & (y > 0)}

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        xp = library(y, exposure)
        return xp.log(off_zero(xp.where(exposure > 0, y, np.nan)) / exposure)


def not_counts(y: np.ndarray) -> dict[str, np.ndarray]:
    expected = (
        "a count, which is a whole number and not negative. For a rate, pass the count, and its "
        "denominator as exposure= or n="
    )
    return {expected: (y < 0) | (y % 1 > 0)}


def off_zero(counts: Array) -> Array:
    """With a half added, or less where counts are rare."""
    half = first_positive(known_mean(counts))[..., None, :] / 2
    return counts + library(counts).minimum(half, 0.5)


def poisson_draws(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    usable = mean < _LARGEST_MEAN
    return np.where(usable, rng.poisson(np.where(usable, mean, 0.0)), mean)


class Gaussian(Family):
    """An output without a family. Its noise is already part of θ."""

    has_link = False

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        return y

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return 0.0 * theta

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return theta

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.heaviside(y - theta, 0.5)


def classes_of(densities: Sequence[Density | None]) -> list[Kind]:
    """The family of each output."""
    return [cast(Kind, own or Gaussian) for own in densities]
