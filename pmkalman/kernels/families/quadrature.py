"""One site under a normal prior for its θ: the density of y, and the moments of θ given y."""

import math

from pmkalman.kernels.families.custom import height_of
from pmkalman.kernels.families.sites import (
    Site,
    curve_at,
    derivatives,
    gain,
    is_custom,
    is_informative,
    log_density,
)
from pmkalman.kernels.native.jit import Input, Output, entry, inline, keep_loops_plain
from pmkalman.kernels.native.matrix import view
from pmkalman.kernels.native.registry import address_of

_MOST_STEPS, _CLOSE_ENOUGH = 200, 1e-3


@inline
def _peak(
    site: Site, mean: float, variance: float, theta: float, steepness: float
) -> tuple[float, float]:
    """The mode of the product, and the sd that its curvature implies."""
    keep_loops_plain()
    precision = 1.0 / variance
    for _ in range(_MOST_STEPS):
        first, second, _ = derivatives(site, theta)
        precision = 1.0 / variance - min(second, 0.0)
        step = (first - (theta - mean) / variance) / precision
        length = math.log1p(abs(step) * steepness) / steepness  # a long step would overshoot
        theta += math.copysign(length, step)
        if step * step * precision < _CLOSE_ENOUGH**2:
            break
    return theta, 1.0 / math.sqrt(precision)


@entry
def integrate_sites(sites: Input, rule: Input, out: Output) -> None:
    """By Gauss-Hermite quadrature around the peak.

    A row of `sites` has the prior's mean and variance, a guess at θ and the steepness there, and
    then the code, y, the exposure and the parameters. `rule` has the nodes, and the weights for
    integrating any function. A row of `out` gets the log-density of y, and θ's mean and variance.
    """
    for row in range(sites.shape[0]):
        mean, variance, guess, steepness, code, y, exposure, alpha = sites[row, :8]
        site = Site(
            int(code), y, exposure, alpha, address_of(view(sites), row * sites.shape[1] + 7)
        )
        out[row, 0], out[row, 1], out[row, 2] = 0.0, mean, variance
        if not is_informative(site):
            continue
        if variance == 0.0:
            out[row, 0] = log_density(site, mean)
            continue
        peak, sd = _peak(site, mean, variance, guess, steepness)
        curve, offset = curve_at(site, peak), peak - mean
        height = height_of(site, peak) if is_custom(code) else 0.0
        total = first = second = 0.0
        for node in range(rule.shape[1]):
            step = sd * rule[0, node]
            rise = gain(curve, step) - step * (offset + 0.5 * step) / variance
            rise += height_of(site, peak + step) - height if is_custom(code) else 0.0
            mass = rule[1, node] * math.exp(rise)
            total, first, second = total + mass, first + mass * step, second + mass * step * step
        at_peak = log_density(site, peak) - 0.5 * offset * offset / variance
        out[row, 0] = at_peak + math.log(total * sd / math.sqrt(2 * math.pi * variance))
        out[row, 1], out[row, 2] = peak + first / total, second / total - (first / total) ** 2
