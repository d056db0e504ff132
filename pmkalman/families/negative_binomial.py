"""Overdispersed counts: y successes before alpha failures."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from pmkalman._support.aliases import AUTO, Data, Parameter
from pmkalman._support.docstrings import fill_docstring
from pmkalman.families.base import Counts, poisson_draws
from pmkalman.kernels.families.sites import Curve, Site, Triple
from pmkalman.kernels.families.special import (
    binomial_curve,
    binomial_derivatives,
    digamma_less_log,
    log_binomial,
)
from pmkalman.kernels.native.functions import log
from pmkalman.kernels.native.jit import inline


@inline
def _log_odds(site: Site, theta: float) -> float:
    return theta + log(site.exposure / site.alpha)


@fill_docstring
@dataclass(frozen=True, eq=False)
class NegativeBinomial(Counts):
    """Overdispersed counts with the mean ``μ = exposure * exp(θ)``.

    The variance is ``μ + μ² / alpha``, as in `pm.NegativeBinomial`.

    $link

    Parameters
    ----------
    alpha : float, array_like or tensor, default AUTO
        The shape parameter. Small values mean much overdispersion, and large values approach
        the Poisson distribution. If it is left out, it gets a default prior.
    $family_exposure

    See Also
    --------
    Poisson : Counts without overdispersion.
    pmkalman.correct : Remove the error of the Laplace approximation.

    References
    ----------
    $durbin_koopman

    Examples
    --------
    >>> cases = [4, 17, 5, 0, 12, 31, 9, 15]
    >>> with pm.Model() as model:
    ...     family = pk.families.NegativeBinomial(alpha=pm.Gamma("alpha", 2, 0.5))
    ...     obs = pk.StateSpace("cases", pk.Level(), observed=cases, family=family)
    >>> model.free_RVs
    [alpha, level_sigma]
    """

    alpha: Parameter = AUTO
    exposure: Data = 1

    code, label = 2, "negative_binomial"

    @staticmethod
    def log_density(site: Site, theta: float) -> float:
        _, y, _, alpha, _ = site
        return log_binomial(y, alpha, _log_odds(site, theta)) + math.log(alpha / (y + alpha))

    @staticmethod
    def derivatives(site: Site, theta: float) -> Triple:
        return binomial_derivatives(site.y, site.alpha, _log_odds(site, theta))

    @staticmethod
    def curve_at(site: Site, theta: float) -> Curve:
        return binomial_curve(site.y, site.alpha, _log_odds(site, theta))

    @staticmethod
    def in_alpha(site: Site, theta: float) -> Triple:
        _, y, exposure, alpha, _ = site
        mean = exposure * math.exp(theta)
        second = binomial_derivatives(y, alpha, _log_odds(site, theta))[1]
        excess = (y - mean) / (alpha + mean)
        log_ratio = math.log1p(excess) if excess > -0.5 else math.log((y + alpha) / (alpha + mean))
        of_gammas = digamma_less_log(y + alpha) - digamma_less_log(alpha) if y else 0.0
        own = of_gammas + log_ratio - excess
        of_second = second * (1.0 / (y + alpha) + 1.0 / alpha - 2.0 / (alpha + mean))
        return own, mean * excess / (alpha + mean), of_second

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta) * (1 + self.mean(theta) / self.at.alpha)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean, alpha = np.broadcast_arrays(self.mean(theta), self.at.alpha)
        factor = rng.gamma(alpha, 1 / alpha)  # it may underflow where the mean overflows
        return poisson_draws(np.where(factor == 0, 0.0, mean) * factor, rng)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        share = self.at.alpha / (self.at.alpha + self.mean(theta))
        return np.where(y < 0, 0.0, special.betainc(self.at.alpha, y + 1, share))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        log_odds = -special.logit(special.betaincinv(self.at.alpha, y + 1, 1 - tail))
        return np.where(y < 0, -np.inf, log_odds + np.log(self.at.alpha / self.at.exposure))
