"""A *site* is one observation with what its family needs. l is its log-density.

The kernels know no family. Each class in `pmkalman.families` fills in the `Virtual` functions.
"""

# mypy: disable-error-code="empty-body"

import math
from typing import NamedTuple

from pmkalman.kernels.native.functions import expm1, log1p
from pmkalman.kernels.native.jit import inline, keep_loops_plain, linked
from pmkalman.kernels.native.matrix import IntMatrix, Matrix
from pmkalman.kernels.native.simd import PACK, load, total, zeros
from pmkalman.kernels.native.virtual import CHOICES, Virtual

GAUSSIAN = 0  # the code of an output without a family
Triple = tuple[float, float, float]
# The code of a custom family is `CUSTOM`, plus `CHOICES` times a number that ends in the count of
# its parameters, in base `WIDTHS`. The digits before tell it from other densities.
CUSTOM, WIDTHS = 6, 32


class Site(NamedTuple):
    code: int  # of its family
    y: float
    exposure: float  # or the number of trials
    alpha: float
    parameters: int  # the address of all those of a custom family


class SiteArrays(NamedTuple):
    codes: IntMatrix  # (p,)
    exposure: Matrix  # (p,) a step, with rows as in `Arrays`
    alpha: Matrix  # (p, width) a step. A custom family has its parameters here.
    width: int


FAMILY_ARRAYS = ("exposure", "alpha")


class Curve(NamedTuple):
    """The shape of l around some θ. With ``e = expm1(sign s)``, a step s changes it by::

    linear s - rate log1p(share e) / share

    `share` is at most a half. At 0, the last term is its limit ``rate e``.
    """

    linear: float
    rate: float
    sign: float
    share: float


# A table of sites has a column for each. Its rows are their data, and then what is found of them.
Y, EXPOSURE, ALPHA, OWN_NOISE, FIRST, SECOND, THIRD, LINEAR, RATE, SIGN, SHARE = range(11)
CODE, PARAMETERS, THETA, HEIGHT = range(11, 15)  # of a custom family; the last is l at that θ
TERMS, SITE_ROWS = 15, 16  # the last row is scratch


@Virtual
def supports(site: Site) -> bool:
    """Whether the family can give this finite value."""


@Virtual
def first_guess(site: Site, mean_square: float) -> float:
    """A θ that suits the observation. `mean_square` is that of all the values of its output."""


@Virtual
def log_density(site: Site, theta: float) -> float:
    """l, with its constants."""


@Virtual
def derivatives(site: Site, theta: float) -> Triple:
    """The first three, in θ."""


@Virtual
def curve_at(site: Site, theta: float) -> Curve:
    """The shape of l there."""


@Virtual
def in_alpha(site: Site, theta: float) -> Triple:
    """The derivatives of l, l′ and l″ in alpha."""


@Virtual
def in_exposure(site: Site, theta: float) -> Triple:
    """The same in the exposure."""


@Virtual
def in_data(site: Site, theta: float) -> Triple:
    """The same in y."""


@inline
def _with_code(code: int, sites: Matrix, at: int) -> Site:
    y, exposure, alpha = sites[Y, at], sites[EXPOSURE, at], sites[ALPHA, at]
    return Site(code, y, exposure, alpha, int(sites[PARAMETERS, at]))


@inline
def site_of(sites: Matrix, at: int) -> Site:
    """From a table. It only has the codes of custom families."""
    return _with_code(int(sites[CODE, at]), sites, at)


@inline
def is_custom(code: float) -> bool:
    return code >= CHOICES


@inline
def count_parameters(code: int) -> int:
    """Of a custom family. It is 0 for the others."""
    return code // CHOICES % WIDTHS


@inline
def site_arrays(codes: IntMatrix, exposure: Matrix, alpha: Matrix) -> SiteArrays:
    width = 1
    for output in range(codes.cols):
        width = max(width, count_parameters(codes[output]))
    return SiteArrays(codes, exposure, alpha, width)


@inline
def has_custom(family: SiteArrays) -> bool:
    found = False
    for output in range(family.codes.cols):
        found |= is_custom(family.codes[output])
    return found


def _all_derivatives(site: Site, sites: Matrix, theta: Matrix, output: int, p: int) -> None:
    """`derivatives` at every site of one output, into the table. `site` only picks the family."""
    for t in range(sites.cols // p):
        at = output + t * p
        own = _with_code(site.code, sites, at)
        sites[FIRST, at], sites[SECOND, at], sites[THIRD, at] = derivatives(own, theta[at])


def _all_curves(site: Site, sites: Matrix, theta: Matrix, output: int, p: int) -> None:
    """The same for `curve_at`."""
    for t in range(sites.cols // p):
        at = output + t * p
        own = _with_code(site.code, sites, at)
        curve = curve_at(own, theta[at])
        sites[LINEAR, at], sites[RATE, at], sites[SIGN, at], sites[SHARE, at] = curve


VIRTUALS = (
    supports,
    first_guess,
    log_density,
    derivatives,
    curve_at,
    in_alpha,
    in_exposure,
    in_data,
)
# Each family gets its own copy of these loops with its function inlined, so that they run in SIMD.
all_derivatives, all_curves = Virtual(_all_derivatives), Virtual(_all_curves)
LOOPS = ((all_derivatives, derivatives), (all_curves, curve_at))


@inline
def is_informative(site: Site) -> bool:
    """Zero events in zero exposure say as little as a missing value."""
    is_empty = site.y == 0.0 and site.exposure == 0.0
    return site.code != GAUSSIAN and not math.isnan(site.y) and not is_empty


@inline
def is_possible(site: Site) -> bool:
    _, y, exposure, alpha, _ = site
    return (
        0.0 < exposure < math.inf
        and 0.0 < alpha < math.inf
        and abs(y) < math.inf
        and supports(site)
    )


@inline
def curve_of(sites: Matrix, at: int) -> Curve:
    return Curve(sites[LINEAR, at], sites[RATE, at], sites[SIGN, at], sites[SHARE, at])


@inline
def without_share(curve: Curve) -> Curve:
    """For a share of 0. As a constant, it spares a loop the logarithm."""
    return Curve(curve.linear, curve.rate, curve.sign, 0.0)


@inline
def gain(curve: Curve, step: float) -> float:
    """l(θ + step) - l(θ), without the cancellation that large counts would bring."""
    change = expm1(curve.sign * step)
    bent = log1p(curve.share * change) / curve.share
    loss = curve.rate * (bent if curve.share > 1e-290 else change)
    return curve.linear * step - (loss if curve.rate > 0.0 else 0.0)


@inline
def log_weight(curve: Curve, miss: float, precision: float, step: float) -> float:
    """A site's density over that of its pseudo-observation, which lies `miss` from the mode."""
    return gain(curve, step) - precision * step * (miss - 0.5 * step)


@linked
def sum_terms(terms: Matrix) -> float:
    keep_loops_plain()
    sums, whole = zeros(PACK), terms.cols & -PACK
    for pack in range(whole // PACK):
        sums += load(terms, 0, PACK * pack)
    result = total(sums)
    for at in range(whole, terms.cols):
        result += terms[at]
    return result
