"""The distribution of an observation given its linear predictor θ, for arrays of both."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pmkalman.estimation.problem import Problem
from pmkalman.kernels.families import densities

_LARGEST_MEAN = 1e18  # that NumPy draws a count for


@dataclass(frozen=True)
class Observation(ABC):
    exposure: np.ndarray
    alpha: np.ndarray

    is_count: ClassVar[bool] = True

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.exposure * np.exp(theta)

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        """What θ says, on the scale of the data."""
        return self.mean(theta)

    @abstractmethod
    def variance(self, theta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray: ...

    @abstractmethod
    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        """The θ at which a value above y has this probability."""


def _counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    usable = mean < _LARGEST_MEAN
    return np.where(usable, rng.poisson(np.where(usable, mean, 0.0)), mean)


class Poisson(Observation):
    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return _counts(self.mean(theta), rng)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.where(y < 0, 0.0, special.gammaincc(y + 1, self.mean(theta)))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        return np.where(y < 0, -np.inf, np.log(special.gammaincinv(y + 1, tail) / self.exposure))


class NegativeBinomial(Observation):
    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta) * (1 + self.mean(theta) / self.alpha)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        mean, alpha = np.broadcast_arrays(self.mean(theta), self.alpha)
        return _counts(mean * rng.gamma(alpha, 1 / alpha), rng)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        share = self.alpha / (self.alpha + self.mean(theta))
        return np.where(y < 0, 0.0, special.betainc(self.alpha, y + 1, share))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        log_odds = -special.logit(special.betaincinv(self.alpha, y + 1, 1 - tail))
        return np.where(y < 0, -np.inf, log_odds + np.log(self.alpha / self.exposure))


class Binomial(Observation):
    def mean(self, theta: np.ndarray) -> np.ndarray:
        return self.exposure * special.expit(theta)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta) * special.expit(-theta)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        known = ~np.isnan(theta + self.exposure)
        trials, chance = (np.where(known, x, 0) for x in (self.exposure, special.expit(theta)))
        return np.where(known, rng.binomial(trials.astype(np.int64), chance), np.nan)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        inner = special.betainc(self.exposure - y, y + 1, special.expit(-theta))
        return np.where(y < 0, 0.0, np.where(y >= self.exposure, 1.0, inner))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        inner = special.logit(special.betaincinv(y + 1, self.exposure - y, tail))
        return np.where(y < 0, -np.inf, np.where(y >= self.exposure, np.inf, inner))


class Gamma(Observation):
    is_count = False

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return self.mean(theta) ** 2 / self.alpha

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.gamma(self.alpha, self.mean(theta) / self.alpha)

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return special.gammainc(self.alpha, self.alpha * y / self.mean(theta))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        return np.log(self.alpha * y / special.gammainccinv(self.alpha, tail))


class Volatility(Observation):
    is_count = False

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return 0.0 * theta

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta / 2)

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return np.exp(theta)

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(0.0, np.exp(theta / 2))

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return special.ndtr(y * np.exp(-theta / 2))

    def theta_at(self, y: np.ndarray, tail: float) -> np.ndarray:
        return np.full(np.shape(y), np.nan)  # the sign of y is independent of θ


class Itself(Volatility):
    """A Gaussian output, whose noise is already part of θ."""

    def mean(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def fitted(self, theta: np.ndarray) -> np.ndarray:
        return theta

    def variance(self, theta: np.ndarray) -> np.ndarray:
        return 0.0 * theta

    def draw(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return theta

    def cdf(self, y: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.heaviside(y - theta, 0.5)


_BY_KIND: dict[int, Callable[..., Observation]] = {
    densities.GAUSSIAN: Itself,
    densities.POISSON: Poisson,
    densities.NEGATIVE_BINOMIAL: NegativeBinomial,
    densities.BINOMIAL: Binomial,
    densities.GAMMA: Gamma,
    densities.VOLATILITY: Volatility,
}


def each_output(problem: Problem, function: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    """``function(observation, *columns)``, for arrays that broadcast to (..., batch..., n, p)."""
    family = problem.family
    assert family is not None
    results = []
    with np.errstate(all="ignore"):
        for i, kind in enumerate(family.kinds):
            observation = _BY_KIND[kind](family.exposure[..., i, 0], family.alpha[..., i, 0])
            results.append(function(observation, *(array[..., i] for array in arrays)))
    return np.stack(np.broadcast_arrays(*results), axis=-1)


def draw_observations(problem: Problem, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return each_output(problem, lambda own, values: own.draw(values, rng), theta)


def randomised(
    cdf: Callable[[np.ndarray], np.ndarray], own: Observation, y: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """A count takes the given share of its own probability, which makes the result uniform."""
    return share * cdf(y) + (1 - share) * cdf(y - 1) if own.is_count else cdf(y)
