"""Successes in a known number of trials."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmkalman._support.aliases import Data
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import Array, library
from pmkalman.families.base import Family, not_counts, off_zero
from pmkalman.kernels.families.sites import Curve, Site, Triple
from pmkalman.kernels.families.special import (
    binomial_curve,
    binomial_derivatives,
    is_count,
    log_binomial,
)


@fill_docstring
@dataclass(frozen=True, eq=False)
class Binomial(Family):
    """The number of successes in `n` trials, each with the log-odds θ.

    $link

    Parameters
    ----------
    n : int, array_like or pandas object, default 1
        The number of trials. The default suits binary data. Give one number, a Series with one
        number for each series or output, or an object shaped like the data. It is matched to
        the data by date if both have an index, like regressors. Rows after the end of the data
        are used in forecasts.

    See Also
    --------
    Poisson : Counts without an upper limit.
    pmkalman.correct : Remove the error of the Laplace approximation.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> family = pk.families.Binomial(n=[100, 80, 120, 100])
    >>> log_odds = pk.smooth(pk.Level(0.1), [41, 35, 60, 54], family=family).signal
    >>> (1 / (1 + np.exp(-log_odds))).values.round(2).ravel()
    array([0.45, 0.47, 0.48, 0.49])
    """

    n: Data = 1

    code, label, exposure_name, is_count = 3, "binomial", "n", True

    @staticmethod
    def supports(site: Site) -> bool:
        return is_count(site.y) and site.y <= site.exposure

    @staticmethod
    def first_guess(site: Site, mean_square: float) -> float:
        return math.log((site.y + 0.5) / (site.exposure - site.y + 0.5))

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        return log_binomial(site.y, site.exposure - site.y, theta)

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        return binomial_derivatives(site.y, site.exposure - site.y, theta)

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return binomial_curve(site.y, site.exposure - site.y, theta)

    @classmethod
    def unsupported(cls, y: np.ndarray, exposure: np.ndarray) -> dict[str, np.ndarray]:
        return not_counts(y) | {"at most the number of trials, n": y > exposure}

    @classmethod
    def bad_exposures(cls, exposure: np.ndarray) -> tuple[np.ndarray, str]:
        return ~(exposure >= 0) | (exposure % 1 != 0), "a whole number"

    @classmethod
    def link(cls, y: Array, exposure: Array) -> Array:
        xp = library(y, exposure)
        successes = xp.where(exposure > 0, y, np.nan)
        return xp.log(off_zero(successes) / off_zero(exposure - successes))

    @classmethod
    def counts(cls, y: Array, exposure: Array) -> tuple[Array, Array]:
        return y, exposure - y

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.times_exposure(special.expit(theta))

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.times_exposure(special.expit(theta) * special.expit(-theta))

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        known = ~np.isnan(theta + self.at.exposure)
        trials, chance = (np.where(known, x, 0) for x in (self.at.exposure, special.expit(theta)))
        return np.where(known, rng.binomial(trials.astype(np.int64), chance), self.mean(theta))

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        inner = special.betainc(self.at.exposure - y, y + 1, special.expit(-theta))
        return np.where(y < 0, 0.0, np.where(y >= self.at.exposure, 1.0, inner))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        inner = special.logit(special.betaincinv(y + 1, self.at.exposure - y, tail))
        return np.where(y < 0, -np.inf, np.where(y >= self.at.exposure, np.inf, inner))
