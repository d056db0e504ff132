"""The functions that several densities share, each with all its digits."""

import math

from pmkalman.kernels.families.sites import Curve, Triple
from pmkalman.kernels.native.functions import exp
from pmkalman.kernels.native.jit import inline

LOG_2PI = math.log(2 * math.pi)
_ASYMPTOTIC = 15.0  # from here on, Stirling's series is exact to rounding
_LOG_FACTORIALS = tuple(math.lgamma(count + 1.0) for count in range(int(_ASYMPTOTIC)))


@inline
def log_poisson(count: float, log_mean: float) -> float:
    """For any real count. Large ones take the saddle-point form of Loader (2000)."""
    if count < _ASYMPTOTIC:
        is_whole = count == math.floor(count)
        log_factorial = _LOG_FACTORIALS[int(count)] if is_whole else math.lgamma(count + 1.0)
        return count * log_mean - math.exp(log_mean) - log_factorial
    log_count, x = math.log(count), 1.0 / (count * count)
    stirling = (1 / 12 - x * (1 / 360 - x * (1 / 1260 - x * (1 / 1680 - x / 1188)))) / count
    excess = log_mean - log_count
    return -count * (math.expm1(excess) - excess) - 0.5 * (LOG_2PI + log_count) - stirling


@inline
def log_binomial(successes: float, failures: float, log_odds: float) -> float:
    if successes == 0.0:  # the most common case among small counts
        return -failures * (max(log_odds, 0.0) + math.log1p(math.exp(-abs(log_odds))))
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
    """In terms of the outcome that is less likely."""
    odds = exp(-abs(log_odds))
    share, sign = odds / (1.0 + odds), -1.0 if log_odds > 0.0 else 1.0
    linear = -failures if log_odds > 0.0 else successes
    return Curve(linear, (successes + failures) * share, sign, share)


@inline
def binomial_derivatives(successes: float, failures: float, log_odds: float) -> Triple:
    linear, rate, sign, share = binomial_curve(successes, failures, log_odds)
    second = -rate * (1.0 - share)
    return linear - sign * rate, second, second * sign * (1.0 - 2.0 * share)


@inline
def decayed(size: float, theta: float) -> float:
    """``size * exp(-θ)``, which stays 0 where the exponential overflows."""
    value = size * exp(-theta)
    return value if size > 0.0 else 0.0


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
