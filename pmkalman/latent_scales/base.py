"""`LatentScale`: all that the package knows of one kind of changing standard deviation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pmkalman._support.aliases import AUTO, Length, Parameter
from pmkalman.core import arguments
from pmkalman.core.arrays import Array, Tensor
from pmkalman.core.field import Field
from pmkalman.priors.context import PriorContext

_NODES = 64
REACH = 7.0  # of the nodes beyond the peaks of the prior and of the product, in sds
Values = Mapping[str, Array]  # of a scale's parameters
Nodes = Iterator[tuple[np.ndarray, np.ndarray]]


class Shock(NamedTuple):
    """What a scale may use to choose its coordinates. None of it changes the model."""

    is_noise: bool
    is_slope: bool  # it reaches the output only through another state
    variance: Field | None  # None if it says nothing of the size of the data


@dataclass(frozen=True, eq=False)
class LatentScale(ABC):
    """It multiplies `sigma` at each step. The fields of a subclass are its parameters."""

    sigma: Parameter = AUTO

    has_outliers: ClassVar[bool] = False
    has_memory: ClassVar[bool] = True  # its multiplier depends on that of the step before

    @abstractmethod
    def default(self, context: PriorContext, name: str, shape: tuple[Length, ...]) -> Array:
        """The prior of a parameter. `shape` has the series and the paths."""

    def checked(self, name: str, field: Field) -> Field:
        return arguments.require_positive(field, name)

    @abstractmethod
    def add_path(
        self, context: PriorContext, values: Values, shock: Shock, **axes: Any
    ) -> tuple[Tensor, Tensor]:
        """Add the latent variable to the model. Return it, and the multipliers that it gives."""

    @abstractmethod
    def continued(
        self, values: Values, last: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Multipliers for later steps, which are on axis -3, after the `last` known ones."""

    @abstractmethod
    def log_prior(self, values: Values, logs: np.ndarray) -> np.ndarray:
        """Of each step's log-multiplier given the one before, up to a constant."""

    def response(self, values: Values, lags: np.ndarray) -> np.ndarray:
        """How far the log-multiplier moves, so many steps after a unit shock to it."""
        return lags == 0

    @abstractmethod
    def nodes(self, values: Values, multipliers: np.ndarray, squared_error: np.ndarray) -> Nodes:
        """A grid of each step's log-multiplier, with its log-prior given those of the other steps.

        Steps are on axis -2, and errors are in units of sigma.
        """


def even_grid(low: np.ndarray, high: np.ndarray) -> Iterator[np.ndarray]:
    return (low + share * (high - low) for share in np.linspace(0, 1, _NODES))
