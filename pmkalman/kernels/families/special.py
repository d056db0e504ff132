"""The functions that several densities share, each with all its digits."""

import math

from pmkalman.kernels.families.sites import Curve, Triple
from pmkalman.kernels.native.jit import inline

LOG_2PI = math.log(2 * math.pi)
_ASYMPTOTIC = 15.0  # from here on, Stirling's series is exact to rounding


@inline
def log_poisson(count: float, log_mean: float) -> float:
    """For any real count. Large ones take the saddle-point form of Loader (2000)."""
    if count < _ASYMPTOTIC:
        return count * log_mean - math.exp(log_mean) - math.lgamma(count + 1.0)
    log_count, x = math.log(count), 1.0 / (count * count)
    stirling = (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x * (1 / 1680 - x / 1188)))) / count
    excess = log_mean - log_count
    return -count * (math.expm1(excess) - excess) - 0.5 * (LOG_2PI + log_count) - stirling


@inline
def log_binomial(successes: float, failures: float, log_odds: float) -> float:
    trials = successes + failures
    log_trials = math.log(trials)
    log_likelier = log_trials - math.log1p(math.exp(-abs(log_odds)))
    return (
        log_poisson(successes, log_likelier + min(log_odds, 0.0))
        + log_poisson(failures, log_likelier - max(log_odds, 0.0))
        - log_poisson(trials, log_trials)
    )


@inline
def binomial_curve(successes: float, failures: float, log_odds: float) -> Curve:
    odds = math.exp(-abs(log_odds))
    large = 1.0 / (1.0 + odds)
    p, q = (large, odds * large) if log_odds > 0.0 else (odds * large, large)
    return Curve(successes, 0.0, 1.0, successes + failures, p, q)


@inline
def binomial_derivatives(successes: float, failures: float, log_odds: float) -> Triple:
    _, _, _, trials, p, q = binomial_curve(successes, failures, log_odds)
    second = -trials * p * q
    return successes * q - failures * p, second, second * (q - p)


@inline
def decayed(size: float, theta: float) -> float:
    """``size * exp(-θ)``, which stays 0 where the exponential overflows."""
    return size * math.exp(-theta) if size > 0.0 else 0.0


@inline
def digamma_less_log(x: float) -> float:
    """ψ(x) - log x."""
    total, far = 0.0, x
    while far < _ASYMPTOTIC:
        total, far = total - 1.0 / far, far + 1.0
    s = 1.0 / (far * far)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(far / x) - 0.5 / far - series


@inline
def is_count(y: float) -> bool:
    return y >= 0.0 and y == math.floor(y)
