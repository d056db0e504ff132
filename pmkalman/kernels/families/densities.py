"""The log-density l of one observation, and its derivatives in the linear predictor θ.

A *site* is one observation with what its family needs. Every l here is concave in θ.
"""

import math
from typing import NamedTuple

from pmkalman.kernels.native.jit import inline, linked

GAUSSIAN, POISSON, NEGATIVE_BINOMIAL, BINOMIAL, GAMMA, VOLATILITY = range(6)
COUNTS = (POISSON, NEGATIVE_BINOMIAL, BINOMIAL)
_LOG_2PI = math.log(2 * math.pi)
_ASYMPTOTIC = 15.0  # from here on, Stirling's series is exact to rounding


class Site(NamedTuple):
    kind: int
    y: float
    exposure: float  # or the number of trials
    alpha: float


@inline
def is_informative(site: Site) -> bool:
    """Zero events in zero exposure say as little as a missing value."""
    is_empty = site.y == 0.0 and site.exposure == 0.0
    return site.kind != GAUSSIAN and not math.isnan(site.y) and not is_empty


@inline
def is_possible(site: Site) -> bool:
    kind, y, exposure, alpha = site
    if not (0.0 < exposure < math.inf and 0.0 < alpha < math.inf and abs(y) < math.inf):
        return False
    if kind == VOLATILITY:
        return True
    if kind == GAMMA:
        return y > 0.0
    return y >= 0.0 and y == math.floor(y) and (kind != BINOMIAL or y <= exposure)


@inline
def _shares(log_odds: float) -> tuple[float, float]:
    """A probability and its complement, each with all its digits."""
    odds = math.exp(-abs(log_odds))
    large = 1.0 / (1.0 + odds)
    return (large, odds * large) if log_odds > 0.0 else (odds * large, large)


@inline
def _odds_shares(site: Site, theta: float) -> tuple[float, float]:
    """The chance of a success, or for a negative binomial mean / (mean + alpha)."""
    if site.kind == BINOMIAL:
        return _shares(theta)
    return _shares(theta + math.log(site.exposure / site.alpha))


@inline
def _pull(site: Site, theta: float) -> float:
    """For the continuous families, the term of -l that falls as θ rises."""
    size = site.alpha * site.y if site.kind == GAMMA else 0.5 * site.y * site.y
    return size * math.exp(-theta) if size > 0.0 else 0.0


@inline
def _failures(site: Site) -> float:
    return site.exposure - site.y if site.kind == BINOMIAL else site.alpha


@inline
def derivatives(site: Site, theta: float) -> tuple[float, float, float]:
    """The first, second and third."""
    if site.kind == POISSON:
        mean = site.exposure * math.exp(theta)
        return site.y - mean, -mean, -mean
    if site.kind in (BINOMIAL, NEGATIVE_BINOMIAL):
        p, q = _odds_shares(site, theta)
        second = -(site.y + _failures(site)) * p * q
        return site.y * q - _failures(site) * p, second, second * (q - p)
    pull = _pull(site, theta)
    return pull - (site.alpha if site.kind == GAMMA else 0.5), -pull, pull


class Curve(NamedTuple):
    """The shape of l around some θ. A step s changes it by::

    linear s - weight expm1(sign s)       or, if `weight` is 0,
    linear s - trials log(p exp(s) + q)
    """

    linear: float
    weight: float
    sign: float
    trials: float
    p: float
    q: float


@inline
def curve_at(site: Site, theta: float) -> Curve:
    if site.kind == POISSON:
        return Curve(site.y, site.exposure * math.exp(theta), 1.0, 0.0, 0.0, 0.0)
    if site.kind in (BINOMIAL, NEGATIVE_BINOMIAL):
        p, q = _odds_shares(site, theta)
        return Curve(site.y, 0.0, 1.0, site.y + _failures(site), p, q)
    linear = -site.alpha if site.kind == GAMMA else -0.5
    return Curve(linear, _pull(site, theta), -1.0, 0.0, 0.0, 0.0)


@inline
def gain(curve: Curve, step: float) -> float:
    """l(θ + step) - l(θ), without the cancellation that large counts would bring."""
    linear, weight, sign, trials, p, q = curve
    if weight > 0.0:
        return linear * step - weight * math.expm1(sign * step)
    if trials == 0.0:
        return linear * step
    if p < q:
        return linear * step - trials * math.log1p(p * math.expm1(step))
    return (linear - trials) * step - trials * math.log1p(q * math.expm1(-step))


@inline
def _log_poisson(count: float, log_mean: float) -> float:
    """For any real count. Large ones take the saddle-point form of Loader (2000)."""
    if count < _ASYMPTOTIC:
        return count * log_mean - math.exp(log_mean) - math.lgamma(count + 1.0)
    log_count, x = math.log(count), 1.0 / (count * count)
    stirling = (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x * (1 / 1680 - x / 1188)))) / count
    excess = log_mean - log_count
    return -count * (math.expm1(excess) - excess) - 0.5 * (_LOG_2PI + log_count) - stirling


@linked
def log_density(site: Site, theta: float) -> float:
    kind, y, exposure, alpha = site
    if kind == POISSON:
        return _log_poisson(y, theta if exposure == 1.0 else theta + math.log(exposure))
    if kind == VOLATILITY:
        return -0.5 * (_LOG_2PI + theta) - _pull(site, theta)
    if kind == GAMMA:
        return _log_poisson(alpha, math.log(alpha * y) - theta) + math.log(alpha / y)
    log_odds = theta if kind == BINOMIAL else theta + math.log(exposure / alpha)
    trials = y + _failures(site)
    log_trials = math.log(trials)
    log_likelier = log_trials - math.log1p(math.exp(-abs(log_odds)))
    value = (
        _log_poisson(y, log_likelier + min(log_odds, 0.0))
        + _log_poisson(_failures(site), log_likelier - max(log_odds, 0.0))
        - _log_poisson(trials, log_trials)
    )
    return value if kind == BINOMIAL else value + math.log(alpha / trials)


@inline
def first_guess(site: Site, mean_square: float) -> float:
    """A θ that suits the observation. `mean_square` is that of all the values of its output."""
    kind, y, exposure, _ = site
    if kind == BINOMIAL:
        return math.log((y + 0.5) / (exposure - y + 0.5))
    if kind == VOLATILITY:
        return math.log(0.25 * y * y + 0.75 * mean_square)
    return math.log(y if kind == GAMMA else (y + 0.5) / exposure)


@inline
def _digamma_less_log(x: float) -> float:
    """ψ(x) - log x."""
    total, far = 0.0, x
    while far < _ASYMPTOTIC:
        total, far = total - 1.0 / far, far + 1.0
    s = 1.0 / (far * far)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(far / x) - 0.5 / far - series


@linked
def in_alpha(site: Site, theta: float) -> tuple[float, float, float]:
    """The derivatives of l, l′ and l″ in alpha."""
    kind, y, exposure, alpha = site
    if kind == GAMMA:
        ratio = y * math.exp(-theta)
        return math.log(y) - theta + 1.0 - ratio - _digamma_less_log(alpha), ratio - 1.0, -ratio
    if kind != NEGATIVE_BINOMIAL:
        return 0.0, 0.0, 0.0
    mean, second = exposure * math.exp(theta), derivatives(site, theta)[1]
    excess = (y - mean) / (alpha + mean)
    log_ratio = math.log1p(excess) if excess > -0.5 else math.log((y + alpha) / (alpha + mean))
    own = _digamma_less_log(y + alpha) - _digamma_less_log(alpha) + log_ratio - excess
    of_second = second * (1.0 / (y + alpha) + 1.0 / alpha - 2.0 / (alpha + mean))
    return own, mean * excess / (alpha + mean), of_second


@linked
def in_exposure(site: Site, theta: float) -> tuple[float, float, float]:
    """The same in the exposure, whose logarithm adds to θ."""
    if site.kind not in (POISSON, NEGATIVE_BINOMIAL):
        return 0.0, 0.0, 0.0
    first, second, third = derivatives(site, theta)
    return first / site.exposure, second / site.exposure, third / site.exposure


@linked
def in_data(site: Site, theta: float) -> tuple[float, float, float]:
    """The same in y, for the continuous families."""
    if site.kind == GAMMA:
        slope = site.alpha * math.exp(-theta)
        return (site.alpha - 1.0) / site.y - slope, slope, -slope
    slope = site.y * math.exp(-theta) if site.kind == VOLATILITY else 0.0
    return -slope, slope, -slope
