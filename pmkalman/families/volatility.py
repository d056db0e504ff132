"""Returns."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import Array, first_positive, known_mean, library
from pmkalman.families.base import Family
from pmkalman.kernels.families.sites import Curve, Site, Triple
from pmkalman.kernels.families.special import LOG_2PI, decayed


@fill_docstring
@dataclass(frozen=True, eq=False)
class StochasticVolatility(Family):
    """Normal values, such as returns, with the mean 0 and the variance ``exp(θ)``.

    Subtract the mean from the data first. The system describes the logarithm of the variance,
    and an AR(1) process is the usual choice.

    $link

    See Also
    --------
    pmkalman.Volatile : A changing standard deviation for the shocks of any component.
    pmkalman.correct : Remove the error of the Laplace approximation.

    References
    ----------
    $kim_shephard_chib
    $durbin_koopman

    Examples
    --------
    The standard deviation of US growth before and during the Great Moderation:

    >>> growth = 100 * np.log(pk.datasets.macro()["realgdp"]).diff()
    >>> family = pk.families.StochasticVolatility()
    >>> smoothed = pk.smooth(pk.Level(0.2), growth - growth.mean(), family=family)
    >>> np.exp(smoothed.signal / 2).sel(time=["1980-01-01", "1995-01-01"]).values.round(1).ravel()
    array([1.2, 0.4])
    """

    code, label, fits_the_sd = 5, "volatility", True

    @staticmethod
    def supports(site: Site) -> bool:
        return True

    @staticmethod
    def first_guess(site: Site, mean_square: float) -> float:
        return math.log(0.25 * site.y * site.y + 0.75 * mean_square)

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        return -0.5 * (LOG_2PI + theta) - decayed(0.5 * site.y * site.y, theta)

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        pull = decayed(0.5 * site.y * site.y, theta)
        return pull - 0.5, -pull, pull

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return Curve(-0.5, decayed(0.5 * site.y * site.y, theta), -1.0, 0.0)

    @staticmethod
    def in_data(site: Site, theta: float) -> Triple:
        slope = site.y * math.exp(-theta)
        return -slope, slope, -slope

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        return library(y, exposure).log(y**2 + first_positive(known_mean(y**2))[..., None, :] / 4)

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return 0.0 * theta

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0.0, np.exp(theta / 2))

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return special.ndtr(y * np.exp(-theta / 2))
