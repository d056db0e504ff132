"""Positive values."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmkalman._support.aliases import AUTO, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import Array, library
from pmkalman.families.base import Family
from pmkalman.kernels.families.sites import Curve, Site, Triple
from pmkalman.kernels.families.special import decayed, digamma_less_log, log_poisson


@fill_docstring
@dataclass(frozen=True, eq=False)
class Gamma(Family):
    """Positive values from a gamma distribution with the mean ``μ = exp(θ)``.

    The variance is ``μ² / alpha``, so the standard deviation is proportional to the mean.

    $link

    Parameters
    ----------
    alpha : float, array_like or tensor, default AUTO
        The shape parameter. The coefficient of variation is ``1 / sqrt(alpha)``. If it is left
        out, it gets a default prior.

    See Also
    --------
    LogNormal : Positive values, with an exact likelihood.
    pmkalman.correct : Remove the error of the Laplace approximation.

    Examples
    --------
    >>> family = pk.families.Gamma(alpha=50)
    >>> smoothed = pk.smooth(pk.Level(0.04), pk.datasets.nile(), family=family)
    >>> round(np.exp(smoothed.signal.sel(time=1970).item()))
    803
    """

    alpha: Parameter = AUTO

    code, label = 4, "gamma"

    @staticmethod
    def supports(site: Site) -> bool:
        return site.y > 0.0

    @staticmethod
    def first_guess(site: Site, mean_square: float) -> float:
        return math.log(site.y)

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        _, y, _, alpha, _ = site
        return log_poisson(alpha, math.log(alpha * y) - theta) + math.log(alpha / y)

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        pull = decayed(site.alpha * site.y, theta)
        return pull - site.alpha, -pull, pull

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return Curve(-site.alpha, decayed(site.alpha * site.y, theta), -1.0, 0.0)

    @staticmethod
    def in_alpha(site: Site, theta: float) -> Triple:
        ratio = site.y * math.exp(-theta)
        own = math.log(site.y) - theta + 1.0 - ratio - digamma_less_log(site.alpha)
        return own, ratio - 1.0, -ratio

    @staticmethod
    def in_data(site: Site, theta: float) -> Triple:
        slope = site.alpha * math.exp(-theta)
        return (site.alpha - 1.0) / site.y - slope, slope, -slope

    @classmethod
    def unsupported(cls, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
        return {"a positive number, as the family is Gamma": y <= 0}

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        return library(y, exposure).log(y)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta) ** 2 / self.at.alpha

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.at.alpha, self.mean(theta) / self.at.alpha)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return special.gammainc(self.at.alpha, self.at.alpha * y / self.mean(theta))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        return np.log(self.at.alpha * y / special.gammainccinv(self.at.alpha, tail))
