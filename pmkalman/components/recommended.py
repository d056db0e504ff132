"""`structural`: the system to start from."""

import numbers

from pmkalman._support.aliases import AUTO
from pmkalman._support.docstrings import fill_docstring
from pmkalman.components.structural import Noise, Seasonal, Trend
from pmkalman.system import System

_LONGEST_DUMMY_SEASON, _HARMONICS = 53, 10


@fill_docstring
def structural(period: float | None = None) -> System:
    """Build the recommended model for one series, with default priors.

    Start here if you know nothing special about the series. The model is the sum of a `Trend`
    whose damped slope returns to a long-run drift, a `Seasonal` and `Noise`. For positive data,
    use it with ``family=pk.families.BoxCox()``.

    Parameters
    ----------
    period : float, optional
        The number of steps in a seasonal period, such as 12 for monthly data. With None or 1
        there is no season. A period that is fractional or above 53 is modelled by up to ten
        harmonics.

    Returns
    -------
    System
        The model, to pass to `StateSpace`. You can add further components with ``+``.

    See Also
    --------
    Trend : The trend, with all its options.
    Seasonal : The season, with all its options.

    References
    ----------
    $harvey

    Examples
    --------
    >>> co2 = pk.datasets.co2().resample("MS").mean()
    >>> with pm.Model():
    ...     obs = pk.StateSpace("co2", pk.structural(12), observed=co2)
    >>> pk.structural(12).states[:3]
    ('level', 'slope', 'seasonal_12')
    """
    trend = Trend(damping=AUTO, drift=AUTO)
    if period is not None and not (isinstance(period, numbers.Real) and period >= 1):
        raise ValueError(f"period must be one number of steps, such as 12; got {period!r}.")
    if period is None or period == 1:
        return trend + Noise()
    is_short = period <= _LONGEST_DUMMY_SEASON and float(period).is_integer()
    harmonics = None if is_short else max(int(min(_HARMONICS, period / 2)), 1)
    return trend + Seasonal(period, harmonics=harmonics) + Noise()
