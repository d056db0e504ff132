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
    """A default prior for a standard deviation, on the scale of the data.

    The prior is a gamma distribution with shape 2. Each series and each output gets its own
    value, and the values of a panel are partially pooled. A parameter with this prior may also
    be `pmkalman.HeavyTailed` or `pmkalman.Volatile`.

    Parameters
    ----------
    size : float
        The prior mean, as a multiple of the root mean square change of the data in one step.

    See Also
    --------
    pmkalman.component : The decorator that takes this prior.

    Examples
    --------
    >>> @pk.component(sigma=pk.priors.Scale(0.1))
    ... def SlowLevel(sigma):
    ...     return pk.System(transition=1, design=1, state_cov=sigma**2)
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("flow", SlowLevel() + pk.Noise(120), observed=pk.datasets.nile())
    >>> model.free_RVs
    [slow_level_sigma]
    """

    size: float

    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        return np.full(outputs, float(self.size))

    def add(self, context: PriorContext, name: str) -> Array:
        return context.scale(name, self.size * context.step)


@dataclass(frozen=True)
class Share(_OfPositiveNumbers):
    """A default prior for a number between 0 and 1, such as a damping factor.

    The prior is a beta distribution with the mean ``a / (a + b)``. All series and outputs share
    one value.

    Parameters
    ----------
    a : float
        The first shape parameter of the beta distribution. Larger values move the prior towards
        1.
    b : float
        The second shape parameter. Larger values move the prior towards 0.

    See Also
    --------
    pmkalman.component : The decorator that takes this prior.

    Examples
    --------
    >>> @pk.component(memory=pk.priors.Share(8, 2))
    ... def Fading(memory):
    ...     return pk.ARIMA(ar=[memory], sigma=100.0)
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("flow", pk.Level(0) + Fading(), observed=pk.datasets.nile())
    >>> model.free_RVs
    [fading_memory]
    """

    a: float
    b: float

    def example(self, outputs: tuple[int, ...] = ()) -> np.ndarray:
        return np.array(self.a / (self.a + self.b))

    def add(self, context: PriorContext, name: str) -> Array:
        return context.share(name, self.a, self.b)


@dataclass(frozen=True)
class Location(_OfPositiveNumbers):
    """A default prior for a value in the units of the data, such as a mean.

    The prior is a normal distribution around the mean of the data. Each series and each output
    gets its own value.

    Parameters
    ----------
    width : float, default 2.0
        The standard deviation of the prior, as a multiple of the standard deviation of the
        data.

    See Also
    --------
    pmkalman.component : The decorator that takes this prior.

    Examples
    --------
    >>> @pk.component(start=pk.priors.Location())
    ... def Walk(start):
    ...     return pk.Level(40.0, initial=pk.Initial.known(start, 0))
    >>> with pm.Model() as model:
    ...     obs = pk.StateSpace("flow", Walk() + pk.Noise(120), observed=pk.datasets.nile())
    >>> "walk_start" in model.named_vars
    True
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
