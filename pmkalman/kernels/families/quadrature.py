"""One site under a normal prior for its θ: the density of y, and the moments of θ given y."""

import math

from pmkalman.kernels.families.sites import (
    Site,
    curve_at,
    derivatives,
    gain,
    is_informative,
    log_density,
)
from pmkalman.kernels.native.jit import Input, Output, entry, inline, keep_loops_plain

_MOST_STEPS, _CLOSE_ENOUGH = 200, 1e-3


@inline
def _peak(site: Site, mean: float, variance: float, theta: float) -> tuple[float, float]:
    """The mode of the product, and the sd that its curvature implies."""
    keep_loops_plain()
    precision = 1.0 / variance
    for _ in range(_MOST_STEPS):
        first, second, _ = derivatives(site, theta)
        precision = 1.0 / variance - second
        step = (first - (theta - mean) / variance) / precision
        theta += math.copysign(math.log1p(abs(step)), step)  # a long step would overshoot
        if step * step * precision < _CLOSE_ENOUGH**2:
            break
    return theta, 1.0 / math.sqrt(precision)


@entry
def integrate_sites(sites: Input, rule: Input, out: Output) -> None:
    """By Gauss-Hermite quadrature around the peak.

    A row of `sites` is a `Site`, the prior's mean and variance, and a guess at θ. `rule` has the
    nodes, and the weights for integrating any function. A row of `out` gets the log-density of y,
    and θ's mean and variance.
    """
    for row in range(sites.shape[0]):
        site = Site(int(sites[row, 0]), sites[row, 1], sites[row, 2], sites[row, 3])
        mean, variance = sites[row, 4], sites[row, 5]
        out[row, 0], out[row, 1], out[row, 2] = 0.0, mean, variance
        if not is_informative(site):
            continue
        if variance == 0.0:
            out[row, 0] = log_density(site, mean)
            continue
        peak, sd = _peak(site, mean, variance, sites[row, 6])
        curve, offset = curve_at(site, peak), peak - mean
        total = first = second = 0.0
        for node in range(rule.shape[1]):
            step = sd * rule[0, node]
            rise = gain(curve, step) - step * (offset + 0.5 * step) / variance
            mass = rule[1, node] * math.exp(rise)
            total, first, second = total + mass, first + mass * step, second + mass * step * step
        at_peak = log_density(site, peak) - 0.5 * offset * offset / variance
        out[row, 0] = at_peak + math.log(total * sd / math.sqrt(2 * math.pi * variance))
        out[row, 1], out[row, 2] = peak + first / total, second / total - (first / total) ** 2
