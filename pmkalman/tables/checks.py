"""`check_residuals`: tests of what the model assumes of its one-step residuals."""

import math

import numpy as np
import pandas as pd
import xarray as xr

from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import as_count
from pmkalman.posterior.samples import mean_over_draws

_CHECKS = ("ljung_box", "normality", "heteroskedasticity")
_FEWEST_RESIDUALS = 8


def usual_lags(count: int, season: float) -> int:
    """Two seasons, or 10, but at most a fifth of the residuals unless that misses the season."""
    season = math.ceil(season)
    return min(max(2 * season, 10), max(count // 5, season if count >= 3 * season else 0))


def without_regular_gaps(residuals: np.ndarray, season: float) -> tuple[np.ndarray, float]:
    """Gaps keep their places, so that a lag stays a lag, unless most residuals stand alone."""
    gaps = np.diff(seen := np.flatnonzero(~np.isnan(residuals)))
    usual = np.median(gaps) if len(gaps) else 1
    return (residuals, season) if usual < 2 else (residuals[seen], season / usual)


def _check(residuals: np.ndarray, lags: int | None, season: float) -> list[tuple[float, float]]:
    """A statistic and a p-value for each check."""
    from scipy import stats  # slow to import
    from statsmodels.tsa import stattools

    residuals, season = without_regular_gaps(residuals, season)
    seen = residuals[~np.isnan(residuals)]
    if len(seen) < _FEWEST_RESIDUALS or not np.ptp(seen):
        return [(np.nan, np.nan)] * len(_CHECKS)
    lags = usual_lags(len(seen), season) if lags is None else lags
    if lags >= len(seen):
        raise ValueError(f"lags is {lags}; expected fewer than the {len(seen)} residuals.")
    correlations = stattools.acf(residuals, nlags=lags, missing="conservative")[1:]
    box, box_p = stattools.q_stat(correlations, len(seen))
    normality, thirds = stats.jarque_bera(seen), stattools.breakvar_heteroskedasticity_test(seen)
    return [(box[-1], box_p[-1]), (normality.statistic, normality.pvalue), (thirds[0], thirds[1])]


@fill_docstring
def check_residuals(result: xr.Dataset, lags: int | None = None) -> pd.DataFrame:
    """Test the one-step residuals for autocorrelation, normality and constant variance.

    A small p-value speaks against the model. The tests use the posterior mean of the residuals.
    Their p-values do not allow for the fitted parameters, so that of the Ljung-Box test tends
    to be too large.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `residuals`.
    lags : int, optional
        The number of lags in the Ljung-Box test. By default it is twice the seasonal period of
        the model, or else of the calendar, and at least 10. If there are few residuals, it is a
        fifth of their number, or one seasonal period if they span three.

    Returns
    -------
    pandas.DataFrame
        The columns ``statistic`` and ``p_value``, with a row for each test:

        - ``ljung_box``: the Ljung-Box test for correlation over time.
        - ``normality``: the Jarque-Bera test.
        - ``heteroskedasticity``: a comparison of the variance in the last third of the
          residuals with that in the first third.

        If there are several series or outputs, each has its own rows. The values are NaN if
        there are fewer than 8 residuals.

    See Also
    --------
    plot_residuals : Plot the residuals.

    References
    ----------
    - Ljung, G. M. and Box, G. E. P. (1978). On a measure of lack of fit in time series models.
      *Biometrika* 65(2), 297-303.
    $durbin_koopman

    Examples
    --------
    $nile_system
    >>> pk.check_residuals(pk.residuals(system, y=flow)).round(2)
                        statistic  p_value
    check
    ljung_box               13.20     0.21
    normality                0.05     0.98
    heteroskedasticity       0.61     0.16
    """
    if not isinstance(result, xr.Dataset) or "one_step" not in result:
        raise TypeError("Expected the result of pk.residuals, a Dataset with one_step.")
    lags, values = None if lags is None else as_count(lags, "lags", 1), result["one_step"]
    values = mean_over_draws(values)
    values = values.squeeze("output") if values.sizes.get("output") == 1 else values
    each = values.transpose(..., "time").to_numpy().reshape(-1, values.sizes["time"])
    labels = [values.get_index(dim).rename(dim) for dim in values.dims if dim != "time"]
    checks = pd.Index(_CHECKS, name="check")
    index = pd.MultiIndex.from_product([*labels, checks]) if labels else checks
    season = result.attrs.get("season", 0)
    rows = [row for residuals in each for row in _check(residuals, lags, season)]
    return pd.DataFrame(rows, index, ["statistic", "p_value"])
