"""Observations that are not Gaussian. Pass one as ``family=``.

The system's output θ is then the linear predictor, and a `Noise` term is overdispersion. The states
are integrated out by the Laplace approximation, and `correct` removes its error.

An exposure or a number of trials is one number, or is shaped like the data. It is matched to them
by index if both have one, and rows beyond the data serve forecasts.
"""

from dataclasses import dataclass
from typing import Any

from pmkalman._support.aliases import Data, Parameter
from pmkalman.binding.families import Family
from pmkalman.components.automatic import AUTO
from pmkalman.components.exposures import family_part
from pmkalman.core.part import Part
from pmkalman.kernels.families import densities
from pmkalman.system import parts_of

__all__ = ["Binomial", "Gamma", "NegativeBinomial", "Poisson", "StochasticVolatility"]


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """Counts with the mean ``exposure * exp(θ)``."""

    exposure: Data = 1

    def _part(self, outputs: list[Any], served: range) -> Part:
        system = family_part(densities.POISSON, "poisson", outputs, served, 1.0, self.exposure)
        return parts_of(system)[0]


@dataclass(frozen=True, eq=False)
class NegativeBinomial(Family):
    """Counts with the mean ``μ = exposure * exp(θ)`` and the variance ``μ + μ² / alpha``."""

    alpha: Parameter = AUTO
    exposure: Data = 1

    def _part(self, outputs: list[Any], served: range) -> Part:
        kind, label = densities.NEGATIVE_BINOMIAL, "negative_binomial"
        return parts_of(family_part(kind, label, outputs, served, self.alpha, self.exposure))[0]


@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """The successes in `n` trials, each with the log-odds θ."""

    n: Data = 1

    def _part(self, outputs: list[Any], served: range) -> Part:
        return parts_of(family_part(densities.BINOMIAL, "binomial", outputs, served, 1.0, self.n))[
            0
        ]


@dataclass(frozen=True, eq=False)
class Gamma(Family):
    """Positive values with the mean ``μ = exp(θ)`` and the variance ``μ² / alpha``."""

    alpha: Parameter = AUTO

    def _part(self, outputs: list[Any], served: range) -> Part:
        return parts_of(family_part(densities.GAMMA, "gamma", outputs, served, self.alpha))[0]


@dataclass(frozen=True, eq=False)
class StochasticVolatility(Family):
    """Normal values, such as returns, with the mean 0 and the variance ``exp(θ)``."""

    def _part(self, outputs: list[Any], served: range) -> Part:
        return parts_of(family_part(densities.VOLATILITY, "volatility", outputs, served))[0]
