"""The paths of latent scales."""

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Labels, Panels, Probabilities
from pmkalman._support.docstrings import fill_docstring
from pmkalman.plots.bands import Distribution, Style, draw_band
from pmkalman.plots.drawing import (
    finish,
    listed_series,
    literal,
    one_series,
    panels_for,
    pick,
    require,
    times,
)


@fill_docstring
def plot_scales(
    result: xr.Dataset,
    shocks: Labels = None,
    *,
    series: Labels = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """Plot the volatility of each volatile shock, and the outliers of each heavy-tailed one.

    A `Volatile` shock is shown by its standard deviation over time, and a `HeavyTailed` shock
    by the probability of an outlier at each step. If you pass `ax`, give one for each shock,
    for each series in turn.

    Parameters
    ----------
    result : xarray.Dataset
        The result of `scales`.
    shocks : label or list of labels, optional
        The shocks to draw. By default all are.
    $some_series
    $prob
    $ax

    Returns
    -------
    $axes

    See Also
    --------
    plot_residuals : Find outliers and breaks in a Gaussian model.

    Examples
    --------
    $outlier_fit
    >>> axes = pk.plot_scales(pk.scales(idata, model=model))
    """
    require(result, ("multiplier",), "pk.scales")
    style, labels, chosen = Style.read(prob), listed_series(series), pick(result, "shock", shocks)
    each = [one_series(result, label) for label in labels]
    panels = panels_for(ax, labels, len(chosen))
    for axes, one in zip(panels, each):
        index = one["time"].to_index()
        for axis, shock in zip(axes, chosen):
            own = one.sel(shock=shock)
            if own["outlier_probability"].isnull().all():
                draw_band(axis, Distribution.of_draws(own["scale"]), style)
                axis.set_ylim(bottom=0)
            else:
                axis.vlines(
                    times(index), 0, own["outlier_probability"], label="outlier probability"
                )
                axis.set_ylim(0, 1.02)
            axis.set_ylabel(literal(shock))
        finish(axes, index)
    return panels.ravel()
