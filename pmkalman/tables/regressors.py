"""Which regressors matter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from scipy.special import ndtr

from pmkalman._support.aliases import Fit, Seed
from pmkalman.core.arrays import known_mean
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.samples import SAMPLE_DIMS
from pmkalman.system import System, parts_of
from pmkalman.tables.intervals import intervals, read_levels
from pmkalman.tables.summaries import fixed_coefficients, is_fixed_coefficient


def _column_sds(fitted: Fitted) -> np.ndarray:
    """For each fixed coefficient, over the steps with data. Shaped (batch..., coefficients)."""
    is_seen, sds = ~np.isnan(fitted.data.values).all(-1, keepdims=True), []
    for part in parts_of(fitted.system):
        if (is_fixed := is_fixed_coefficient(part)).any():
            source = part.innermost.source
            if source is None or source.rows.symbolic:
                raise ValueError("rank_regressors needs regressors that are data, and not random.")
            X = np.where(is_seen, source.rows.value[..., 0, :], np.nan)
            sd = known_mean((X - known_mean(X)[..., None, :]) ** 2) ** 0.5
            by_state = sd.repeat(part.innermost.size // X.shape[-1], axis=-1)
            sds.append(by_state[..., is_fixed[: by_state.shape[-1]]])
    return np.concatenate(sds, axis=-1)


def rank_regressors(
    idata: Fit,
    levels: float | Sequence[float] = (0.5, 0.95),
    *,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """The regressors of a fit, such as the controls of `impact`, with those that matter first.

    It covers the fixed coefficients of each `Regression`. Regressors that move together share
    their effect, so each may be uncertain while their sum is not. `levels` is as for `table`, and
    the other arguments are as for `sample_states`. `plot_regressors` draws the result.

    Returns
    -------
    pandas.DataFrame
        A row for each regressor, and in a panel for each series. ``coefficient`` is its posterior
        mean. ``effect`` is that times the sd of its column, so what a typical change adds to the
        system's output, and ``lower_95`` and so on are its intervals. ``share`` is its part in the
        sum of all absolute effects. ``prob_positive`` is the probability that it is above zero.
    """
    if isinstance(idata, System) or (isinstance(idata, xr.Dataset) and "counterfactual" in idata):
        raise TypeError("rank_regressors needs the fit itself, as pm.sample gives it.")
    fitted = load(idata, model, var_name)
    if (found := fixed_coefficients(fitted, random_seed, progressbar)) is None:
        raise ValueError(
            "The fit has no Regression with fixed coefficients. For those given as coef=, or with "
            "a sigma, use pk.summary or pk.sample_states."
        )
    mean, sds = found["mean"].rename(state="regressor"), _column_sds(fitted)
    sd = found["var"].rename(state="regressor") ** 0.5 if "var" in found else None
    rows = intervals(
        mean * sds, None if sd is None else sd * sds, read_levels(levels), keeps_means=True
    )
    is_positive = mean > 0 if sd is None else ndtr(mean / sd)
    size = abs((mean * sds).mean(SAMPLE_DIMS, skipna=False))
    rows = rows.drop(columns="median").rename(columns={"mean": "effect"})
    rows.insert(0, "coefficient", mean.mean(SAMPLE_DIMS, skipna=False).to_numpy().ravel())
    rows["share"] = (size / size.sum("regressor")).to_numpy().ravel()
    rows["prob_positive"] = is_positive.mean(SAMPLE_DIMS, skipna=False).to_numpy().ravel()
    series = np.arange(len(rows)) // mean.sizes["regressor"]
    return rows.iloc[np.lexsort((-rows["share"].fillna(-1), series))]
