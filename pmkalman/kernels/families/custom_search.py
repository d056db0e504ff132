"""What the search for a mode does differently at the sites of a custom family."""

import math

from pmkalman.kernels.families.custom import guess_near
from pmkalman.kernels.families.search import Search
from pmkalman.kernels.families.sites import (
    CODE,
    FIRST,
    OWN_NOISE,
    SECOND,
    THIRD,
    Y,
    is_custom,
    site_of,
)
from pmkalman.kernels.native.jit import keep_loops_plain
from pmkalman.kernels.native.lazy import lazy
from pmkalman.kernels.native.matrix import Matrix
from pmkalman.kernels.tolerances import (
    FLATTEST,
)
from pmkalman.kernels.workspace import (
    ModelView,
)

# A state that owes this share of its precision to the curvature added to flat sites has no mode.
_MOST_ADDED = 0.1


@lazy
def start_custom(model: ModelView, s: Search, sites: Matrix, output: int) -> bool:
    """Guess θ, and take its unit from the spread and the errors of the guesses."""
    keep_loops_plain()
    theta, count, mean, squares, curvatures = math.nan, 0, 0.0, 0.0, 0.0
    for at in range(output, sites.cols, model.p):
        if not math.isnan(sites[Y, at]):
            theta, curvature = guess_near(site_of(sites, at), theta)
            if math.isnan(theta):
                return False
            s.pseudo_var[at], s.theta[at] = 1.0, theta
            if curvature > 0.0:
                count, curvatures, miss = count + 1, curvatures + curvature, theta - mean
                mean += miss / count
                squares += miss * (theta - mean)
    for at in range(output, sites.cols if count else 0, model.p):
        s.unit[at] = math.sqrt(squares / count + count / curvatures)
    return True


@lazy
def curve_custom_sites(s: Search, sites: Matrix, reach: float) -> None:
    """Their pseudo-observations, in θ's unit. Where l is flat or convex, θ is barely held."""
    for at in range(sites.cols):
        if s.pseudo_var[at] > 0.0 and is_custom(sites[CODE, at]):
            per_unit = 1.0 / s.unit[at]
            least = max(abs(sites[FIRST, at]) / reach, FLATTEST * per_unit) * per_unit
            H = s.pseudo_var[at] = 1.0 / max(-sites[SECOND, at], least)
            s.pseudo_y[at] = s.theta[at] + H * sites[FIRST, at]
            s.noise[at] = H + sites[OWN_NOISE, at]
            s.steepness[at] = max(per_unit, abs(sites[THIRD, at]) * min(H, s.unit[at] ** 2))


@lazy
def is_held_by_flat_sites(s: Search, sites: Matrix) -> bool:
    keep_loops_plain()
    share = 0.0
    for at in range(sites.cols):
        if s.pseudo_var[at] > 0.0 and is_custom(sites[CODE, at]):
            share += s.variance[at] * (1.0 / s.pseudo_var[at] + min(sites[SECOND, at], 0.0))
    return share > _MOST_ADDED
