"""The paths of latent scales."""

import numpy as np
import xarray as xr

from pmkalman._support.aliases import Labels, Panels, Probabilities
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


def plot_scales(
    result: xr.Dataset,
    shocks: Labels = None,
    *,
    series: Labels = None,
    prob: Probabilities = 0.94,
    ax: Panels | None = None,
) -> np.ndarray:
    """The standard deviation of each `Volatile` shock, and the outliers of each `HeavyTailed` one.

    `result` comes from `scales`. The other arguments are as for `plot_states`.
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
