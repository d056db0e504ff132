"""A *site* is one observation with what its family needs. l is its log-density, concave in θ.

The kernels know no family. Each class in `pmkalman.families` fills in the `Virtual` functions.
"""

# mypy: disable-error-code="empty-body"

import math
from typing import NamedTuple

from pmkalman.kernels.native.jit import inline
from pmkalman.kernels.native.matrix import IntMatrix, Matrix
from pmkalman.kernels.native.virtual import Virtual

GAUSSIAN = 0  # the code of an output without a family
Triple = tuple[float, float, float]


class Site(NamedTuple):
    code: int  # of its family
    y: float
    exposure: float  # or the number of trials
    alpha: float


class SiteArrays(NamedTuple):
    codes: IntMatrix  # (p,)
    exposure: Matrix  # (p,) a step, with rows as in `Arrays`
    alpha: Matrix


FAMILY_ARRAYS = SiteArrays._fields[1:]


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


@inline
def is_informative(site: Site) -> bool:
    """Zero events in zero exposure say as little as a missing value."""
    is_empty = site.y == 0.0 and site.exposure == 0.0
    return site.code != GAUSSIAN and not math.isnan(site.y) and not is_empty


@inline
def is_possible(site: Site) -> bool:
    _, y, exposure, alpha = site
    return (
        0.0 < exposure < math.inf
        and 0.0 < alpha < math.inf
        and abs(y) < math.inf
        and supports(site)
    )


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
