"""The kinds of default prior."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pmkalman._support.aliases import Parameter
from pmkalman.core.arrays import Array
from pmkalman.priors.context import PriorContext


class Prior(ABC):
    carries_the_mean = False  # its component then takes up the mean of the data, as a level does
    is_rival = False  # the sd of lasting shocks, for which those of another component can stand in

    @abstractmethod
    def add(self, context: PriorContext, name: str) -> Any:
        """Add its variables to the model in context, and return the value of the argument."""

    def placeholder(self, shape: tuple[int, ...]) -> Parameter | None:
        """What the component is built with until there are data."""
        return pt.tensor(dtype="float64", shape=shape)


class PublicPrior(Prior):
    """One that any component can have."""

    @abstractmethod
    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        """A value that it may give one series of unit size. `outputs` is the shape of the units."""


@dataclass(frozen=True)
class _OfPositiveNumbers(PublicPrior):
    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise ValueError(
                    f"{field.name} of {type(self).__name__} must be one positive number; got "
                    f"{value!r:.80}."
                )


@dataclass(frozen=True)
class Scale(_OfPositiveNumbers):
    """The prior of a standard deviation: a gamma with shape 2, in the units of the data.

    Each series and output has its own value, and those of a panel are pooled. The parameter may be
    `HeavyTailed` or `Volatile`.

    Parameters
    ----------
    size : float
        The prior mean, as a multiple of the root mean square change of the data in one step.
    """

    size: float

    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        return np.full(outputs, float(self.size))

    def add(self, context: PriorContext, name: str) -> Array:
        return context.scale(name, self.size * context.step)


@dataclass(frozen=True)
class Share(_OfPositiveNumbers):
    """The prior of a number between 0 and 1, which all series and outputs have in common.

    Parameters
    ----------
    a, b : float
        Of a beta distribution. Its mean is ``a / (a + b)``.
    """

    a: float
    b: float

    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        return np.array(self.a / (self.a + self.b))

    def add(self, context: PriorContext, name: str) -> Array:
        return context.share(name, self.a, self.b)


@dataclass(frozen=True)
class Location(_OfPositiveNumbers):
    """The prior of a value in the units of the data: a normal around their mean.

    Each series and output has its own value.

    Parameters
    ----------
    width : float
        The prior's standard deviation, as a multiple of that of the data.
    """

    width: float = 2.0

    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        return np.full(outputs, float(self.width))

    def add(self, context: PriorContext, name: str) -> Array:
        sizes = context.sizes
        return context.location(name, context.own(sizes.mean), self.width * context.own(sizes.sd))


@dataclass(frozen=True)
class Rule(Prior):
    """A built-in prior that depends on the component's other arguments."""

    function: Callable[[PriorContext, str], Any]
    is_optional: bool = False  # the component has the same states without this argument
    carries_the_mean: bool = False

    def add(self, context: PriorContext, name: str) -> Any:
        return self.function(context, name)

    def placeholder(self, shape: tuple[int, ...]) -> Parameter | None:
        return None if self.is_optional else super().placeholder(shape)


@dataclass(frozen=True)
class Lasting(Prior):
    """The prior of the sd of shocks that last, from a function that gives its mean."""

    mean: Callable[[PriorContext], Array]
    shape: float = 3.0  # beside a rival, which would otherwise push it into a funnel at zero

    is_rival = True

    def add(self, context: PriorContext, name: str) -> Array:
        return context.lasting_scale(name, self.mean(context), context.rivals, self.shape)


# The mean of a stationary process.
MEAN = Rule(lambda context, name: context.mean())
