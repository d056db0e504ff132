"""The sites of a custom family, whose density was compiled from a PyMC distribution.

Less is known of them than of the others. θ may have any units, and l has no closed `Curve`.
"""

import math

from pmkalman.kernels.families.sites import HEIGHT, THETA, Site, Triple, site_of
from pmkalman.kernels.native.jit import Input, Output, entry, inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import Matrix, view
from pmkalman.kernels.native.registry import MOST_FUNCTIONS, address_of, call

# The functions of a density. `KERNEL` is l without the terms that θ does not move. The last gives
# the derivatives of l, l′ and l″ in the first parameter, and one follows for each of the others.
VALUE, KERNEL, DERIVATIVES, CDF, MEAN, IN_DATA, IN_PARAMETER = range(7)
MOST_PARAMETERS = MOST_FUNCTIONS - IN_PARAMETER
_MOST_STEPS = 100


@inline
def evaluate(site: Site, which: int, theta: float) -> Triple:
    return call(site.code, which, site.y, theta, site.parameters)


@inline
def height_of(site: Site, theta: float) -> float:
    """l, up to a constant. Where its arithmetic overflows, it counts as impossible."""
    height = evaluate(site, KERNEL, theta)[0]
    return height if height < math.inf else -math.inf


@linked
def custom_gain(sites: Matrix, at: int, step: float) -> float:
    """As `gain`, after `read_curves`."""
    return height_of(site_of(sites, at), sites[THETA, at] + step) - sites[HEIGHT, at]


@inline
def _step_to_peak(first: float, second: float, third: float) -> float:
    """Exact if l″ is an exponential in θ, or constant. It stops short of a peak at infinity."""
    rate = third / second
    change = first * rate / -second
    if abs(change) < 1e-6:
        return first / -second
    return math.log(max(1.0 + change, min(1.0, 0.5 * rate * rate / -second))) / rate


@linked
def _climb(site: Site, theta: float) -> tuple[float, float]:
    """A θ within about one sd of the peak of l, and the curvature there. NaN if l fails at once."""
    keep_loops_plain()
    low, high, known, stride, curvature = -math.inf, math.inf, math.nan, 0.0, 0.0
    for _ in range(_MOST_STEPS):
        first, second, third = evaluate(site, DERIVATIVES, theta)
        is_flat = first == 0.0 and second == 0.0
        if not math.isfinite(first + second + third) or (
            is_flat and height_of(site, theta) == -math.inf
        ):
            if math.isnan(known):
                break
            low, high = (low, theta) if theta > known else (theta, high)
            theta = 0.5 * (known + theta)
            continue
        step, curvature = _step_to_peak(first, second, third) if second < 0.0 else 0.0, abs(second)
        if first * first <= curvature:
            return theta + step, curvature
        known = theta
        low, high = (theta, high) if first > 0.0 else (low, theta)
        stride = abs(step) if 0.0 < abs(step) < math.inf else max(2.0 * stride, 1.0 / abs(first))
        theta += math.copysign(stride, first)
        theta = theta if low < theta < high else 0.5 * (low + high)
    return known, curvature


@linked
def guess_near(site: Site, previous: float) -> tuple[float, float]:
    """As `_climb`, from the guess at the previous site, or else from whichever start suits best."""
    keep_loops_plain()
    if not math.isnan(previous):
        theta, curvature = _climb(site, previous)
        if not math.isnan(theta):
            return theta, curvature
    best, size = 0.0, math.log(abs(site.y))
    for start in (site.y, size, -size):
        if math.isfinite(start) and height_of(site, start) > height_of(site, best):
            best = start
    return _climb(site, best)


@inline
def _site_in(rows: Input, row: int, code: int, y: float) -> Site:
    return Site(code, y, 1.0, 1.0, address_of(view(rows), row * rows.shape[1] + 2))


@entry
def evaluate_rows(code: int, which: int, rows: Input, out: Output) -> None:
    """Each row has y, θ and the parameters."""
    for row in range(rows.shape[0]):
        site = _site_in(rows, row, code, rows[row, 0])
        out[row, 0], out[row, 1], out[row, 2] = evaluate(site, which, rows[row, 1])


@entry
def guess_rows(code: int, _: int, rows: Input, out: Output) -> None:
    """`guess_near` for each row in turn."""
    previous = math.nan
    for row in range(rows.shape[0]):
        out[row, 0], out[row, 1] = math.nan, 0.0
        if not math.isnan(rows[row, 0]):
            previous, out[row, 1] = guess_near(_site_in(rows, row, code, rows[row, 0]), previous)
            out[row, 0] = previous


@inline
def _cdf(rows: Input, row: int, code: int, y: float) -> float:
    return evaluate(_site_in(rows, row, code, y), CDF, rows[row, 1])[0]


@entry
def quantile_rows(code: int, is_count: int, rows: Input, out: Output) -> None:
    """The smallest y whose cdf reaches the share that each row has in place of y."""
    for row in range(rows.shape[0]):
        share, low, high = rows[row, 0], -1.0, 0.0
        while low > -math.inf and _cdf(rows, row, code, low) >= share:
            low, high = 4.0 * low, low
        while high < math.inf and _cdf(rows, row, code, high) < share:
            low, high = high, 4.0 * high + 1.0
        for _ in range(_MOST_STEPS):
            if not high - low > max(is_count, 1e-13 * abs(high)):
                break
            middle = (
                math.floor(0.5 * (low + high)) if is_count and high < 1e18 else 0.5 * (low + high)
            )
            low, high = (middle, high) if _cdf(rows, row, code, middle) < share else (low, middle)
        is_known = _cdf(rows, row, code, high) >= share and not math.isnan(rows[row, 1])
        out[row, 0] = high if is_known else math.nan
