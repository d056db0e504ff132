"""Which regressors matter."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pymc import Model
from scipy.special import ndtr

from pmkalman._support.aliases import Fit, Label, Seed
from pmkalman._support.docstrings import fill_docstring
from pmkalman.core.arrays import known_mean
from pmkalman.posterior.fitted import Fitted, load
from pmkalman.posterior.samples import SAMPLE_DIMS
from pmkalman.system import System, parts_of
from pmkalman.tables.intervals import intervals, read_levels
from pmkalman.tables.summaries import fixed_coefficients, is_fixed_coefficient

_ALL = "all outputs"


def _columns(fitted: Fitted) -> tuple[np.ndarray, list[Label], list[Label]]:
    """For each fixed coefficient: its column's sd where there are data, its name and its output.

    The sds are shaped (batch..., coefficients).
    """
    is_seen = ~np.isnan(fitted.data.values).all(-1, keepdims=True)
    sds = []
    names: list[Label] = []
    outputs: list[Label] = []
    for part in parts_of(fitted.system):
        if not len(fixed := np.flatnonzero(is_fixed_coefficient(part))):
            continue
        inner = part.innermost
        if inner.source is None or inner.source.rows.symbolic:
            raise ValueError("rank_regressors needs regressors that are data, and not random.")
        X = np.where(is_seen, inner.source.rows.value[..., 0, :], np.nan)
        sd = known_mean((X - known_mean(X)[..., None, :]) ** 2) ** 0.5
        copies = inner.size // X.shape[-1]
        sds.append(sd[..., fixed // copies])
        states = [str(inner.states[at]) for at in fixed]
        names += [name.rpartition("[")[0] for name in states] if copies > 1 else states
        outputs += [fitted.data.output_labels[at % copies] if copies > 1 else _ALL for at in fixed]
    return np.concatenate(sds, axis=-1), names, outputs


@fill_docstring
def rank_regressors(
    idata: Fit,
    levels: float | Sequence[float] = (0.5, 0.95),
    *,
    model: Model | None = None,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Rank the regressors of a fit by the size of their effects.

    Use it to see which of many control series matter, for example before `impact`. It covers
    the fixed coefficients of each `Regression`, and the effects of `Holidays`. Regressors that move
    together share their effect, so each effect may be uncertain even when their sum is not.

    Parameters
    ----------
    $idata
    levels : float or sequence of float, default (0.5, 0.95)
        The probabilities of the equal-tailed intervals.
    $model
    $var_name
    $random_seed
    $progressbar

    Returns
    -------
    pandas.DataFrame
        One row for each regressor, with the largest effect first within each series and output.
        The columns are:

        - ``coefficient``: the posterior mean of the coefficient.
        - ``effect``: the coefficient times the standard deviation of the regressor, which is
          what a typical change adds to the system's output.
        - ``lower_50``, ``upper_50``, ``lower_95``, ``upper_95``: the intervals of the effect,
          for each of the `levels`.
        - ``share``: the regressor's share in the sum of all absolute effects.
        - ``prob_positive``: the probability that the coefficient is above zero.

    See Also
    --------
    plot_regressors : Plot the result.
    summary : The coefficients, together with the other parameters.

    Examples
    --------
    $spending_fit
    >>> ranking = pk.rank_regressors(idata, levels=0.95, model=model)
    >>> list(ranking.columns)
    ['coefficient', 'effect', 'lower_95', 'upper_95', 'share', 'prob_positive']
    """
    if isinstance(idata, System) or (isinstance(idata, xr.Dataset) and "counterfactual" in idata):
        raise TypeError("rank_regressors needs the fit itself, as pm.sample gives it.")
    fitted = load(idata, model, var_name)
    if (found := fixed_coefficients(fitted, random_seed, progressbar)) is None:
        raise ValueError(
            "The fit has no Regression with fixed coefficients. For those given as coef=, or with "
            "a sigma, use pk.summary or pk.sample_states."
        )
    mean, (sds, names, outputs) = found["mean"].rename(state="regressor"), _columns(fitted)
    sd = found["var"].rename(state="regressor") ** 0.5 if "var" in found else None
    rows = intervals(
        mean * sds, None if sd is None else sd * sds, read_levels(levels), marks_means=False
    )
    is_positive = mean > 0 if sd is None else ndtr(mean / sd)
    rows = rows.drop(columns="median").rename(columns={"mean": "effect"})
    rows.insert(0, "coefficient", mean.mean(SAMPLE_DIMS, skipna=False).to_numpy().ravel())
    labels, repeats = rows.index.to_frame(index=False).iloc[:, :-1], len(rows) // len(names)
    labels = labels.assign(output=outputs * repeats) if set(outputs) != {_ALL} else labels
    group = (
        labels.groupby([*labels], sort=False).ngroup().to_numpy()
        if labels.size
        else [0] * len(rows)
    )
    size = rows["effect"].abs()
    rows["share"] = size / size.groupby(np.array(group)).transform("sum")
    rows["prob_positive"] = is_positive.mean(SAMPLE_DIMS, skipna=False).to_numpy().ravel()
    labels = labels.assign(regressor=names * repeats)
    rows.index = labels.set_index([*labels]).index
    return rows.iloc[np.lexsort((-rows["share"].fillna(-1), group))]
