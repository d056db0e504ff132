"""`structural`: the system to start from."""

import numbers

from pmkalman._support.aliases import AUTO
from pmkalman.components.structural import Noise, Seasonal, Trend
from pmkalman.system import System

_LONGEST_DUMMY_SEASON, _HARMONICS = 53, 10


def structural(period: float | None = None) -> System:
    """The recommended system for one series about which nothing is known, with default priors.

    It is a `Trend` whose damped slope returns to a drift, a `Seasonal`, and `Noise`. For positive
    data, use it with ``family=pk.families.BoxCox()``.

    Parameters
    ----------
    period : number, optional
        The steps in a season, such as 12 for months. None or 1 means no season. A period that is
        fractional or above 53 gets up to ten harmonics.
    """
    trend = Trend(damping=AUTO, drift=AUTO)
    if period is not None and not (isinstance(period, numbers.Real) and period >= 1):
        raise ValueError(f"period must be one number of steps, such as 12; got {period!r}.")
    if period is None or period == 1:
        return trend + Noise()
    is_short = period <= _LONGEST_DUMMY_SEASON and float(period).is_integer()
    harmonics = None if is_short else max(int(min(_HARMONICS, period / 2)), 1)
    return trend + Seasonal(period, harmonics=harmonics) + Noise()
