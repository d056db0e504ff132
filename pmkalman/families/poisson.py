"""Poisson counts."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
from pmkalman.families.base import Counts, poisson_draws
from pmkalman.kernels.families.sites import Curve, Site, Triple
from pmkalman.kernels.families.special import log_poisson
from pmkalman.kernels.native.functions import exp


@fill_docstring
@dataclass(frozen=True, eq=False)
class Poisson(Counts):
    """Poisson counts with the mean ``exposure * exp(θ)``.

    $link

    Parameters
    ----------
    $family_exposure

    See Also
    --------
    NegativeBinomial : Counts whose variance exceeds their mean.
    pmkalman.correct : Remove the error of the Laplace approximation.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    The rate of cases for each thousand people, at known parameters:

    >>> cases, thousands = [4, 7, 5, 12, 15], [1.0, 1.0, 1.1, 1.2, 1.2]
    >>> smoothed = pk.smooth(pk.Level(0.2), cases, family=pk.families.Poisson(thousands))
    >>> np.exp(smoothed.signal).values.round(1).ravel()
    array([6.1, 6.7, 7.2, 8.7, 9.9])
    """

    exposure: Data = 1

    code, label = 1, "poisson"

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        return log_poisson(
            site.y, theta if site.exposure == 1.0 else theta + math.log(site.exposure)
        )

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        mean = site.exposure * exp(theta)
        return site.y - mean, -mean, -mean

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return Curve(site.y, site.exposure * exp(theta), 1.0, 0.0)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return poisson_draws(self.mean(theta), rng)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, special.gammaincc(y + 1, self.mean(theta)))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        return np.where(y < 0, -np.inf, np.log(special.gammaincinv(y + 1, tail) / self.at.exposure))
