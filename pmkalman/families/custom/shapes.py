"""Whether a custom density suits the Laplace approximation, from its shape in θ around each value.

It need not be log-concave. But one that lets go of a distant θ, as Student's t does of an outlier,
gives the states several modes. Neither the search nor the particles would find them all.
"""

import numpy as np

from pmkalman.families.custom.density import CustomDensity
from pmkalman.kernels.families.custom import DERIVATIVES, VALUE

_MOST_VALUES, _POINTS_A_SIDE = 60, 64
# The grid runs from a hundredth of an sd to so many, or so far on the scale of a link.
_FARTHEST_SDS, _FARTHEST_ON_LINK = 1e3, 15.0
# Between these falls from its peak, l must keep this share of the steepest slope that it has had.
# Without a link it must do so all the way: a run of outliers can outweigh any fall.
_LEAST_FALL, _MOST_FALL, _LEAST_PULL = 0.05, 30.0, 0.1
_FALL_TO_A_WALL = 10.0  # l must fall so far before it ends

_LETS_GO = (
    "hardly changes once theta is far from it, as in a mixture or under heavy tails. The states "
    "would then have several modes, and the result could be wrong. For excess zeros use a hurdle, "
    "such as pm.HurdlePoisson. For outliers use pk.Noise(pk.HeavyTailed()), which is exact"
)
_HAS_WALL = (
    "is zero or undefined for some theta, but theta can be any number. Pass it through a link, "
    "such as pt.exp(theta) for a positive parameter, or pt.sigmoid(theta) for a share"
)
_HAS_KINK = (
    "has a kink in theta, and the Laplace approximation needs a smooth peak. Use a smooth density, "
    "such as pm.Logistic in place of pm.Laplace"
)


def _some(y: np.ndarray, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values from the smallest to the largest, each with its parameters."""
    shape = np.broadcast_shapes(y.shape, parameters.shape[:-1])
    y = np.broadcast_to(y, shape)
    order = np.argsort(y, axis=None, kind="stable")[: np.count_nonzero(~np.isnan(y))]
    picks = order[np.linspace(0, len(order) - 1, min(len(order), _MOST_VALUES), dtype=int)]
    at = np.unravel_index(picks, shape)
    return y[at], np.broadcast_to(parameters, (*shape, parameters.shape[-1]))[at]


def _grid(density: CustomDensity, y: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """A row of θ for each value."""
    centre, curvature = density.guess(y, parameters)
    sd = np.where(curvature > 0, curvature**-0.5, 1.0)
    farthest = _FARTHEST_ON_LINK if density.has_link else _FARTHEST_SDS * sd
    side = np.geomspace(0.01 * np.minimum(sd, farthest / 10), farthest, _POINTS_A_SIDE, axis=-1)
    return centre[:, None] + np.hstack([-side[:, ::-1], side])


def _faults(density: CustomDensity, y: np.ndarray, parameters: np.ndarray) -> dict[str, np.ndarray]:
    theta = _grid(density, y, parameters)
    at = (y[:, None], theta, parameters[:, None])
    height, (first, second, third) = (
        density.evaluate(VALUE, *at)[0],
        density.evaluate(DERIVATIVES, *at),
    )
    height = np.where(np.isfinite(height + first + second + third), height, -np.inf)
    fall, peak = height.max(1, keepdims=True) - height, height.argmax(1)[:, None]
    is_near, places = fall < _MOST_FALL, np.arange(theta.shape[1])
    is_judged = is_near if density.has_link else np.isfinite(fall)
    lets_go, has_wall = np.zeros((2, len(y)), bool)
    for side in (1, -1):  # outwards from the peak
        is_out = (is_judged & (side * places > side * peak))[:, ::side]
        pull, own_fall = np.where(is_out, -side * first[:, ::side], 0.0), fall[:, ::side]
        is_weak = pull < _LEAST_PULL * np.maximum.accumulate(pull, axis=1)
        has_fallen = np.maximum.accumulate(np.where(is_out, own_fall, 0.0), axis=1) > _LEAST_FALL
        lets_go |= (is_out & is_weak & has_fallen).any(1)
        has_wall |= ((own_fall[:, :-1] < _FALL_TO_A_WALL) & np.isinf(own_fall[:, 1:])).any(1)
    explained = 3 * np.maximum(abs(second[:, 1:]), abs(second[:, :-1])) * np.diff(theta)
    steepest = np.where(is_near, abs(first), 0.0).max(1, keepdims=True)
    is_jump = abs(np.diff(first)) > explained + 0.01 * steepest
    has_kink = (is_jump & is_near[:, 1:] & is_near[:, :-1]).any(1)
    return {_LETS_GO: lets_go, _HAS_KINK: has_kink, _HAS_WALL: has_wall}


def require_one_mode(
    density: CustomDensity, y: np.ndarray, parameters: np.ndarray, may_be_extreme: bool = False
) -> None:
    """The parameters are on a last axis. If they `may_be_extreme`, overflow is no fault."""
    y, parameters = _some(y, parameters)
    with np.errstate(all="ignore"):
        faults = _faults(density, y, parameters) if len(y) else {}
    for words, is_bad in faults.items():
        if is_bad.any() and (words is _LETS_GO or not may_be_extreme):
            raise ValueError(f"Under the Custom family, the density of {y[is_bad][0]:g} {words}.")
